//! Each operation as one statement.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use tokio_postgres::{Error, Row};

use crate::store::backends::postgres::table::Table;
use crate::store::backends::postgres::transaction::{Parameter, Query, Session};
use crate::store::backoff::Retries;
use crate::store::dynamic::{PAGE, Page, byte_range, page_of};
use crate::store::op::{Action, Expected, Op, Reply, Ttl};

const SWEEP_BATCH: usize = 1_000;

/// The most plain gets and adds that are sent without a read of all their keys first.
const FEW: usize = 8;

const LIVE: &str = "coalesce(t.expires > statement_timestamp(), true)";
const DEADLINE: &str = "statement_timestamp() + $3 * interval '1 millisecond'";
const MEETS: &str = "CASE WHEN $5 THEN substring(t.value FOR 64) ELSE t.value END = $4";

impl Table {
    /// Each takes the key, a value, a ttl in milliseconds, the expected bytes, whether those are
    /// only the head, and an increment.
    ///
    /// Each gives at most one row: whether it applied, a value, and a ttl in milliseconds.
    fn statement(&self, op: &Op) -> String {
        let t = format!("{} AS t", self.name);
        let row = format!("t.key = $1 AND {LIVE}");
        let replace =
            "ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires = excluded.expires";
        let yes = "RETURNING true, NULL::bytea, NULL::int8";
        match &op.action {
            Action::Get => format!("SELECT true, t.value, NULL::int8 FROM {t} WHERE {row}"),
            Action::Has | Action::Ttl | Action::Swap { expected: Expected::Absent, new: None, .. } => {
                format!("SELECT true, NULL::bytea, ceil(extract(epoch FROM t.expires - statement_timestamp()) * 1000)::int8 FROM {t} WHERE {row}")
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
                                   AND t.expires < coalesce({DEADLINE}, 'infinity'))
                 SELECT true, NULL::bytea, NULL::int8 FROM {t} WHERE {row} AND {MEETS}"
            ),
            Action::Expire { .. } => format!("UPDATE {t} SET expires = {DEADLINE} WHERE {row} {yes}"),
            Action::Delete => format!("DELETE FROM {t} WHERE t.key = $1 RETURNING {LIVE}, NULL::bytea, NULL::int8"),
            Action::Increment { .. } => format!(
                "INSERT INTO {t} VALUES ($1, convert_to($6::text, 'UTF8'), {DEADLINE}) ON CONFLICT (key) DO UPDATE
                 SET value = CASE WHEN {LIVE} THEN convert_to((convert_from(t.value, 'UTF8')::int8 + $6)::text, 'UTF8') ELSE excluded.value END,
                     expires = CASE WHEN {LIVE} THEN t.expires ELSE excluded.expires END
                 RETURNING true, NULL::bytea, convert_from(t.value, 'UTF8')::int8"
            ),
        }
    }

    /// `None` if other writers kept getting in the way.
    pub(super) async fn execute(
        &self,
        session: Session<'_>,
        ops: &[Op],
    ) -> Result<Option<Vec<Reply>>, Error> {
        let mut replies = self.read_ahead(session, ops).await?;
        let mut retries = Retries::within(session.limit);
        loop {
            let mut places: Vec<_> = (0..ops.len()).filter(|&at| replies[at].is_none()).collect();
            if places.is_empty() {
                return Ok(replies.into_iter().collect());
            }
            // All transactions then lock their rows in one order, so they seldom deadlock.
            places.sort_by_key(|&at| ops[at].group());
            let queries = places.iter().map(|&at| self.query(session, &ops[at])).collect();
            match session.transact(places.iter().any(|&at| ops[at].must_last()), queries).await {
                Ok(rows) => {
                    for (at, rows) in places.into_iter().zip(rows) {
                        let is_unknown =
                            rows.is_empty() && matches!(ops[at].action, Action::Add { .. });
                        replies[at] = (!is_unknown)
                            .then(|| reply(&ops[at].action, rows.first()))
                            .transpose()?;
                    }
                }
                Err(error) if error.code() == Some(&SqlState::T_R_DEADLOCK_DETECTED) => {}
                Err(error) => return Err(error),
            }
            if replies.contains(&None) && retries.pause().await.is_err() {
                return Ok(None);
            }
        }
    }

    /// The replies that one read can give to a cache's request, or to a large one. The server plans
    /// each statement anew, so that makes a hit much cheaper. A server that is read-only gives none
    /// for an add, as it may be a former primary.
    async fn read_ahead(
        &self,
        session: Session<'_>,
        ops: &[Op],
    ) -> Result<Vec<Option<Reply>>, Error> {
        let adds = |op: &Op| matches!(op.action, Action::Add { .. });
        let is_worth_it = ops.len() > FEW || ops.iter().all(|op| op.copyable.is_some());
        if !is_worth_it || !ops.iter().all(|op| adds(op) || matches!(op.action, Action::Get)) {
            return Ok(vec![None; ops.len()]);
        }
        let (keys, has_adds): (Vec<_>, _) =
            (ops.iter().map(|op| op.key.as_bytes()).collect(), ops.iter().any(adds));
        let sql = format!(
            "SELECT t.key, t.value FROM {} AS t WHERE t.key = ANY ($1) AND {LIVE} AND NOT ($2 AND current_setting('transaction_read_only') = 'on')",
            self.name
        );
        let parameters: [Parameter<'_>; 2] = [(&keys, Type::BYTEA_ARRAY), (&has_adds, Type::BOOL)];
        let rows = session.query(&sql, &parameters).await?;
        let found = rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?)));
        let found = found.collect::<Result<HashMap<&[u8], &[u8]>, Error>>()?;
        let reply = |op: &Op| {
            let value = found.get(op.key.as_bytes()).map(|value| Bytes::copy_from_slice(value));
            (value.is_some() || !has_adds).then_some(Reply::Value(value))
        };
        Ok(ops.iter().map(reply).collect())
    }

    fn query<'a>(&self, session: Session<'a>, op: &'a Op) -> Query<'a> {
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
        let (sql, ttl) = (self.statement(op), ttl.map(|ttl| ttl.as_millis() as i64));
        let (key, value) = (op.key.as_bytes(), op.action.value().map(|value| &value[..]));
        Box::pin(async move {
            let parameters: [Parameter<'_>; 6] = [
                (&key, Type::BYTEA),
                (&value, Type::BYTEA),
                (&ttl, Type::INT8),
                (&expected, Type::BYTEA),
                (&is_head, Type::BOOL),
                (&by, Type::INT8),
            ];
            session.client.query_typed(&sql, &parameters).await
        })
    }

    pub(super) async fn scan(
        &self,
        session: Session<'_>,
        prefix: &str,
        cursor: Option<&str>,
    ) -> Result<Page, Error> {
        let sql = format!(
            "SELECT t.key FROM {} AS t WHERE t.key >= $1 AND t.key < $2 AND {LIVE} ORDER BY t.key LIMIT {PAGE}",
            self.name
        );
        let [start, end] = byte_range(prefix, cursor);
        let rows = session.query(&sql, &[(&start, Type::BYTEA), (&end, Type::BYTEA)]).await?;
        Ok(page_of(rows.iter().map(|row| row.try_get(0)).collect::<Result<Vec<&[u8]>, _>>()?))
    }

    /// Removes a batch of expired rows, and tells whether there may be more.
    pub(super) async fn sweep(&self, session: Session<'_>) -> Result<bool, Error> {
        let name = &self.name;
        let sql = format!(
            "DELETE FROM {name} WHERE key = ANY (ARRAY (SELECT key FROM {name} WHERE expires <= now() LIMIT {SWEEP_BATCH} FOR UPDATE SKIP LOCKED)) RETURNING true"
        );
        Ok(session.query(&sql, &[]).await?.len() == SWEEP_BATCH)
    }

    /// Sends a message on each of the table's channels, in one transaction.
    pub(super) async fn notify(&self, session: Session<'_>, payload: &str) -> Result<(), Error> {
        let sql = "SELECT pg_notify(channel, $2) IS NULL FROM unnest($1) AS channel";
        let parameters: [Parameter<'_>; 2] =
            [(&self.channels, Type::TEXT_ARRAY), (&payload, Type::TEXT)];
        session.query(sql, &parameters).await.map(drop)
    }
}

fn reply(action: &Action, row: Option<&Row>) -> Result<Reply, Error> {
    let (done, value, number): (bool, Option<Vec<u8>>, Option<i64>) = match row {
        Some(row) => (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?),
        None => (false, None, None),
    };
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
