#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use memo_runtime::cached;
use support::{assert_send, run};

struct Db;

#[derive(Debug, PartialEq)]
struct DbError;

type Rows = Result<HashMap<u64, u64>, DbError>;

#[derive(Debug, Clone, Hash, PartialEq, Eq)]
struct Id(u8);

#[cached(batch = ids, skip(db), ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", handle = rows)]
async fn slice(db: Arc<Db>, org: &str, ids: &[u64]) -> Rows {
    let Db = *db;
    Ok(ids.iter().map(|&id| (id, run())).collect())
}

#[cached(batch = names, tags = [format!("name:{names}")], handle = by_name)]
async fn borrowed(names: &[&str]) -> BTreeMap<String, u64> {
    names.iter().map(|&name| (name.to_owned(), run())).collect()
}

#[cached(batch = ids, skip(log))]
fn owned(log: &mut Vec<usize>, mut ids: Vec<Id>) -> HashMap<Id, u64> {
    log.push(ids.len());
    ids.drain(..).map(|id| (id, run())).collect()
}

#[cached(batch = ids, detach)]
async fn set(ids: &HashSet<u8>) -> Result<BTreeMap<u8, u64>, DbError> {
    Ok(ids.iter().map(|&id| (id, run())).collect())
}

struct Repo(u8);

impl Repo {
    #[cached(batch = ids, key = (self.0, ids))]
    async fn method(&mut self, ids: BTreeSet<u8>) -> HashMap<u8, u64> {
        self.0 += 0;
        ids.into_iter().map(|id| (id, run())).collect()
    }
}

#[derive(Debug, Clone, PartialEq)]
struct Refused<'a>(&'a str);

#[cached(batch = ids, skip(db, log))]
async fn error_borrows<'a>(db: &'a str, log: &mut Vec<u64>, ids: &[u64]) -> Result<HashMap<u64, u64>, Refused<'a>> {
    log.extend(ids);
    if ids.contains(&0) { Err(Refused(db)) } else { Ok(ids.iter().map(|&id| (id, run())).collect()) }
}

#[cached(batch = names)]
fn error_borrows_a_key<'a>(names: &[&'a str]) -> Result<HashMap<String, u64>, Refused<'a>> {
    Err(Refused(names[0]))
}

struct Named(String);

impl Named {
    #[cached(batch = ids, skip(self, _note), gather = "1ms")]
    async fn error_borrows_self(&self, _note: Option<&str>, ids: &[u64]) -> Result<BTreeMap<u64, u64>, Refused<'_>> {
        Err(Refused(&self.0))
    }
}

#[tokio::main]
async fn main() {
    let db = Arc::new(Db);
    assert_caches!(assert_send(slice(db.clone(), "a", &[1, 2])).await, slice(db.clone(), "b", &[1, 2]).await);
    assert_eq!(rows().get(("a", 2)).await, Some(Ok(Some(slice(db.clone(), "a", &[2]).await.unwrap()[&2]))));
    assert_caches!(assert_send(borrowed(&["a", "b"])).await);
    memo_runtime::invalidate_tag("name:a").await.unwrap();
    assert_eq!(by_name().iter().map(|(name, _)| name).collect::<Vec<_>>(), ["b"]);
    let mut log = Vec::new();
    assert_caches!(owned(&mut log, vec![Id(1), Id(2)]), owned(&mut log, vec![Id(2), Id(3)]));
    assert_eq!(log, [2, 1]);
    let name = String::from("db");
    assert_caches!(assert_send(error_borrows(&name, &mut vec![], &[1])).await);
    assert_eq!(error_borrows(&name, &mut vec![], &[0]).await, Err(Refused("db")));
    assert_eq!(error_borrows_a_key(&[&name]), Err(Refused("db")));
    assert_eq!(Named(name).error_borrows_self(None, &[1]).await, Err(Refused("db")));
    assert_caches!(set(&HashSet::from([1, 2])).await);
    assert_caches!(Repo(1).method([1].into()).await, Repo(2).method([1].into()).await);
}
