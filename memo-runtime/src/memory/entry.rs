//! What the table holds for a key.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::memory::header::Header;
use crate::memory::table::Hashed;
use crate::types::outcome::SharedError;
use crate::types::time::{MILLISECOND, Nanos};

pub(crate) struct Entry<K, V> {
    pub(crate) header: Header,
    pub(crate) key: K,
    pub(crate) record: Record<V>,
}

impl<K, V> Hashed for Entry<K, V> {
    fn hash(&self) -> u32 {
        self.header.hash
    }
}

/// An outcome. Whatever few entries need is boxed, so the usual one is a word larger than `V`.
pub(crate) enum Record<V> {
    /// A value that weighs 1, and whose lifetime is the cache's or is not needed again.
    Value(Pause, V),
    Measured(Pause, Box<Measured<V>>),
    Absent,
    Error(Box<SharedError>),
}

pub(crate) struct Measured<V> {
    pub(crate) value: V,
    pub(crate) lifetime: Nanos,
    pub(crate) weight: u64,
}

impl<V> Record<V> {
    pub(crate) fn value(&self) -> Option<&V> {
        match self {
            Self::Value(_, value) => Some(value),
            Self::Measured(_, measured) => Some(&measured.value),
            Self::Absent | Self::Error(_) => None,
        }
    }

    pub(crate) fn pause(&self) -> Option<&Pause> {
        match self {
            Self::Value(pause, _) | Self::Measured(pause, _) => Some(pause),
            Self::Absent | Self::Error(_) => None,
        }
    }

    pub(crate) fn lifetime(&self) -> Option<Nanos> {
        if let Self::Measured(_, measured) = self { Some(measured.lifetime) } else { None }
    }

    pub(crate) fn weight(&self) -> u64 {
        if let Self::Measured(_, measured) = self { measured.weight } else { 1 }
    }
}

/// The end of the pause after a failed load: wrapping milliseconds, or zero for none.
#[derive(Default)]
pub(crate) struct Pause(AtomicU32);

impl Pause {
    /// About 24 days: half of what 32 bits of milliseconds can tell apart.
    pub(crate) const MAX: Nanos = (u32::MAX / 2) as Nanos * MILLISECOND;

    pub(crate) fn start(&self, now: Nanos, length: Nanos) {
        if length > 0 {
            let end = now.saturating_add(length).div_ceil(MILLISECOND) as u32;
            self.0.store(end.max(1), Ordering::Relaxed);
        }
    }

    pub(crate) fn is_running(&self, now: Nanos, length: Nanos) -> bool {
        let end = self.0.load(Ordering::Relaxed);
        let left = Nanos::from(end.wrapping_sub((now / MILLISECOND) as u32));
        // `now` may be a little older than the time that the pause was started with.
        end != 0 && (1..=length / MILLISECOND + 1_000).contains(&left)
    }
}
