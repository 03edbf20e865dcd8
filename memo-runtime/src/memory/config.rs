//! What a memory tier is made from.

use std::sync::Arc;

use crate::context::events::reporter::Reporter;
use crate::memory::policy::custom::Eviction;
use crate::memory::table::Shape;
use crate::rt::clock::Clock;
use crate::types::erased::ErasedRef;
use crate::types::removal::RemovalCause;
use crate::types::time::Nanos;

pub(crate) type OnRemove = Box<dyn Fn(ErasedRef<'_>, ErasedRef<'_>, RemovalCause) + Send + Sync>;

/// The fewest entries that make a shard, so that each has a fair sample of the keys.
const MIN_SHARD_ENTRIES: u64 = 4096;
const MAX_SHARDS: u64 = 64;
const UNBOUNDED_SHARDS: u64 = 16;

pub(crate) const UNBOUNDED: u64 = u64::MAX;

pub(crate) struct Config {
    pub(crate) shape: Shape,
    pub(crate) capacity: u64,
    pub(crate) weighted: bool,
    pub(crate) eviction: Eviction,
    pub(crate) doorkeeper: bool,
    pub(crate) on_remove: Option<OnRemove>,
    pub(crate) reporter: Arc<Reporter>,
    /// How long a value is kept after it has expired.
    pub(crate) grace: Nanos,
    /// Whether that counts from the expiry of the value in the store, and not from that of its
    /// copy. That is how `local_fallback` keeps copies that it no longer trusts.
    pub(crate) keeps_last_copies: bool,
    pub(crate) clock: Clock,
}

impl Config {
    /// Whether the policy must be told of every hit, and not only find a mark on the entry.
    pub(crate) fn logs_hits(&self) -> bool {
        matches!(self.eviction, Eviction::Lru | Eviction::Custom(_))
    }

    /// How many entries a shard is likely to reach. Only a limit on their number says much.
    pub(super) fn expected_in_shard(&self) -> usize {
        let share = self.capacity / self.shards();
        let is_count = self.capacity != UNBOUNDED && !self.weighted;
        share.min(if is_count { 8 * MIN_SHARD_ENTRIES } else { MIN_SHARD_ENTRIES }) as usize
    }

    pub(super) fn shards(&self) -> u64 {
        match self.eviction {
            _ if self.capacity == UNBOUNDED => UNBOUNDED_SHARDS,
            Eviction::Adaptive if !self.weighted => {
                1 << (self.capacity / MIN_SHARD_ENTRIES).clamp(1, MAX_SHARDS).ilog2()
            }
            // An exact order needs one queue, and a heavy value may need the room of any entry.
            _ => 1,
        }
    }
}
