//! `memo invalidate`.

use anyhow::{Result, bail};
use memo_runtime::__private::tool;
use memo_runtime::store::SharedStore;
use serde_json::json;

use crate::arguments::Invalidation;
use crate::census::versions;
use crate::output::{self, Output};
use crate::{Outcome, for_changes};

pub async fn run(store: &SharedStore, what: Invalidation, out: &mut Output) -> Result<Outcome> {
    match (what.function, what.tag) {
        (Some(name), _) => function(store, &name, what.version, out).await,
        (None, Some(tag)) => {
            let was_known = tool::knows_tag(store, &tag).await?;
            for_changes(store)?.invalidate_tag(&tag).await?;
            if !was_known {
                output::note(
                    "the store had nothing with that tag; if it should have, check `--namespace`",
                );
            }
            out.result(None, &json!({ "invalidated": "tag" }))?;
            Ok(Outcome::Found)
        }
        (None, None) => bail!("pass `--function` or `--tag`"),
    }
}

async fn function(
    store: &SharedStore,
    name: &str,
    version: Option<String>,
    out: &mut Output,
) -> Result<Outcome> {
    let listed = versions(store, name, version).await?;
    // Processes may have copies of what the store has lost.
    let (changes, unversioned) = (for_changes(store)?, [String::new()].into());
    for version in if listed.is_empty() { &unversioned } else { &listed } {
        changes.invalidate_cache(name, version).await?;
    }
    if listed.is_empty() {
        output::note(
            "the store has nothing of a function with that name: `memo stats` lists the names and their namespaces",
        );
        return out.miss();
    }
    out.result(None, &json!({ "invalidated": "function", "versions": listed }))?;
    Ok(Outcome::Found)
}
