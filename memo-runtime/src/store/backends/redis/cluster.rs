//! Requests to a Redis Cluster.
//!
//! The `redis` crate's cluster client is not used for the routing. It holds up every node's
//! requests while it waits for a frozen one, and does not tell which commands of a redirected
//! pipeline have run.

use std::collections::{HashMap, HashSet};
use std::mem::discriminant;
use std::sync::Arc;

use futures_util::future::join_all;
use redis::{Cmd, RedisError, Value};

use crate::store::backends::node::Deadline;
use crate::store::backends::redis::commands;
use crate::store::backends::redis::errors::translate;
use crate::store::backends::redis::nodes::{Node, Nodes};
use crate::store::backends::redis::server::Lane;
use crate::store::backends::redis::slots::parse_redirection;
use crate::store::backoff::Retries;
use crate::store::dynamic::Page;
use crate::store::errors::unavailable;
use crate::store::op::{Op, Reply};
use crate::types::error::Error;

const MAX_REDIRECTIONS: usize = 5;

/// Where an operation is sent next.
struct Route {
    at: usize,
    node: Arc<Node>,
    /// Whether that node is only importing the slot.
    asking: bool,
}

/// One request's operations, and what has come of each.
struct Request<'a> {
    nodes: &'a Arc<Nodes>,
    ops: &'a [Op],
    deadline: Deadline,
    replies: Vec<Option<Reply>>,
    /// The groups in which an operation has failed, and the first error.
    failed: HashSet<&'a str>,
    error: Option<Error>,
}

/// A pipeline for each node, all at once. A node that fails does not stop the others' share.
pub(super) async fn execute(nodes: &Arc<Nodes>, ops: &[Op]) -> Result<Vec<Reply>, Error> {
    let deadline = nodes.begin().await?;
    let replies = vec![None; ops.len()];
    let mut request =
        Request { nodes, ops, deadline, replies, failed: HashSet::new(), error: None };
    for wave in waves(ops) {
        request.run(wave).await;
    }
    match request.error {
        Some(error) => Err(nodes.failed(error)),
        None => Ok(request.replies.into_iter().flatten().collect()),
    }
}

/// The places of the operations, in the rounds in which they are sent.
///
/// While a slot moves, one command of a pipeline can be redirected and the next one run. So an
/// operation waits for the earlier ones of its group, unless they are of its own kind.
fn waves(ops: &[Op]) -> Vec<Vec<usize>> {
    let (mut waves, mut last) = (Vec::<Vec<usize>>::new(), HashMap::new());
    for (at, op) in ops.iter().enumerate() {
        let kind = (!op.only_reads()).then(|| discriminant(&op.action));
        let (last_kind, wave) = last.entry(op.group()).or_insert((kind, 0));
        *wave += usize::from(std::mem::replace(last_kind, kind) != kind);
        waves.resize_with(waves.len().max(*wave + 1), Vec::new);
        waves[*wave].push(at);
    }
    waves
}

impl Request<'_> {
    /// Sends operations, and then those that were redirected, which have not run.
    async fn run(&mut self, mut wave: Vec<usize>) {
        wave.retain(|&at| !self.failed.contains(self.ops[at].group()));
        let mut routes = Vec::new();
        for at in wave {
            match self.nodes.owner(&self.ops[at].key) {
                Some(node) => routes.push(Route { at, node, asking: false }),
                None => self.fail(at, unavailable("no node of the Redis Cluster has a key's slot")),
            }
        }
        let mut retries = Retries::within(self.nodes.options.inner_deadline());
        for _ in 0..=MAX_REDIRECTIONS {
            routes = self.send(routes).await;
            if routes.is_empty() || retries.pause().await.is_err() {
                break;
            }
        }
        for Route { at, .. } in routes {
            self.fail(
                at,
                unavailable("the nodes of the Redis Cluster do not agree on a slot's owner"),
            );
        }
    }

    /// Returns the redirections.
    async fn send(&mut self, routes: Vec<Route>) -> Vec<Route> {
        let mut shares = Vec::<(Arc<Node>, bool, Vec<usize>)>::new();
        for Route { at, node, asking } in routes {
            match shares.iter_mut().find(|share| Arc::ptr_eq(&share.0, &node) && share.1 == asking)
            {
                Some((.., places)) => places.push(at),
                None => shares.push((node, asking, vec![at])),
            }
        }
        let (ops, deadline) = (self.ops, self.deadline);
        let send = |(node, asking, places): (Arc<Node>, bool, Vec<usize>)| async move {
            let ops: Vec<_> = places.iter().map(|&at| ops[at].clone()).collect();
            let answers =
                node.run(Lane::of(&ops), deadline, node.server.execute(&ops, asking)).await;
            (node, places, answers)
        };
        let (sends, mut redirections): (Vec<_>, _) =
            (shares.into_iter().map(send).collect(), Vec::new());
        for (node, places, answers) in join_all(sends).await {
            let answers = answers.unwrap_or_else(|error| vec![Ok(Err(error)); places.len()]);
            if answers.iter().any(|answer| matches!(answer, Ok(Ok(_)))) {
                node.has_served();
            }
            for (at, answer) in places.into_iter().zip(answers) {
                match answer {
                    Ok(Ok(reply)) => self.replies[at] = Some(reply),
                    Ok(Err(error)) => self.fail(at, error),
                    Err(error) => match self.redirection(at, &node, error) {
                        Ok(route) => redirections.push(route),
                        Err(error) => self.fail(at, error),
                    },
                }
            }
        }
        redirections
    }

    fn redirection(&self, at: usize, answerer: &Node, error: RedisError) -> Result<Route, Error> {
        let Some((target, _)) = error.redirect_node() else { return Err(translate(error)) };
        let address = parse_redirection(target, &answerer.host).ok_or_else(|| {
            unavailable("a key has moved to a Redis node whose host is not known")
        })?;
        let (node, asking) = (self.nodes.at(address), error.code() == Some("ASK"));
        if !asking {
            self.nodes.moved(&self.ops[at].key, &node);
        }
        Ok(Route { at, node, asking })
    }

    fn fail(&mut self, at: usize, error: Error) {
        self.failed.insert(self.ops[at].group());
        self.error.get_or_insert(error);
    }
}

/// What each master answers to a command that only reads.
pub(super) async fn ask_all(
    nodes: &Arc<Nodes>,
    command: &Cmd,
) -> Result<Vec<Result<Value, Error>>, Error> {
    let deadline = nodes.begin().await?;
    let masters = nodes.masters();
    let asks: Vec<_> =
        masters.iter().map(|(_, node)| node.command(Lane::Reads, deadline, command)).collect();
    Ok(join_all(asks)
        .await
        .into_iter()
        .map(|reply| reply.map_err(|error| nodes.failed(error)))
        .collect())
}

/// Every node passes a message on to all, so it goes to the one that is likeliest to answer.
pub(super) async fn publish(nodes: &Arc<Nodes>, command: &Cmd) -> Result<(), Error> {
    let deadline = nodes.begin().await?;
    let mut masters = nodes.masters();
    masters.sort_by_cached_key(|(_, node)| std::cmp::Reverse(node.promise()));
    let mut result = Ok(());
    for (_, node) in masters.iter().take(2) {
        result = node.command(Lane::Writes, deadline, command).await.map(drop);
        if result.is_ok() {
            break;
        }
    }
    result.map_err(|error| nodes.failed(error))
}

/// Scans master after master. The cursor is the first slot of the current one, and its own cursor.
pub(super) async fn scan(
    nodes: &Arc<Nodes>,
    prefix: &str,
    cursor: Option<&str>,
) -> Result<Page, Error> {
    let deadline = nodes.deadline();
    let cursor = cursor.and_then(|cursor| cursor.split_once(' '));
    if cursor.is_none() {
        nodes.refresh(deadline).await?;
    }
    let (slot, cursor) =
        cursor.map_or((0, "0"), |(slot, cursor)| (slot.parse().unwrap_or(0), cursor));
    let mut masters = nodes.masters().into_iter().skip_while(|&(first, _)| first < slot);
    let Some((first, node)) = masters.next() else { return Ok(Page::default()) };
    // One master's cursor means nothing to another.
    let command = commands::scan(prefix, Some(cursor).filter(|_| first == slot));
    let reply =
        node.command(Lane::Reads, deadline, &command).await.map_err(|error| nodes.failed(error))?;
    let (keys, cursor) = commands::page(reply).map_err(translate)?;
    let next_master = || masters.next().map(|(first, _)| format!("{first} 0"));
    Ok((keys, cursor.map(|cursor| format!("{first} {cursor}")).or_else(next_master)))
}
