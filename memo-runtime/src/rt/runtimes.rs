//! Remembers which tokio runtime loaded a value, so that its `Drop` and `on_remove` can use that
//! runtime from whichever thread they run on.

use std::cell::Cell;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};

use tokio::runtime::{self, Handle};
use tokio::task;

use crate::rt::sync::lock_std;

/// One more than a runtime's place in [`KNOWN`]. It fits in an entry's header.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct RuntimeId(pub(crate) u8);

/// The place of a runtime that has ended is given to another.
static KNOWN: Mutex<Vec<Option<Known>>> = Mutex::new(Vec::new());

std::thread_local! {
    /// The last answer of [`RuntimeId::current`]. A task never changes its runtime, and asking for
    /// its id is cheaper than taking the runtime's handle.
    static LAST: Cell<Option<(Option<task::Id>, runtime::Id, RuntimeId)>> = const { Cell::new(None) };
}

struct Known {
    handle: Handle,
    /// What became of the last [`Probe`].
    probe: Arc<AtomicU8>,
}

const RAN: u8 = 0;
const QUEUED: u8 = 1;
const DROPPED: u8 = 2;

/// An empty task. tokio does not tell whether a runtime has ended, but one that has drops new tasks
/// at once.
struct Probe(Arc<AtomicU8>);

impl Drop for Probe {
    fn drop(&mut self) {
        let _ = self.0.compare_exchange(QUEUED, DROPPED, Ordering::Relaxed, Ordering::Relaxed);
    }
}

impl Known {
    fn has_ended(&mut self) -> bool {
        if self.probe.load(Ordering::Relaxed) == RAN {
            self.probe = Arc::new(AtomicU8::new(QUEUED));
            let probe = Probe(Arc::clone(&self.probe));
            self.handle.spawn(async move { { probe }.0.store(RAN, Ordering::Relaxed) });
        }
        self.probe.load(Ordering::Relaxed) == DROPPED
    }
}

impl RuntimeId {
    /// No runtime, or one that came while 255 others were alive.
    pub(crate) const NONE: Self = Self(0);

    /// The runtime that this thread is in.
    #[inline(never)]
    pub(crate) fn current() -> Self {
        let last = LAST.get();
        if let Some((Some(task), _, id)) = last
            && task::try_id() == Some(task)
        {
            return id;
        }
        Handle::try_current().map_or(Self::NONE, Self::of)
    }

    #[inline(never)]
    fn of(handle: Handle) -> Self {
        let runtime = handle.id();
        let last = LAST.get().filter(|last| last.1 == runtime);
        let id = last.map_or_else(|| register(handle), |last| last.2);
        LAST.set(Some((task::try_id(), runtime, id)));
        id
    }

    /// `None` once the runtime has ended.
    fn handle(self) -> Option<Handle> {
        let mut known = lock_std(&KNOWN);
        let place = known.get_mut(usize::from(self.0).checked_sub(1)?)?;
        let (ended, handle) = (place.take_if(Known::has_ended), place.as_ref());
        let handle = handle.map(|known| known.handle.clone());
        drop((known, ended));
        handle
    }
}

#[cold]
fn register(handle: Handle) -> RuntimeId {
    // Declared first, so that these handles are dropped after the lock.
    let _ended: Vec<_>;
    let mut known = lock_std(&KNOWN);
    let is_same = |other: &Known| other.handle.id() == handle.id();
    let mut place = known.iter().position(|other| other.as_ref().is_some_and(is_same));
    if place.is_none() {
        _ended = known.iter_mut().filter_map(|other| other.take_if(Known::has_ended)).collect();
        if known.len() < u8::MAX.into() && known.iter().all(Option::is_some) {
            known.push(None);
        }
        place = known.iter().position(Option::is_none);
        place.inspect(|&at| known[at] = Some(Known { handle, probe: Arc::default() }));
    }
    place.map_or(RuntimeId::NONE, |at| RuntimeId(at as u8 + 1))
}

/// Runs the user's code for one entry after another, each inside the runtime that loaded it.
#[derive(Default)]
pub(crate) struct Visitor {
    /// The runtime of the last entry, and its handle if it has to be entered.
    last: Option<(RuntimeId, Option<Handle>)>,
}

impl Visitor {
    #[inline]
    pub(crate) fn run(&mut self, runtime: RuntimeId, work: impl FnOnce()) {
        let handle = if runtime == RuntimeId::NONE { None } else { self.handle(runtime) };
        let _entered = handle.map(Handle::enter);
        work();
    }

    #[inline]
    fn handle(&mut self, runtime: RuntimeId) -> Option<&Handle> {
        if self.last.as_ref().is_none_or(|last| last.0 != runtime) {
            self.look_up(runtime);
        }
        self.last.as_ref()?.1.as_ref()
    }

    #[inline(never)]
    fn look_up(&mut self, runtime: RuntimeId) {
        // A thread that is ending can no longer enter a runtime.
        let is_ending = Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
        let is_elsewhere = !is_ending && RuntimeId::current() != runtime;
        self.last = Some((runtime, is_elsewhere.then(|| runtime.handle()).flatten()));
    }
}
