//! Limits how many loads run at once. The others wait in the order in which they came.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::Semaphore;

use crate::flight::cycles::{Dependency, LoadId};
use crate::rt::executor::{self, BoxFuture};
use crate::rt::timer;

/// A worker of a rayon pool goes on without a turn if none has ended for this long, because the
/// loads that have them may need that worker.
const POOL_STALL: Duration = Duration::from_secs(1);

pub(crate) struct Turns {
    free: Semaphore,
    /// Stands for all the loads that have a turn, in the check for circles.
    holders: LoadId,
    ended: AtomicU64,
}

/// The right to run a body, until this is dropped.
pub(crate) struct Turn {
    turns: Arc<Turns>,
    holder: Option<Dependency>,
}

impl Turns {
    pub(crate) fn new(count: u64) -> Arc<Self> {
        let free = Semaphore::new(count.min(Semaphore::MAX_PERMITS as u64) as usize);
        Arc::new(Self { free, holders: LoadId::new(), ended: AtomicU64::new(0) })
    }

    pub(crate) fn try_take(self: &Arc<Self>) -> Option<Turn> {
        self.free.try_acquire().ok()?.forget();
        Some(Turn { turns: Arc::clone(self), holder: None })
    }

    /// Whether a load that has a turn waits for the running code, which then shares that turn.
    pub(crate) fn is_held_for_caller(&self) -> bool {
        Dependency::would_close_circle(self.holders)
    }

    /// Waits for a turn. `None`, at once or later, means that waiting might never end, so the
    /// caller must go on without one.
    pub(crate) fn wait(self: &Arc<Self>) -> Option<BoxFuture<Option<Turn>>> {
        let (turns, dependency) = (Arc::clone(self), Dependency::on(self.holders)?);
        Some(Box::pin(async move {
            let _dependency = dependency;
            let mut permit = pin!(turns.free.acquire());
            let permit = loop {
                if !executor::blocks_pool_worker() {
                    break permit.await;
                }
                let ended = turns.ended.load(Relaxed);
                match select(&mut permit, timer::sleep(POOL_STALL)).await {
                    Either::Left((permit, _)) => break permit,
                    Either::Right(_) if turns.ended.load(Relaxed) == ended => return None,
                    Either::Right(_) => {}
                }
            };
            permit.ok()?.forget();
            Some(Turn { turns: Arc::clone(&turns), holder: None })
        }))
    }
}

impl Turn {
    /// Says which load has it, and so which load those who want a turn wait for.
    pub(crate) fn held_by(mut self, load: LoadId) -> Self {
        self.holder = Some(Dependency::between(self.turns.holders, load));
        self
    }

    pub(crate) fn turns(&self) -> &Arc<Turns> {
        &self.turns
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.holder = None;
        self.turns.ended.fetch_add(1, Relaxed);
        self.turns.free.add_permits(1);
    }
}
