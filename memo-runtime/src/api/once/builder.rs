//! The options of `#[once]`.

use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use memo_options::{Given, OnceSettings, parse_duration};
use tokio::task::LocalKey;

use crate::api::cache::setting::{IntoCapacity, IntoDuration};
use crate::api::once::ledger::{Arguments, Ledger};
use crate::api::once::memory::InMemory;
use crate::api::once::rules::{OnAbandoned, Rules};
use crate::api::once::{Once, Records, Shared};
use crate::context::Context;
use crate::context::once_tally::Tally;
use crate::context::tasks::Carried;
use crate::types::error::ConfigError;
use crate::types::explanation::Source;
use crate::types::outcome::Cacheable;
use crate::types::time::{NEVER, nanos};

const DEFAULT_WAIT: Duration = Duration::from_secs(30);
const DEFAULT_CAPACITY: u64 = 10_000;
#[cfg(feature = "store")]
const DEFAULT_LEASE: Duration = Duration::from_secs(10);

/// Builds a [`Once`]. Each method is the option of [`#[once]`](macro@crate::once) with the same name.
#[must_use]
pub struct OnceBuilder<K, A, V> {
    settings: OnceSettings,
    name: String,
    on_abandoned: OnAbandoned,
    carried: Carried,
    /// Whether the key is a choice among the arguments, so that each part is meant to identify a call.
    pub(crate) has_chosen_key: bool,
    /// The function's path, for the log.
    pub(crate) path: String,
    error: Option<ConfigError>,
    #[cfg(feature = "store")]
    storing: with_store::Storing<K, V>,
    fingerprint: Option<fn(A) -> Arguments>,
    types: PhantomData<fn(K, V)>,
}

impl<K, A, V> OnceBuilder<K, A, V> {
    pub(crate) fn new() -> Self {
        Self {
            settings: OnceSettings::default(),
            name: String::new(),
            on_abandoned: OnAbandoned::default(),
            carried: Carried::default(),
            has_chosen_key: false,
            path: String::new(),
            error: None,
            #[cfg(feature = "store")]
            storing: with_store::Storing { store: None, typed: Vec::new(), same: None },
            fingerprint: None,
            types: PhantomData,
        }
    }

    fn read<T>(&mut self, option: &'static str, value: Result<T, String>) -> Given<T> {
        ConfigError::note(&mut self.error, option, value)
    }

    /// The name in store keys, logs and metrics. A store needs one, which must then never change.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        (self.name, self.settings.name) = (name.into(), true);
        self
    }

    /// How long a record is kept. Without it, records are kept for ever.
    pub fn ttl(mut self, duration: impl IntoDuration) -> Self {
        self.settings.ttl = self.read("ttl", duration.read(parse_duration));
        self
    }

    /// How long a duplicate waits for the first call. Default: 30s.
    pub fn wait(mut self, duration: impl IntoDuration) -> Self {
        self.settings.wait = self.read("wait", duration.read(parse_duration));
        self
    }

    /// What a call does with a key whose body did not finish.
    pub fn on_abandoned(mut self, on_abandoned: OnAbandoned) -> Self {
        self.on_abandoned = on_abandoned;
        self
    }

    /// The most records in memory. Default: 10,000.
    pub fn capacity(mut self, capacity: impl IntoCapacity) -> Self {
        self.settings.capacity = self.read("capacity", capacity.read());
        self
    }

    /// Copies this tokio task-local into the task of each async body. Call it once for each.
    pub fn carry<T: Clone + Send + 'static>(mut self, local: &'static LocalKey<T>) -> Self {
        self.carried.add(local);
        self
    }
}

#[cfg(feature = "store")]
mod with_store {
    use serde::Serialize;

    use super::{IntoDuration, OnceBuilder, parse_duration};
    use crate::api::cache::Cache;
    use crate::api::cache::store_options::StoreOptions;
    use crate::api::cache::typed_option::{StoreCodec, StoreKeys, TypedOption};
    use crate::api::once::stored::fingerprint;
    use crate::codec::interface::Codec;
    use crate::codec::serde_formats::MessagePack;
    use crate::store::as_store::AsStore;
    use crate::store::handle::SharedStore;
    use crate::types::error::Error;
    use crate::types::outcome::Cacheable;

    /// The options that `once` has in common with a cache.
    pub(super) struct Storing<K, V> {
        pub(super) store: Option<Result<SharedStore, Error>>,
        pub(super) typed: Vec<Box<dyn TypedOption<K, V>>>,
        pub(super) same: Option<fn(&V, &V) -> bool>,
    }

    impl<K: Cacheable, V: Cacheable> Storing<K, V> {
        pub(super) fn erase(self) -> StoreOptions {
            let mut builder = Cache::<K, V>::builder();
            (builder.options.store.store, builder.typed, builder.same) =
                (self.store, self.typed, self.same);
            builder.into_options().store
        }
    }

    impl<K, A, V> OnceBuilder<K, A, V> {
        /// Keeps the records in a store, for all processes.
        pub fn store(self, store: impl AsStore) -> Self
        where
            K: Serialize,
            A: Serialize,
            MessagePack: Codec<V>,
        {
            self.store_with_codec(store, MessagePack)
        }

        /// [`store`](Self::store), with another codec for the values.
        pub fn store_with_codec(mut self, store: impl AsStore, codec: impl Codec<V>) -> Self
        where
            K: Serialize,
            A: Serialize,
        {
            self.settings.store = true;
            self.storing.store = Some(store.to_store());
            self.storing.typed = vec![Box::new(StoreKeys()), Box::new(StoreCodec(codec))];
            self.fingerprint = Some(|arguments| fingerprint(&arguments));
            self
        }

        /// See [`CacheBuilder::verify`](crate::CacheBuilder::verify).
        pub fn verify(mut self, same: fn(&V, &V) -> bool) -> Self {
            self.storing.same = Some(same);
            self
        }

        /// How long after its process has died a run counts as abandoned. Default: 10s.
        pub fn lease(mut self, duration: impl IntoDuration) -> Self {
            self.settings.lease = self.read("lease", duration.read(parse_duration));
            self
        }
    }
}

impl<K: Cacheable + Hash + Eq, A, V: Cacheable> OnceBuilder<K, A, V> {
    /// Makes the [`Once`].
    ///
    /// # Errors
    ///
    /// An option that is out of range or does not go with the others.
    pub fn build(self) -> Result<Once<K, A, V>, ConfigError>
    where
        A: PartialEq + Send + Sync + 'static,
    {
        Ok(Once {
            describe: self.fingerprint.unwrap_or(Arguments::new),
            records: self.into_records()?,
        })
    }

    pub(crate) fn into_records(self) -> Result<Records<K, V>, ConfigError> {
        self.error.map_or(Ok(()), Err)?;
        self.settings.check().map_err(ConfigError::of)?;
        #[cfg(feature = "store")]
        let storing = self.storing.erase();
        #[cfg(feature = "store")]
        let namespace = storing.namespace();
        #[cfg(not(feature = "store"))]
        let namespace = String::new();
        let context = Context::current();
        let name = if self.name.is_empty() { &self.path } else { &self.name };
        let tally = Tally::new(&context.once_functions, name.clone(), namespace);
        let rules = Rules {
            tally: Arc::clone(&tally),
            ttl: self.settings.ttl.value().map_or(NEVER, nanos),
            on_abandoned: self.on_abandoned,
            capacity: self.settings.capacity.value().unwrap_or(DEFAULT_CAPACITY),
            #[cfg(feature = "store")]
            lease: self.settings.lease.value().unwrap_or(DEFAULT_LEASE),
        };
        let records = |ledger: Arc<dyn Ledger<K, V>>, source| {
            Records(Arc::new(Shared {
                ledger,
                wait: self.settings.wait.value().unwrap_or(DEFAULT_WAIT),
                context,
                carried: self.carried,
                tally,
                source,
                #[cfg(feature = "tracing")]
                blank_keys: crate::api::once::blank::BlankKeys::new(name, self.has_chosen_key),
            }))
        };
        #[cfg(feature = "store")]
        if let Some((store, coding)) =
            storing.into_parts(crate::api::once::record::prefix(&self.name))?
        {
            let ledger =
                crate::api::once::stored::Stored::new(self.name.clone(), store, coding, rules);
            return Ok(records(ledger, Source::Store));
        }
        Ok(records(InMemory::new(rules), Source::Memory))
    }
}

impl<K, A, V> fmt::Debug for OnceBuilder<K, A, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OnceBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}

impl<K, A, V> Once<K, A, V> {
    /// Starts with records in memory that never expire.
    pub fn builder() -> OnceBuilder<K, A, V> {
        OnceBuilder::new()
    }
}
