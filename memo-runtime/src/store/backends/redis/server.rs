//! One server: its connections, and what is done when they fail or lead to a former master.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use redis::{Cmd, RedisResult, Value};
use tokio::sync::Notify;

use crate::rt::clock;
use crate::store::backends::logins::{LoginError, Logins};
use crate::store::backends::per_runtime::{Checkout, PerRuntime};
use crate::store::backends::redis::connection::{Answer, Answers, Connection};
use crate::store::backends::redis::endpoint::Endpoint;
use crate::store::backends::redis::errors::{is_from_replica, translate};
use crate::store::backends::redis::login::Subscribed;
use crate::store::errors::unavailable;
use crate::store::op::{Op, Purpose, Reply, wrong_reply};
use crate::types::error::Error;
use crate::types::time::{MILLISECOND, Nanos};

/// Redis closes a connection after a second of idleness at the soonest.
const IDLE: Nanos = 800 * MILLISECOND;

/// How long a connection to a replica is kept. The address may soon lead to the new master.
const REPLICA_LIFETIME: Nanos = 1_000 * MILLISECOND;

/// How long writes fail at once, and make no connection, while the address leads to a replica.
const READ_ONLY_PAUSE: Nanos = 250 * MILLISECOND;

/// Two connections that are made within this time are taken to lead to the same server.
const SAME_AGE: Nanos = 20 * MILLISECOND;

/// Reads have a connection of their own, as a write that the server has paused holds up
/// everything behind it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Lane {
    Reads,
    Writes,
}

impl Lane {
    pub(super) fn of(ops: &[Op]) -> Self {
        if ops.iter().all(Op::only_reads) { Self::Reads } else { Self::Writes }
    }
}

pub(super) struct Server {
    pub(super) endpoint: Endpoint,
    is_cluster: bool,
    /// By [`Lane`].
    connections: [PerRuntime<Arc<Connection>>; 2],
    logins: Logins,
    /// Whether the server was a replica when it last reported its role.
    is_replica: AtomicBool,
    /// Until when no write is tried, after a new connection has led to a replica.
    read_only_until: AtomicU64,
    /// Notified when its role changes, since older connections then lead to the wrong server.
    pub(super) failed_over: Notify,
}

impl Server {
    pub(super) fn new(endpoint: Endpoint, is_cluster: bool) -> Self {
        Self {
            endpoint,
            is_cluster,
            connections: [PerRuntime::new(), PerRuntime::new()],
            logins: Logins::default(),
            is_replica: false.into(),
            read_only_until: 0.into(),
            failed_over: Notify::new(),
        }
    }

    /// With `asking`, it is a Cluster node that is importing the keys' slot.
    pub(super) async fn execute(&self, ops: &[Op], asking: bool) -> Result<Vec<Answer>, Error> {
        let run = |connection: Arc<Connection>, is_repeat: bool| async move {
            let repeat = is_repeat.then(|| ops.iter().map(Op::again).collect::<Vec<_>>());
            let ops = repeat.as_deref().unwrap_or(ops);
            let mut answers = match asking {
                true => {
                    Answers { each: connection.execute_plainly(ops, true).await?, is_replica: None }
                }
                false => connection.execute(ops).await?,
            };
            for (at, answer) in answers.each.iter_mut().enumerate() {
                let Ok(Ok(reply)) = answer else { continue };
                if is_repeat {
                    ops[at].correct(reply);
                }
                // The cache then asks for the lease, which only a master grants.
                if answers.is_replica == Some(true) && ops[at].purpose == Purpose::Lookup {
                    *reply = Reply::Value(None);
                }
            }
            Ok(answers)
        };
        self.request(Lane::of(ops), ops.iter().all(Op::is_idempotent), run).await
    }

    /// Runs a command that can be repeated.
    pub(super) async fn command(&self, lane: Lane, command: &Cmd) -> Result<Value, Error> {
        let run = |connection: Arc<Connection>, _| async move { connection.command(command).await };
        self.request(lane, true, run).await?.pop().ok_or_else(wrong_reply)?.map_err(translate)
    }

    /// A connection that was open already may have died long ago, or lead to a former master. So
    /// a request that can be repeated gets a second try, and another has an idle connection checked.
    async fn request<T, F>(
        &self,
        lane: Lane,
        is_repeatable: bool,
        run: impl Fn(Arc<Connection>, bool) -> F,
    ) -> Result<Vec<RedisResult<T>>, Error>
    where
        F: Future<Output = RedisResult<Answers<RedisResult<T>>>>,
    {
        if lane == Lane::Writes && clock::coarse() < self.read_only_until.load(Relaxed) {
            return Err(unavailable("Redis is not ready: READONLY"));
        }
        let (mut checkout, mut connection, was_open) = self.connection(lane).await?;
        if !is_repeatable
            && connection.last_use.load(Relaxed) + IDLE < clock::coarse()
            && connection.command(&redis::cmd("PING")).await.is_err()
        {
            checkout.discard();
            (checkout, connection, _) = self.connection(lane).await?;
        }
        let mut answers = run(Arc::clone(&connection), false).await;
        if self.retire_if_wrong(&checkout, &connection, &answers) && is_repeatable && was_open {
            (checkout, connection, _) = self.connection(lane).await?;
            answers = run(Arc::clone(&connection), true).await;
            self.retire_if_wrong(&checkout, &connection, &answers);
        }
        answers.map(|answers| answers.each).map_err(translate)
    }

    /// Drops the connections that these answers show to be wrong, and tells whether this is one.
    fn retire_if_wrong<T>(
        &self,
        checkout: &Checkout<Arc<Connection>>,
        connection: &Connection,
        answers: &RedisResult<Answers<RedisResult<T>>>,
    ) -> bool {
        let Ok(Answers { each, is_replica }) = answers else {
            checkout.discard();
            return true;
        };
        connection.last_use.store(clock::coarse(), Relaxed);
        let is_read_only = each.iter().any(|answer| answer.as_ref().is_err_and(is_from_replica));
        let Some(is_replica) = is_read_only.then_some(true).or(*is_replica) else { return false };
        let has_changed = self.is_replica.load(Relaxed) != is_replica;
        if has_changed {
            self.is_replica.store(is_replica, Relaxed);
            self.failed_over.notify_waiters();
        }
        if is_read_only && !has_changed && clock::coarse() < connection.opened + READ_ONLY_PAUSE {
            self.read_only_until.store(clock::coarse() + READ_ONLY_PAUSE, Relaxed);
        }
        if has_changed || is_read_only {
            self.disconnect();
            return is_replica;
        }
        let is_overdue = is_replica && connection.opened + REPLICA_LIFETIME < clock::coarse();
        if is_overdue {
            checkout.discard();
        }
        is_overdue
    }

    /// This runtime's connection for a lane, and whether it was open already. If the server
    /// refuses new ones, any connection that is open.
    async fn connection(
        &self,
        lane: Lane,
    ) -> Result<(Checkout<Arc<Connection>>, Arc<Connection>, bool), Error> {
        let checkout = self.connections[lane as usize].checkout();
        if let Some(connection) = checkout.connection.get().cloned() {
            return Ok((checkout, connection, true));
        }
        match Box::pin(self.open(&checkout)).await {
            Ok(connection) => {
                Box::pin(self.renew_sibling(lane, &connection)).await;
                Ok((checkout, connection, false))
            }
            Err(LoginError::Unreachable(error)) => Err(error),
            Err(LoginError::Refused(error)) => {
                let other =
                    self.connections.iter().find_map(PerRuntime::any).ok_or(error.clone())?;
                let connection = other.connection.get().cloned().ok_or(error)?;
                Ok((other, connection, true))
            }
        }
    }

    async fn open(
        &self,
        checkout: &Checkout<Arc<Connection>>,
    ) -> Result<Arc<Connection>, LoginError> {
        let connect = async || {
            let wire = self.logins.attempt(self.endpoint.connect()).await?;
            Ok(Connection::new(wire, self.is_cluster))
        };
        checkout.connection.get_or_try_init(connect).await.cloned()
    }

    /// The address may have moved to another master since the other lane's connection was made.
    /// Reads would then miss this runtime's own writes, so that one is made anew too.
    async fn renew_sibling(&self, lane: Lane, new: &Connection) {
        let connections = &self.connections[1 - lane as usize];
        let sibling = connections.checkout();
        let is_older =
            sibling.connection.get().is_some_and(|old| old.opened + SAME_AGE < new.opened);
        if is_older && !self.is_cluster {
            sibling.discard();
            let _ = self.open(&connections.checkout()).await;
        }
    }

    pub(super) async fn subscribe(&self, channel: &str) -> Result<Subscribed, LoginError> {
        self.logins.attempt(self.endpoint.subscribe(channel)).await
    }

    pub(super) fn disconnect_lane(&self, lane: Lane) {
        self.connections[lane as usize].clear();
    }

    pub(super) fn disconnect(&self) {
        self.connections.iter().for_each(PerRuntime::clear);
    }
}
