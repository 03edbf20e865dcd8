use memo_runtime::admin::{Access, Admin};
use memo_runtime::{Cache, CacheBuilder, QueryKey, store};
use serde_json::json;

use super::admin::App;
use crate::support::*;

type Builder = CacheBuilder<u8, u8>;

/// Page 1, which follows row 7 and its tag.
async fn page_and_row(configure: impl Fn(Builder) -> Builder) -> [Cache<u8, u8>; 2] {
    let named = |name| configure(Cache::builder().name(name).inspectable());
    let rows = named("rows").tags(|id| [format!("row:{id}")]).build().unwrap();
    let pages = named("pages").follow(true).build().unwrap();
    pages.get_or_load(&1, || rows.get_or_load(&7, || async { 7 })).await;
    [pages, rows]
}

const PAGE: &str = "/entry?cache=pages&key=1";
const WITH_VALUE: &str = "/entry?cache=pages&key=1&value=true";

fn only_values() -> App {
    App::of(Admin::new().authorize(|_, access| access == Access::Values))
}

#[tokio::test]
async fn a_lookup_tells_dependencies_apart_only_with_access_to_keys() {
    let (_scope, app, _caches) = (world(), App::open(), page_and_row(|builder| builder).await);
    let row = app.first("/entry?cache=rows&key=7").await;
    assert!(row.get("depends_on").is_none());
    let all = json!([
        { "kind": "key", "cache": "rows", "digest": row["digest"] },
        { "kind": "tag", "tag": "row:7" },
    ]);
    for path in [PAGE, WITH_VALUE] {
        assert_eq!(app.first(path).await["depends_on"], all);
    }
    let kinds = json!([{ "kind": "key", "cache": "rows" }, { "kind": "tag" }]);
    assert_eq!(only_values().first(WITH_VALUE).await["depends_on"], kinds);
    assert_eq!(app.first("/stats").await["options"], json!({ "follow": true }));
}

#[tokio::test]
async fn an_entry_in_a_store_names_the_store_keys_that_it_depends_on() {
    let (_scope, app, store) = (world(), App::open(), store::open("memory:"));
    let _caches = page_and_row(|builder| builder.store(&store).local_ttl("0s")).await;
    let row = QueryKey::new("rows", "", &7).unwrap();
    assert_eq!(app.first(PAGE).await["depends_on"][1]["store_key"], row.as_str());
    let kinds = json!([
        { "kind": "cache", "cache": "rows" },
        { "kind": "key", "cache": "rows" },
        { "kind": "tag" },
    ]);
    assert_eq!(only_values().first(WITH_VALUE).await["depends_on"], kinds);
    assert_eq!(app.first("/stats").await["options"]["store"], "memory");
}
