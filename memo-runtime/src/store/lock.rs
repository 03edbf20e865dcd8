//! A lock that many processes share.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select;
use tokio::sync::watch;

use crate::codec::query_key::digest;
use crate::rt::clock;
use crate::rt::timer;
use crate::store::handle::SharedStore;
use crate::store::lease::keep_renewing;
use crate::store::op::{Expected, Op, Reply, unique_value};
use crate::types::error::Error;
use crate::types::time::{Nanos, nanos};

const DEFAULT_LEASE: Duration = Duration::from_secs(10);

/// How long the last fencing number is kept. A number is also at least the date in microseconds,
/// so it goes on growing after that.
const COUNTER_TTL: Option<Duration> = Some(Duration::from_secs(7 * 86_400));

/// A named lock in a store, from [`SharedStore::lock`].
///
/// It is a lease: a holder that stalls for longer loses it, perhaps without noticing in time.
/// Where that would do harm, pass [`LockGuard::fence`] to what the lock protects, and have that
/// refuse a lower number than it has seen. Waiters are served in no order. A store that
/// evicts, as Memcached does, or that fails over can also lose a lock that is held.
///
/// ```
/// use std::time::Duration;
///
/// # #[tokio::main] async fn main() -> Result<(), memo_runtime::Error> {
/// let lock = memo_runtime::store::open("memory:")?.lock("nightly report");
/// let guard = lock.acquire(Duration::from_secs(5)).await?.expect("nobody else has it");
/// assert!(lock.try_acquire().await?.is_none());
/// tokio::select! {
///     () = async { /* the work */ } => assert!(guard.release().await?),
///     () = guard.lost() => eprintln!("stopped: the lock was lost"),
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Lock {
    store: SharedStore,
    key: String,
    lease: Duration,
    renews: bool,
}

impl SharedStore {
    /// The lock of this name. No flush removes it.
    pub fn lock(&self, name: &str) -> Lock {
        let key = ["memo-lock:{", &digest(name.as_bytes()), "}"].concat();
        Lock { store: self.clone(), key, lease: DEFAULT_LEASE, renews: true }
    }
}

impl Lock {
    /// How long it stays held after the last renewal. Default: 10s.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lease = lease.max(Duration::from_millis(1));
        self
    }

    /// Whether a guard is renewed in the background, three times a lease. Default: `true`.
    pub fn auto_renew(mut self, renews: bool) -> Self {
        self.renews = renews;
        self
    }

    /// Takes the lock if it is free.
    ///
    /// # Errors
    ///
    /// If the store fails or does not answer in time.
    pub async fn try_acquire(&self) -> Result<Option<LockGuard>, Error> {
        let (store, token) = (&self.store, unique_value());
        let add = [Op::add(&*self.key, token.clone(), Some(self.lease))];
        let replies = store
            .take_leases(&add, 1)
            .await
            .inspect_err(|error| store.release_after(error, &add))?;
        if replies != [Reply::Value(None)] {
            return Ok(None);
        }
        // From here on, an error or a drop releases it.
        let hold = Arc::new(Hold { lock: self.clone(), token, until: watch::Sender::new(1) });
        let mut guard = LockGuard { hold, fence: 0 };
        guard.fence = self.next_fence().await?;
        // The number counts only if it was drawn while the lock was held.
        if !guard.renew().await? {
            return Ok(None);
        }
        if self.renews {
            keep_renewing(&guard.hold, self.lease / 3, |hold, _| async move {
                hold.renew()
                    .await
                    .or_else(|error| if hold.has_long_lapsed() { Ok(false) } else { Err(error) })
            });
        }
        Ok(Some(guard))
    }

    async fn next_fence(&self) -> Result<u64, Error> {
        let counter = format!("{}:fence", self.key);
        let mut retries = self.store.retries();
        loop {
            let old = self.store.one(Op::get(&*counter)).await?.into_value()?;
            let last = old
                .as_ref()
                .and_then(|old| str::from_utf8(old).ok()?.parse::<u64>().ok())
                .unwrap_or(0);
            let date = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
            let next = date.max(last.saturating_add(1));
            if self
                .store
                .one(Op::swap(&*counter, old, Some(next.to_string().into()), COUNTER_TTL))
                .await?
                .into_done()?
            {
                return Ok(next);
            }
            retries.pause().await?;
        }
    }

    /// Waits for the lock, and gives `None` if `timeout` passes first.
    ///
    /// # Errors
    ///
    /// If the store fails or does not answer in time.
    pub async fn acquire(&self, timeout: Duration) -> Result<Option<LockGuard>, Error> {
        let mut limit = timer::sleep(timeout);
        for pause in crate::store::backoff::Backoff::POLL.pauses() {
            if let Some(guard) = self.try_acquire().await? {
                return Ok(Some(guard));
            }
            let jittered = timer::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0));
            if let futures_util::future::Either::Left(_) = select(&mut limit, jittered).await {
                break;
            }
        }
        Ok(None)
    }
}

const LOST: Nanos = 0;

struct Hold {
    lock: Lock,
    token: Bytes,
    /// Until when the store is sure to keep it, or [`LOST`].
    until: watch::Sender<Nanos>,
}

impl Hold {
    async fn renew(&self) -> Result<bool, Error> {
        let Lock { store, key, lease, .. } = &self.lock;
        let until = clock::exact().saturating_add(nanos(*lease));
        let is_held = store
            .one(Op::extend(&**key, Expected::Value(self.token.clone()), Some(*lease)))
            .await?
            .into_done()?;
        self.until.send_modify(|known| {
            *known = if is_held && *known != LOST { until.max(*known) } else { LOST }
        });
        Ok(is_held)
    }

    /// Whether a whole lease has passed since it ended, which leaves nothing to renew.
    fn has_long_lapsed(&self) -> bool {
        self.until.borrow().saturating_add(nanos(self.lock.lease)) < clock::exact()
    }

    async fn release(&self) -> Result<bool, Error> {
        self.lock.store.delete_if_equal(&self.lock.key, self.token.clone()).await
    }
}

/// A lock that is held. Dropping it releases the lock in the background.
#[must_use = "dropping it releases the lock"]
pub struct LockGuard {
    hold: Arc<Hold>,
    fence: u64,
}

impl LockGuard {
    /// A number above that of every earlier holder.
    pub fn fence(&self) -> u64 {
        self.fence
    }

    /// Whether the last renewal still covers this moment.
    pub fn is_held(&self) -> bool {
        clock::exact() < *self.hold.until.borrow()
    }

    /// Is ready once the lock is lost, or its lease has passed without a renewal.
    pub async fn lost(&self) {
        let mut until = self.hold.until.subscribe();
        loop {
            let left = until.borrow_and_update().saturating_sub(clock::exact());
            if left == 0 {
                return;
            }
            select(timer::sleep(Duration::from_nanos(left)), Box::pin(until.changed())).await;
        }
    }

    /// Starts the lease anew, and tells whether the lock was still held.
    ///
    /// # Errors
    ///
    /// If the store fails or does not answer in time.
    pub async fn renew(&self) -> Result<bool, Error> {
        self.hold.renew().await
    }

    /// Frees the lock, and tells whether it was still held. A successor's hold is left alone.
    ///
    /// # Errors
    ///
    /// If the store fails or does not answer in time. The lock is then free when its lease ends, at
    /// the latest.
    pub async fn release(self) -> Result<bool, Error> {
        self.hold.release().await.inspect(|_| _ = self.hold.until.send_replace(LOST))
    }
}

impl Drop for LockGuard {
    fn drop(&mut self) {
        if self.hold.until.send_replace(LOST) != LOST {
            let hold = Arc::clone(&self.hold);
            self.hold.lock.store.in_background(async move { drop(hold.release().await) });
        }
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock").field("lease", &self.lease).finish_non_exhaustive()
    }
}

impl fmt::Debug for LockGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LockGuard").field("fence", &self.fence).finish_non_exhaustive()
    }
}
