//! The options for a store without their types, and the tier that they make.

use std::sync::Arc;
use std::time::Duration;

use memo_options::Settings;

use crate::codec::erased::AnyCodec;
use crate::codec::query_key::QueryKey;
use crate::context::events::reporter::Reporter;
use crate::store::handle::SharedStore;
use crate::store_tier::entries::coding::{Coding, KeyOf, Prove};
use crate::store_tier::tier::{Rules, StoreTier};
use crate::types::erased::Comparison;
use crate::types::error::{ConfigError, Error};
use crate::types::time::nanos;

const DEFAULT_LOCAL_TTL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct StoreOptions {
    pub(crate) store: Option<Result<SharedStore, Error>>,
    pub(crate) key_of: Option<KeyOf>,
    pub(crate) prove: Option<Prove>,
    pub(crate) codec: Option<Box<dyn AnyCodec>>,
    pub(crate) comparison: Option<Comparison>,
    pub(super) version: String,
}

impl StoreOptions {
    fn opened(&self) -> Option<&SharedStore> {
        self.store.as_ref()?.as_ref().ok()
    }

    /// The store, its namespace and the version.
    pub(super) fn place(&self) -> Option<String> {
        Some(format!("{} {}", self.opened()?.identity(), self.version))
    }

    /// Empty without a store.
    pub(crate) fn namespace(&self) -> String {
        self.opened().map(SharedStore::namespace_name).unwrap_or_default()
    }

    /// `None` without a store.
    pub(super) fn into_tier(
        self,
        reporter: &Arc<Reporter>,
        settings: &Settings,
        rules: Rules,
    ) -> Result<Option<Arc<StoreTier>>, ConfigError> {
        let prefix = QueryKey::prefix(&reporter.name, &self.version);
        let local_ttl = nanos(settings.local_ttl.value().unwrap_or(DEFAULT_LOCAL_TTL));
        let tier = |(store, coding)| StoreTier::new(reporter, store, coding, rules, local_ttl);
        Ok(self.into_parts(prefix)?.map(tier))
    }

    /// `None` without a store.
    pub(crate) fn into_parts(
        self,
        prefix: String,
    ) -> Result<Option<(SharedStore, Coding)>, ConfigError> {
        let (Some(store), Some(key_of), Some(codec)) = (self.store, self.key_of, self.codec) else {
            return Ok(None);
        };
        let refuse = |error| ConfigError { option: "store", message: format!("`store`: {error}") };
        Ok(Some((
            store.map_err(refuse)?,
            Coding { prefix, key_of, prove: self.prove, codec, comparison: self.comparison },
        )))
    }
}
