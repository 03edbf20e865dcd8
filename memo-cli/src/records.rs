//! The commands on `once` records.

use anyhow::{Result, ensure};
use memo_runtime::__private::tool::{self, OwnKey, Role};
use memo_runtime::store::SharedStore;
use serde_json::json;

use crate::arguments::Record;
use crate::output::Output;
use crate::{Outcome, call_key, keys};

/// The store key. `None` for a call that has no record.
async fn locate(store: &SharedStore, Record { name, key }: &Record) -> Result<Option<String>> {
    if let Some(key) = key {
        let keys = call_key::readings(key).into_iter().map(|key| tool::record_key(name, &key));
        return call_key::find(store, keys.collect::<Result<_, _>>()?).await;
    }
    let is_record = OwnKey::parse(name).is_some_and(|own| own.role == Role::Record);
    ensure!(
        is_record,
        "give the function's name and the call's key, or a store key from `memo keys memo-once:`"
    );
    Ok(Some(name.clone()))
}

pub async fn show(store: &SharedStore, record: &Record, out: &mut Output) -> Result<Outcome> {
    match locate(store, record).await? {
        Some(key) => keys::show(store, &key, out).await,
        None => out.miss(),
    }
}

pub async fn clear(store: &SharedStore, record: &Record, out: &mut Output) -> Result<Outcome> {
    let Some(key) = locate(store, record).await? else { return out.miss() };
    let (store, key, _) = keys::resolve(store, &key);
    if !tool::clear_record(&store, key).await? {
        return out.miss();
    }
    out.result(None, &json!({ "cleared": true }))?;
    Ok(Outcome::Found)
}
