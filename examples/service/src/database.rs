//! The catalogue in SQLite. Nothing here knows of a cache.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use deadpool::unmanaged::Pool;
use rusqlite::{Connection, OptionalExtension, Row};
use serde::{Deserialize, Serialize};

const CONNECTIONS: usize = 4;

/// 10,000 products in 100 categories, with 20 reviews each.
const SET_UP: &str = "
    PRAGMA journal_mode = WAL;
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS products (id INTEGER PRIMARY KEY, category INTEGER NOT NULL, name TEXT NOT NULL, cents INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS reviews (product INTEGER NOT NULL, stars INTEGER NOT NULL);
    CREATE INDEX IF NOT EXISTS products_by_category ON products (category);
    CREATE INDEX IF NOT EXISTS reviews_by_product ON reviews (product, stars);
    WITH RECURSIVE n(i) AS (SELECT 1 WHERE NOT EXISTS (SELECT * FROM products) UNION ALL SELECT i + 1 FROM n WHERE i < 10000)
        INSERT INTO products SELECT i, i % 100, 'Product ' || i, 100 + i * 37 % 9900 FROM n;
    WITH RECURSIVE n(i) AS (SELECT 0 WHERE NOT EXISTS (SELECT * FROM reviews) UNION ALL SELECT i + 1 FROM n WHERE i < 199999)
        INSERT INTO reviews SELECT 1 + i / 20, 1 + i * i % 1009 % 5 FROM n;
    COMMIT;";

const PRODUCTS: &str = "SELECT id, category, name, cents, (SELECT avg(stars) FROM reviews WHERE product = id) AS stars FROM products";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Product {
    pub id: u32,
    pub category: u32,
    name: String,
    cents: u32,
    stars: Option<f64>,
}

impl Product {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let (id, category, name, cents, stars) = row.try_into()?;
        Ok(Self { id, category, name, cents, stars })
    }
}

#[derive(Clone)]
pub struct Database(Pool<Connection>);

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        Connection::open(path)?.execute_batch(SET_UP)?;
        let connections =
            (0..CONNECTIONS).map(|_| Connection::open(path)).collect::<Result<Vec<_>, _>>()?;
        Ok(Self(connections.into()))
    }

    pub async fn product(&self, id: u32) -> Result<Option<Product>> {
        let sql = format!("{PRODUCTS} WHERE id = ?");
        self.query(move |connection| {
            connection.prepare_cached(&sql)?.query_row([id], Product::read).optional()
        })
        .await
    }

    /// The ten with the best reviews.
    pub async fn top(&self, category: u32) -> Result<Arc<[Product]>> {
        let sql = format!("{PRODUCTS} WHERE category = ? ORDER BY stars DESC, id LIMIT 10");
        self.query(move |connection| {
            connection.prepare_cached(&sql)?.query_map([category], Product::read)?.collect()
        })
        .await
    }

    /// Tells whether there is such a product.
    pub async fn set_price(&self, id: u32, cents: u32) -> Result<bool> {
        let sql = "UPDATE products SET cents = ? WHERE id = ?";
        self.query(move |connection| Ok(connection.execute(sql, [cents, id])? > 0)).await
    }

    async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        metrics::counter!("service_database_queries_total").increment(1);
        let connection = self.0.get().await?;
        Ok(tokio::task::spawn_blocking(move || query(&connection)).await??)
    }
}
