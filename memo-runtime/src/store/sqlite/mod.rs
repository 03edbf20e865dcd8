//! SQLite: a store in a file, which several processes may share.
//!
//! SQLite blocks, so each store has a thread that does its work. The thread starts on first use.

mod database;

use std::fmt;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::mpsc::{Sender, channel};

use percent_encoding::percent_decode_str;
use rusqlite::Connection;
use tokio::sync::oneshot;

use self::database::Database;
use super::dynamic::Page;
use super::open::bad_url;
use super::{Op, Reply, Store, core_through_execute};
use crate::sync::lock_std;
use crate::{Error, ErrorKind};

const DEFAULT_MAX_SIZE: u64 = 1 << 30;

type Job = Box<dyn FnOnce(&mut Database) + Send>;

/// A SQLite database. Needs the `sqlite` feature, which builds SQLite in.
///
/// [`open`](super::open) makes one from `sqlite:PATH`. This is for a path that is no URL, or a
/// connection of the application's. It uses the tables `memo_store` and `memo_meta`, and puts
/// the database in WAL mode.
pub struct Sqlite {
    path: Option<PathBuf>,
    /// The application's, until the thread takes it.
    connection: Mutex<Option<Connection>>,
    max_size: u64,
    jobs: Mutex<Option<Sender<Job>>>,
}

impl Sqlite {
    /// Uses this file, and makes it and its folder if need be.
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self {
            path: Some(path.into()),
            connection: Mutex::new(None),
            max_size: DEFAULT_MAX_SIZE,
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

    pub(super) fn from_url(rest: &str) -> Result<Self, Error> {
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
        work: impl FnOnce(&mut Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (sender, answer) = oneshot::channel();
        // Work whose caller has given up is not begun.
        let job: Job =
            Box::new(move |database| _ = sender.is_closed() || sender.send(work(database)).is_ok());
        {
            let mut jobs = lock_std(&self.jobs);
            let sender = jobs.take().map_or_else(|| self.start(), Ok)?;
            *jobs = sender.send(job).is_ok().then_some(sender);
        }
        answer.await.map_err(|_| stopped())?
    }
}

fn stopped() -> Error {
    Error::new(ErrorKind::Unavailable, "SQLite's thread is not running")
}

impl Store for Sqlite {
    core_through_execute!();

    fn defaults(&self) -> super::Options {
        super::Options::patient()
    }

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let ops = ops.to_vec();
        self.ask(move |database| database.execute(&ops)).await
    }

    async fn scan(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        let prefix = prefix.to_owned();
        self.ask(move |database| database.scan(&prefix, cursor)).await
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
