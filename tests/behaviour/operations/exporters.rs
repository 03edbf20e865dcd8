use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use memo_runtime::observe::{Metrics, Tracing};
use memo_runtime::store::{Fault, Mock, SharedStore};
use memo_runtime::{Cache, ErrorKind, cached};
use metrics_exporter_prometheus::PrometheusBuilder;
use opentelemetry::trace::{Status, TracerProvider};
use opentelemetry_sdk::trace::{InMemorySpanExporter, SdkTracerProvider};
use tracing::{Instrument, info_span};
use tracing_subscriber::layer::SubscriberExt;

use crate::support::*;

/// While there is only one subscriber, a thread without it can turn a call site off for all.
fn subscribe(subscriber: impl tracing::Subscriber + Send + Sync) -> impl Sized {
    (
        tracing::Dispatch::new(tracing_subscriber::registry()),
        tracing::subscriber::set_default(subscriber),
    )
}

#[tokio::test(start_paused = true)]
async fn opentelemetry_gets_loads_as_children_and_background_refreshes_as_links() {
    #[cached(name = "traced", skip(origin), ttl = "100s", refresh_ahead = 0.5)]
    async fn row(origin: Origin, key: &str) -> Row {
        origin.load().instrument(info_span!("query", length = key.len())).await
    }
    let exporter = InMemorySpanExporter::default();
    let provider = SdkTracerProvider::builder().with_simple_exporter(exporter.clone()).build();
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
    let _subscriber = subscribe(tracing_subscriber::registry().with(layer));
    let (scope, origin) = world();
    Tracing::new().install();

    row(origin.clone(), "secret").instrument(info_span!("first")).await.unwrap();
    scope.advance(secs(60));
    origin.replies(Reply::Down);
    row(origin.clone(), "secret").instrument(info_span!("second")).await.unwrap();
    idle().await;

    let spans = exporter.get_finished_spans().unwrap();
    let names: Vec<_> = spans.iter().map(|span| &*span.name).collect();
    assert_eq!(names, ["query", "memo.load", "first", "second", "query", "memo.refresh"]);
    for (child, parent) in [(0, 1), (1, 2), (4, 5)] {
        assert_eq!(spans[child].parent_span_id, spans[parent].span_context.span_id());
    }
    let (cause, refresh) = (&spans[3].span_context, &spans[5]);
    assert_eq!(refresh.links.iter().map(|link| &link.span_context).collect::<Vec<_>>(), [cause]);
    assert_ne!(refresh.span_context.trace_id(), cause.trace_id());
    assert!(matches!((&spans[1].status, &refresh.status), (Status::Unset, Status::Error { .. })));
    assert!(!format!("{spans:?}").contains("secret"));
}

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<u8>>>);

impl Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn failed_refreshes_and_stores_are_logged_every_ten_seconds_without_the_key() {
    let lines = Lines::default();
    let writer = lines.clone();
    let _subscriber =
        subscribe(tracing_subscriber::fmt().with_writer(move || writer.clone()).finish());
    let (scope, origin) = world();
    let mock = Mock::new();
    mock.always(Some(Fault::Fail(ErrorKind::Refused)));
    let stored: Cache<String, u8> = Cache::builder()
        .name("stored")
        .store(SharedStore::new(mock))
        .local_ttl("0s")
        .build()
        .unwrap();
    let stale: Cache<String, u64, Failure> =
        Cache::builder().ttl("1s").stale_while_revalidate("1h").build().unwrap();
    for _ in 0..=8 {
        assert_eq!(stale.get_or_load("secret", || origin.load()).await, Ok(Some(1)));
        stored.get_or_load("secret", || async { 1 }).await;
        origin.replies(Reply::Down);
        scope.advance(secs(2));
    }
    assert_eq!(stale.stats().refresh_failures, 8);
    let text = String::from_utf8(lines.0.lock().unwrap().clone()).unwrap();
    let counts = ["a refresh failed", "a request to the store failed", "count=6", "secret"]
        .map(|words| text.matches(words).count());
    assert_eq!(counts, [2, 2, 1, 0], "{text}");
}

#[test]
fn tracing_gets_events_and_hits_only_on_request() {
    for hits in [false, true] {
        let lines = Lines::default();
        let writer = lines.clone();
        let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
        let _subscriber = subscribe(subscriber.with_writer(move || writer.clone()).finish());
        let _scope = world();
        Tracing::new().hits(hits).install();
        let cache: Cache<String, u8> = Cache::builder().build().unwrap();
        assert_eq!([1, 2].map(|value| cache.blocking().get_or_load("secret", || value)), [1, 1]);
        cache.blocking().invalidate_all().unwrap();
        let text = String::from_utf8(lines.0.lock().unwrap().clone()).unwrap();
        let counts = [" miss ", " load ", " removal ", " hit ", "secret"]
            .map(|word| text.matches(word).count());
        assert_eq!(counts, [1, 1, 1, usize::from(hits), 0], "{text}");
    }
}

#[test]
fn prometheus_gets_counts_that_never_go_back() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let (_scope, _recorder) = (world(), metrics::set_default_local_recorder(&recorder));
    let exporter = Metrics::install_every(Duration::MAX);
    let sample = |name: &str| {
        exporter.publish();
        let (scrape, series) =
            (recorder.handle().render(), format!(r#"{name}{{cache="a \"b\"\n",namespace=""}} "#));
        scrape
            .lines()
            .find_map(|line| line.strip_prefix(&series)?.parse::<u64>().ok())
            .expect(&scrape)
    };
    let all = || {
        ["memo_hits_total", "memo_loads_total", "memo_entries", "memo_load_duration_seconds_count"]
            .map(sample)
    };
    let used = || {
        let cache: Cache<u8, u8> = Cache::builder().name("a \"b\"\n").build().unwrap();
        assert_eq!([1, 1, 1].map(|key| cache.blocking().get_or_load(&key, || 2)), [2; 3]);
        cache
    };
    let (first, second) = (used(), used());
    assert_eq!(all(), [4, 2, 2, 2]);
    drop(first);
    assert_eq!(all(), [4, 2, 1, 2]);
    drop(second);
    assert_eq!(all(), [4, 2, 0, 2]);
}

/// The only test with a global recorder.
#[test]
fn counts_are_published_with_no_call_for_it() {
    let prometheus = PrometheusBuilder::new().install_recorder().unwrap();
    let _scope = world();
    let exporter = Metrics::install_every(Duration::from_millis(100));
    let cache: Cache<u8, u8> = Cache::builder().name("timed").build().unwrap();
    for key in 1..=2 {
        cache.blocking().get_or_load(&key, || 0);
        eventually(|| {
            prometheus
                .render()
                .contains(&format!(r#"memo_misses_total{{cache="timed",namespace=""}} {key}"#))
        });
    }
    exporter.remove();
}
