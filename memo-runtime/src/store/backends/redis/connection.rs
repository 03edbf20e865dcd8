//! One connection, on which requests that are ready at the same moment go out as one.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use futures_util::future::{Either, select};
use redis::{Cmd, Pipeline, RedisError, RedisResult, Value};

use crate::rt::clock;
use crate::store::backends::redis::batch::Batch;
use crate::store::backends::redis::commands::{self, needs_script};
use crate::store::backends::redis::endpoint::Wire;
use crate::store::backends::redis::errors::says;
use crate::store::backends::redis::role;
use crate::store::combine::{Call, Combiner};
use crate::store::op::{Op, Purpose, Reply};
use crate::types::error::Error;
use crate::types::time::{MILLISECOND, Nanos};

/// The most operations in one command, so that it does not hold the server for long.
const MAX_MERGED: usize = 512;

/// A request with this many operations is worth merging, and gains too little from sharing to be
/// worth copying.
const LARGE: usize = 8;

/// How long a server's word that it is the master holds. No failover is that quick, and on a busy
/// connection asking each time would cost as much as a hit.
const ROLE_HOLDS: Nanos = MILLISECOND;

/// What came of one operation. The outer error is the server's.
pub(super) type Answer = RedisResult<Result<Reply, Error>>;

pub(super) struct Answers<T> {
    pub(super) each: Vec<T>,
    /// Whether the server is a replica, if it was asked and has said.
    pub(super) is_replica: Option<bool>,
}

pub(super) struct Connection {
    wire: Wire,
    pub(super) opened: Nanos,
    pub(super) last_use: AtomicU64,
    combiner: Combiner<Vec<Op>, RedisResult<Answers<Answer>>>,
    /// Until when it is taken for the master without asking.
    is_master_until: AtomicU64,
    /// Whether the server is thought to have the script.
    has_script: AtomicBool,
    /// Whether it takes each of these. A Cluster, a proxy or an ACL may not.
    takes_evalsha: AtomicBool,
    takes_many_keys: AtomicBool,
    /// Which [`role::question`] it is asked. Each that it does not answer gives way to the next.
    role_question: AtomicUsize,
}

impl Connection {
    /// A Cluster's commands cannot span slots, and its replicas redirect reads by themselves.
    pub(super) fn new(wire: Wire, is_cluster: bool) -> Arc<Self> {
        Arc::new(Self {
            wire,
            opened: clock::coarse(),
            last_use: clock::coarse().into(),
            combiner: Combiner::new(false),
            is_master_until: 0.into(),
            has_script: false.into(),
            takes_evalsha: true.into(),
            takes_many_keys: (!is_cluster).into(),
            role_question: if is_cluster { usize::MAX } else { 0 }.into(),
        })
    }

    pub(super) async fn execute(self: &Arc<Self>, ops: &[Op]) -> RedisResult<Answers<Answer>> {
        let alone = self.combiner.alone();
        if alone.is_some() || ops.len() >= LARGE {
            return self.send(&Batch::of(&[ops])).await;
        }
        let answers = self.combiner.join(ops.to_vec(), || {
            let this = Arc::clone(self);
            |calls| this.answer(calls)
        });
        answers
            .answer
            .await
            .unwrap_or_else(|_| Err(std::io::Error::other("its runtime has ended").into()))
    }

    /// It ends when all the calls have given up, so that a silent connection can be dropped.
    async fn answer(self: Arc<Self>, calls: Vec<Call<Vec<Op>, RedisResult<Answers<Answer>>>>) {
        let (requests, mut senders): (Vec<_>, Vec<_>) = calls.into_iter().unzip();
        let batch = Batch::of(&requests.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let abandoned = async {
            for sender in &mut senders {
                sender.closed().await;
            }
        };
        let answers = match select(pin!(abandoned), pin!(self.send(&batch))).await {
            Either::Left(_) => return,
            Either::Right((answers, _)) => answers,
        };
        if senders.len() == 1 {
            return drop(senders.remove(0).send(answers));
        }
        let mut places = batch.places.iter();
        for (ops, sender) in requests.iter().zip(senders) {
            let own =
                answers.as_ref().map_err(RedisError::clone).map(|Answers { each, is_replica }| {
                    let each =
                        places.by_ref().take(ops.len()).map(|&at| each[at].clone()).collect();
                    Answers { each, is_replica: *is_replica }
                });
            let _ = sender.send(own);
        }
    }

    /// Lookups, or else the swaps of many entries, are merged into few commands, which go first.
    async fn send(
        &self,
        Batch { ops, whole_scripts, .. }: &Batch<'_>,
    ) -> RedisResult<Answers<Answer>> {
        let (only_reads, merges) =
            (ops.iter().all(|op| op.only_reads()), self.takes_many_keys.load(Relaxed));
        let is_merged = |op: &Op| match only_reads {
            true => merges && op.purpose == Purpose::Lookup,
            false => merges && ops.len() >= LARGE && commands::as_entry(op).is_some(),
        };
        let by_hash = || self.has_script.swap(true, Relaxed) && self.takes_evalsha.load(Relaxed);
        let merged: Vec<_> = ops.iter().copied().filter(|op| is_merged(op)).collect();
        let mut pipeline = Pipeline::with_capacity(ops.len() - merged.len() + 2);
        for ops in merged.chunks(MAX_MERGED) {
            pipeline.add_command(if only_reads {
                commands::mget(ops)
            } else {
                commands::swap_entries(ops, by_hash())
            });
        }
        for (at, op) in ops.iter().enumerate().filter(|(_, op)| !is_merged(op)) {
            let by_hash =
                needs_script(op) && by_hash() && whole_scripts.binary_search(&at).is_err();
            pipeline.add_command(commands::command(op, by_hash));
        }
        // A write finds out by itself whether the server is a replica.
        let Answers { each: values, is_replica } = self.send_pipeline(pipeline, only_reads).await?;

        let (mut values, mut of_merged) = (values.into_iter(), Vec::with_capacity(merged.len()));
        for (ops, reply) in merged.chunks(MAX_MERGED).zip(&mut values) {
            let mut split = commands::split(reply)
                .inspect_err(|error| self.merge_failed(error))
                .unwrap_or_default()
                .into_iter();
            of_merged.extend(ops.iter().map(|_| split.next()));
        }
        let (mut of_merged, mut each, mut again) =
            (of_merged.into_iter(), Vec::with_capacity(ops.len()), Vec::new());
        for (at, op) in ops.iter().enumerate() {
            let value = if is_merged(op) { of_merged.next().flatten() } else { values.next() };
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

    /// One key that an ACL denies is enough for that. Each operation is then sent alone.
    fn merge_failed(&self, error: &RedisError) {
        let is_for_good =
            error.code() == Some("CROSSSLOT") || says(error, "mget") || says(error, "MGET");
        if is_for_good {
            self.takes_many_keys.store(false, Relaxed);
        }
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

    /// Sends a Redis command that does not stand for an [`Op`].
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
        let now = clock::exact();
        let is_due = ask_role && self.is_master_until.load(Relaxed) <= now;
        let mut at = self.role_question.load(Relaxed);
        let Some(question) = is_due.then(|| role::question(at)).flatten() else {
            return Ok(Answers { each: self.wire.send(&pipeline, 1).await?, is_replica: None });
        };
        let mut each = self.wire.send(pipeline.add_command(question), 1).await?;
        let mut is_replica = each.pop().as_ref().and_then(role::is_replica);
        while is_replica.is_none() {
            at += 1;
            self.role_question.fetch_max(at, Relaxed);
            let Some(question) = role::question(at) else { break };
            let replies = self.wire.send(Pipeline::new().add_command(question), 1).await?;
            is_replica = replies.first().and_then(role::is_replica);
        }
        if is_replica == Some(false) {
            self.is_master_until.store(now + ROLE_HOLDS, Relaxed);
        }
        Ok(Answers { each, is_replica })
    }
}
