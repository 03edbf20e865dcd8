//! The SQL, on the store's own thread.

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use rusqlite::{
    Connection, ErrorCode, OptionalExtension, Transaction, TransactionBehavior, params,
};

use crate::store::dynamic::{PAGE, Page, page_of};
use crate::store::op::{Effect, Op, Reply, is_durable};
use crate::types::error::{Error, ErrorKind};

const VERSION: i64 = 1;

/// `size` is 0 for what is never evicted. The value is last, so that the other columns are read
/// without its pages.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS memo_meta (version INTEGER NOT NULL, size INTEGER NOT NULL);
    INSERT INTO memo_meta SELECT 1, 0 WHERE NOT EXISTS (SELECT 1 FROM memo_meta);
    CREATE TABLE IF NOT EXISTS memo_store (
        key BLOB PRIMARY KEY NOT NULL, expires INTEGER, used INTEGER NOT NULL, size INTEGER NOT NULL, value BLOB NOT NULL
    );
    CREATE INDEX IF NOT EXISTS memo_store_expires ON memo_store (expires) WHERE expires IS NOT NULL;
    CREATE INDEX IF NOT EXISTS memo_store_used ON memo_store (used) WHERE size > 0;
    CREATE TRIGGER IF NOT EXISTS memo_store_insert AFTER INSERT ON memo_store
        BEGIN UPDATE memo_meta SET size = size + new.size; END;
    CREATE TRIGGER IF NOT EXISTS memo_store_delete AFTER DELETE ON memo_store
        BEGIN UPDATE memo_meta SET size = size - old.size; END;
";

/// A read is noted for eviction only if the last note is this old, in microseconds.
const NOTE_AFTER: i64 = 60_000_000;
/// What a row costs beside its key and value.
const ROW_OVERHEAD: usize = 64;
/// The most expired rows that one write removes.
const SWEEP: i64 = 100;

pub(super) struct Database {
    path: Option<PathBuf>,
    connection: Option<Connection>,
    is_prepared: bool,
    max_size: i64,
}

/// A failure of SQLite, or of an operation.
pub(super) enum Failure {
    Sql(rusqlite::Error),
    Op(Error),
}

impl Failure {
    /// Whether another connection has the lock. Then nothing was changed.
    pub(super) fn is_busy(&self) -> bool {
        matches!(self, Self::Sql(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy))
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sql(error)
    }
}

impl From<Failure> for Error {
    /// SQLite's messages hold no bound values.
    fn from(failure: Failure) -> Self {
        let error = match failure {
            Failure::Sql(error) => error,
            Failure::Op(error) => return error,
        };
        let kind = match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => ErrorKind::Timeout,
            Some(ErrorCode::TooBig) => ErrorKind::TooLarge,
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => ErrorKind::InvalidData,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, format!("SQLite failed: {error}"))
    }
}

/// Microseconds since 1970.
fn date() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64
}

impl Database {
    pub(super) fn new(
        path: Option<PathBuf>,
        connection: Option<Connection>,
        max_size: u64,
    ) -> Self {
        Self {
            path,
            connection,
            is_prepared: false,
            max_size: max_size.try_into().unwrap_or(i64::MAX),
        }
    }

    /// A connection that cannot be opened again is kept.
    pub(super) fn close(&mut self) {
        if self.path.as_ref().is_some_and(|path| path.as_os_str() != ":memory:") {
            (self.connection, self.is_prepared) = (None, false);
        }
    }

    fn connection(&mut self) -> Result<&mut Connection, Failure> {
        if let (None, Some(path)) = (&self.connection, &self.path) {
            // If this fails, so does opening, with a better message.
            let _ = path.parent().map(std::fs::create_dir_all);
            self.connection = Some(Connection::open(path)?);
        }
        let connection = self.connection.as_mut().ok_or_else(|| Failure::Op(stopped()))?;
        if !self.is_prepared {
            prepare(connection)?;
            self.is_prepared = true;
        }
        Ok(connection)
    }

    /// Most requests only read, and need not wait for the one writer.
    pub(super) fn execute(&mut self, ops: &[Op]) -> Result<Vec<Reply>, Failure> {
        let max_size = self.max_size;
        let connection = self.connection()?;
        let found = read(&connection.transaction()?, ops)?;
        match found {
            Some((replies, false)) => Ok(replies),
            // The note of their use can wait for a read that finds the database free.
            Some((replies, true)) => Ok(write_all(connection, ops, max_size).unwrap_or(replies)),
            None => write_all(connection, ops, max_size),
        }
    }

    pub(super) fn scan(&mut self, prefix: &str, cursor: Option<&str>) -> Result<Page, Failure> {
        let sql = "SELECT key FROM memo_store WHERE key >= ?1 AND key < ?2 AND coalesce(expires > ?3, 1) ORDER BY key LIMIT ?4";
        let [start, end] = crate::store::dynamic::byte_range(prefix, cursor);
        let mut statement = self.connection()?.prepare_cached(sql)?;
        let keys =
            statement.query_map(params![start, end, date(), PAGE as i64], |row| row.get(0))?;
        Ok(page_of(keys.collect::<Result<Vec<Vec<u8>>, _>>()?))
    }
}

fn write_all(
    connection: &mut Connection,
    ops: &[Op],
    max_size: i64,
) -> Result<Vec<Reply>, Failure> {
    // FULL waits for the disk, on macOS only with `fullfsync`. Without it a power cut can lose the last commits.
    connection.execute_batch(if ops.iter().any(Op::must_last) {
        "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON"
    } else {
        "PRAGMA synchronous = NORMAL"
    })?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let replies =
        ops.iter().map(|op| write(&transaction, op, max_size)).collect::<Result<_, _>>()?;
    tidy(&transaction, max_size)?;
    transaction.commit()?;
    Ok(replies)
}

fn prepare(connection: &mut Connection) -> Result<(), Failure> {
    connection.busy_timeout(Duration::ZERO)?;
    connection.pragma_update(None, "journal_mode", "WAL")?;
    let version = |connection: &Connection| {
        connection.query_row("SELECT version FROM memo_meta", [], |row| row.get::<_, i64>(0))
    };
    if version(connection).is_err() {
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        transaction.execute_batch(SCHEMA)?;
        transaction.commit()?;
    }
    match version(connection)? {
        VERSION => Ok(()),
        other => Err(Failure::Op(Error::new(
            ErrorKind::Unsupported,
            format!("the database has format {other}, from a newer release"),
        ))),
    }
}

/// Also returns when the row was last used, if there is one.
fn decide(
    transaction: &Transaction<'_>,
    op: &Op,
    now: i64,
) -> Result<(Reply, Effect, Option<i64>), Failure> {
    let sql = "SELECT value, expires - ?2, used FROM memo_store WHERE key = ?1 AND coalesce(expires > ?2, 1)";
    let columns = |row: &rusqlite::Row<'_>| {
        Ok((
            Bytes::from(row.get::<_, Vec<u8>>(0)?),
            row.get::<_, Option<i64>>(1)?,
            row.get::<_, i64>(2)?,
        ))
    };
    let row = transaction
        .prepare_cached(sql)?
        .query_row(params![op.key.as_bytes(), now], columns)
        .optional()?;
    let current = row.as_ref().map(|(value, left, _)| {
        (value, left.map(|left| Duration::from_micros(left.unsigned_abs())))
    });
    let (reply, effect) = op.action.apply(current).map_err(Failure::Op)?;
    Ok((reply, effect, row.map(|(.., used)| used).filter(|_| !is_durable(&op.key))))
}

/// The replies, and whether a row's use is due to be noted. `None` if anything has to be changed.
fn read(transaction: &Transaction<'_>, ops: &[Op]) -> Result<Option<(Vec<Reply>, bool)>, Failure> {
    let (now, mut replies, mut is_due) = (date(), Vec::new(), false);
    for op in ops {
        let (reply, Effect::None, used) = decide(transaction, op, now)? else { return Ok(None) };
        is_due |= used.is_some_and(|used| now - used >= NOTE_AFTER);
        replies.push(reply);
    }
    Ok(Some((replies, is_due)))
}

fn write(transaction: &Transaction<'_>, op: &Op, max_size: i64) -> Result<Reply, Failure> {
    let (key, now) = (op.key.as_bytes(), date());
    let (reply, effect, used) = decide(transaction, op, now)?;
    if !matches!(effect, Effect::None) {
        transaction.prepare_cached("DELETE FROM memo_store WHERE key = ?1")?.execute([key])?;
    } else if used.is_some() {
        transaction
            .prepare_cached("UPDATE memo_store SET used = ?2 WHERE key = ?1")?
            .execute(params![key, now])?;
    }
    if let Effect::Put(value, ttl) = effect {
        let size = if is_durable(&op.key) {
            0
        } else {
            (2 * key.len() + value.len() + ROW_OVERHEAD) as i64
        };
        if size > max_size {
            return Err(Failure::Op(Error::new(
                ErrorKind::TooLarge,
                "the value is larger than the store's `max_size`",
            )));
        }
        let expires = ttl.map(|ttl| now + ttl.as_micros() as i64);
        transaction
            .prepare_cached("INSERT INTO memo_store VALUES (?1, ?2, ?3, ?4, ?5)")?
            .execute(params![key, expires, now, size, &value[..]])?;
    }
    Ok(reply)
}

/// Removes some expired rows, and then the least used until the rest fit.
fn tidy(transaction: &Transaction<'_>, max_size: i64) -> rusqlite::Result<()> {
    let expired = "DELETE FROM memo_store WHERE rowid IN (SELECT rowid FROM memo_store WHERE expires <= ?1 LIMIT ?2)";
    transaction.prepare_cached(expired)?.execute([date(), SWEEP])?;
    let oldest = "DELETE FROM memo_store WHERE (SELECT size FROM memo_meta) > ?1
        AND rowid = (SELECT rowid FROM memo_store WHERE size > 0 ORDER BY used LIMIT 1)";
    while transaction.prepare_cached(oldest)?.execute([max_size])? > 0 {}
    Ok(())
}

pub(super) fn stopped() -> Error {
    Error::new(ErrorKind::Unavailable, "SQLite's thread is not running")
}
