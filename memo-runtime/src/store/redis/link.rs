//! One connection, on which calls that are ready at the same moment make one request.
//!
//! The first call starts a task, which lets every other task that is ready take its turn, and then
//! sends what has gathered. So no call waits for a timer, or for the reply to another.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::task::Poll;

use redis::{Cmd, Pipeline, RedisError, RedisResult, Value};
use tokio::sync::SetOnce;
use tokio::task::AbortHandle;

use super::batch::Batch;
use super::commands::{self, needs_script};
use super::endpoint::Wire;
use super::errors::says;
use crate::Error;
use crate::clock::{self, Nanos};
use crate::store::{Op, Purpose, Reply};
use crate::sync::lock_std;

/// A batch with this many operations takes no further call's, so that no one command holds the
/// server for long.
const FULL: usize = 512;

/// What came of one operation. The outer error is the server's.
pub(super) type Answer = RedisResult<Result<Reply, Error>>;

pub(super) struct Answers<T> {
    pub(super) each: Vec<T>,
    /// Whether the server is a replica, if it was asked and has said.
    pub(super) is_replica: Option<bool>,
}

pub(super) struct Link {
    wire: Wire,
    pub(super) opened: Nanos,
    pub(super) last_use: AtomicU64,
    gathering: Mutex<Weak<Request>>,
    /// Whether the server is thought to have the script.
    has_script: AtomicBool,
    /// Whether it takes each of these commands. A Cluster, a proxy or an ACL may not.
    takes_evalsha: AtomicBool,
    takes_mget: AtomicBool,
    takes_hello: AtomicBool,
}

/// A batch's task, which ends when the last call that waits for it is dropped.
struct Request {
    shared: Arc<Shared>,
    task: AbortHandle,
}

struct Shared {
    /// `None` once it has been sent.
    batch: Mutex<Option<Batch>>,
    answers: SetOnce<RedisResult<Answers<Answer>>>,
}

impl Drop for Request {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Link {
    /// A Cluster's MGET cannot span slots, and its replicas redirect reads by themselves.
    pub(super) fn new(wire: Wire, is_cluster: bool) -> Arc<Self> {
        Arc::new(Self {
            wire,
            opened: clock::coarse(),
            last_use: clock::coarse().into(),
            gathering: Mutex::default(),
            has_script: false.into(),
            takes_evalsha: true.into(),
            takes_mget: (!is_cluster).into(),
            takes_hello: (!is_cluster).into(),
        })
    }

    pub(super) async fn execute(self: &Arc<Self>, ops: &[Op]) -> RedisResult<Answers<Answer>> {
        let (request, places) = self.join(ops);
        let answers = request.shared.answers.wait().await.as_ref().map_err(RedisError::clone)?;
        let each = places.into_iter().map(|at| answers.each[at].clone()).collect();
        Ok(Answers { each, is_replica: answers.is_replica })
    }

    fn join(self: &Arc<Self>, ops: &[Op]) -> (Arc<Request>, Vec<usize>) {
        let mut gathering = lock_std(&self.gathering);
        if let Some(request) = gathering.upgrade() {
            let mut batch = lock_std(&request.shared.batch);
            if let Some(open) = batch.as_mut().filter(|batch| batch.ops.len() < FULL) {
                let places = open.add(ops);
                drop(batch);
                return (request, places);
            }
        }
        let mut batch = Batch::default();
        let places = batch.add(ops);
        let shared = Arc::new(Shared { batch: Mutex::new(Some(batch)), answers: SetOnce::new() });
        let task = tokio::spawn(Arc::clone(self).dispatch(Arc::clone(&shared))).abort_handle();
        let request = Arc::new(Request { shared, task });
        *gathering = Arc::downgrade(&request);
        (request, places)
    }

    async fn dispatch(self: Arc<Self>, shared: Arc<Shared>) {
        go_to_back_of_queue().await;
        let batch = lock_std(&shared.batch).take().unwrap_or_default();
        let _ = shared.answers.set(self.send(&batch).await);
    }

    async fn send(&self, Batch { ops, whole_scripts, .. }: &Batch) -> RedisResult<Answers<Answer>> {
        let takes_mget = self.takes_mget.load(Relaxed);
        let is_in_mget = |op: &Op| takes_mget && op.purpose == Purpose::Lookup;
        let (mut pipeline, mut mget) =
            (Pipeline::with_capacity(ops.len().min(FULL)), redis::cmd("MGET"));
        for (at, op) in ops.iter().enumerate() {
            if is_in_mget(op) {
                mget.arg(&op.key);
            } else {
                let by_hash = needs_script(op)
                    && self.has_script.swap(true, Relaxed)
                    && self.takes_evalsha.load(Relaxed)
                    && whole_scripts.binary_search(&at).is_err();
                pipeline.add_command(commands::command(op, by_hash));
            }
        }
        let has_mget = ops.iter().any(is_in_mget);
        if has_mget {
            pipeline.add_command(mget);
        }
        // A write finds out by itself whether the server is a replica.
        let Answers { each: mut values, is_replica } =
            self.send_pipeline(pipeline, ops.iter().all(Op::only_reads)).await?;

        let mut found = self.values_of_mget(has_mget.then(|| values.pop()).flatten()).into_iter();
        let (mut values, mut each, mut again) =
            (values.into_iter(), Vec::with_capacity(ops.len()), Vec::new());
        for (at, op) in ops.iter().enumerate() {
            let value = if is_in_mget(op) { found.next() } else { values.next() };
            let is_missing = value.is_none();
            let answer = commands::reply(op, value.unwrap_or_default());
            if is_missing || answer.as_ref().is_err_and(|error| self.lacks_script(error)) {
                again.push(at);
            }
            each.push(answer);
        }
        if !again.is_empty() {
            let ops: Vec<_> = again.iter().map(|&at| ops[at].clone()).collect();
            for (at, answer) in again.into_iter().zip(self.execute_plainly(&ops, false).await?) {
                each[at] = answer;
            }
        }
        Ok(Answers { each, is_replica })
    }

    /// Nothing if it failed, which one key that an ACL denies is enough for. Each key is then read alone.
    fn values_of_mget(&self, reply: Option<Value>) -> Vec<Value> {
        match reply {
            Some(Value::Array(values)) => return values,
            Some(Value::ServerError(error)) => {
                let error = RedisError::from(error);
                if error.code() == Some("CROSSSLOT") || says(&error, "mget") || says(&error, "MGET")
                {
                    self.takes_mget.store(false, Relaxed);
                }
            }
            _ => {}
        }
        Vec::new()
    }

    /// Whether a script that was sent by its hash did not run, and would if it were sent whole.
    fn lacks_script(&self, error: &RedisError) -> bool {
        let is_denied = says(error, "'evalsha'") || says(error, "'EVALSHA'");
        if is_denied {
            self.takes_evalsha.store(false, Relaxed);
        }
        is_denied || error.code() == Some("NOSCRIPT")
    }

    /// A command for each operation, shared with no other call and with the script whole. With
    /// `asking`, they are for a Cluster node that is importing their slot.
    pub(super) async fn execute_plainly(
        &self,
        ops: &[Op],
        asking: bool,
    ) -> RedisResult<Vec<Answer>> {
        let (mut pipeline, step) = (Pipeline::new(), 1 + usize::from(asking));
        for op in ops {
            if asking {
                pipeline.cmd("ASKING");
            }
            pipeline.add_command(commands::command(op, false));
        }
        let values =
            self.wire.send(&pipeline, step).await?.into_iter().skip(step - 1).step_by(step);
        Ok(ops.iter().zip(values).map(|(op, value)| commands::reply(op, value)).collect())
    }

    /// A command that is no operation.
    pub(super) async fn command(&self, command: &Cmd) -> RedisResult<Answers<RedisResult<Value>>> {
        let mut pipeline = Pipeline::new();
        pipeline.add_command(command.clone());
        let Answers { each, is_replica } = self.send_pipeline(pipeline, true).await?;
        Ok(Answers { each: each.into_iter().map(Value::extract_error).collect(), is_replica })
    }

    /// A former master goes on answering reads after a failover, perhaps with old data. With
    /// `ask_role`, it is asked what it is in the same round trip.
    async fn send_pipeline(
        &self,
        mut pipeline: Pipeline,
        ask_role: bool,
    ) -> RedisResult<Answers<Value>> {
        let ask_role = ask_role && self.takes_hello.load(Relaxed);
        if ask_role {
            pipeline.cmd("HELLO");
        }
        let mut each = self.wire.send(&pipeline, 1).await?;
        let hello = ask_role.then(|| each.pop()).flatten();
        let is_replica = hello.as_ref().and_then(commands::is_replica);
        if ask_role && is_replica.is_none() {
            self.takes_hello.store(false, Relaxed);
        }
        Ok(Answers { each, is_replica })
    }
}

/// Lets the tasks that are ready run first. Unlike tokio's `yield_now`, it does not poll for I/O.
async fn go_to_back_of_queue() {
    let mut has_yielded = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
