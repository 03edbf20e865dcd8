//! What the three options do. The times are short so that it runs in about two seconds.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use memo_runtime::cached;
use tokio::time::sleep;

#[derive(Debug, Clone, PartialEq)]
struct User {
    id: u64,
    /// Which query read this user.
    revision: u32,
}

#[derive(Debug)]
struct DbError;

static QUERIES: AtomicU32 = AtomicU32::new(0);

/// A database that takes 200 ms, and has only user 42.
#[cached(ttl = "3s", revalidate_window = "2s", negative_ttl = "15s")]
async fn user(id: u64) -> Result<Option<User>, DbError> {
    let revision = QUERIES.fetch_add(1, Ordering::Relaxed) + 1;
    sleep(Duration::from_millis(200)).await;
    Ok((id == 42).then_some(User { id, revision }))
}

#[tokio::main]
async fn main() -> Result<(), DbError> {
    let queries = || QUERIES.swap(0, Ordering::Relaxed);

    let calls = futures::future::join_all((0..1_000).map(|_| tokio::spawn(user(42)))).await;
    let found = calls.iter().filter(|call| matches!(call, Ok(Ok(Some(_))))).count();
    println!("{found} concurrent calls, {} load", QUERIES.load(Ordering::Relaxed));

    let (first, start, mut slowest) = (user(42).await?, Instant::now(), Duration::ZERO);
    loop {
        let call = Instant::now();
        let current = user(42).await?;
        slowest = slowest.max(call.elapsed());
        if current != first {
            break;
        }
        sleep(Duration::from_millis(5)).await;
    }
    let (after, refreshes) = (start.elapsed(), queries() - 1);
    println!(
        "{refreshes} refresh, {after:.1?} into a ttl of 3s; it took 200ms, and the slowest call {slowest:.0?}"
    );

    let missing = [user(7).await?, user(7).await?, user(7).await?];
    println!("3 calls for a missing user gave {missing:?}, {} load", queries());
    Ok(())
}
