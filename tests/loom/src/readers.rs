//! Stands in for the runtime's `readers`, whose records belong to the process and so outlast a model.

use std::cell::Cell;

use crate::memory::hazards::{Hazard, Hazards, Record};

loom::thread_local! {
    static OWN: Cell<Option<&'static Record>> = Cell::new(None);
}

pub(super) fn hazards() -> &'static Hazards {
    Box::leak(Box::new(Hazards::new()))
}

pub(super) fn begin_read(hazards: &&'static Hazards) -> Hazard<'static> {
    OWN.with(|own| match own.get() {
        Some(record) if record.is_idle() => Hazard::new(record),
        Some(_) => hazards.spare(),
        None => {
            let record = hazards.adopt();
            own.set(Some(record));
            Hazard::new(record)
        }
    })
}

pub(super) fn begin_glance(hazards: &&'static Hazards) -> Option<Hazard<'static>> {
    Some(begin_read(hazards))
}
