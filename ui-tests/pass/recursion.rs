#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use memo_runtime::cached;
use support::assert_send;

#[cached]
fn fib(n: u64) -> u64 {
    if n < 2 { n } else { fib(n - 1) + fib(n - 2) }
}

#[cached]
async fn fib_async(n: u64) -> u64 {
    if n < 2 { n } else { Box::pin(fib_async(n - 1)).await + Box::pin(fib_async(n - 2)).await }
}

#[cached(ttl = "5m", revalidate_window = "30s")]
async fn fib_refreshed(label: &str, n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let (a, b) = tokio::join!(Box::pin(fib_refreshed(label, n - 1)), Box::pin(fib_refreshed(label, n - 2)));
    a + b
}

#[cached(detach)]
async fn fib_detached(n: u64) -> u64 {
    if n < 2 { n } else { Box::pin(fib_detached(n - 1)).await + Box::pin(fib_detached(n - 2)).await }
}

#[tokio::main]
async fn main() {
    const FIB_80: u64 = 23_416_728_348_467_685;
    assert_eq!(fib(80), FIB_80);
    assert_eq!(assert_send(fib_async(80)).await, FIB_80);
    assert_eq!(assert_send(fib_refreshed("a", 80)).await, FIB_80);
    assert_eq!(assert_send(fib_detached(80)).await, FIB_80);
}
