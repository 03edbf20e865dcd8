//! The deadline and the circuit breaker, which every store has.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use futures_util::future::{Either, select};
use tokio::sync::watch;

use super::is_outage;
use crate::clock;
use crate::realm::Realm;
use crate::store::dynamic::{Backend, Pending, Request, Response, Service};
use crate::store::{Listener, Options, io};
use crate::{BreakerState, Error, ErrorKind};

pub(in crate::store) struct Guard {
    backend: Box<dyn Backend>,
    pub(in crate::store) options: Options,
    pub(in crate::store) realm: Arc<Realm>,
    /// Outages in a row.
    failures: AtomicU32,
    /// While the breaker is open: when the next request is let through.
    next_trial: AtomicU64,
    closed: watch::Sender<bool>,
}

impl Guard {
    pub(in crate::store) fn new(backend: Box<dyn Backend>, options: Options) -> Self {
        Self {
            backend,
            options,
            realm: Realm::current(),
            failures: 0.into(),
            next_trial: 0.into(),
            closed: watch::Sender::new(false),
        }
    }

    pub(in crate::store) fn close(&self) {
        self.closed.send_replace(true);
        self.backend.disconnect();
    }

    /// Listens until that fails, the store is closed, or `connected` is late.
    pub(in crate::store) async fn listen(
        &self,
        listener: Listener,
        connected: impl Future<Output = ()>,
    ) -> Error {
        let mut is_closed = self.closed.subscribe();
        let stop = async {
            if tokio::time::timeout(self.options.deadline(), connected).await.is_err() {
                return self.timeout();
            }
            let _ = is_closed.wait_for(|&closed| closed).await;
            closed()
        };
        if *self.closed.borrow() {
            return closed();
        }
        let (Either::Left((error, _)) | Either::Right((error, _))) =
            select(self.backend.listen(listener), pin!(stop)).await;
        error
    }

    pub(in crate::store) fn breaker(&self) -> BreakerState {
        match self.has_tripped() {
            false => BreakerState::Closed,
            true if self.next_trial.load(Relaxed) <= self.realm.clock.now() => {
                BreakerState::HalfOpen
            }
            true => BreakerState::Open,
        }
    }

    fn has_tripped(&self) -> bool {
        (1..=self.failures.load(Relaxed)).contains(&self.options.breaker_failures)
    }

    fn admit(&self) -> Result<(), Error> {
        if *self.closed.borrow() {
            return Err(closed());
        }
        if !self.has_tripped() {
            return Ok(());
        }
        // The trial moves the time on, so there is only one even if it is cancelled.
        let now = self.realm.clock.now();
        let length =
            clock::nanos(self.options.breaker_pause.saturating_add(self.options.deadline()));
        let trial = self
            .next_trial
            .fetch_update(Relaxed, Relaxed, |at| (at <= now).then(|| now.saturating_add(length)));
        trial.map(drop).map_err(|_| {
            Error::new(
                ErrorKind::Overloaded,
                "the store has been failing, so its circuit breaker is open",
            )
        })
    }

    fn record(&self, result: &Result<Response, Error>) {
        if result.as_ref().is_err_and(is_outage) {
            self.next_trial.store(
                self.realm.clock.now().saturating_add(clock::nanos(self.options.breaker_pause)),
                Relaxed,
            );
            let _ =
                self.failures.fetch_update(Relaxed, Relaxed, |failures| failures.checked_add(1));
        } else if self.failures.load(Relaxed) > 0 {
            self.failures.store(0, Relaxed);
        }
    }

    fn timeout(&self) -> Error {
        Error::new(
            ErrorKind::Timeout,
            format!("the store did not answer within {:?}", self.options.deadline()),
        )
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the store is closed")
}

impl Service for Guard {
    fn call<'a>(&'a self, request: Request<'a>) -> Pending<'a, Response> {
        Box::pin(io::driven(async move {
            self.admit()?;
            let result = tokio::time::timeout(self.options.deadline(), self.backend.call(request))
                .await
                .unwrap_or_else(|_| {
                    // The server may be gone without a word, or no longer the master.
                    self.backend.disconnect();
                    Err(self.timeout())
                });
            self.record(&result);
            result
        }))
    }
}
