//! Turns the next call of an annotated function into a forced refresh.
//!
//! A handle cannot call its function: it knows neither the skipped arguments nor whether the
//! path starts with `Self`. So the user makes the call, inside the handle's `refresh`.

use std::cell::Cell;

use crate::engine::state::Engine;

std::thread_local! {
    /// The address of the engine whose next call on this thread is forced, or zero.
    static PENDING: Cell<usize> = const { Cell::new(0) };
}

/// Runs `step` with a forced call of `*engine` pending, and zeroes `*engine` if one was made.
pub(crate) fn during<R>(engine: &mut usize, step: impl FnOnce() -> R) -> R {
    struct Restore<'a>(&'a mut usize, usize);

    impl Drop for Restore<'_> {
        fn drop(&mut self) {
            *self.0 = PENDING.replace(self.1);
        }
    }

    let outer = PENDING.replace(*engine);
    let _restore = Restore(engine, outer);
    step()
}

/// Whether this call of the engine is the forced one.
#[inline]
pub(crate) fn take(engine: &Engine) -> bool {
    let forced = PENDING.get() == engine.address_in_memory();
    if forced {
        PENDING.set(0);
    }
    forced
}
