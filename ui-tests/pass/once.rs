#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::sync::Arc;

use memo_runtime::{OnceError, once};
use support::{assert_send, run};

struct Unique;
struct Order {
    id: u64,
}

#[derive(Clone)]
struct Shop;

impl Shop {
    #[once(skip(self), handle = orders)]
    async fn order(&self, id: &str) -> anyhow::Result<u64> {
        let _ = id;
        Ok(run())
    }

    #[once(key = order.id, skip(self, order, moved))]
    async fn ship(self: Arc<Self>, order: Order, moved: Unique, mut lines: Vec<u8>) -> std::io::Result<u64> {
        lines.push(order.id as u8);
        let Unique = moved;
        Ok(run())
    }
}

#[once(skip(log))]
fn logged<T: Clone + Eq + std::hash::Hash + Send + Sync + 'static>(log: &mut String, id: T) -> Result<u64, OnceError> {
    log.push('x');
    drop(id);
    Ok(run())
}

#[once]
async fn setup() -> Result<u64, Box<dyn std::error::Error + Send + Sync>> {
    "1".parse::<u8>()?;
    Ok(run())
}

#[tokio::main]
async fn main() {
    assert_caches!(assert_send(Shop.order("a")).await.unwrap(), Shop.order("b").await.unwrap());
    assert_eq!(Shop::orders().clear("a").await, Ok(true));
    let ship = async |id| Arc::new(Shop).ship(Order { id }, Unique, vec![1]).await.unwrap();
    assert_caches!(ship(1).await, ship(2).await);
    let mut log = String::new();
    assert_caches!(logged(&mut log, 1u8), logged(&mut log, 1u16));
    assert_eq!(log, "xx");
    assert_caches!(setup().await.unwrap());
}
