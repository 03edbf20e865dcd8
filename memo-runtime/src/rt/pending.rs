//! The work that goes on after its caller has returned, counted so that a shutdown can wait for it.

use tokio::sync::watch;

#[derive(Clone, Copy)]
pub(crate) enum Work {
    Load,
    Once,
    Write,
    #[cfg_attr(not(feature = "store"), expect(dead_code, reason = "only stores need replays"))]
    Replay,
}

/// The number of running tasks of each kind, indexed by [`Work`].
pub(crate) type Counts = [usize; 4];

/// Counts the work that is running. All kinds share one lock, so a waiter cannot see zero while one
/// kind of work hands over to another.
#[derive(Default)]
pub(crate) struct Pending(watch::Sender<Counts>);

/// One piece of work, which ends when this is dropped.
pub(crate) struct Working(watch::Sender<Counts>, Work);

impl Pending {
    pub(crate) fn begin(&self, work: Work) -> Working {
        self.0.send_if_modified(|counts| {
            counts[work as usize] += 1;
            false
        });
        Working(self.0.clone(), work)
    }

    /// Counts `task` from now until it has ended or been dropped.
    pub(crate) fn track<F: Future>(
        &self,
        work: Work,
        task: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        // A tuple drops its fields in order. So any work that the task starts while it is dropped
        // is counted before the task's own count ends.
        let both = (task, self.begin(work));
        async move {
            let (task, _working) = { both };
            task.await
        }
    }

    pub(crate) fn counts(&self) -> Counts {
        *self.0.borrow()
    }

    /// Waits until no work is running.
    pub(crate) async fn idle(&self) {
        let _ = self.0.subscribe().wait_for(|&counts| counts == Counts::default()).await;
    }
}

impl Drop for Working {
    fn drop(&mut self) {
        self.0.send_if_modified(|counts| {
            counts[self.1 as usize] -= 1;
            *counts == Counts::default()
        });
    }
}
