//! The commands on single keys.

use std::ffi::OsString;
use std::pin::pin;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use futures_util::TryStreamExt;
use memo_runtime::__private::tool::{self, Dependency, Envelope, OwnKey, Role};
use memo_runtime::QueryKey;
use memo_runtime::store::{SharedStore, Ttl};
use serde_json::{Value, json};

use crate::arguments::Target;
use crate::output::{self, Fields, Output};
use crate::{Outcome, call_key, census, for_changes, payload, within};

/// The store key. `None` for a call that has no entry.
async fn locate(store: &SharedStore, target: &Target) -> Result<Option<String>> {
    let Some(function) = &target.function else { return Ok(Some(target.key.clone())) };
    let mut keys = Vec::new();
    for version in census::versions(store, function, target.version.clone()).await? {
        for key in call_key::readings(&target.key) {
            keys.push(QueryKey::new(function, &version, &key)?.into());
        }
    }
    call_key::find(store, keys).await
}

pub async fn get(store: &SharedStore, target: &Target, out: &mut Output) -> Result<Outcome> {
    match locate(store, target).await? {
        Some(key) => show(store, &key, out).await,
        None => out.miss(),
    }
}

pub async fn show(store: &SharedStore, key: &str, out: &mut Output) -> Result<Outcome> {
    let Some(bytes) = store.get(key).await? else { return out.miss() };
    let Some(own) = OwnKey::parse(key).filter(|own| own.role != Role::Generation) else {
        out.raw(key, &bytes)?;
        return Ok(Outcome::Found);
    };
    match tool::open(&within(store, &own.namespaces), &own, &bytes).await? {
        Some(envelope) => out.fields(describe(key, &own, envelope))?,
        None => {
            if own.role != Role::Lease {
                output::note(
                    "this is no entry or record that this release can read, so here are its bytes",
                );
            }
            out.raw(key, &bytes)?;
        }
    }
    Ok(Outcome::Found)
}

fn describe(key: &str, own: &OwnKey<'_>, envelope: Envelope) -> Fields {
    let date = |date: SystemTime| json!(humantime::format_rfc3339_millis(date).to_string());
    let mut fields =
        vec![("key", json!(key)), ("function", json!(own.name)), ("state", json!(envelope.state))];
    if let Some(written) = envelope.written {
        fields.push(("written", date(written)));
        fields.push(("expires", envelope.expires.map_or(json!("never"), date)));
        fields.push((
            "invalidated",
            envelope.is_invalidated.map_or(json!("unknown"), |is| json!(is)),
        ));
    }
    if let Some((codec, bytes)) = envelope.value {
        fields.push(("codec", json!(payload::codec_name(codec))));
        fields.push(
            payload::decode(codec, &bytes)
                .map_or_else(|| ("hex", json!(hex::encode(&bytes))), |value| ("value", value)),
        );
    }
    if !envelope.dependencies.is_empty() {
        let namespace = key.strip_suffix(own.key).unwrap_or_default();
        let each = envelope
            .dependencies
            .iter()
            .map(|dependency| describe_dependency(namespace, dependency));
        fields.push(("depends_on", each.collect()));
    }
    fields
}

/// Its key gets the entry's namespace, so that the same command line finds it.
fn describe_dependency(namespace: &str, dependency: &Dependency) -> Value {
    let own = OwnKey::parse(&dependency.key);
    let kind = match own.as_ref().map(|own| own.role) {
        Some(Role::Generation) => "function",
        Some(_) => "entry",
        None => "tag",
    };
    json!({
        "kind": kind,
        "function": own.map(|own| own.name),
        "key": format!("{namespace}{}", dependency.key),
        "changed": dependency.has_changed,
    })
}

pub async fn set(
    store: &SharedStore,
    key: &str,
    value: OsString,
    ttl: Option<Duration>,
    out: &mut Output,
) -> Result<Outcome> {
    ensure!(
        ttl != Some(Duration::ZERO),
        "`--ttl` must be longer than zero; leave it out for no expiry"
    );
    refuse_record(key)?;
    let (store, key, is_entry) = resolve(store, key);
    for_changes(&store)?.set(key, value.into_encoded_bytes(), ttl).await?;
    if is_entry {
        tool::announce(&store, key).await?;
    }
    out.result(None, &json!({ "stored": true }))?;
    Ok(Outcome::Found)
}

pub async fn delete(store: &SharedStore, target: &Target, out: &mut Output) -> Result<Outcome> {
    let Some(key) = locate(store, target).await? else { return out.miss() };
    refuse_record(&key)?;
    let (store, key, is_entry) = resolve(store, &key);
    let existed = for_changes(&store)?.delete(key).await?;
    if is_entry {
        tool::announce(&store, key).await?;
    }
    if !existed {
        return out.miss();
    }
    out.result(None, &json!({ "deleted": true }))?;
    Ok(Outcome::Found)
}

fn refuse_record(key: &str) -> Result<()> {
    let is_record = OwnKey::parse(key).is_some_and(|own| own.role == Role::Record);
    ensure!(
        !is_record,
        "that is a `once` record, without which its body runs again: use `memo once clear`"
    );
    Ok(())
}

/// A key's own namespace, where its processes listen; the key there; and whether it is an entry.
pub fn resolve<'a>(store: &SharedStore, key: &'a str) -> (SharedStore, &'a str, bool) {
    match OwnKey::parse(key) {
        Some(own) => (within(store, &own.namespaces), own.key, own.role == Role::Entry),
        None => (store.clone(), key, false),
    }
}

pub async fn ttl(store: &SharedStore, target: &Target, out: &mut Output) -> Result<Outcome> {
    let Some(key) = locate(store, target).await? else { return out.miss() };
    match store.ttl(&key).await? {
        Ttl::Absent => return out.miss(),
        Ttl::Forever => out.result(Some("forever"), &json!({ "ttl_seconds": null }))?,
        Ttl::Left(left) => {
            let left = Duration::from_millis(left.as_millis().try_into()?);
            out.result(
                Some(&humantime::format_duration(left).to_string()),
                &json!({ "ttl_seconds": left.as_secs_f64() }),
            )?;
        }
    }
    Ok(Outcome::Found)
}

pub async fn list(store: &SharedStore, prefix: &str, out: &mut Output) -> Result<Outcome> {
    let mut keys = pin!(store.keys(prefix));
    while let Some(key) = keys.try_next().await? {
        out.result(Some(&key), &json!(key))?;
    }
    Ok(Outcome::Found)
}
