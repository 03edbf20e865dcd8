//! Redis Cluster. The client's own retries are off, as they repeat a command whose reply was
//! lost. It still keeps the map of slots up to date.

use std::collections::{BTreeMap, HashMap};

use futures_util::future::try_join_all;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, Slot, SlotAddr};
use redis::{
    ErrorKind, Pipeline, RedisError, RedisResult, ServerErrorKind, Value, cmd, from_redis_value,
};

use super::commands;
use crate::store::Op;
use crate::store::dynamic::Page;

const MAX_REDIRECTIONS: usize = 4;

/// A pipeline for each slot, all at once: the time of one round trip.
pub(super) async fn execute(cluster: ClusterConnection, ops: &[Op]) -> RedisResult<Vec<Value>> {
    let mut slots = HashMap::<Slot, Vec<usize>>::new();
    for (at, op) in ops.iter().enumerate() {
        slots.entry(Slot::for_key(&op.key)).or_default().push(at);
    }
    let runs = slots.iter().map(|(&slot, places)| {
        in_slot(cluster.clone(), slot, places.iter().map(|&at| &ops[at]).collect())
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
    // While a slot migrates, the commands on keys that had not yet moved were carried out.
    if ops.len() > 1 && is_ask(&error) && !ops.iter().all(|op| op.is_idempotent()) {
        return Err(error);
    }
    let mut values = Vec::new();
    for op in ops {
        values.push(follow(&mut cluster, op, owner.clone()).await?);
    }
    Ok(values)
}

fn is_ask(error: &RedisError) -> bool {
    error.kind() == ErrorKind::Server(ServerErrorKind::Ask)
}

/// Sends one command, wherever it is sent on to.
async fn follow(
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
        let error = match cluster.route_pipeline(pipeline, usize::from(asking), 1, node).await {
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
    let master = RoutingInfo::SingleNode(SingleNodeRoutingInfo::SpecificNode(Route::new(
        slot,
        SlotAddr::Master,
    )));
    let (keys, cursor) = commands::page(
        cluster.route_command(commands::scan(prefix, Some(cursor)), master.clone()).await?,
    )?;
    if let Some(cursor) = cursor {
        return Ok((keys, Some(format!("{slot} {cursor}"))));
    }
    let ranges: Vec<Vec<Value>> = from_redis_value(
        cluster
            .route_command(cmd("CLUSTER").arg("SLOTS").clone(), master)
            .await?
            .extract_error()?,
    )?;
    let mut first_slots = BTreeMap::<Vec<u8>, u16>::new();
    for range in ranges {
        if let [Value::Int(start), _, Value::Array(master), ..] = &range[..]
            && let Some(Value::BulkString(id)) = master.get(2)
        {
            first_slots
                .entry(id.clone())
                .and_modify(|first| *first = (*start as u16).min(*first))
                .or_insert(*start as u16);
        }
    }
    Ok((
        keys,
        first_slots
            .into_values()
            .filter(|&first| first > slot)
            .min()
            .map(|next| format!("{next} 0")),
    ))
}
