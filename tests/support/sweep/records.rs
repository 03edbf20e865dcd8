//! The sweep of `once` and of locks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use memo_runtime::{Error, Once, OnceError};

use super::{LIMIT, Network, Process, Sweep};

/// A body runs once and every caller gets its value, whatever happens to the first caller.
pub async fn once<N: Network>(sweep: &mut Sweep<N>) {
    for has_run in [false, true] {
        let case = async |sweep: &mut Sweep<N>| try_once(sweep, has_run).await;
        sweep.each_mishap(if has_run { "a duplicate" } else { "a first run" }, case).await;
    }
}

async fn try_once<N: Network>(sweep: &mut Sweep<N>, has_run: bool) {
    let [actor, witness]: [Once<u64, (), u64>; 2] = [&sweep.actor, &sweep.witness].map(|process| {
        let builder = Once::builder().name(sweep.name()).ttl("1h").lease("1h").wait(LIMIT);
        process.build(|store| builder.store(store).build().unwrap())
    });
    let runs = Arc::new(AtomicU64::new(0));
    let body = |receipt: u64| {
        let runs = Arc::clone(&runs);
        async move {
            runs.fetch_add(1, SeqCst);
            tokio::task::yield_now().await;
            Ok::<_, OnceError>(receipt)
        }
    };
    if has_run {
        witness.run(1, (), body(10)).await.unwrap();
    }
    let answer = sweep.suffer(actor.run(1, (), body(20))).await;
    let case = &sweep.case;
    let receipt = witness.run(1, (), body(30)).await.expect(case);
    match answer {
        Some(Ok(own)) => assert_eq!(own, receipt, "{case}"),
        Some(Err(OnceError::Store(_))) if sweep.may_have_failed() => {
            assert_ne!(receipt, 20, "{case}")
        }
        Some(Err(error)) => panic!("{error}: {case}"),
        None => {}
    }
    assert_eq!(actor.run(1, (), body(40)).await, Ok(receipt), "{case}");
    assert_eq!((runs.load(SeqCst), receipt == 10), (1, has_run), "{case}");
    // After a lost request it goes on giving the key back for half a minute.
    if matches!(answer, Some(Err(_))) {
        sweep.actor.store.close();
        sweep.actor = Process::new(|options| sweep.network.open_unreliable(options)).await;
    }
}

/// A lock is never held twice, and one that its taker has lost sight of is freed.
pub async fn locks<N: Network>(sweep: &mut Sweep<N>) {
    for is_taken in [false, true] {
        let case = async |sweep: &mut Sweep<N>| try_lock(sweep, is_taken).await;
        sweep.each_mishap(if is_taken { "a lock that is held" } else { "a free lock" }, case).await;
    }
}

async fn try_lock<N: Network>(sweep: &mut Sweep<N>, is_taken: bool) {
    let hour = Duration::from_secs(3_600);
    let lease = if N::REORDERS { Duration::from_millis(500) } else { hour };
    let own = sweep.actor.store.lock(&sweep.name()).lease(lease);
    let other = sweep.witness.store.lock(&sweep.name()).lease(hour);
    let holder = if is_taken { other.try_acquire().await.unwrap() } else { None };
    let mut fence = None;
    let locking = async {
        let Some(guard) = own.try_acquire().await? else { return Ok(false) };
        fence = Some(guard.fence());
        guard.release().await
    };
    let result: Option<Result<bool, Error>> = sweep.suffer(locking).await;
    let case = &sweep.case;
    assert!(sweep.may_have_failed() || result == Some(Ok(!is_taken)), "{result:?}: {case}");
    sweep.drain().await;
    if let Some(holder) = holder {
        assert_eq!((fence, holder.release().await), (None, Ok(true)), "{case}");
    }
    let next = other.acquire(LIMIT).await.unwrap().expect(case);
    assert!(Some(next.fence()) > fence, "{case}");
    assert_eq!(next.release().await, Ok(true), "{case}");
}
