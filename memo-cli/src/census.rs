//! Whose keys a store holds, and `memo stats`.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::time::Instant;

use anyhow::Result;
use futures_util::TryStreamExt;
use memo_runtime::__private::tool::{OwnKey, Role};
use memo_runtime::store::SharedStore;
use memo_runtime::{ErrorKind, QueryKey};
use serde_json::{Value, json};

use crate::Outcome;
use crate::output::{self, Output};

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Owner {
    kind: &'static str,
    namespaces: Vec<String>,
    name: String,
    version: String,
}

/// The number of keys, and the entries or records of each owner.
async fn count(store: &SharedStore) -> Result<(u64, BTreeMap<Owner, u64>), memo_runtime::Error> {
    let (mut keys, mut total, mut owners) = (pin!(store.keys("")), 0, BTreeMap::new());
    while let Some(key) = keys.try_next().await? {
        total += 1;
        if let Some(OwnKey {
            namespaces,
            role: role @ (Role::Entry | Role::Record),
            name,
            version,
            ..
        }) = OwnKey::parse(&key)
        {
            let kind = if role == Role::Entry { "cached" } else { "once" };
            *owners.entry(Owner { kind, namespaces, name, version }).or_default() += 1;
        }
    }
    Ok((total, owners))
}

/// The version that is given, or else those of this function that the store has keys of. A store
/// that cannot list them is taken to have the empty one.
pub async fn versions(
    store: &SharedStore,
    name: &str,
    given: Option<String>,
) -> Result<BTreeSet<String>> {
    if let Some(version) = given {
        return Ok([version].into());
    }
    let prefix = QueryKey::prefix(name, "");
    let (mut keys, mut versions) = (pin!(store.keys(&prefix[..prefix.len() - 1])), BTreeSet::new());
    loop {
        match keys.try_next().await {
            Ok(Some(key)) => versions.extend(
                OwnKey::parse(&key).filter(|own| own.namespaces.is_empty()).map(|own| own.version),
            ),
            Ok(None) => return Ok(versions),
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                output::note(
                    "this store cannot list versions, so a function that has one needs `--version`",
                );
                return Ok([String::new()].into());
            }
            Err(error) => return Err(error.into()),
        }
    }
}

pub async fn report(store: &SharedStore, out: &mut Output) -> Result<Outcome> {
    // The first one connects.
    store.ping().await?;
    let start = Instant::now();
    store.ping().await?;
    let millis = start.elapsed().as_micros() as f64 / 1e3;
    let counted = match count(store).await {
        Err(error) if error.kind() == ErrorKind::Unsupported => None,
        counted => Some(counted?),
    };
    let (total, owners) = counted.unzip();
    if out.is_json() {
        let function = |(Owner { kind, namespaces, name, version }, keys): (Owner, u64)| json!({ "kind": kind, "namespaces": namespaces, "name": name, "version": version, "keys": keys });
        let functions: Option<Vec<Value>> =
            owners.map(|owners| owners.into_iter().map(function).collect());
        out.result(None, &json!({ "ping_ms": millis, "keys": total, "functions": functions }))?;
        return Ok(Outcome::Found);
    }
    let total = total.map_or(json!("unknown: this store cannot list them"), Value::from);
    out.fields(vec![("ping", json!(format!("{millis} ms"))), ("keys", total)])?;
    for (Owner { kind, namespaces, name, version }, keys) in owners.into_iter().flatten() {
        let version = Some(("version", version)).filter(|(_, version)| !version.is_empty());
        let flags =
            version.into_iter().chain(namespaces.into_iter().map(|name| ("namespace", name)));
        let flags: String = flags.map(|(flag, text)| format!("  --{flag} {text}")).collect();
        out.line(&format!("{keys:>10}  {kind:<6}  {name}{flags}"))?;
    }
    Ok(Outcome::Found)
}
