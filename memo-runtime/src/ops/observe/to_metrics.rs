//! The exporter to `metrics`.
//!
//! Counters are copied from [`Stats`] now and then, so that a hit writes to no line that threads
//! share. They are sent as increments, which every recorder takes.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use metrics::{Label, Unit, counter, gauge, histogram};

use crate::context::Context;
use crate::context::events::event::{Event, EventKind};
use crate::context::events::observers::Observer;
use crate::ops::observe::installed::{Installed, install};
use crate::ops::observe::once_metrics::{self, SentOfOnce};
use crate::ops::observe::store_metrics::{self, SentOfStores};
use crate::rt::clock;
use crate::rt::housekeeper::{Alarm, Job};
use crate::rt::sync::lock_std;
use crate::types::stats::{BreakerState, COUNTERS, GAUGES, Stats};
use crate::types::time::{MILLISECOND, Nanos, nanos};

const DEFAULT_PERIOD: Duration = Duration::from_secs(5);
const DURATIONS: &str = "memo_load_duration_seconds";
const BREAKER: &str = "memo_breaker_open";

/// Exports to the recorder of the `metrics` crate, and so to Prometheus. Needs the `metrics` feature.
///
/// Each count of [`Stats`] becomes `memo_<field>_total`, each size `memo_<field>`, and loads fill
/// the histogram `memo_load_duration_seconds`. The labels are `cache` and `namespace`. Each store
/// has `memo_store_latency_seconds` and more, with the label `store`. Each count of
/// [`OnceStats`](crate::registry::OnceStats) becomes `memo_once_<field>_total`, with the labels
/// `function` and `namespace`.
///
/// Install the recorder first, and this once. Dropping it leaves it running.
///
/// ```
/// let metrics = memo_runtime::observe::Metrics::install();
/// // For a scrape that is exact, call this before rendering it:
/// metrics.publish();
/// ```
#[derive(Clone)]
pub struct Metrics {
    exporter: Arc<Exporter>,
    installed: Installed,
}

impl Metrics {
    /// Starts to export for every cache, present and future, every 5 seconds.
    pub fn install() -> Self {
        Self::install_every(DEFAULT_PERIOD)
    }

    /// [`Metrics::install`] with another period, of 100 ms at least. With `Duration::MAX`, only
    /// [`Metrics::publish`] sends counts.
    pub fn install_every(period: Duration) -> Self {
        for figure in COUNTERS {
            metrics::describe_counter!(counter_name(figure.name), Unit::Count, figure.help);
        }
        for figure in GAUGES {
            metrics::describe_gauge!(gauge_name(figure.name), Unit::Count, figure.help);
        }
        metrics::describe_gauge!(
            BREAKER,
            "1 while the circuit breaker of the cache's store is not closed"
        );
        metrics::describe_histogram!(DURATIONS, Unit::Seconds, "How long bodies ran");
        once_metrics::describe();
        store_metrics::describe();
        let exporter = Arc::new_cyclic(|this: &Weak<Exporter>| Exporter {
            context: Arc::downgrade(&Context::current()),
            period: nanos(period).max(100 * MILLISECOND),
            alarm: Alarm::new(this.clone()),
            sent: Mutex::default(),
            sent_of_once: Mutex::default(),
            sent_of_stores: Mutex::default(),
        });
        exporter.wind();
        Self { installed: install(exporter.clone(), false), exporter }
    }

    /// Brings the recorder up to date now.
    pub fn publish(&self) {
        self.exporter.publish();
    }

    /// Stops exporting, once every clone of this is gone too.
    pub fn remove(self) {
        self.installed.remove();
    }
}

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Metrics").finish_non_exhaustive()
    }
}

struct Exporter {
    context: Weak<Context>,
    period: Nanos,
    alarm: Alarm,
    /// By the cache's id.
    sent: Mutex<HashMap<u64, Sent>>,
    sent_of_once: Mutex<SentOfOnce>,
    sent_of_stores: Mutex<SentOfStores>,
}

struct Sent {
    labels: Vec<Label>,
    counts: [u64; COUNTERS.len()],
}

impl Exporter {
    fn wind(&self) {
        self.alarm.ring_by(clock::exact().saturating_add(self.period));
    }

    fn publish(&self) {
        let Some(context) = self.context.upgrade() else { return };
        self.publish_caches(&context);
        lock_std(&self.sent_of_once).publish(&context);
        lock_std(&self.sent_of_stores).publish(&context);
    }

    fn publish_caches(&self, context: &Context) {
        // Read the stats before taking the lock, because reading them can run a user's `on_remove`.
        let caches = context.caches.all();
        let stats: Vec<_> = caches.iter().map(|cache| cache.stats()).collect();

        let mut sent = lock_std(&self.sent);
        // Caches may share their labels, and one that is gone has a size of zero.
        let mut sizes: BTreeMap<_, _> =
            sent.values().map(|sent| (sent.labels.clone(), Stats::default())).collect();
        for (cache, stats) in caches.iter().zip(stats) {
            let sent = sent.entry(cache.id).or_insert_with(|| Sent {
                labels: labels(cache.name(), cache.namespace()),
                counts: [0; COUNTERS.len()],
            });
            for (figure, sent_count) in COUNTERS.iter().zip(&mut sent.counts) {
                // A call counts as a miss until the store answers it, so a count can go back.
                let news = (figure.read)(&stats).saturating_sub(*sent_count);
                counter!(counter_name(figure.name), sent.labels.iter()).increment(news);
                *sent_count += news;
            }
            *sizes.entry(sent.labels.clone()).or_default() += &stats;
        }
        // Ask the registry and not `caches`: a concurrent export may have recorded a newer cache.
        sent.retain(|&id, _| context.caches.is_alive(id));
        for (labels, stats) in sizes {
            for figure in GAUGES {
                gauge!(gauge_name(figure.name), labels.iter()).set((figure.read)(&stats) as f64);
            }
            gauge!(BREAKER, labels).set(u8::from(stats.breaker != BreakerState::Closed));
        }
    }
}

fn counter_name(figure: &str) -> String {
    format!("memo_{figure}_total")
}

fn gauge_name(figure: &str) -> String {
    format!("memo_{figure}")
}

fn labels(cache: &str, namespace: &str) -> Vec<Label> {
    vec![Label::new("cache", cache.to_owned()), Label::new("namespace", namespace.to_owned())]
}

impl Observer for Exporter {
    fn on_event(&self, event: &Event<'_>) {
        if let EventKind::Load { duration, .. } = event.kind {
            histogram!(DURATIONS, labels(event.cache, event.namespace)).record(duration);
        }
    }

    fn wants_hits(&self) -> bool {
        false
    }
}

impl Job for Exporter {
    fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    fn run(&self) {
        self.wind();
        self.publish();
    }
}
