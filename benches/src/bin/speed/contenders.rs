//! Each cache behind one async call, set up as its docs advise.

/// A loader of a number from a number.
pub trait Contender: 'static {
    fn get(key: u64) -> impl Future<Output = u64> + Send;
}

#[derive(Debug, Clone)]
pub struct DbError;

thread_local! {
    /// Loads on this thread, to show that a workload hits as often as it claims.
    pub static LOADS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

#[inline]
pub fn load(key: u64) -> u64 {
    LOADS.set(LOADS.get() + 1);
    key ^ 1
}

pub const NAMES: [&str; 5] = ["memo", "quick_cache", "cached", "moka", "papaya"];

/// A module with one cache of each contender.
macro_rules! contenders {
    ($module:ident, $capacity:tt) => {
        pub mod $module {
            use std::collections::VecDeque;
            use std::sync::{LazyLock, Mutex};
            use std::time::Duration;

            use super::{Contender, DbError, load};

            pub struct Memo;

            #[memo_runtime::cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", capacity = $capacity)]
            async fn with_memo(id: u64) -> Result<Option<u64>, DbError> {
                Ok(Some(load(id)))
            }

            impl Contender for Memo {
                async fn get(key: u64) -> u64 {
                    with_memo(key).await.ok().flatten().unwrap_or(0)
                }
            }

            /// It has no TTL.
            pub struct Quick;

            impl Contender for Quick {
                async fn get(key: u64) -> u64 {
                    static CACHE: LazyLock<quick_cache::sync::Cache<u64, u64>> = LazyLock::new(|| quick_cache::sync::Cache::new($capacity));
                    CACHE.get_or_insert_async(&key, async { Ok::<_, DbError>(load(key)) }).await.unwrap_or(0)
                }
            }

            pub struct Cached;

            #[cached::macros::cached(max_size = $capacity, ttl_secs = 300, sync_writes = "by_key")]
            async fn with_cached(id: u64) -> Result<u64, DbError> {
                Ok(load(id))
            }

            impl Contender for Cached {
                async fn get(key: u64) -> u64 {
                    with_cached(key).await.unwrap_or(0)
                }
            }

            pub struct Moka;

            impl Contender for Moka {
                async fn get(key: u64) -> u64 {
                    static CACHE: LazyLock<moka::future::Cache<u64, u64>> = LazyLock::new(|| {
                        moka::future::Cache::builder().max_capacity($capacity).time_to_live(Duration::from_secs(300)).build()
                    });
                    CACHE.get_with(key, async { load(key) }).await
                }
            }

            /// No peer, but the floor for a table without `unsafe` of our own: a lock-free map
            /// with a coarse deadline and a queue. It has no policy, single flight or counters.
            pub struct Papaya;

            impl Contender for Papaya {
                async fn get(key: u64) -> u64 {
                    static MAP: LazyLock<papaya::HashMap<u64, (u64, i64), foldhash::fast::RandomState>> = LazyLock::new(Default::default);
                    static QUEUE: Mutex<VecDeque<u64>> = Mutex::new(VecDeque::new());
                    let now = rustix::time::clock_gettime(rustix::time::ClockId::MonotonicCoarse).tv_sec;
                    let map = MAP.pin();
                    if let Some(&(value, _)) = map.get(&key).filter(|&&(_, deadline)| now < deadline) {
                        return value;
                    }
                    let value = load(key);
                    if map.insert(key, (value, now + 300)).is_none() {
                        let mut queue = QUEUE.lock().unwrap();
                        if let Some(oldest) = (queue.len() == $capacity).then(|| queue.pop_front()).flatten() {
                            map.remove(&oldest);
                        }
                        queue.push_back(key);
                    }
                    value
                }
            }
        }
    };
}

contenders!(roomy, 12_000);
contenders!(full, 100_000);
contenders!(churning, 100_000);
contenders!(million, 1_000_000);
contenders!(ten_million, 10_000_000);

/// A generic function for each contender of a module, in the order of [`NAMES`].
macro_rules! each {
    ($function:ident, $module:ident) => {{
        use crate::contenders::$module::*;
        [
            $function::<Memo>,
            $function::<Quick>,
            $function::<Cached>,
            $function::<Moka>,
            $function::<Papaya>,
        ]
    }};
}
pub(crate) use each;
