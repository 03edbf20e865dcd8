use memo_runtime::store::{Mock, SharedStore};
use memo_runtime::{cached, invalidate_tag};

use super::*;

/// The list holds the number of its load, and 7.
#[cached(skip(origin), tags_from = |list| list.iter().map(|id| format!("item:{id}")), handle = lists)]
async fn list(origin: Origin) -> Arc<[u64]> {
    [origin.load().await.unwrap().unwrap(), 7].into()
}

#[cached(skip(origin), follow)]
async fn page(origin: Origin) -> u64 {
    list(origin).await[0]
}

#[tokio::test(start_paused = true)]
async fn a_value_goes_with_any_tag_of_its_own_and_so_does_what_follows_it() {
    let (_scope, origin) = world();
    assert_eq!(page(origin.clone()).await, 1);
    invalidate_tag("item:2").await.unwrap();
    assert_eq!(page(origin.clone()).await, 1);
    invalidate_tag("item:1").await.unwrap();
    assert_eq!(page(origin.clone()).await, 2);

    lists().set((), [50].into()).await.unwrap();
    assert_eq!(page(origin.clone()).await, 50);
    invalidate_tag("item:50").await.unwrap();
    assert_eq!(page(origin.clone()).await, 3);
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_before_the_tag_is_known_wins_unless_it_is_unrelated() {
    for (tag, expected) in [("item:7", 2), ("item:8", 1)] {
        let (_scope, origin) = held_world();
        let first = start(list(origin.clone())).await;
        invalidate_tag(tag).await.unwrap();
        let later = start(list(origin.clone())).await;
        origin.replies(Reply::Value);
        origin.release(1, Reply::Value).await;
        assert_eq!((first.answer().await[0], later.answer().await[0]), (1, expected));
        assert_eq!(list(origin.clone()).await[0], expected);
    }
}

fn process(mock: &Mock, local_ttl: &'static str) -> Cache<u64, u64, Failure> {
    let _scope = memo_runtime::test_util::Scope::new().enter();
    let builder = Cache::builder().name("lists").ttl("1h").store(SharedStore::new(mock.clone()));
    builder.local_ttl(local_ttl).tags_from(|_| ["item:7"]).build().unwrap()
}

fn get(cache: &Cache<u64, u64, Failure>, origin: &Origin) -> impl Future<Output = Row> + use<> {
    let (cache, origin) = (cache.clone(), origin.clone());
    async move { cache.get_or_load(&1, || origin.load()).await }
}

#[tokio::test(start_paused = true)]
async fn in_a_store_the_tags_hold_for_every_process() {
    for local_ttl in ["0s", "10m"] {
        let (mock, origin) = (Mock::new(), Origin::default());
        let ([a, b], store) =
            ([(); 2].map(|()| process(&mock, local_ttl)), SharedStore::new(mock.clone()));
        for load in 1..4 {
            assert_eq!(
                (get(&a, &origin).await, get(&b, &origin).await),
                (Ok(Some(load)), Ok(Some(load)))
            );
            store.invalidate_tag("item:7").await.unwrap();
        }
        a.set(&1, Ok(50)).await.unwrap();
        assert_eq!(get(&b, &origin).await, Ok(Some(50)));
        store.invalidate_tag("item:7").await.unwrap();
        assert_eq!(get(&b, &origin).await, Ok(Some(4)));
    }
}

#[tokio::test(start_paused = true)]
async fn in_a_store_an_invalidation_before_the_tag_is_known_wins_without_a_bus() {
    for (tag, expected) in [("item:7", 2), ("item:8", 1)] {
        let (mock, origin) = (Mock::new(), Origin::holding());
        let [a, b] = [(); 2].map(|()| process(&mock, "0s"));
        let first = start(get(&a, &origin)).await;
        SharedStore::new(mock.clone()).invalidate_tag(tag).await.unwrap();
        origin.replies(Reply::Value);
        origin.release(1, Reply::Value).await;
        assert_eq!(
            (first.answer().await, get(&b, &origin).await),
            (Ok(Some(1)), Ok(Some(expected)))
        );
        assert_eq!(get(&a, &origin).await, Ok(Some(expected)));
    }
}
