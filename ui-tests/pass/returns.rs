#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::error::Error;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use memo_runtime::cached;
use support::{assert_send, run};

#[derive(Debug, PartialEq)]
struct NotClone(u64);

type ApiResult<T> = Result<T, NotClone>;
type Maybe = Option<u64>;

#[cached]
fn with_anyhow(fail: bool) -> anyhow::Result<u64> {
    anyhow::ensure!(!fail, "{}", run());
    Ok(run())
}

#[cached]
async fn with_io(fail: bool) -> io::Result<u64> {
    if fail {
        Err(io::Error::other(run().to_string()))?;
    }
    Ok(run())
}

#[cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "15s")]
async fn with_alias(id: u8) -> ApiResult<Maybe> {
    match id {
        0 => return Err(NotClone(run())),
        1 => Ok(None),
        _ => Ok(Some(run())),
    }
}

/// The error is not `Send`, and the future still is.
#[cached(ttl = "5m", revalidate_window = "30s")]
async fn boxed_error(text: &str) -> Result<u64, Box<dyn Error>> {
    tokio::task::yield_now().await;
    Ok(text.parse::<u64>()? + run())
}

#[cached]
fn borrowed_error(text: &str) -> Result<u64, &str> {
    text.parse::<u64>().map(|_| run()).map_err(|_| text)
}

#[cached]
async fn coerced(early: bool) -> Arc<dyn Fn() -> u64 + Send + Sync> {
    let run = run();
    if early {
        return Arc::new(move || run);
    }
    Arc::new(move || run + 0)
}

#[cached(skip(local))]
async fn not_send(local: Rc<u64>, id: u64) -> u64 {
    tokio::task::yield_now().await;
    run() + *local
}

/// The `admin` and `snapshot` features ask whether such types can be deserialized.
#[cached(handle = labels)]
fn label(names: std::collections::BTreeSet<&'static str>) -> Vec<&'static str> {
    names.into_iter().collect()
}

#[cached]
fn fixed(id: u8) -> (&'static str, u64) {
    ("fixed", run())
}

#[cached]
unsafe fn dangerous(id: u8) -> u64 {
    run()
}

#[tokio::main]
async fn main() {
    assert_eq!((label(["a"].into()), labels().len()), (vec!["a"], 1));
    assert_caches!(with_anyhow(false).unwrap());
    assert_ne!(with_anyhow(true).unwrap_err().to_string(), with_anyhow(true).unwrap_err().to_string());
    assert_caches!(assert_send(with_io(false)).await.unwrap());
    assert_ne!(with_io(true).await.unwrap_err().to_string(), with_io(true).await.unwrap_err().to_string());
    assert_caches!(assert_send(with_alias(2)).await, with_alias(1).await);
    assert_ne!(with_alias(0).await, with_alias(0).await);
    assert_caches!(assert_send(boxed_error("1")).await.unwrap());
    assert!(boxed_error("x").await.is_err());
    assert_caches!(borrowed_error("1"));
    assert_eq!(borrowed_error(&String::from("x")), Err("x"));
    assert_caches!((coerced(true).await)(), (coerced(false).await)());
    assert_caches!(not_send(Rc::new(0), 1).await);
    assert_caches!(fixed(1));
    assert_caches!(unsafe { dangerous(1) });
}
