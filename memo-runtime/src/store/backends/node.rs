//! The health of one server among several, so that its failure stops only its own keys.

use tokio::time::{Instant, timeout_at};

use crate::rt::clock::Clock;
use crate::store::breaker::{Breaker, is_outage};
use crate::store::options::Options;
use crate::store::silence::Silence;
use crate::types::error::{Error, ErrorKind};

/// When a request gives up on the servers that have not answered, if ever.
#[derive(Clone, Copy)]
pub(super) struct Deadline(Option<Instant>);

impl Deadline {
    pub(super) fn from_now(options: &Options) -> Self {
        Self(Instant::now().checked_add(options.inner_deadline()))
    }
}

/// A circuit breaker for one server.
pub(super) struct Health {
    breaker: Breaker,
    silence: Silence,
    options: Options,
}

impl Health {
    pub(super) fn new(options: &Options) -> Self {
        let breaker = Breaker::new(options, Clock::default());
        Self { breaker, silence: Silence::default(), options: options.clone() }
    }

    /// Whether its last request failed.
    pub(super) fn is_failing(&self) -> bool {
        self.breaker.is_failing()
    }

    /// Runs a request to this server, unless it keeps failing. If it is silent until the
    /// deadline, calls `disconnect`.
    pub(super) async fn run<T>(
        &self,
        deadline: Deadline,
        request: impl Future<Output = Result<T, Error>>,
        disconnect: impl Fn(),
    ) -> Result<T, Error> {
        // Another server has used up the time, and this one is not to blame.
        if deadline.0.is_some_and(|end| end <= Instant::now()) {
            return Err(self.options.timed_out());
        }
        let _trial = self.breaker.admit(ErrorKind::Unavailable, "one of the store's servers")?;
        let listening = self.silence.listen(self.options.inner_deadline(), &disconnect);
        let answer = match deadline.0 {
            Some(end) => timeout_at(end, request).await.ok(),
            None => Some(request.await),
        };
        let result = answer.unwrap_or_else(|| {
            disconnect();
            Err(self.options.timed_out())
        });
        listening.end();
        match &result {
            Err(error) if is_outage(error) => self.breaker.failed(error),
            _ => self.breaker.answered(),
        }
        result
    }
}

/// Keeps an error from the whole store's breaker, if one of the store's servers still works.
pub(super) fn partial(mut error: Error, some_server_works: bool) -> Error {
    error.is_partial = some_server_works;
    error
}
