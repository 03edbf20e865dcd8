//! Each way to change a row, and two processes to try them on.

use futures::FutureExt;
use memo_runtime::store::Fault;
use memo_runtime::test_util::Scope;
use memo_runtime::{Error, ErrorKind};

use super::*;

pub const DOWN: Fault = Fault::Fail(ErrorKind::Unavailable);
/// What [`Change::Set`] and [`Change::SetWithTtl`] write.
pub const SET: u64 = 70;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Change {
    Invalidate,
    InvalidateAll,
    InvalidateTag,
    StoreInvalidateTag,
    StoreInvalidateCache,
    Set,
    SetWithTtl,
}

impl Change {
    pub const ALL: [Self; 7] = [
        Self::Invalidate,
        Self::InvalidateAll,
        Self::InvalidateTag,
        Self::StoreInvalidateTag,
        Self::StoreInvalidateCache,
        Self::Set,
        Self::SetWithTtl,
    ];

    pub fn is_set(self) -> bool {
        matches!(self, Self::Set | Self::SetWithTtl)
    }

    /// How many requests it makes. The last is the announcement.
    pub fn requests(self) -> usize {
        if self.is_set() { 3 } else { 2 }
    }

    /// Changes row 1.
    pub async fn by(self, Process { cache, store, .. }: &Process) -> Result<(), Error> {
        match self {
            Self::Invalidate => cache.invalidate(&1).await,
            Self::InvalidateAll => cache.invalidate_all().await,
            Self::InvalidateTag => memo_runtime::invalidate_tag("row:1").await,
            Self::StoreInvalidateTag => store.invalidate_tag("row:1").await,
            Self::StoreInvalidateCache => store.invalidate_cache("rows", "").await,
            Self::Set => cache.set(&1, Ok(SET)).await,
            Self::SetWithTtl => cache.set_with_ttl(&1, Ok(SET), "90s").await,
        }
    }
}

pub fn long_copies(builder: Builder) -> Builder {
    builder.ttl("1h").local_ttl("1h")
}

/// A process that the test's own `invalidate_tag` and `shutdown` do not reach.
pub fn elsewhere(store: impl FnOnce() -> SharedStore, origin: &Origin, how: Configure) -> Process {
    let _scope = Scope::new().enter();
    Process::on(store(), origin, how)
}

/// This process and another. Both have a copy of row 1, whose value is 1.
pub async fn pair(origin: &Origin) -> (Mock, Process, Process) {
    let (mock, [a]) = fleet(origin, long_copies);
    let b = elsewhere(|| SharedStore::new(mock.clone()), origin, long_copies);
    assert_eq!((a.row(1).await, b.row(1).await), (Ok(Some(1)), Ok(Some(1))));
    assert_eq!((a.cache.len(), b.cache.len()), (1, 1));
    (mock, a, b)
}

/// Lets this many requests through, and has the next one meet a fault.
pub fn after(mock: &Mock, requests: usize, fault: Fault) {
    mock.next(std::iter::repeat_n(None, requests).chain([Some(fault)]));
}

#[track_caller]
pub fn drop_after_one_poll(future: impl Future) {
    assert!(future.now_or_never().is_none(), "it has ended");
}

/// Waits for longer than the breaker and the replays pause.
pub async fn replayed() {
    tokio::time::sleep(secs(5)).await;
}

impl Process {
    pub fn unreplayed(&self) -> u64 {
        self.cache.stats().unreplayed_invalidations
    }
}
