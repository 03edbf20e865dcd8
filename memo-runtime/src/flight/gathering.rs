//! `gather`: where the claims of separate callers meet to share one run of a body.
//!
//! The first caller is the *batch leader*. Those who come while it waits leave their claims with it.

use std::any::{Any, TypeId};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::{Either, select};
use smallvec::SmallVec;
use tokio::sync::oneshot;

use crate::flight::cycles::LoadId;
use crate::rt::liveness::Liveness;
use crate::rt::sync::lock_std;
use crate::rt::timer;
use crate::types::erased_key::Key;

/// Those who have left claims look at a parked leader this much later than other waiters would. By
/// then a new caller has often replaced it, and they share that caller's run.
const GRACE: Duration = Duration::from_secs(1);

/// What the callers that share a run have in common: their function, and their key arguments other
/// than the list.
pub(crate) struct Group {
    /// Stands for the function.
    pub(crate) site: TypeId,
    pub(crate) key: Key,
    /// That of `key`.
    pub(crate) hash: u64,
}

/// A claim that was left with a batch leader. Dropping it sends its caller to look again.
pub(crate) type Left = Box<dyn Any + Send>;

/// A caller, as the others see it if it leads a batch.
#[derive(Clone)]
pub(crate) struct BatchLeader {
    pub(crate) load: LoadId,
    pub(crate) liveness: Arc<Liveness>,
    /// Refreshes in the background share runs only with each other.
    pub(crate) in_background: bool,
}

pub(crate) struct Gatherings {
    /// The batches that take more claims, by the hashes of their groups.
    open: Mutex<HashMap<u64, Vec<Open>>>,
    window: Duration,
    max_batch: usize,
}

struct Open {
    leader: BatchLeader,
    group: Arc<Group>,
    left: Vec<Left>,
    room: usize,
    full: oneshot::Sender<Vec<Left>>,
}

/// A batch leader's place among the gatherings, until this is dropped.
pub(crate) struct Gathering {
    gatherings: Arc<Gatherings>,
    hash: u64,
    pub(crate) leader: BatchLeader,
    full: oneshot::Receiver<Vec<Left>>,
}

impl Gatherings {
    pub(crate) fn new(window: Duration, max_batch: usize) -> Arc<Self> {
        Arc::new(Self { open: Mutex::default(), window, max_batch })
    }

    /// Leaves as many of `keys` with the group's leader as it has room for. If some remain and fill
    /// no run, the caller becomes a leader.
    pub(crate) fn join<T>(
        self: &Arc<Self>,
        group: &Arc<Group>,
        keys: &mut SmallVec<[T; 1]>,
        caller: impl FnOnce() -> BatchLeader,
        in_background: bool,
        mut leave: impl FnMut(T, &BatchLeader) -> Left,
    ) -> Option<Box<Gathering>> {
        // Declared first, so that the user's `Drop` and the leader's waker run outside the lock.
        let (mut filled, _parked);
        filled = None;
        let mut all = lock_std(&self.open);
        let batches = all.entry(group.hash).or_default();
        let mut at = batches.iter().position(|open| {
            open.leader.in_background == in_background
                && open.group.site == group.site
                && open.group.key.matches(group.key.value.as_ref())
        });
        let is_parked = |at: &mut usize| batches[*at].leader.liveness.is_parked();
        _parked = at.take_if(is_parked).map(|at| batches.swap_remove(at));
        if let Some(at) = at {
            let open = &mut batches[at];
            let count = open.room.min(keys.len());
            open.left.extend(keys.drain(..count).map(|key| leave(key, &open.leader)));
            open.room -= count;
            filled = (open.room == 0).then(|| batches.swap_remove(at));
        }
        let gathering = (1..self.max_batch).contains(&keys.len()).then(|| {
            let ((sender, full), leader) = (oneshot::channel(), caller());
            let (group, room) = (Arc::clone(group), self.max_batch - keys.len());
            let hash = group.hash;
            batches.push(Open {
                leader: leader.clone(),
                group,
                left: Vec::with_capacity(room.min(128)),
                room,
                full: sender,
            });
            Box::new(Gathering { gatherings: Arc::clone(self), hash, leader, full })
        });
        if batches.is_empty() {
            all.remove(&group.hash);
        }
        drop(all);
        filled.map(|filled| filled.full.send(filled.left));
        gathering
    }
}

impl Gathering {
    /// Waits until the run is full, or for the time of `gather`, and returns the claims that were left.
    pub(crate) async fn wait(mut self) -> Vec<Left> {
        let liveness = Arc::clone(&self.leader.liveness);
        liveness.set_grace(GRACE);
        let left = Arc::clone(&liveness).track(async {
            match select(&mut self.full, timer::sleep(self.gatherings.window)).await {
                Either::Left((left, _)) => left.unwrap_or_default(),
                Either::Right(_) => match self.close() {
                    Some(open) => open.left,
                    None => (&mut self.full).await.unwrap_or_default(),
                },
            }
        });
        let left = left.await;
        liveness.set_grace(Duration::ZERO);
        left
    }

    /// `None` if the run has been filled, or its leader was parked.
    fn close(&self) -> Option<Open> {
        let mut all = lock_std(&self.gatherings.open);
        let batches = all.get_mut(&self.hash)?;
        let at = batches.iter().position(|open| open.leader.load == self.leader.load)?;
        let open = batches.swap_remove(at);
        if batches.is_empty() {
            all.remove(&self.hash);
        }
        Some(open)
    }
}

impl Drop for Gathering {
    fn drop(&mut self) {
        self.close();
    }
}
