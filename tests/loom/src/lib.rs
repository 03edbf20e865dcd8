//! The table's freeing protocol, under every interleaving and weak ordering that loom knows.
//!
//! The runtime's own files are compiled into this test, with loom's primitives in place of the
//! standard ones. A value's `Clone` reads a loom cell and its `Drop` writes that, so loom reports any
//! drop that is not ordered after every read.

#![cfg(test)]
#![allow(dead_code, unused_imports, reason = "the tests use a part of these files")]

#[path = "../../../memo-runtime/src/types"]
mod types {
    pub(crate) mod cached;
    pub(crate) mod erased;
    pub(crate) mod outcome;
    pub(crate) mod time;
}

#[path = "../../../memo-runtime/src/rt"]
mod rt {
    pub(crate) mod prefetch;

    pub(crate) mod runtimes {
        #[derive(Clone, Copy)]
        pub(crate) struct RuntimeId(pub(crate) u8);

        #[derive(Default)]
        pub(crate) struct Visitor(());

        impl Visitor {
            pub(crate) fn run(&mut self, _: RuntimeId, work: impl FnOnce()) {
                work();
            }
        }
    }

    pub(crate) mod sync {
        pub(crate) use loom::sync::{Mutex, MutexGuard, atomic};

        pub(crate) struct Padded<T>(pub(crate) T);

        pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
            mutex.lock().unwrap()
        }

        pub(crate) fn back_off(_: u32) {
            loom::thread::yield_now();
        }
    }
}

#[path = "../../../memo-runtime/src/memory"]
mod memory {
    mod hazards;
    mod header;
    mod index;
    mod table;
    mod usage;
    mod vacancies;

    #[path = "../../../tests/loom/src/models.rs"]
    mod models;
    #[path = "../../../tests/loom/src/readers.rs"]
    mod readers;
}
