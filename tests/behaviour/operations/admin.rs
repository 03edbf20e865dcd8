use axum::Router;
use axum::body::to_bytes;
use axum::http::Request;
use memo_runtime::admin::{Access, Admin};
use memo_runtime::store::{Fault, Mock, SharedStore};
use memo_runtime::{Cache, ErrorKind, cached};
use serde_json::{Value, json};
use tower::ServiceExt;

use crate::support::*;

pub(super) struct App(pub(super) Router);

impl App {
    pub(super) fn of(admin: Admin) -> Self {
        Self(Router::new().nest("/admin", admin.router()))
    }

    pub(super) fn open() -> Self {
        Self::of(Admin::new().authorize(|_, _| true))
    }

    pub(super) async fn send(
        &self,
        method: &str,
        path: &str,
        content_type: &str,
        body: String,
    ) -> (u16, String) {
        let request = Request::builder()
            .method(method)
            .uri(format!("/admin{path}"))
            .header("content-type", content_type);
        let response = self.0.clone().oneshot(request.body(body).unwrap()).await.unwrap();
        let status = response.status().as_u16();
        (
            status,
            String::from_utf8(to_bytes(response.into_body(), usize::MAX).await.unwrap().into())
                .unwrap(),
        )
    }

    pub(super) async fn get(&self, path: &str) -> (u16, String) {
        self.send("GET", path, "", String::new()).await
    }

    /// What the answer says of its first cache.
    pub(super) async fn first(&self, path: &str) -> Value {
        let (status, body) = self.get(path).await;
        assert_eq!(status, 200, "{body}");
        serde_json::from_str::<Value>(&body).unwrap()["caches"][0].take()
    }

    async fn invalidate(&self, body: Value) -> u16 {
        self.send("POST", "/invalidate", "application/json", body.to_string()).await.0
    }
}

#[cached(name = "members", ttl = "60s", negative_ttl = "5s", tags = [format!("org:{org}")], hot_keys, handle = members)]
fn member(org: &str, id: u64) -> Option<String> {
    (id > 0).then(|| format!("secret {org}/{id}"))
}

const ACME_1: &str = "/entry?cache=members&key=%5B%22acme%22,1%5D";

#[tokio::test(start_paused = true)]
async fn what_changes_or_reveals_data_needs_the_authorizers_yes() {
    let _scope = world();
    member("acme", 1);
    let only = |allowed| Admin::new().authorize(move |_, access| access == allowed);
    for (admin, expected) in [
        (Admin::new(), [403, 403, 403, 403]),
        (only(Access::Keys), [200, 200, 403, 403]),
        (only(Access::Values), [403, 403, 200, 403]),
        (only(Access::Invalidate), [403, 403, 403, 200]),
    ] {
        let app = App::of(admin);
        for path in ["", "/stats"] {
            let (status, body) = app.get(path).await;
            assert!(status == 200 && body.contains("members") && !body.contains("acme"));
        }
        assert_eq!(members().len(), 1);
        let statuses = [
            app.get("/hot-keys?cache=members").await.0,
            app.get(ACME_1).await.0,
            app.get(&format!("{ACME_1}&value=true")).await.0,
            app.invalidate(json!({ "tag": "org:acme" })).await,
        ];
        assert_eq!(statuses, expected);
    }
    assert_eq!(members().len(), 0);
}

#[tokio::test(start_paused = true)]
async fn lookups_tell_the_state_and_change_nothing() {
    let ((scope, _), app) = (world(), App::open());
    for id in [1, 1, 1, 0] {
        member("acme", id);
    }
    scope.advance(secs(4));
    let before = members().stats();
    let mut entry = app.first(ACME_1).await;
    assert!(entry["digest"].take().is_string());
    let expected = json!({
        "name": "members", "namespace": "", "digest": null, "found": true, "tier": "memory",
        "outcome": "value", "stale": false, "verified": true, "expires_in_seconds": 56.0,
    });
    assert_eq!(entry, expected);
    assert_eq!(app.first(&format!("{ACME_1}&value=true")).await["value"], "secret acme/1");
    assert_eq!(app.first(&ACME_1.replace(",1", ",0")).await["outcome"], "not found");
    assert_eq!(app.first(&ACME_1.replace(",1", ",2")).await["found"], false);
    assert_eq!(
        app.first("/hot-keys?cache=members").await["hot_keys"][0],
        json!({ "key": ["acme", 1], "calls": 3, "overcount": 0 })
    );
    let stats = &app.first("/stats").await["stats"];
    assert_eq!(
        (&stats["hits"], &stats["hit_ratio"], &stats["breaker"]),
        (&json!(2), &json!(0.5), &json!("closed"))
    );
    assert_eq!(app.get("/invalidate?cache=members").await.0, 405);
    assert_eq!(members().stats(), before);
}

#[tokio::test(start_paused = true)]
async fn a_key_a_tag_or_a_function_is_invalidated_and_a_slip_invalidates_nothing() {
    let (_scope, app) = (world(), App::open());
    for (org, id) in [("acme", 1), ("acme", 2), ("acme", 3), ("other", 1)] {
        member(org, id);
    }
    for (body, status) in [
        (json!({ "cache": "members", "kye": ["acme", 1] }), 400),
        (json!({ "cache": "members", "key": null }), 400),
        (json!({ "cache": "members", "key": "acme" }), 400),
        (json!({ "cache": "members", "tag": "org:acme" }), 400),
        (json!({ "cache": "member" }), 404),
        (json!({ "cache": "members", "namespace": "eu" }), 404),
        (json!({}), 400),
    ] {
        assert_eq!(app.invalidate(body).await, status);
    }
    let all = json!({ "cache": "members" });
    assert_eq!(app.send("POST", "/invalidate", "text/plain", all.to_string()).await.0, 415);
    assert_eq!(
        app.send("POST", "/invalidate?key=1", "application/json", all.to_string()).await.0,
        400
    );
    assert_eq!(members().len(), 4);
    for (body, left) in [
        (json!({ "cache": "members", "key": ["acme", 1] }), 3),
        (json!({ "tag": "org:acme" }), 1),
        (all, 0),
    ] {
        assert_eq!((app.invalidate(body).await, members().len()), (200, left));
    }
}

#[tokio::test]
async fn keys_of_every_form_are_found_or_the_reason_is_given() {
    #[derive(Debug, Clone, PartialEq, Eq, Hash)]
    struct Opaque(u8);
    #[cached(name = "text")]
    fn text(_key: &str) -> Opaque {
        Opaque(1)
    }
    #[cached(name = "mixed")]
    fn mixed(_float: f64, _bytes: &[&u8], _path: Option<&std::path::Path>) {}
    #[cached(name = "opaque", hot_keys)]
    fn opaque(_key: Opaque) {}
    let (_scope, app) = (world(), App::open());
    let own: Cache<u8, u8> = Cache::builder().name("own").inspectable().build().unwrap();
    own.set(&7, 8).await.unwrap();
    text("42");
    mixed(1.5, &[&1, &2], Some("a".as_ref()));
    opaque(Opaque(3));

    assert_eq!(app.first("/entry?cache=own&key=7&value").await["value"], 8);
    assert_eq!(app.first("/entry?cache=text&key=42&value=1").await["value"], "Opaque(1)");
    assert_eq!(
        app.first("/entry?cache=mixed&key=%5B1.5,%5B1,2%5D,%22a%22%5D").await["found"],
        true
    );
    assert_eq!(app.first("/hot-keys?cache=opaque").await["hot_keys"][0]["key"], "Opaque(3)");
    let (status, body) = app.get("/entry?cache=opaque&key=3").await;
    assert!(status == 501 && body.contains("Deserialize"), "{body}");
    let (status, body) = app.get("/entry?cache=own&key=secret").await;
    assert!(status == 400 && !body.contains("secret"), "{body}");
}

#[tokio::test(start_paused = true)]
async fn a_lookup_reaches_the_store_and_a_failed_store_is_an_error() {
    static MOCK: std::sync::LazyLock<Mock> = std::sync::LazyLock::new(Mock::new);
    #[cached(name = "plain", store = SharedStore::new(MOCK.clone()), local_ttl = "0s")]
    async fn plain(id: u8) -> u8 {
        id
    }
    let (_scope, app) = (world(), App::open());
    let tagged: Cache<u8, u8> = Cache::builder()
        .name("tagged")
        .store(SharedStore::new(MOCK.clone()))
        .local_ttl("0s")
        .inspectable()
        .build()
        .unwrap();
    #[cached(cache = cache, skip(cache), tags = ["all"])]
    async fn with_tag(cache: &Cache<u8, u8>, id: u8) -> u8 {
        id
    }
    assert_eq!((plain(1).await, with_tag(&tagged, 1).await), (1, 1));
    for (name, verified) in [("plain", true), ("tagged", false)] {
        let path = format!("/entry?cache={name}&key=1&value=true");
        let entry = app.first(&path).await;
        assert_eq!(
            (&entry["tier"], &entry["value"], &entry["verified"]),
            (&json!("store"), &json!(1), &json!(verified))
        );
        assert_eq!(app.invalidate(json!({ "cache": name })).await, 200);
        assert_eq!(app.first(&path).await["found"], false);
    }
    MOCK.always(Some(Fault::Fail(ErrorKind::Unavailable)));
    assert_eq!(app.get("/entry?cache=plain&key=1").await.0, 502);
    assert_eq!(app.invalidate(json!({ "cache": "plain", "key": 1 })).await, 502);
}

#[tokio::test]
async fn on_the_page_names_stay_text() {
    let (_scope, app) = (world(), App::open());
    let store = SharedStore::new(Mock::new()).namespace("<i>");
    let _cache: Cache<u8, u8> =
        Cache::builder().name("<script>alert('&')</script>").store(store).build().unwrap();
    let page = app.get("").await.1;
    assert!(
        page.contains("&lt;script&gt;alert(&#x27;&amp;&#x27;)") && page.contains("&lt;i&gt;"),
        "{page}"
    );
    assert!(!["<script", "<i>", "src=", "href="].iter().any(|markup| page.contains(markup)));
}

#[tokio::test]
async fn the_page_may_run_only_its_own_script_under_a_new_nonce_each_time() {
    let (_scope, app) = (world(), App::open());
    let nonce = async || {
        let request =
            Request::get("/admin").header("accept", "text/html").body(String::new()).unwrap();
        let (head, body) = app.0.clone().oneshot(request).await.unwrap().into_parts();
        let policy = head.headers["content-security-policy"].to_str().unwrap();
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{policy}");
        let nonce = policy.split_once("script-src 'nonce-").unwrap().1[..32].to_owned();
        let page = to_bytes(body, usize::MAX).await.unwrap();
        assert_eq!(str::from_utf8(&page).unwrap().matches(&nonce).count(), 2);
        nonce
    };
    assert_ne!(nonce().await, nonce().await);
}

#[tokio::test(start_paused = true)]
async fn the_time_saved_and_the_options_are_in_the_stats_and_on_the_page() {
    #[cached(name = "slow", ttl = "90m", stale_if_error = "forever", jitter = 0.1, capacity = 7, hot_keys, handle = slows)]
    async fn slow() -> Result<(), Failure> {
        tokio::time::sleep(secs(30)).await;
        Ok(())
    }
    let (_scope, app) = (world(), App::of(Admin::new()));
    let _listed = slows();
    assert_eq!(app.first("/stats").await["time_saved_seconds"], Value::Null);
    for _ in 0..6 {
        slow().await.unwrap();
    }
    let cache = app.first("/stats").await;
    let options = json!({ "ttl": "1h 30m", "stale_if_error": "forever", "jitter": 0.1, "capacity": 7, "hot_keys": true });
    assert_eq!((&cache["time_saved_seconds"], &cache["options"]), (&json!(150.0), &options));
    let page = app.get("").await.1;
    assert!(page.contains(">2.5 min<") && page.contains("ttl <b>1h 30m</b>"), "{page}");
    assert!(!page.contains("<dialog"), "without an authorizer there are no controls");
}

#[tokio::test]
async fn a_key_is_invalidated_by_the_text_that_finds_it() {
    let (_scope, app) = (world(), App::open());
    let cache: Cache<String, u8> = Cache::builder().name("text").inspectable().build().unwrap();
    for key in ["1.50", "1.5"] {
        cache.set(key, 1).await.unwrap();
    }
    assert_eq!(app.invalidate(json!({ "cache": "text", "key_text": 1.5 })).await, 400);
    assert_eq!(app.invalidate(json!({ "cache": "text", "key": "a", "key_text": "b" })).await, 400);
    assert_eq!(app.invalidate(json!({ "cache": "text", "key_text": "1.50" })).await, 200);
    assert_eq!(cache.iter().map(|(key, _)| key).collect::<Vec<_>>(), ["1.5"]);
}
