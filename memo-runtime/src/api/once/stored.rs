//! Records in a store.
//!
//! A run first writes a lease, a key with a short `ttl` that it renews, and then adds a
//! `Running` record that names the lease. Only the run whose add succeeds has the body. A
//! `Running` record without its lease is abandoned. So only the store's clock is used, and a
//! holder that was merely slow can still record its value.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use tokio::sync::OnceCell;

use crate::api::once::error::OnceError;
use crate::api::once::ledger::Arguments;
use crate::api::once::record::{Record, Stage};
use crate::api::once::rules::Rules;
use crate::codec::query_key::canonical::{self, Order};
use crate::store::handle::SharedStore;
use crate::store::op::{Expected, Op};
use crate::store_tier::entries::coding::Coding;
use crate::store_tier::tier::ttl_of;
use crate::types::error::Error;
use crate::types::outcome::Cacheable;

/// Hashes a call's arguments, so that a record can tell whether a duplicate has the same ones.
pub(crate) fn fingerprint(arguments: &impl Serialize) -> Arguments {
    Arguments::new(
        canonical::encode(arguments, Order::Kept).map(|bytes| *blake3::hash(&bytes).as_bytes()),
    )
}

pub(super) struct Stored<K, V> {
    pub(super) name: String,
    pub(super) store: SharedStore,
    pub(super) coding: Coding,
    types: PhantomData<fn(K, V)>,
    pub(super) rules: Rules,
    pub(super) fitness: OnceCell<()>,
}

impl<K: Cacheable, V: Cacheable> Stored<K, V> {
    pub(super) fn new(name: String, store: SharedStore, coding: Coding, rules: Rules) -> Arc<Self> {
        Arc::new(Self { name, store, coding, types: PhantomData, rules, fitness: OnceCell::new() })
    }

    pub(super) fn ttl(&self) -> Option<Duration> {
        ttl_of(self.rules.ttl)
    }

    /// A running record outlasts its lease, or a long body's key could be run a second time.
    pub(super) fn running_ttl(&self) -> Option<Duration> {
        self.ttl().map(|ttl| ttl.saturating_add(self.rules.lease))
    }
}

/// What has become of a run whose record was read as running.
pub(crate) enum Pulse {
    Running,
    Abandoned,
    /// The key now holds this.
    Changed(Option<Bytes>),
}

pub(crate) async fn pulse(
    store: &SharedStore,
    key: &str,
    record: &Record,
    bytes: &Bytes,
) -> Result<Pulse, Error> {
    if store.has(&record.lease_key(key)).await? {
        return Ok(Pulse::Running);
    }
    // A run that has just ended has no lease either, so read the record again to tell the two
    // apart.
    let now = store.one(Op::get(key)).await?.into_value()?;
    Ok(if now.as_ref() == Some(bytes) { Pulse::Abandoned } else { Pulse::Changed(now) })
}

/// Removes a record unless its body is running, and tells whether there was one.
/// `is_foreign` tells whether a record is another key's.
pub(crate) async fn clear(
    store: &SharedStore,
    key: &str,
    is_foreign: impl Fn(&Record) -> bool,
) -> Result<bool, OnceError> {
    let mut retries = store.retries();
    loop {
        let Some(bytes) = store.one(Op::get(key)).await?.into_value()? else { return Ok(false) };
        if let Some((record, _)) = Record::open(key, &bytes) {
            if is_foreign(&record) {
                return Err(OnceError::Mismatch);
            }
            if record.stage == Stage::Running && store.has(&record.lease_key(key)).await? {
                return Err(OnceError::InFlight);
            }
        }
        if store.one(Op::swap_if(key, Expected::head_of(&bytes), None, None)).await?.into_done()? {
            return Ok(true);
        }
        retries.pause().await?;
    }
}
