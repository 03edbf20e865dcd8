//! A request as one transaction, sent in one round trip.
//!
//! A pooler may give each transaction another session, and the application shares those sessions.
//! So statements have no names, and every setting ends with its transaction.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, maybe_done};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Row};

/// A statement that is sent when it is first polled.
pub(super) type Query<'a> = BoxFuture<'a, Result<Vec<Row>, Error>>;

pub(super) type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// A connection, and how long a statement on it may take.
#[derive(Clone, Copy)]
pub(super) struct Session<'a> {
    pub(super) client: &'a Client,
    pub(super) limit: Duration,
}

impl<'a> Session<'a> {
    /// Returns each query's rows. With `must_last` the commit waits for the disk, and without it
    /// does not, whatever the database or the role is set to.
    pub(super) async fn transact(
        self,
        must_last: bool,
        queries: Vec<Query<'a>>,
    ) -> Result<Vec<Vec<Row>>, Error> {
        // A server goes on waiting for a lock after its client has left, and at a stricter
        // isolation level two writes of one key fail.
        let millis = self.limit.as_millis().clamp(1, i32::MAX as u128);
        let commit = if must_last {
            "replace(current_setting('synchronous_commit'), 'off', 'on')"
        } else {
            "'off'"
        };
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT set_config('statement_timeout', '{millis}', true), \
             set_config('idle_in_transaction_session_timeout', '{millis}', true), \
             set_config('synchronous_commit', {commit}, true)"
        );
        let all =
            [self.script(begin)].into_iter().chain(queries).chain([self.script("COMMIT".into())]);

        // All are sent before the first wait, so the transaction ends even if this future is dropped.
        // After an error the server ignores the rest, and takes `COMMIT` for a rollback.
        let mut sent: Vec<_> = all.map(maybe_done).collect();
        sent.iter_mut().for_each(|query| _ = query.now_or_never());
        let mut results = Vec::with_capacity(sent.len());
        for mut query in sent {
            (&mut query).await;
            results.extend(std::pin::Pin::new(&mut query).take_output());
        }
        let mut rows = results.into_iter().collect::<Result<Vec<_>, _>>()?;
        rows.pop();
        Ok(rows.split_off(1))
    }

    /// Statements without parameters, whose rows are not needed.
    pub(super) fn script(self, sql: String) -> Query<'a> {
        async move { self.client.batch_execute(&sql).await.map(|()| Vec::new()) }.boxed()
    }

    /// The rows of one query, in a transaction of its own that does not wait for the disk.
    pub(super) async fn query(
        self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Error> {
        let query = self.client.query_typed(sql, parameters).boxed();
        Ok(self.transact(false, vec![query]).await?.pop().unwrap_or_default())
    }
}
