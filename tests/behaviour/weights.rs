//! Promise 6: with a weigher, keys and negative outcomes count against the budget too.

use std::collections::HashMap;

use memo_runtime::store::{Mock, SharedStore};
use memo_runtime::{Cache, cached};

use crate::fronts::*;
use crate::support::*;

const BUDGET: u64 = 100_000;

fn long_key(id: u64) -> String {
    format!("{id:01000}")
}

#[test]
fn negative_outcomes_are_charged_for_their_keys() {
    #[cached(capacity = BUDGET, weigher = |page| page.len(), negative_ttl = "1h", handle = absent)]
    fn missing(_path: &str) -> Option<String> {
        None
    }
    #[cached(capacity = BUDGET, weigher = |page| page.len(), negative_ttl = "1h", handle = failed)]
    fn failing(_path: String) -> Result<String, Failure> {
        Err(Failure::Gone)
    }
    #[cached(capacity = BUDGET, weigher = |page| page.len(), negative_ttl = "1h", batch = _paths, handle = left_out)]
    fn batched(_paths: &[String]) -> HashMap<String, String> {
        HashMap::new()
    }
    for key in (0..500).map(long_key) {
        let _ = (missing(&key), failing(key.clone()), batched(&[key]));
    }
    for stats in [absent().stats(), failed().stats(), left_out().stats()] {
        assert!((50..=100).contains(&stats.entries) && stats.weight <= BUDGET, "{stats:?}");
    }
}

#[tokio::test]
async fn negative_outcomes_that_are_set_or_come_from_a_store_are_charged_too() {
    let mock = Mock::new();
    let builder = || {
        Cache::<String, String>::builder().negative_ttl("1h").capacity(BUDGET).weigher(String::len)
    };
    let setter = builder().build().unwrap();
    let [writer, reader] = [(); 2].map(|()| {
        let store = SharedStore::new(mock.clone());
        builder().name("pages").store(store).local_ttl("1h").build().unwrap()
    });
    for key in (0..200).map(long_key) {
        writer.get_or_load(&key, async || None).await;
        assert_eq!(reader.get_or_load(&key, async || Some(String::new())).await, None);
        setter.set(&key, None).await.unwrap();
    }
    for stats in [writer.stats(), reader.stats(), setter.stats()] {
        assert!((50..=100).contains(&stats.entries), "{stats:?}");
    }
}

#[test]
fn a_small_budget_in_another_unit_still_keeps_negative_outcomes() {
    #[cached(capacity = 20, weigher = |rows| rows.len(), negative_ttl = "1h", handle = lists)]
    fn list(_id: u64) -> Option<Vec<u64>> {
        None
    }
    assert!((0..100).all(|id| list(id).is_none()));
    assert_eq!(lists().stats().entries, 20);
}

#[tokio::test(start_paused = true)]
async fn the_weigher_may_take_the_key() {
    #[cached(capacity = 100, weigher = |key, value| key.len() + value.len(), handle = pages)]
    fn page(path: &str) -> String {
        path.repeat(2)
    }
    #[cached(capacity = 100, weigher = |key, value| key.0 * key.1 + value, handle = areas)]
    async fn area(width: u64, height: u64) -> u64 {
        width + height
    }
    page("abc");
    page(&"x".repeat(40));
    pages().set("ab", "c".to_owned()).unwrap();
    area(3, 4).await;
    assert_eq!((pages().stats().weight, areas().stats().weight), (9 + 3, 12 + 7));
}

#[tokio::test(start_paused = true)]
async fn the_key_is_weighed_on_every_way_into_memory() {
    let configure: Configure = |builder| {
        let builder = builder.capacity(10_000).weigher_with_key(|key, value| key + value);
        builder.ttl("10s").refresh_ahead(0.5).detach(true)
    };
    for (_scope, front) in fronts(configure) {
        front.fill(100).await.unwrap();
        assert_eq!(front.stats().weight, 101);
        pass(6).await;
        front.row(100).await.unwrap();
        front.origin.release(2, Reply::Value).await;
        assert_eq!((front.row(100).await, front.stats().weight), (Ok(Some(2)), 102));
        front.cache.set_with_ttl(&1_000, Ok(5), "1s").await.unwrap();
        assert_eq!((front.row(1_000).await, front.stats().weight), (Ok(Some(5)), 1_107));
    }
}
