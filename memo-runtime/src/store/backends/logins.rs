//! Backing off from a server that turns new connections away.

use std::sync::Mutex;

use crate::rt::clock;
use crate::rt::sync::lock_std;
use crate::store::backoff::Backoff;
use crate::types::error::Error;
use crate::types::time::{Nanos, nanos};

const PAUSES: Backoff = Backoff::millis(250, 4_000);

/// Why a connection was not made.
pub(super) enum LoginError {
    /// The server answered and said no: to the password, or because it has too many connections.
    /// Each try costs it work, and the connections that are open may be fine.
    Refused(Error),
    /// It did not answer. That is for the circuit breaker.
    Unreachable(Error),
}

impl From<LoginError> for Error {
    fn from(error: LoginError) -> Self {
        let (LoginError::Refused(error) | LoginError::Unreachable(error)) = error;
        error
    }
}

/// The last refusal by one server, unless a login has succeeded since.
#[derive(Default)]
pub(super) struct Logins(Mutex<Option<Refusal>>);

struct Refusal {
    error: Error,
    /// How many refusals in a row came before this one.
    earlier: u32,
    next_try: Nanos,
}

impl Logins {
    /// The last refusal, while the pause after it lasts.
    pub(super) fn refusal(&self) -> Option<Error> {
        let last = lock_std(&self.0);
        last.as_ref().filter(|last| clock::exact() < last.next_try).map(|last| last.error.clone())
    }

    /// Runs `login`, or during a pause fails as the last one did.
    pub(super) async fn attempt<C>(
        &self,
        login: impl Future<Output = Result<C, LoginError>>,
    ) -> Result<C, LoginError> {
        if let Some(error) = self.refusal() {
            return Err(LoginError::Refused(error));
        }
        let result = login.await;
        let mut last = lock_std(&self.0);
        match &result {
            Ok(_) => *last = None,
            Err(LoginError::Refused(error)) => {
                let earlier = last.as_ref().map_or(0, |last| last.earlier.saturating_add(1));
                // So that a fleet does not come back in step.
                let pause = PAUSES.after(earlier).mul_f64(0.75 + fastrand::f64() / 4.0);
                let next_try = clock::exact() + nanos(pause);
                *last = Some(Refusal { error: error.clone(), earlier, next_try });
            }
            Err(LoginError::Unreachable(_)) => {}
        }
        result
    }
}
