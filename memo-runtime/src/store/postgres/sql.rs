//! Each operation as one statement. A request's statements are pipelined, and each is its own
//! transaction, so none holds a row while it waits for another.

use std::time::Duration;

use bytes::Bytes;
use deadpool_postgres::Object;
use futures_util::future::try_join_all;
use tokio_postgres::types::Type;
use tokio_postgres::{Error, Row, Statement};

use crate::query_key::digest;
use crate::store::dynamic::{PAGE, Page, byte_range, page_of};
use crate::store::{Action, Expected, Op, Reply, Ttl};

const SWEEP_BATCH: u64 = 1_000;

/// Every statement takes the key, a value, a ttl in milliseconds, the expected bytes, whether
/// those are only the head, whether its commit must wait for the disk, and an increment.
const PARAMETERS: &[Type] =
    &[Type::BYTEA, Type::BYTEA, Type::INT8, Type::BYTEA, Type::BOOL, Type::BOOL, Type::INT8];

const LIVE: &str = "coalesce(t.expires > now(), true)";
const DEADLINE: &str = "now() + $3 * interval '1 millisecond'";
const MEETS: &str = "CASE WHEN $5 THEN substring(t.value FOR 64) ELSE t.value END = $4";
/// True. As an effect, this transaction's commit waits for the disk just if it must last, whatever
/// the database or the role is set to.
const COMMIT: &str = "(set_config('synchronous_commit', CASE WHEN $6
    THEN replace(current_setting('synchronous_commit'), 'off', 'on') ELSE 'off' END, true) IS NOT NULL)";

pub(super) struct Table {
    /// Quoted.
    name: String,
    pub(super) channel: String,
}

impl Table {
    pub(super) fn new(name: &str) -> Self {
        let quote = |part: &str| format!("\"{}\"", part.replace('"', "\"\""));
        let name = name.splitn(2, '.').map(quote).collect::<Vec<_>>().join(".");
        Self { channel: format!("memo_{}", digest(name.as_bytes())), name }
    }

    /// Looks first, so that a user without the right to create can use a table that exists.
    pub(super) async fn create(&self, client: &mut Object) -> Result<(), Error> {
        let name = &self.name;
        let exists = "SELECT to_regclass($1) IS NOT NULL";
        if client.query_one(exists, &[name]).await?.try_get(0)? {
            return Ok(());
        }
        // `IF NOT EXISTS` alone fails when two sessions run it at once.
        let transaction = client.transaction().await?;
        transaction.execute("SELECT pg_advisory_xact_lock(hashtext('memo store'))", &[]).await?;
        let create = format!(
            "CREATE TABLE IF NOT EXISTS {name} (key bytea PRIMARY KEY, value bytea NOT NULL, expires timestamptz);
             CREATE INDEX IF NOT EXISTS {}_expires ON {name} (expires) WHERE expires IS NOT NULL;
             COMMENT ON TABLE {name} IS 'memo store, format 1'",
            self.channel
        );
        transaction.batch_execute(&create).await?;
        transaction.commit().await
    }

    /// Each gives at most one row: whether it applied, a value, and a ttl in milliseconds.
    fn statement(&self, op: &Op) -> String {
        let t = format!("{} AS t", self.name);
        let row = format!("t.key = $1 AND {LIVE}");
        let replace =
            "ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires = excluded.expires";
        let yes = format!("RETURNING {COMMIT}, NULL::bytea, NULL::int8");
        match &op.action {
            Action::Get => format!("SELECT true, t.value, NULL::int8 FROM {t} WHERE {row}"),
            Action::Has | Action::Ttl | Action::Swap { expected: Expected::Absent, new: None, .. } => {
                format!("SELECT true, NULL::bytea, ceil(extract(epoch FROM t.expires - now()) * 1000)::int8 FROM {t} WHERE {row}")
            }
            Action::Set { .. } => format!("INSERT INTO {t} VALUES ($1, $2, {DEADLINE}) {replace} {yes}"),
            // It writes nothing if the key is there, and gives no row if it came just now.
            Action::Add { .. } | Action::Swap { expected: Expected::Absent, .. } => format!(
                "WITH found AS (SELECT false, t.value, NULL::int8 FROM {t} WHERE {row}),
                 added AS (INSERT INTO {t} SELECT $1, $2, {DEADLINE} WHERE NOT EXISTS (SELECT FROM found)
                           {replace} WHERE NOT {LIVE} {yes})
                 SELECT * FROM found UNION ALL SELECT * FROM added"
            ),
            Action::Swap { new: Some(_), .. } => format!("UPDATE {t} SET value = $2, expires = {DEADLINE} WHERE {row} AND {MEETS} {yes}"),
            Action::Swap { new: None, .. } => format!("DELETE FROM {t} WHERE {row} AND {MEETS} {yes}"),
            // The answer comes from the write, as the snapshot may show a lock that has just passed on.
            Action::Extend { .. } if op.must_last() => format!(
                "UPDATE {t} SET expires = CASE WHEN t.expires IS NOT NULL AND $3 IS NOT NULL THEN greatest(t.expires, {DEADLINE}) END
                 WHERE {row} AND {MEETS} {yes}"
            ),
            Action::Extend { .. } => format!(
                "WITH extended AS (UPDATE {t} SET expires = {DEADLINE} WHERE {row} AND {MEETS}
                                   AND t.expires < coalesce({DEADLINE}, 'infinity') AND {COMMIT})
                 SELECT true, NULL::bytea, NULL::int8 FROM {t} WHERE {row} AND {MEETS}"
            ),
            Action::Expire { .. } => format!("UPDATE {t} SET expires = {DEADLINE} WHERE {row} {yes}"),
            Action::Delete => format!("DELETE FROM {t} WHERE t.key = $1 RETURNING {COMMIT} = {LIVE}, NULL::bytea, NULL::int8"),
            Action::Increment { .. } => format!(
                "INSERT INTO {t} VALUES ($1, convert_to($7::text, 'UTF8'), {DEADLINE}) ON CONFLICT (key) DO UPDATE
                 SET value = CASE WHEN {LIVE} THEN convert_to((convert_from(t.value, 'UTF8')::int8 + $7)::text, 'UTF8') ELSE excluded.value END,
                     expires = CASE WHEN {LIVE} THEN t.expires ELSE excluded.expires END
                 RETURNING {COMMIT}, NULL::bytea, convert_from(t.value, 'UTF8')::int8"
            ),
        }
    }

    pub(super) async fn execute(&self, client: &Object, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let mut statements = Vec::new();
        for op in ops {
            statements.push(client.prepare_typed_cached(&self.statement(op), PARAMETERS).await?);
        }
        // A query is sent when it is first polled, which for a list is in its order.
        let runs: Vec<_> =
            ops.iter().zip(&statements).map(|(op, statement)| run(client, op, statement)).collect();
        try_join_all(runs).await
    }

    pub(super) async fn scan(
        &self,
        client: &Object,
        prefix: &str,
        cursor: Option<&str>,
    ) -> Result<Page, Error> {
        let sql = format!(
            "SELECT t.key FROM {} AS t WHERE t.key >= $1 AND t.key < $2 AND {LIVE} ORDER BY t.key LIMIT {PAGE}",
            self.name
        );
        let [start, end] = byte_range(prefix, cursor);
        let rows = client.query(&client.prepare_cached(&sql).await?, &[&start, &end]).await?;
        Ok(page_of(rows.iter().map(|row| row.try_get(0)).collect::<Result<Vec<&[u8]>, _>>()?))
    }

    /// Removes a batch of expired rows, and tells whether there may be more.
    pub(super) async fn sweep(&self, client: &Object) -> Result<bool, Error> {
        let name = &self.name;
        let sql = format!(
            "DELETE FROM {name} WHERE key = ANY (ARRAY (SELECT key FROM {name} WHERE expires <= now() LIMIT {SWEEP_BATCH} FOR UPDATE SKIP LOCKED))"
        );
        Ok(client.execute(&sql, &[]).await? == SWEEP_BATCH)
    }
}

async fn run(client: &Object, op: &Op, statement: &Statement) -> Result<Reply, Error> {
    let (key, value, must_last) =
        (op.key.as_bytes(), op.action.value().map(|value| &value[..]), op.must_last());
    let (ttl, expected, by) = match &op.action {
        Action::Set { ttl, .. } | Action::Add { ttl, .. } | Action::Expire { ttl } => {
            (*ttl, None, 0)
        }
        Action::Swap { expected, ttl, .. } | Action::Extend { expected, ttl } => {
            (*ttl, Some(expected), 0)
        }
        Action::Increment { by, ttl } => (*ttl, None, *by),
        Action::Get | Action::Delete | Action::Has | Action::Ttl => (None, None, 0),
    };
    let (expected, is_head) = match expected {
        Some(Expected::Value(value)) => (Some(&value[..]), false),
        Some(Expected::Head(head)) => (Some(&head[..]), true),
        Some(Expected::Absent) | None => (None, false),
    };
    let ttl = ttl.map(|ttl| ttl.as_millis() as i64);
    loop {
        let row = client
            .query_opt(statement, &[&key, &value, &ttl, &expected, &is_head, &must_last, &by])
            .await?;
        if row.is_some() || !matches!(op.action, Action::Add { .. }) {
            return reply(&op.action, row.as_ref());
        }
    }
}

fn reply(action: &Action, row: Option<&Row>) -> Result<Reply, Error> {
    let columns = |row: &Row| {
        Ok::<(bool, Option<Vec<u8>>, Option<i64>), Error>((
            row.try_get(0)?,
            row.try_get(1)?,
            row.try_get(2)?,
        ))
    };
    let (done, value, number) = row.map(columns).transpose()?.unwrap_or_default();
    Ok(match action {
        Action::Get | Action::Add { .. } => Reply::Value(value.map(Bytes::from)),
        Action::Ttl if !done => Reply::Ttl(Ttl::Absent),
        Action::Ttl => Reply::Ttl(number.map_or(Ttl::Forever, |millis| {
            Ttl::Left(Duration::from_millis(millis.unsigned_abs()))
        })),
        Action::Increment { .. } => Reply::Count(number.unwrap_or_default()),
        Action::Swap { expected: Expected::Absent, new: None, .. } => Reply::Done(!done),
        _ => Reply::Done(done),
    })
}
