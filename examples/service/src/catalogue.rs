//! The cached reads, and the write that invalidates them.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use memo_runtime::store::SharedStore;
use memo_runtime::{cached, invalidates};
use serde::{Deserialize, Serialize};

use crate::database::{Database, Product};

static STORE: OnceLock<SharedStore> = OnceLock::new();

pub fn use_store(store: SharedStore) {
    STORE.get_or_init(|| store);
}

#[cached(
    name = "product", ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", store = STORE.wait(),
    skip(database), hot_keys, handle = products,
)]
pub async fn product(database: &Database, id: u32) -> Result<Option<Product>> {
    database.product(id).await
}

/// Only the result knows which products it holds.
#[cached(
    name = "top", ttl = "5m", revalidate_window = "30s", store = STORE.wait(),
    skip(database), tags_from = |top| top.iter().map(|product| format!("product:{}", product.id)),
)]
pub async fn top(database: &Database, category: u32) -> Result<Arc<[Product]>> {
    database.top(category).await
}

/// A product, and the best of its category.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Page {
    pub product: Product,
    pub top: Arc<[Product]>,
}

/// It goes when the product or the list does, so no writer has to know of it.
#[cached(name = "page", ttl = "5m", store = STORE.wait(), skip(database), follow)]
pub async fn page(database: &Database, id: u32) -> Result<Option<Page>> {
    let Some(product) = product(database, id).await? else { return Ok(None) };
    Ok(Some(Page { top: top(database, product.category).await?, product }))
}

/// With `detach`, a client that hangs up cannot come between the write and the invalidations.
#[invalidates(products(id), tags = [format!("product:{id}")], detach)]
pub async fn set_price(database: &Database, id: u32, cents: u32) -> Result<bool> {
    database.set_price(id, cents).await
}
