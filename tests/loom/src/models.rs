//! A reader and a writer on one shard.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use loom::cell::UnsafeCell;
use loom::thread;

use crate::memory::index::{Glance, SlotId};
use crate::memory::table::{Held, Measures, Record, Shape, Table};
use crate::rt::runtimes::RuntimeId;
use crate::types::cached::Cached;
use crate::types::erased::Erased;

/// Whether it is alive. Loom does not see the count of drops, which so orders nothing.
struct Canary(UnsafeCell<bool>, Arc<AtomicUsize>);

// SAFETY: loom checks each access, which is the point.
unsafe impl Sync for Canary {}

impl Clone for Canary {
    fn clone(&self) -> Self {
        // SAFETY: loom checks that nothing writes it meanwhile.
        assert!(self.0.with(|alive| unsafe { *alive }), "a value was read after its drop");
        Self(UnsafeCell::new(true), Arc::default())
    }
}

impl Drop for Canary {
    fn drop(&mut self) {
        // Counted only if loom allows the write: the table catches a panic in `Drop`.
        // SAFETY: loom checks that nothing reads it meanwhile.
        self.0.with_mut(|alive| unsafe { *alive = false });
        self.1.fetch_add(1, Relaxed);
    }
}

#[derive(Clone)]
struct World {
    table: Arc<Table<()>>,
    drops: Arc<AtomicUsize>,
}

impl World {
    fn new() -> Self {
        let table = Table::new(Shape::of::<u32, Canary>(), 0, [()].into_iter());
        Self { table: Arc::new(table), drops: Arc::default() }
    }

    /// A key is its own hash.
    fn insert(&self, key: u32, replaces: Option<SlotId>) -> SlotId {
        let value = Erased::new(Canary(UnsafeCell::new(true), Arc::clone(&self.drops)));
        let measures = Measures { lifetime: 0, weight: 1 };
        let record = Record { outcome: Cached::Value(value), measures };
        self.table.write(0).insert(
            (key, 0, RuntimeId(0), false),
            &mut Some(Erased::new(key)),
            &mut Some(record),
            replaces.map(|old| (old, 0)),
        )
    }

    fn free(&self) {
        let garbage = self.table.write(0).take_garbage();
        garbage.free();
    }

    /// Runs a reader beside a writer, and checks how many values have been dropped once both have ended.
    fn race(self, reader: fn(&Table<()>), writer: impl FnOnce(&Self), dropped: usize) {
        let table = Arc::clone(&self.table);
        let reader = thread::spawn(move || reader(&table));
        writer(&self);
        self.free();
        reader.join().unwrap();
        self.free();
        assert_eq!(self.drops.load(Relaxed), dropped);
    }
}

fn read(held: &Held<'_>) -> u32 {
    let (key, value) = held.entry().typed::<u32, Canary>().unwrap();
    drop(value.clone());
    *key
}

fn model(test: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.max_branches = 10_000;
    builder.check(test);
}

#[test]
fn a_removed_entry_is_not_dropped_under_its_reader() {
    model(|| {
        let world = World::new();
        let slot = world.insert(1, None);
        let reader = |table: &Table<()>| {
            if let Glance::Maybe(held) = table.glance(1, || ()) {
                assert_eq!(read(&held), 1);
            }
        };
        world.race(reader, |world| world.table.write(0).remove(slot, 0), 1);
    });
}

#[test]
fn a_reader_finds_a_replaced_entry_or_its_successor() {
    model(|| {
        let world = World::new();
        let slot = world.insert(1, None);
        let reader = |table: &Table<()>| assert_eq!(read(&table.find(1).unwrap()), 1);
        world.race(reader, |world| _ = world.insert(1, Some(slot)), 1);
    });
}

#[test]
fn a_reader_finishes_on_an_index_that_has_been_replaced() {
    model(|| {
        let world = World::new();
        let slots = [1, 2, 3, 4].map(|key| world.insert(key, None));
        let reader = |table: &Table<()>| assert!(table.find(1).is_none_or(|held| read(&held) == 1));
        let writer = |world: &World| {
            world.insert(5, None);
            world.table.write(0).remove(slots[0], 0);
        };
        world.race(reader, writer, 1);
    });
}

#[test]
fn a_read_inside_a_read_protects_both_entries() {
    model(|| {
        let world = World::new();
        let slots = [1, 2].map(|key| world.insert(key, None));
        let reader = |table: &Table<()>| {
            let outer = table.find(1);
            assert!(table.find(2).is_none_or(|inner| read(&inner) == 2));
            assert!(outer.is_none_or(|outer| read(&outer) == 1));
        };
        let writer = |world: &World| {
            let mut writer = world.table.write(0);
            slots.into_iter().for_each(|slot| writer.remove(slot, 0));
        };
        world.race(reader, writer, 2);
    });
}

#[test]
fn an_entry_that_is_held_under_the_lock_outlasts_its_removal() {
    model(|| {
        let world = World::new();
        let slot = world.insert(1, None);
        let reader = |table: &Table<()>| {
            let writer = table.write(0);
            let held = writer.entries().find(1, |_| true).map(|(slot, _)| writer.hold(slot));
            drop(writer);
            assert!(held.is_none_or(|held| read(&held) == 1));
        };
        world.race(reader, |world| world.table.write(0).remove(slot, 0), 1);
    });
}
