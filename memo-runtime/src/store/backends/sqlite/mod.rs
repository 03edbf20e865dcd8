//! SQLite: a store in a file, which several processes may share.
//!
//! SQLite blocks, so each store has a thread that does its work. The thread starts on first use.
//! It never waits for another process's lock: the request comes back and tries again, so that reads
//! get past a write that is held up.

mod database;

use std::fmt;
use std::path::PathBuf;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rusqlite::Connection;
use tokio::sync::oneshot;

use crate::rt::sync::lock_std;
use crate::store::backends::sqlite::database::{Database, Failure, stopped};
use crate::store::backoff::Retries;
use crate::store::dynamic::Page;
use crate::store::errors::bad_url;
use crate::store::interface::{Store, core_through_execute};
use crate::store::op::{Op, Reply};
use crate::store::options::Options;
use crate::types::error::Error;

const DEFAULT_MAX_SIZE: u64 = 1 << 30;

type Job = Box<dyn FnOnce(&mut Database) + Send>;

/// A SQLite database. Needs the `sqlite` feature, which builds SQLite in.
///
/// [`open`](crate::store::open) makes one from `sqlite:PATH`. This is for a path that is no URL, or a
/// connection of the application's. It uses the tables `memo_store` and `memo_meta`, and puts
/// the database in WAL mode.
pub struct Sqlite {
    path: Option<PathBuf>,
    /// The application's, until the thread takes it.
    connection: Mutex<Option<Connection>>,
    max_size: u64,
    /// How long a request waits for another connection's transaction.
    deadline: Duration,
    jobs: Mutex<Option<Sender<Job>>>,
}

impl Sqlite {
    /// Uses this file, and makes it and its folder if need be.
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self {
            path: Some(path.into()),
            connection: Mutex::new(None),
            max_size: DEFAULT_MAX_SIZE,
            deadline: Options::for_databases().inner_deadline(),
            jobs: Mutex::new(None),
        }
    }

    /// Takes over a connection, such as one with an encryption key.
    pub fn from_connection(connection: Connection) -> Self {
        Self { path: None, connection: Mutex::new(Some(connection)), ..Self::at("") }
    }

    /// The most bytes of keys and values. Past it, those used longest ago are evicted. `once`
    /// records and locks neither count nor go. Default: 1 GiB.
    #[must_use]
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.max_size = bytes;
        self
    }

    pub(in crate::store) fn from_url(rest: &str) -> Result<Self, Error> {
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let path = percent_decode_str(path.strip_prefix("//").unwrap_or(path)).decode_utf8();
        let path = path
            .ok()
            .filter(|path| !path.is_empty())
            .ok_or_else(|| bad_url("needs a path, like `sqlite:cache.db`"))?;
        let mut store = Self::at(&*path);
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=') {
                Some(("max_size", size)) => {
                    match parse_size::parse_size(percent_decode_str(size).collect::<Vec<_>>()) {
                        Ok(size @ 1..) => store.max_size = size,
                        _ => {
                            return Err(bad_url(
                                "has a `max_size` that is no size; write it like 500MB or 2GiB",
                            ));
                        }
                    }
                }
                Some(("create", "true")) => {}
                Some(("create", "false")) if std::path::Path::new(&*path).exists() => {}
                Some(("create", "false")) => {
                    return Err(bad_url(format_args!(
                        "names the file {path:?}, which does not exist"
                    )));
                }
                _ => {
                    return Err(bad_url(
                        "has an unknown parameter; the known ones are max_size, and create=false",
                    ));
                }
            }
        }
        Ok(store)
    }

    fn start(&self) -> Result<Sender<Job>, Error> {
        if has_wal_reset_bug(rusqlite::version_number()) {
            tracing::warn!(
                version = rusqlite::version(),
                "this SQLite has the WAL-reset bug, which can corrupt a database that several connections write; update `rusqlite` to get SQLite 3.51.3 or later"
            );
        }
        let (sender, jobs) = channel::<Job>();
        let mut database =
            Database::new(self.path.clone(), lock_std(&self.connection).take(), self.max_size);
        let thread = std::thread::Builder::new().name("memo-sqlite".into());
        thread
            .spawn(move || jobs.iter().for_each(|job| job(&mut database)))
            .map_err(|_| stopped())?;
        Ok(sender)
    }

    async fn ask<T: Send + 'static>(
        &self,
        work: impl Fn(&mut Database) -> Result<T, Failure> + Send + Sync + 'static,
    ) -> Result<T, Error> {
        let (work, mut retries) = (Arc::new(work), Retries::within(self.deadline));
        loop {
            let (work, (sender, answer)) = (Arc::clone(&work), oneshot::channel());
            // Work whose caller has given up is not begun.
            self.submit(Box::new(move |database| {
                _ = sender.is_closed() || sender.send(work(database)).is_ok()
            }))?;
            match answer.await.map_err(|_| stopped())? {
                Err(failure) if failure.is_busy() => retries.pause_or(|| failure.into()).await?,
                result => return Ok(result?),
            }
        }
    }

    /// Starts the thread if it is not running.
    fn submit(&self, job: Job) -> Result<(), Error> {
        let mut jobs = lock_std(&self.jobs);
        let sender = jobs.take().map_or_else(|| self.start(), Ok)?;
        *jobs = sender.send(job).is_ok().then_some(sender);
        Ok(())
    }
}

/// `version` is SQLite's number for it. The fix is in 3.51.3, and was taken back to two older lines.
fn has_wal_reset_bug(version: i32) -> bool {
    !matches!(version, 3_051_003..|3_050_007..3_051_000| 3_044_006..3_045_000)
}

impl Store for Sqlite {
    core_through_execute!();

    fn defaults(&self) -> Options {
        Options { reads_first: true, ..Options::for_databases() }
    }

    fn apply_options(&mut self, options: &Options) {
        self.deadline = options.inner_deadline();
    }

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let ops = ops.to_vec();
        self.ask(move |database| database.execute(&ops)).await
    }

    async fn scan(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        let prefix = prefix.to_owned();
        self.ask(move |database| database.scan(&prefix, cursor.as_deref())).await
    }

    fn disconnect(&self) {
        if let Some(jobs) = &*lock_std(&self.jobs) {
            let _ = jobs.send(Box::new(Database::close));
        }
    }
}

impl fmt::Debug for Sqlite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sqlite").field("path", &self.path).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_versions_without_the_wal_fix_are_warned_of() {
        let versions =
            [3_044_005, 3_044_006, 3_046_000, 3_050_006, 3_050_007, 3_051_002, 3_051_003];
        assert_eq!(
            versions.map(super::has_wal_reset_bug),
            [true, false, true, true, false, true, false]
        );
    }
}
