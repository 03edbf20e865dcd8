//! Random operations and options, against a small model of what each call must return.
//!
//! Loads nest: while one runs, its body performs further operations, so invalidations and
//! the clock overtake it at seeded points.

mod fleet;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use memo_runtime::test_util::Scope;
use memo_runtime::{Cache, RemovalCause, invalidate_tag_blocking};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::{Failure, Reply, Row, secs};

const KEYS: u8 = 4;

/// Durations are whole seconds, and zero is absent.
#[derive(Debug, Clone)]
struct Options {
    ttl: u64,
    ttl_from_value: bool,
    jitter: bool,
    sliding: bool,
    refresh_ahead: bool,
    stale_while_revalidate: u64,
    stale_if_error: u64,
    retry_after: u64,
    negative_ttl: u64,
    negative_if: bool,
    single_flight: bool,
    capacity: u64,
    eviction: &'static str,
    weighted: bool,
}

#[derive(Debug, Clone)]
enum Operation {
    /// With what its load replies, and what happens while that load runs.
    Call(u8, Reply, Vec<Operation>),
    Set(u8, Reply),
    Invalidate(u8),
    InvalidateAll,
    InvalidateTag(u8),
    Advance(u64),
}

fn options() -> impl Strategy<Value = Options> {
    let window = || prop_oneof![Just(0), 1..8u64];
    let times = (4..12u64, window(), window(), 0..3u64, window());
    let memory = (1..8u64, prop::sample::select(vec!["adaptive", "lru", "fifo"]));
    (times, memory, any::<[bool; 7]>()).prop_map(|(times, (capacity, eviction), flags)| Options {
        ttl: times.0,
        stale_while_revalidate: times.1,
        stale_if_error: times.2,
        retry_after: times.3,
        negative_ttl: times.4,
        ttl_from_value: flags[0],
        jitter: flags[1],
        sliding: flags[2] && !flags[3],
        refresh_ahead: flags[3],
        negative_if: flags[4] && times.4 > 0,
        single_flight: flags[5],
        weighted: flags[6],
        capacity,
        eviction,
    })
}

fn operations() -> impl Strategy<Value = Vec<Operation>> {
    let reply = || prop_oneof![4 => Just(Reply::Value), 1 => Just(Reply::Absent), 3 => Just(Reply::Down), 1 => Just(Reply::Gone)];
    let change = move || {
        prop_oneof![
            2 => (0..KEYS, reply()).prop_map(|(key, reply)| Operation::Set(key, reply)),
            2 => (0..KEYS).prop_map(Operation::Invalidate),
            1 => Just(Operation::InvalidateAll),
            1 => (0..2u8).prop_map(Operation::InvalidateTag),
            12 => (1..4u64).prop_map(Operation::Advance),
        ]
    };
    let call = (0..KEYS, reply(), prop::collection::vec(change(), 0..2))
        .prop_map(|(key, reply, during)| Operation::Call(key, reply, during));
    prop::collection::vec(prop_oneof![3 => call, 1 => change()], 1..80)
}

#[derive(Clone)]
struct Entry {
    outcome: Row,
    lifetime: u64,
    expires: u64,
    paused_until: u64,
}

struct Model {
    options: Options,
    now: u64,
    entries: BTreeMap<u8, Entry>,
    /// The key whose load is running and may still be stored.
    claimed: Option<u8>,
}

fn own_lifetime(value: u64) -> u64 {
    2 + value % 12
}

fn weight(value: u64) -> u64 {
    1 + value % 3
}

impl Model {
    /// A value that may still be served in some way.
    fn old_value(&mut self, key: u8) -> Option<&mut Entry> {
        let (grace, now) =
            (self.options.stale_while_revalidate.max(self.options.stale_if_error), self.now);
        self.entries
            .get_mut(&key)
            .filter(|entry| matches!(entry.outcome, Ok(Some(_))) && now < entry.expires + grace)
    }

    /// The outcome to return without loading, if there is one.
    fn hit(&mut self, key: u8) -> Option<Row> {
        let (now, options) = (self.now, self.options.clone());
        let Some(entry) = self.old_value(key) else {
            return self
                .entries
                .get(&key)
                .filter(|entry| now < entry.expires)
                .map(|entry| entry.outcome.clone());
        };
        let is_due = now >= entry.expires
            || options.refresh_ahead && 2 * (entry.expires - now) <= entry.lifetime;
        if options.sliding && now < entry.expires {
            entry.expires = now + entry.lifetime;
        }
        (!is_due || now < entry.paused_until).then(|| entry.outcome.clone())
    }

    fn is_failure(&self, outcome: &Row) -> bool {
        outcome.as_ref().is_err_and(|error| !(self.options.negative_if && *error == Failure::Gone))
    }

    fn store(&mut self, key: u8, outcome: &Row) {
        let options = &self.options;
        let lifetime = match outcome {
            Ok(Some(value)) if options.weighted && weight(*value) > options.capacity => 0,
            Ok(Some(value)) if options.ttl_from_value => own_lifetime(*value).min(options.ttl),
            Ok(Some(_)) => options.ttl,
            _ if self.is_failure(outcome) => 0,
            _ => options.negative_ttl,
        };
        let lifetime = lifetime.saturating_sub(u64::from(options.jitter));
        self.entries.remove(&key);
        if lifetime > 0 {
            self.entries.insert(
                key,
                Entry {
                    outcome: outcome.clone(),
                    lifetime,
                    expires: self.now + lifetime,
                    paused_until: 0,
                },
            );
        }
    }

    fn forget(&mut self, matches: impl Fn(u8) -> bool) {
        self.entries.retain(|&key, _| !matches(key));
        self.claimed.take_if(|key| matches(*key));
    }
}

struct World {
    scope: Scope,
    cache: Cache<u8, u64, Failure>,
    model: Model,
    serial: u64,
}

impl World {
    fn new(scope: Scope, options: Options, evicted: Arc<Mutex<Vec<u8>>>) -> Self {
        let mut builder = Cache::builder()
            .ttl(secs(options.ttl))
            .sliding(options.sliding)
            .stale_while_revalidate(secs(options.stale_while_revalidate))
            .stale_if_error(secs(options.stale_if_error))
            .retry_after(secs(options.retry_after))
            .negative_ttl(secs(options.negative_ttl))
            .share_error(Clone::clone)
            .single_flight(options.single_flight)
            .capacity(options.capacity)
            .eviction(options.eviction)
            .tags(|key| [(key % 2u8).to_string()])
            .on_remove(move |&key, _, cause| {
                evicted.lock().unwrap().extend((cause == RemovalCause::Evicted).then_some(key))
            });
        if options.ttl_from_value {
            builder = builder.ttl_from(|&value| secs(own_lifetime(value)));
        }
        if options.jitter {
            builder = builder.jitter(|| secs(1));
        }
        if options.refresh_ahead {
            builder = builder.refresh_ahead(0.5);
        }
        if options.negative_if {
            builder = builder.negative_if(|error| *error == Failure::Gone);
        }
        if options.weighted {
            builder = builder.weigher(|&value| weight(value));
        }
        let model = Model { options, now: 0, entries: BTreeMap::new(), claimed: None };
        Self { scope, cache: builder.build().unwrap(), model, serial: 0 }
    }

    fn outcome(&mut self, reply: Reply) -> Row {
        self.serial += 1;
        match reply {
            Reply::Absent => Ok(None),
            Reply::Down => Err(Failure::Down(self.serial)),
            Reply::Gone => Err(Failure::Gone),
            _ => Ok(Some(self.serial)),
        }
    }

    fn apply(&mut self, operation: &Operation, evicted: &Mutex<Vec<u8>>) {
        let cache = self.cache.clone();
        match *operation {
            Operation::Call(key, reply, ref during) => self.call(key, reply, during, evicted),
            Operation::Set(key, reply) => {
                let outcome = self.outcome(reply);
                self.model.forget(|own| own == key);
                self.model.store(key, &outcome);
                cache.blocking().set(&key, outcome).unwrap();
            }
            Operation::Invalidate(key) => {
                self.model.forget(|own| own == key);
                cache.blocking().invalidate(&key).unwrap();
            }
            Operation::InvalidateAll => {
                self.model.forget(|_| true);
                cache.blocking().invalidate_all().unwrap();
            }
            Operation::InvalidateTag(tag) => {
                self.model.forget(|key| key % 2 == tag);
                invalidate_tag_blocking(tag.to_string()).unwrap();
            }
            Operation::Advance(seconds) => {
                self.model.now += seconds;
                self.scope.advance(secs(seconds));
            }
        }
        // Which entry is evicted is the policy's choice, which the model is told of.
        for key in evicted.lock().unwrap().drain(..) {
            assert!(self.model.entries.remove(&key).is_some());
        }
        assert!(cache.stats().weight <= self.model.options.capacity);
    }

    fn call(&mut self, key: u8, reply: Reply, during: &[Operation], evicted: &Mutex<Vec<u8>>) {
        let (cache, hit) = (self.cache.clone(), self.model.hit(key));
        let (now, window) = (self.model.now, self.model.options.stale_while_revalidate);
        let is_refresh =
            self.model.old_value(key).is_some_and(|entry| now < entry.expires + window);
        let mut loaded = None;
        let returned = cache.blocking().get_or_load(&key, || {
            self.model.claimed = Some(key);
            during.iter().for_each(|operation| self.apply(operation, evicted));
            loaded.insert(self.outcome(reply)).clone()
        });
        let Some(loaded) = loaded else { return assert_eq!(Some(returned), hit) };
        // A negative outcome can be evicted without a word.
        let may_evict =
            self.model.options.capacity < u64::from(KEYS) || self.model.options.weighted;
        assert!(
            hit.as_ref().is_none_or(|hit| may_evict && !matches!(hit, Ok(Some(_)))),
            "loaded in place of {hit:?}"
        );

        let (model, mut expected) = (&mut self.model, loaded.clone());
        let has_claim = model.claimed.take().is_some();
        if model.is_failure(&loaded) {
            let (pause, falls_back) = (
                model.now + model.options.retry_after,
                is_refresh || model.options.stale_if_error > 0,
            );
            if let Some(entry) = model.old_value(key) {
                entry.paused_until = if has_claim { pause } else { entry.paused_until };
                expected = if falls_back { entry.outcome.clone() } else { expected };
            }
        } else if has_claim {
            model.store(key, &loaded);
        }
        assert_eq!(returned, expected);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1_500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_call_returns_what_the_model_says(options in options(), operations in operations()) {
        let (scope, evicted) = (Scope::new().enter(), Arc::default());
        let mut world = World::new(Scope::clone(&scope), options, Arc::clone(&evicted));
        for operation in &operations {
            world.apply(operation, &evicted);
        }
        prop_assert_eq!(world.cache.stats().loads_in_flight, 0);
    }
}
