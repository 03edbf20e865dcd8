//! The deadline and the circuit breaker, which every store has.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{Either, select};
use tokio::sync::watch;

use crate::context::Context;
#[cfg(any(feature = "admin", feature = "metrics"))]
use crate::context::store_health::{Monitored, StoreHealth};
use crate::store::breaker::{Breaker, Trial, is_outage};
use crate::store::dynamic::{Backend, Pending, Request, Response, Service};
use crate::store::io;
use crate::store::listener::Listener;
#[cfg(any(feature = "admin", feature = "metrics"))]
use crate::store::monitor::{Monitor, kind_of};
use crate::store::options::Options;
use crate::store::silence::Silence;
use crate::types::error::{Error, ErrorKind};
use crate::types::stats::BreakerState;

pub(in crate::store) struct Guard {
    backend: Box<dyn Backend>,
    pub(in crate::store) options: Options,
    pub(in crate::store) context: Arc<Context>,
    breaker: Breaker,
    /// Counts the failures of writes, on a store that may answer reads meanwhile. It stops only writes.
    write_breaker: Breaker,
    /// Of reads, and of writes where those are separate.
    silences: [Silence; 2],
    closed: watch::Sender<bool>,
    #[cfg(any(feature = "admin", feature = "metrics"))]
    pub(in crate::store) monitor: Monitor,
}

impl Guard {
    #[cfg_attr(
        not(any(feature = "admin", feature = "metrics")),
        expect(unused_variables, reason = "only a monitor names the store")
    )]
    pub(in crate::store) fn new(
        type_name: &str,
        backend: Box<dyn Backend>,
        options: Options,
    ) -> Arc<Self> {
        let context = Context::current();
        let [breaker, write_breaker] =
            [(); 2].map(|()| Breaker::new(&options, context.clock.clone()));
        let guard = Arc::new(Self {
            #[cfg(any(feature = "admin", feature = "metrics"))]
            monitor: Monitor::new(
                &context,
                options.name.clone().unwrap_or_else(|| kind_of(type_name)),
            ),
            backend,
            options,
            context,
            breaker,
            write_breaker,
            silences: Default::default(),
            closed: watch::Sender::new(false),
        });
        #[cfg(any(feature = "admin", feature = "metrics"))]
        guard.context.stores.add(Arc::<Self>::downgrade(&guard));
        guard
    }

    pub(in crate::store) fn close(&self) {
        self.closed.send_replace(true);
        self.backend.disconnect();
    }

    /// Listens until that fails, or the store is closed.
    pub(in crate::store) async fn listen(&self, listener: Listener) -> Error {
        let mut is_closed = self.closed.subscribe();
        let stop = async move { drop(is_closed.wait_for(|&closed| closed).await) };
        match select(pin!(stop), self.backend.listen(listener)).await {
            Either::Left(_) => closed(),
            Either::Right((error, _)) => error,
        }
    }

    pub(in crate::store) fn breaker(&self) -> BreakerState {
        // Where only reads follow an outage, the writes' breaker would stay half open for ever.
        match self.write_breaker.state() {
            BreakerState::Open => BreakerState::Open,
            _ => self.breaker.state(),
        }
    }

    fn admit(&self, is_separate_write: bool) -> Result<Option<Trial<'_>>, Error> {
        if *self.closed.borrow() {
            return Err(closed());
        }
        // Ask the writes' breaker only while the main one is closed. Otherwise each would allow a
        // trial at a different time, and the other would refuse it.
        if is_separate_write && self.breaker.state() == BreakerState::Closed {
            return self.write_breaker.admit(ErrorKind::Overloaded, "writing to the store");
        }
        self.breaker.admit(ErrorKind::Overloaded, "the store")
    }

    fn record(&self, result: &Result<Response, Error>, is_separate_write: bool) {
        let outage = result.as_ref().err().filter(|error| is_outage(error) && !error.is_partial);
        let breakers = [Some(&self.breaker), is_separate_write.then_some(&self.write_breaker)];
        match outage {
            Some(error) if is_separate_write && error.kind() == ErrorKind::Timeout => {
                self.write_breaker.failed(error);
            }
            Some(error) => breakers.into_iter().flatten().for_each(|breaker| breaker.failed(error)),
            None => breakers.into_iter().flatten().for_each(Breaker::answered),
        }
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the store is closed")
}

#[cfg(any(feature = "admin", feature = "metrics"))]
impl Monitored for Guard {
    fn health(&self) -> StoreHealth {
        self.monitor.health(self.breaker())
    }
}

impl Service for Guard {
    fn call<'a>(&'a self, request: Request<'a>) -> Pending<'a, Response> {
        Box::pin(io::driven(async move {
            let is_separate_write = self.options.reads_first && request.writes();
            let _trial = self.admit(is_separate_write)?;
            let listening = self.silences[usize::from(is_separate_write)]
                .listen(self.options.deadline(), || self.backend.disconnect());
            let (began, mut call) = (tokio::time::Instant::now(), self.backend.call(request));
            // The timer is made by its first poll. A store in memory answers before that, and so works on
            // a runtime without timers.
            let timer = pin!(tokio::task::unconstrained(async {
                tokio::time::sleep(self.options.deadline().saturating_sub(began.elapsed())).await
            }));
            let answer = match select(&mut call, timer).await {
                Either::Left((result, _)) => Some(result),
                Either::Right(_) => None,
            };
            drop(call);
            listening.end();
            let result = answer.unwrap_or_else(|| {
                // The server may be gone without a word, or no longer the master.
                self.backend.disconnect();
                Err(self.options.timed_out())
            });
            self.record(&result, is_separate_write);
            #[cfg(any(feature = "admin", feature = "metrics"))]
            self.monitor.record(began.elapsed(), result.as_ref().err());
            result
        }))
    }
}
