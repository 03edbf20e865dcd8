//! The metrics of each store.
//!
//! A store sorts its requests into buckets itself, and those are exported as counters with the names
//! that Prometheus gives the parts of a histogram. A histogram of the `metrics` crate would have to
//! be told of every request.

use std::collections::{BTreeMap, HashMap};

use metrics::{Label, counter, describe_counter, describe_gauge, gauge};

use crate::context::Context;
use crate::context::store_health::StoreHealth;
use crate::types::stats::BreakerState;

const BUCKET: &str = "memo_store_latency_seconds_bucket";
const COUNT: &str = "memo_store_latency_seconds_count";
const SUM: &str = "memo_store_latency_seconds_sum";
const FAILURES: &str = "memo_store_failed_requests_total";
const BREAKER: &str = "memo_store_breaker_open";
const UNREPLAYED: &str = "memo_store_unreplayed_invalidations";

pub(super) fn describe() {
    describe_counter!(BUCKET, "Requests to the store that took at most `le` seconds");
    describe_counter!(COUNT, "Requests to the store that have ended");
    describe_gauge!(SUM, "How long the requests to the store took in all");
    describe_counter!(FAILURES, "Requests to the store that ended in an error");
    describe_gauge!(BREAKER, "1 while the store's circuit breaker is not closed");
    describe_gauge!(UNREPLAYED, "Invalidations that have yet to reach the store");
}

/// What the recorder was last told of each store, by the store's id.
#[derive(Default)]
pub(super) struct SentOfStores(HashMap<u64, StoreHealth>);

impl SentOfStores {
    pub(super) fn publish(&mut self, context: &Context) {
        let stores = context.stores.health();
        // A store that is gone has no open breaker and no pending invalidation.
        let mut gauges: BTreeMap<_, _> =
            self.0.values().map(|store| (store.name.clone(), (false, 0))).collect();
        for store in &stores {
            send_news(store, self.0.get(&store.id));
            let (is_open, unreplayed) = gauges.entry(store.name.clone()).or_default();
            *is_open |= store.breaker != BreakerState::Closed;
            *unreplayed += store.unreplayed_invalidations;
        }
        for (name, (is_open, unreplayed)) in gauges {
            gauge!(BREAKER, "store" => name.clone()).set(u8::from(is_open));
            gauge!(UNREPLAYED, "store" => name).set(unreplayed as f64);
        }
        self.0 = stores.into_iter().map(|store| (store.id, store)).collect();
    }
}

fn send_news(store: &StoreHealth, sent: Option<&StoreHealth>) {
    let labels = [Label::new("store", store.name.clone())];
    let (now, before) = (&store.latency, sent.map(|sent| sent.latency.clone()).unwrap_or_default());
    for ((bound, count), (_, sent)) in now.cumulative().zip(before.cumulative()) {
        let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".to_owned() };
        counter!(BUCKET, vec![labels[0].clone(), Label::new("le", bound)]).increment(count - sent);
    }
    counter!(COUNT, labels.iter()).increment(now.count() - before.count());
    // A counter takes only whole numbers.
    gauge!(SUM, labels.iter()).increment(now.total.saturating_sub(before.total).as_secs_f64());
    counter!(FAILURES, labels.iter())
        .increment(store.failures - sent.map_or(0, |sent| sent.failures));
}
