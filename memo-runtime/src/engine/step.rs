//! What a call has to do next for one key.

use std::time::Duration;

use crate::engine::claim::Claim;
use crate::engine::state::Engine;
use crate::flight::cycles::LoadId;
use crate::flight::signal::Waiter;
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

/// A call runs the body by itself once this many loads that it waited for have failed.
pub(super) const MAX_FAILURES: u8 = 2;

pub(super) enum Step<'a> {
    Done(Cached),
    /// Wait for another call's load, at most for this long.
    Wait(Waiter, Option<Duration>),
    /// Ask the store, which gives the next step.
    Consult(Claim<'a>),
    /// Load, and return the outcome.
    Load(Claim<'a>),
    /// Spawn this refresh, and then take the other step.
    Background(Claim<'a>, Then<'a>),
}

pub(super) enum Then<'a> {
    Consult(Claim<'a>),
    Serve(Erased),
    Wait(Waiter, Duration),
}

/// How a call can run its body.
#[derive(Clone, Copy)]
pub(super) struct Runs {
    /// The run that a claim of [`Step::Load`] would be for.
    pub(super) load: LoadId,
    /// The run that one of [`Step::Background`] would be for, if the body can be a task.
    background: Option<LoadId>,
    /// Whether the call would spawn a [`Step::Load`], and might have to start again.
    pub(super) detaches: bool,
}

impl Runs {
    /// `owns_arguments` is whether the front can make a body that borrows nothing.
    pub(super) fn new(engine: &Engine, owns_arguments: bool) -> Self {
        Self {
            load: LoadId::new(),
            background: (owns_arguments && !engine.config.inline_refresh).then(LoadId::new),
            detaches: owns_arguments && engine.config.detach && executor::can_spawn(),
        }
    }

    /// The run that a refresh would be, if it can be spawned.
    pub(super) fn background(self) -> Option<LoadId> {
        self.background.filter(|_| executor::can_spawn())
    }
}
