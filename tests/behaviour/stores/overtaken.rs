//! Loads and leases that something else gets ahead of.

use memo_runtime::{ErrorKind, cached, store};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_call_after_an_invalidation_does_not_share_a_failed_loads_old_value() {
    let (scope, origin) = held_world();
    let (_, [a, b]) = fleet(&origin, |builder| no_copies(builder).stale_if_error("1h"));
    let first = start(b.row(1)).await;
    origin.release(1, Reply::Value).await;
    assert_eq!(first.answer().await, Ok(Some(1)));
    scope.advance(secs(101));
    let failing = start(b.row(1)).await;
    a.cache.invalidate(&1).await.unwrap();
    let later = start(b.row(1)).await;
    origin.release(2, Reply::Down).await;
    origin.release(3, Reply::Value).await;
    assert_eq!((failing.answer().await, later.answer().await), (Ok(Some(1)), Ok(Some(3))));
}

#[tokio::test(start_paused = true)]
async fn a_hit_that_slides_the_old_value_does_not_undo_a_forced_refresh() {
    let (scope, origin) = held_world();
    let (_, [a, b]) = fleet(&origin, |builder| no_copies(builder).sliding(true));
    a.cache.set(&1, Ok(7)).await.unwrap();
    let (cache, own) = (a.cache.clone(), origin.clone());
    let refresh = start(async move { cache.refresh(&1, || load(own)).await }).await;
    scope.advance(secs(10));
    assert_eq!(b.row(1).await, Ok(Some(7)));
    origin.release(1, Reply::Value).await;
    assert_eq!(refresh.answer().await, Ok(Some(1)));
    assert_ne!(b.cache.get(&1).await, Some(7));
}

#[tokio::test]
async fn a_load_that_has_lost_its_tag_holds_nobody_up() {
    let (_scope, origin) = held_world();
    let (_, [a, b]) = fleet(&origin, no_copies);
    let _stuck = tokio::spawn(a.row(1));
    while origin.loads() < 1 {
        tokio::task::yield_now().await;
    }
    b.store.invalidate_tag("all").await.unwrap();
    let later = b.cache.get_or_load(&1, || async { Ok(Some(9)) });
    assert_eq!(tokio::time::timeout(secs(60), later).await, Ok(Ok(Some(9))));
}

#[tokio::test]
async fn a_refresh_that_never_starts_lets_its_lease_lapse() {
    let (mock, origin) = (Mock::new(), Origin::default());
    let [a, b] = [(); 2].map(|()| {
        Process::on(SharedStore::new(mock.clone()), &origin, |builder| {
            no_copies(builder).name("queued").ttl("1ms").stale_while_revalidate("forever")
        })
    });
    let idle = std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(a.row(1)).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(20));
        assert_eq!(runtime.block_on(a.row(1)), Ok(Some(1)));
        runtime
    });
    let idle = idle.join().unwrap();
    let refreshed = async {
        while b.row(1).await == Ok(Some(1)) {
            polled().await;
        }
    };
    let refreshed = tokio::time::timeout(secs(60), refreshed).await;
    idle.shutdown_background();
    assert_eq!(refreshed, Ok(()));
}

#[tokio::test]
async fn a_set_that_cannot_know_its_tags_invalidates_and_says_so() {
    #[cached(store = store::open("memory:"), skip(org), tags = [org], handle = names)]
    async fn name(org: u64, id: u64) -> u64 {
        org + id
    }
    assert_eq!(name(10, 1).await, 11);
    assert_eq!(names().set(1, 5).await.unwrap_err().kind(), ErrorKind::Unsupported);
    assert_eq!(name(20, 1).await, 21);
}

#[test]
fn a_name_keeps_the_types_behind_a_traits_method_apart() {
    static STORE: std::sync::LazyLock<SharedStore> =
        std::sync::LazyLock::new(|| store::open("memory:").unwrap());
    trait Measured: Sized {
        #[cached(name = "size", store = STORE)]
        fn size() -> usize {
            size_of::<Self>()
        }
    }
    impl Measured for u8 {}
    impl Measured for u32 {}
    assert_eq!((u8::size(), u32::size()), (1, 4));
}
