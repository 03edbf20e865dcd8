//! A body with `follow` that reads one key twice, through calls that run at the same time.

use std::pin::pin;
use std::time::Duration;

use memo_runtime::QueryKey;
use memo_runtime::store::Fault;

use super::*;

#[tokio::test(start_paused = true)]
async fn an_older_reading_that_ends_last_keeps_the_value_out_of_the_store() {
    let ((_scope, _), mock) = (world(), Mock::new());
    let store = SharedStore::new(mock.clone());
    let [rows, parts, pages] = ["rows", "parts", "pages"].map(|name| {
        let builder = Cache::<u64, u64>::builder().name(name).store(&store).local_ttl("0s");
        builder.follow(name != "rows").build().unwrap()
    });
    let part = async |id, origin| {
        parts.get_or_load(&id, || rows.get_or_load(&0, move || async move { origin })).await
    };
    assert_eq!(part(1, 1).await, 1);

    let page = async || {
        // The store has confirmed the links of this hit, and its reply is on the way.
        mock.next([None, Some(Fault::Delay(Duration::from_millis(10)))]);
        let mut slow = pin!(part(1, 1));
        assert!(futures::poll!(&mut slow).is_pending());
        store.delete(QueryKey::new("rows", "", &0).unwrap().as_str()).await.unwrap();
        part(2, 2).await * 10 + slow.await
    };
    assert_eq!(pages.get_or_load(&0, page).await, 21);
    assert_eq!(pages.get(&0).await, None);
}
