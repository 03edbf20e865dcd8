//! What a call has to do next for one key.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::engine::load::claim::Claim;
use crate::engine::request::wait::Wait;
use crate::engine::state::Engine;
use crate::engine::state::refreshes::RefreshPermit;
use crate::flight::cycles::LoadId;
use crate::rt::executor;
use crate::types::cached::Cached;
use crate::types::erased::Erased;

/// What the front must do next. The front runs the body, because only it can name its type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// Call `finish`.
    Finish,
    /// Call `run` with the body.
    Run,
    /// Call `spawn` with a body that owns its arguments, and ask again.
    Spawn,
}

/// A call stops waiting for leaders once this many loads that it waited for have failed.
pub(crate) const MAX_FAILURES: u8 = 2;

pub(crate) enum Step<'a> {
    Done(Cached),
    Wait(Wait),
    /// Ask the store, which gives the next step.
    Fetch(Claim<'a>),
    /// Load, and return the outcome.
    Load(Claim<'a>),
    /// Spawn this refresh, and then take the other step.
    Background(Claim<'a>, Then<'a>),
}

pub(crate) enum Then<'a> {
    Fetch(Claim<'a>),
    Serve(Erased),
    Wait(Wait),
}

impl<'a> From<Then<'a>> for Step<'a> {
    fn from(then: Then<'a>) -> Self {
        match then {
            Then::Fetch(claim) => Self::Fetch(claim),
            Then::Serve(old) => Self::Done(Cached::Value(old)),
            Then::Wait(wait) => Self::Wait(wait),
        }
    }
}

/// How a call can run its body.
#[derive(Clone, Copy)]
pub(crate) struct Runs {
    /// The run that a claim of [`Step::Load`] would be for.
    pub(crate) load: LoadId,
    /// Whether a refresh can be a task.
    spawns_refreshes: bool,
    /// Whether the call would spawn a [`Step::Load`], and might have to start again.
    pub(crate) detaches: bool,
}

impl Runs {
    /// `owns_arguments` is whether the front can make a body that borrows nothing.
    pub(crate) fn new(engine: &Engine, owns_arguments: bool) -> Self {
        Self {
            load: LoadId::new(),
            spawns_refreshes: owns_arguments && !engine.config.inline_refresh,
            detaches: owns_arguments && engine.config.detach && executor::can_spawn(),
        }
    }
}

/// The refreshes that one round of a call has been admitted to. The keys of a batch share them.
#[derive(Default)]
pub(crate) struct RefreshPermits {
    inline: Option<Arc<RefreshPermit>>,
    background: Option<Arc<RefreshPermit>>,
    /// How many keys have the permit for the background.
    in_background: usize,
}

impl RefreshPermits {
    /// The permit for a refresh of the key with this hash, or `None` if that is to be skipped.
    pub(crate) fn admit(
        &mut self,
        engine: &Engine,
        runs: Runs,
        hash: u64,
        may_spawn: bool,
    ) -> Option<Arc<RefreshPermit>> {
        let refreshes = &engine.refreshes;
        let in_background = may_spawn
            && runs.spawns_refreshes
            && executor::can_spawn()
            && !refreshes.was_lost(hash);
        if in_background {
            if self.in_background == engine.config.max_batch {
                (self.background, self.in_background) = (None, 0);
            }
            self.in_background += 1;
        }
        let refresh_permit = if in_background { &mut self.background } else { &mut self.inline };
        if refresh_permit.is_none() {
            let load = if in_background { LoadId::new() } else { runs.load };
            *refresh_permit = refreshes.admit(load, in_background, engine.now());
            refreshes.skipped.fetch_add(u64::from(refresh_permit.is_none()), Relaxed);
        }
        refresh_permit.clone()
    }
}
