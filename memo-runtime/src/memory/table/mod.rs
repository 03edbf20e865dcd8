//! A sharded table whose readers take no lock.
//!
//! Entries lie in pages and never move. A shard's view leads from a hash to a slot, and from a slot
//! to its page. The shard's mutex admits one [`Writer`] at a time.
//!
//! # Safety argument
//!
//! 1. A slot is *vacant*, *live* or *retired*. The writer fills a vacant slot, and its page's
//!    pointer, before the `Release` store that puts it in the index. So whoever finds a slot in the
//!    index sees a whole entry.
//! 2. Only shared references are handed out, so an entry changes only through its own atomics.
//! 3. A slot is retired after it has left the index, and a view after it has been replaced. A
//!    replaced view is never written again, and names only slots that were live until then.
//! 4. So a search can reach only what was not yet retired when it began.
//! 5. What is retired is freed only after every earlier search of its shard has ended, and an entry
//!    only if no reader holds it then (see `hazards`). A page is freed when all its slots are vacant.
//! 6. Each reference to an entry borrows from one of three things: a [`Held`], which holds off step
//!    5; the [`Writer`], which alone retires and needs `&mut` for that; or the [`Garbage`] that owns
//!    the retired entry.
//!
//! `tests/loom` checks these files under every ordering that the memory model allows.

mod entry;
mod garbage;
mod shards;
mod view;
mod writer;

pub(crate) use self::entry::{Entry, Measures, Record, Shape};
pub(super) use self::garbage::Garbage;
pub(crate) use self::shards::Held;
pub(super) use self::shards::Table;
pub(crate) use self::writer::Which;
pub(super) use self::writer::Writer;
