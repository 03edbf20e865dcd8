//! The admin page in a real browser, with this process as the application.

mod driver;

use std::time::Duration;

use axum::http::HeaderValue;
use axum::response::{Html, Response};
use axum::routing::get;
use axum::{Router, middleware};
use memo_runtime::admin::Admin;
use memo_runtime::store::{self, Fault, Mock, Options, SharedStore};
use memo_runtime::test_util::Scope;
use memo_runtime::{Cache, CacheBuilder, ErrorKind, Once, OnceError, registry};
use memo_test_support::{eventually, free_port};
use tokio::runtime::Runtime;

use crate::driver::Browser;

/// An application on a port of its own. It stops when this is dropped.
struct Server {
    port: u16,
    _runtime: Runtime,
}

impl Server {
    fn of(app: Router) -> Self {
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let port = listener.local_addr().unwrap().port();
        runtime.spawn(axum::serve(listener, app).into_future());
        Self { port, _runtime: runtime }
    }

    fn page(&self) -> String {
        format!("http://127.0.0.1:{}/ops/admin", self.port)
    }
}

fn mounted(admin: Admin) -> Router {
    Router::new().nest("/ops/admin", admin.router())
}

fn open_page(admin: Admin) -> (Server, Browser) {
    let (server, browser) = (Server::of(mounted(admin)), Browser::start());
    browser.open(&server.page());
    (server, browser)
}

fn rows(name: &str) -> CacheBuilder<u64, String> {
    Cache::builder().name(name).inspectable()
}

fn call(cache: &Cache<u64, String>, keys: impl IntoIterator<Item = u64>) {
    for key in keys {
        cache.blocking().get_or_load(&key, || format!("<b>row</b> {key}"));
    }
}

#[test]
fn the_figures_and_plots_follow_the_process_and_say_when_it_is_gone() {
    let scope = Scope::new().enter();
    let (server, browser) = open_page(Admin::new());
    browser.sees("#caches", "No cache has been used yet.");

    let cache = rows("rows").ttl("1h").build().unwrap();
    let load = || {
        scope.advance(Duration::from_secs(2));
        String::new()
    };
    (0..4).for_each(|_| drop(cache.blocking().get_or_load(&1, load)));
    browser.sees("#caches article", "Time saved 6 s hits: 3 Hit ratio 75.0%");
    browser.sees("#caches .options", "ttl 1h");
    assert_eq!(browser.value("document.querySelectorAll('button:not([hidden])').length"), 0);

    // The plot is of recent calls, so it leaves the ratio since the start behind.
    browser.click("summary");
    eventually("the plot has only hits", || {
        call(&cache, [1]);
        browser.text("figcaption") == "100% hits 0 loads/s"
    });
    let mut keys = 2..;
    eventually("the plot has only loads", || {
        call(&cache, keys.next());
        browser.text("figcaption").starts_with("0% hits")
    });
    let height =
        |path| browser.value(&format!("document.querySelector('{path}').getBBox().height"));
    assert!(height("path.line").as_f64() > Some(80.0) && height("path.bars").as_f64() > Some(50.0));

    // Rows come and go around one that stays as the operator left it.
    let earlier = rows("earlier").build().unwrap();
    browser.sees("#caches h3", "earlier");
    drop(earlier);
    browser.sees("#caches h3", "rows");
    browser.sees("details[open]", "Evictions 0");

    drop(server);
    browser.sees("#pulse", "No answer since");
    assert_eq!(browser.complaints(), [""; 0]);
}

#[test]
fn a_once_function_shows_what_its_calls_came_to() {
    let _scope = Scope::new().enter();
    let (_server, browser) = open_page(Admin::new());
    let charges: Once<u8, u8, ()> = Once::builder().name("<i>charge").build().unwrap();
    let charge = |key, cents, body: fn()| {
        let call = || {
            charges.run_blocking(key, cents, || {
                body();
                Ok::<_, OnceError>(())
            })
        };
        drop(std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)));
    };
    charge(1, 5, || panic!("mid-body"));
    for (key, cents) in [(2, 5), (2, 5), (2, 5), (2, 5), (2, 5), (2, 6), (2, 6), (2, 6)] {
        charge(key, cents, || ());
    }
    browser.sees("#once article", "<i>charge Runs 2 Replays 4 Mismatches 3 Abandoned keys 1");
    eventually("the plot has only replays", || {
        charge(2, 5, || ());
        browser.text("#once figcaption") == "100% replays 0 runs/s"
    });
}

#[test]
fn a_store_shows_its_trouble_and_nothing_of_its_url() {
    let (_scope, mock) = (Scope::new().enter(), Mock::new());
    let cache = rows("rows").store(SharedStore::new(mock.clone())).build().unwrap();
    let port = free_port();
    let _redis = store::open(&format!("redis://user:hunter2@127.0.0.1:{port}")).unwrap();
    let (_server, browser) = open_page(Admin::new());
    browser.sees("#stores", "mock Mean latency");
    browser.sees("#stores", "redis Mean latency");
    assert!(!browser.value("document.body.outerHTML").to_string().contains("hunter2"));
    assert!(!browser.text("main").contains(&port.to_string()));

    mock.always(Some(Fault::Fail(ErrorKind::Unavailable)));
    cache.blocking().invalidate(&1).unwrap_err();
    call(&cache, 2..6);
    browser.sees("#stores article", "Breaker open");
    browser.sees("#stores article", "Unreplayed 1");
    browser.sees("#caches mark", "breaker open");
}

#[test]
fn with_the_token_an_operator_looks_up_invalidates_resizes_and_bypasses() {
    // JavaScript would round this to its neighbour.
    const LARGE: u64 = (1 << 53) + 1;
    let _scope = Scope::new().enter();
    let cache = rows("rows").hot_keys(true).tags(|key| [format!("row:{key}")]).build().unwrap();
    call(&cache, [LARGE, LARGE, LARGE, LARGE - 1, 1, 2, 3]);
    let (_server, browser) = open_page(Admin::new().authorize(|request, _| {
        request.headers.get("authorization").is_some_and(|given| given == "Bearer sesame")
    }));
    browser.click("[data-manage]");
    browser.click("#show-hot");
    browser.sees("#hot output", "authorizer refused");
    browser.fill("#token", "sesame");
    browser.click("#show-hot");
    browser.sees("#hot output", &format!("Calls {LARGE} 3"));

    browser.click("#hot output button");
    browser.sees("#lookup output", "Found in memory");
    assert!(!browser.text("#lookup output").contains("row"));
    browser.click("#show-value");
    browser.sees("#lookup output", &format!("<b>row</b> {LARGE}"));
    browser.click("#invalidate-key");
    browser.sees("#lookup output", "invalidated");
    assert!(cache.len() == 4 && cache.iter().all(|(key, _)| key != LARGE));
    browser.click("#look-up");
    browser.sees("#lookup output", "Found no");

    let listed = &registry::caches()[0];
    for (typed, words, capacity) in [("0", "at least 1", 10_000), ("500", "now 500", 500)] {
        browser.fill("#capacity", typed);
        browser.click("#set-capacity");
        browser.sees("#resize output", words);
        assert_eq!(listed.capacity(), Some(capacity));
    }
    browser.sees("#caches article", "of 500");

    browser.click("#invalidate-all");
    browser.confirm(false);
    browser.click("#set-bypass");
    browser.confirm(true);
    browser.sees("#caches mark", "bypassed");
    browser.sees("#set-bypass", "Stop bypassing");
    browser.click("#set-bypass");
    browser.sees("#whole output", "in use again");
    assert_eq!((listed.is_bypassed(), cache.len()), (false, 4));

    browser.click("#close");
    browser.click("#manage-tags");
    browser.fill("#tag", "row:1");
    browser.click("#invalidate-tag");
    browser.sees("#tags output", "invalidated");
    assert_eq!(cache.len(), 3);

    browser.click("#close");
    browser.click("[data-manage]");
    browser.click("#invalidate-all");
    browser.confirm(true);
    browser.sees("#whole output", "Every key");
    assert_eq!(cache.len(), 0);
    assert_eq!(browser.complaints(), [""; 0]);
}

#[test]
fn a_lookup_shows_what_an_entry_depends_on() {
    let _scope = Scope::new().enter();
    let inner = rows("rows").tags(|key| [format!("<i>{key}")]).build().unwrap();
    let pages = rows("pages").follow(true).build().unwrap();
    pages.blocking().get_or_load(&1, || inner.blocking().get_or_load(&7, String::new));
    let (_server, browser) = open_page(Admin::new().authorize(|_, _| true));
    browser.sees(".options", "follow");
    browser.click("[data-manage]");
    browser.fill("#key", "1");
    browser.click("#look-up");
    browser.sees("#lookup output", "Depends on a key of rows: ");
    browser.sees("#lookup output", "a tag: <i>7");
}

#[test]
fn names_stay_text_and_fit_every_width() {
    let _scope = Scope::new().enter();
    let markup = format!("\"'><img src=x></script>&amp;{}", "long".repeat(30));
    let store = SharedStore::with_options(Mock::new(), Options::default().name(&markup));
    let named = |name: &str| rows(name).store(store.namespace(&markup)).build().unwrap();
    let _rendered = named(&format!("a\r{markup}"));
    let (_server, browser) = open_page(Admin::new().authorize(|_, _| true));
    let _fetched = named(&format!("b{markup}"));
    browser.sees("#caches", &format!("b{markup} in {markup}"));
    browser.sees("#stores h3", &markup);

    browser.click("summary");
    browser.click("[data-manage]");
    browser.sees("#subject", &markup);
    browser.fill("#capacity", "5");
    browser.click("#set-capacity");
    browser.sees("#resize output", "now 5");
    let capacities: Vec<_> = registry::caches().iter().map(|cache| cache.capacity()).collect();
    assert_eq!(capacities, [Some(5), Some(10_000)]);
    assert_eq!(browser.value("document.images.length"), 0);

    for width in [320, 600, 900, 1_600] {
        browser.resize(width, 800);
        let too_wide = "[...document.querySelectorAll('html, article, dialog')].filter((box) => box.scrollWidth > box.clientWidth).length";
        assert_eq!(browser.value(too_wide), 0, "at {width} pixels");
    }
    assert_eq!(browser.complaints(), [""; 0]);
}

#[test]
fn a_page_of_another_site_changes_nothing_even_where_cors_allows_it() {
    async fn allow_all(mut response: Response) -> Response {
        for name in ["access-control-allow-origin", "access-control-allow-headers"] {
            response.headers_mut().insert(name, HeaderValue::from_static("*"));
        }
        // The routes have no answer of their own to a browser's preflight.
        if response.status() == 405 {
            *response.status_mut() = axum::http::StatusCode::OK;
        }
        response
    }
    let _scope = Scope::new().enter();
    let cache = rows("rows").build().unwrap();
    call(&cache, [1, 2]);
    let app = mounted(Admin::new().authorize(|_, _| true));
    let server = Server::of(app.layer(middleware::map_response(allow_all)));
    let (page, browser) = (server.page(), Browser::start());
    let frame = Html(format!(r#"<iframe src="{page}"></iframe>"#));
    let other = Server::of(Router::new().route("/", get(frame)));
    browser.open(&format!("http://localhost:{}", other.port));

    for (route, more) in
        [("invalidate", ""), ("capacity", "capacity: 1"), ("bypass", "bypass: true")]
    {
        let status = browser.value(&format!(
            "fetch('{page}/{route}', {{ method: 'POST', headers: {{ 'Content-Type': 'application/json' }}, body: JSON.stringify({{ cache: 'rows', {more} }}) }}).then((answer) => answer.status)"
        ));
        assert_eq!(status, 403, "{route}");
    }
    assert_eq!((cache.len(), registry::caches()[0].is_bypassed()), (2, false));

    browser.enter_frame();
    browser.sees("#pulse", "Live");
    browser.sees("#caches h3", "rows");
    assert_eq!(
        browser.value(
            "[...document.querySelectorAll('button')].some((button) => button.checkVisibility())"
        ),
        false
    );
}
