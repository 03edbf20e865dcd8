//! Redis Cluster. The client's own retries are off, as they repeat a command whose reply was
//! lost. It still keeps the map of slots up to date.

use std::collections::{BTreeMap, HashMap};

use futures_util::future::try_join_all;
use redis::aio::ConnectionLike;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, SingleNodeRoutingInfo, Slot, SlotAddr};
use redis::{
    ErrorKind, Pipeline, RedisError, RedisResult, ServerErrorKind, Value, cmd, from_redis_value,
};

use super::commands;
use super::topology::{Topology, unavailable};
use crate::store::dynamic::Page;
use crate::store::{Action, Expected, Op};

const MAX_REDIRECTIONS: usize = 4;

/// A pipeline for each slot, all at once: the time of one round trip.
pub(super) async fn execute(
    topology: &Topology,
    cluster: ClusterConnection,
    ops: &[Op],
) -> RedisResult<Vec<Value>> {
    let mut slots = HashMap::<Slot, Vec<usize>>::new();
    for (at, op) in ops.iter().enumerate() {
        slots.entry(Slot::for_key(&op.key)).or_default().push(at);
    }
    let runs = slots.iter().map(|(&slot, places)| {
        in_slot(topology, cluster.clone(), slot, places.iter().map(|&at| &ops[at]).collect())
    });
    let runs: Vec<_> = runs.collect();
    let mut values = vec![Value::Nil; ops.len()];
    for (&at, value) in
        slots.values().flatten().zip(try_join_all(runs).await?.into_iter().flatten())
    {
        values[at] = value;
    }
    Ok(values)
}

async fn in_slot(
    topology: &Topology,
    mut cluster: ClusterConnection,
    slot: Slot,
    ops: Vec<&Op>,
) -> RedisResult<Vec<Value>> {
    let owner = SingleNodeRoutingInfo::SpecificNode(Route::with_slot(slot, SlotAddr::Master));
    let error = match cluster
        .route_pipeline(commands::pipeline(ops.iter().copied()), 0, ops.len(), owner.clone())
        .await
    {
        Err(error) if error.redirect_node().is_some() => error,
        result => return result,
    };
    if is_ask(&error) && !may_repeat(&ops) {
        return Err(error);
    }
    let mut values = Vec::new();
    for op in ops {
        values.push(follow(topology, &mut cluster, op, owner.clone()).await?);
    }
    Ok(values)
}

/// While a slot migrates, the commands on keys that had not yet moved were carried out. No key is
/// created there, so a last command that only creates one has done nothing.
fn may_repeat(ops: &[&Op]) -> bool {
    let only_creates = |op: &Op| {
        matches!(op.action, Action::Add { .. } | Action::Swap { expected: Expected::Absent, .. })
    };
    match ops {
        [] | [_] => true,
        [others @ .., last] => {
            others.iter().all(|op| op.is_idempotent())
                && (last.is_idempotent() || only_creates(last))
        }
    }
}

fn is_ask(error: &RedisError) -> bool {
    error.kind() == ErrorKind::Server(ServerErrorKind::Ask)
}

/// Sends one command, wherever it is sent on to.
async fn follow(
    topology: &Topology,
    cluster: &mut ClusterConnection,
    op: &Op,
    mut node: SingleNodeRoutingInfo,
) -> RedisResult<Value> {
    let (mut asking, mut redirections) = (false, 0);
    loop {
        let mut pipeline = Pipeline::new();
        if asking {
            pipeline.cmd("ASKING");
        }
        pipeline.add_command(commands::command(op));
        let skip = usize::from(asking);
        let answer =
            match (cluster.route_pipeline(pipeline.clone(), skip, 1, node.clone()).await, node) {
                // The client knows no master that is yet to own a slot.
                (Err(error), SingleNodeRoutingInfo::ByAddress { host, port })
                    if error.kind() == ErrorKind::ClusterConnectionNotFound =>
                {
                    topology
                        .connect_to(host, port)
                        .await?
                        .req_packed_commands(&pipeline, skip, 1)
                        .await
                }
                (answer, _) => answer,
            };
        let error = match answer {
            Ok(mut values) => return Ok(values.pop().unwrap_or_default()),
            Err(error) => error,
        };
        let address = error.redirect_node().and_then(|(address, _)| address.rsplit_once(':'));
        let address = address.and_then(|(host, port)| Some((host.to_owned(), port.parse().ok()?)));
        let Some((host, port)) = address.filter(|_| redirections < MAX_REDIRECTIONS) else {
            return Err(error);
        };
        (node, asking, redirections) =
            (SingleNodeRoutingInfo::ByAddress { host, port }, is_ask(&error), redirections + 1);
    }
}

/// Scans master after master. The cursor is a slot of the current one, and its own cursor.
pub(super) async fn scan(
    mut cluster: ClusterConnection,
    prefix: &str,
    cursor: Option<&str>,
) -> RedisResult<Page> {
    let (slot, cursor) = cursor.and_then(|cursor| cursor.split_once(' ')).unwrap_or(("0", "0"));
    let slot = slot.parse().unwrap_or(0);
    let route = SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master));
    let mut pipeline = Pipeline::new();
    pipeline.add_command(commands::scan(prefix, Some(cursor)));
    pipeline
        .add_command(cmd("CLUSTER").arg("MYID").clone())
        .add_command(cmd("CLUSTER").arg("SLOTS").clone());
    let answers =
        Value::Array(cluster.route_pipeline(pipeline, 0, 3, route).await?).extract_error()?;
    let (page, answerer, ranges): (Value, Vec<u8>, Vec<Vec<Value>>) = from_redis_value(answers)?;

    let (mut first_slots, mut owner) = (BTreeMap::<&[u8], u16>::new(), None);
    for range in &ranges {
        if let [Value::Int(start), Value::Int(end), Value::Array(master), ..] = &range[..]
            && let Some(Value::BulkString(id)) = master.get(2)
        {
            let first = first_slots.entry(id).or_insert(u16::MAX);
            *first = (*start as u16).min(*first);
            owner = owner.or((*start..=*end).contains(&slot.into()).then_some(id));
        }
    }
    // Without a connection to the owner the client asks any node, and SCAN is never redirected.
    if owner.is_some_and(|owner| *owner != answerer) {
        return Err(unavailable("a master does not answer"));
    }
    let (keys, cursor) = if owner.is_some() { commands::page(page)? } else { Page::default() };
    let next_master = || {
        first_slots
            .into_values()
            .filter(|&first| first > slot)
            .min()
            .map(|next| format!("{next} 0"))
    };
    Ok((keys, cursor.map(|cursor| format!("{slot} {cursor}")).or_else(next_master)))
}
