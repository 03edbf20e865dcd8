//! Listening on the bus, and making sure that messages still arrive.
//!
//! A server that answers may yet hear nothing, as when it has left its Cluster or is a former
//! master. So a listener also sends itself a *probe*, the way that other processes' messages come.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_all;
use futures_util::{FutureExt, StreamExt};
use redis::Cmd;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::rt::random::random;
use crate::store::backends::redis::login::{Subscribed, first_login};
use crate::store::backends::redis::nodes::{Node, Nodes};
use crate::store::backends::redis::server::{Lane, Server};
use crate::store::errors::unavailable;
use crate::store::listener::{Listener, Progress};
use crate::store::notice::{Notice, encode};
use crate::types::error::Error;

/// How often the bus checks that its server still answers, and how long it waits for an answer or a probe.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// A probe is due after one to two times this long without a message. Every process hears each
/// probe, so a quiet fleet of any size sends about one in that time.
const QUIET: Duration = Duration::from_secs(1);

/// A probe is due after this long in any case, as other messages may come from the same island.
const BUSY: Duration = Duration::from_secs(30);

/// How long the masters have to answer before another node is tried.
const HEAD_START: Duration = Duration::from_millis(250);

/// Pub/sub knows nothing of database numbers, so the name has it.
pub(super) fn channel(database: i64) -> String {
    format!("memo:bus:{database}")
}

pub(super) fn publication(database: i64, message: &[u8]) -> Cmd {
    redis::cmd("PUBLISH").arg(channel(database)).arg(message).clone()
}

/// Passes on the messages of one server, until one may have been missed.
pub(super) async fn listen_on_server(server: &Server, listener: Listener) -> Error {
    let database = server.endpoint.database();
    let subscribed = match server.subscribe(&channel(database)).await {
        Ok(subscribed) => subscribed,
        Err(error) => return error.into(),
    };
    let send = async |probe: Cmd| {
        // Where it has never heard, as behind some proxies, a new connection would not help.
        if !listener.has_reached(Progress::Heard) {
            return Ok(false);
        }
        let sent = timeout(HEARTBEAT, server.command(Lane::Writes, &probe)).await;
        let sent = sent.inspect_err(|_| server.disconnect_lane(Lane::Writes));
        Ok(sent.is_ok_and(|reply| reply.is_ok()))
    };
    hear(subscribed, &listener, database, send).await
}

/// The same for a Cluster, whose nodes pass every message on to all.
pub(super) async fn listen_on_cluster(nodes: &Arc<Nodes>, listener: Listener) -> Error {
    let (node, subscribed) = match subscribe_to_any(nodes).await {
        Ok(found) => found,
        Err(error) => return error,
    };
    let was_master = nodes.is_master(&node);
    let send = async |probe: Cmd| {
        nodes.refresh(nodes.deadline()).await?;
        if was_master && !nodes.is_master(&node) {
            return Err(unavailable("the node that it listened on is no longer a master"));
        }
        // Through another node, so that the probe crosses the Cluster's own bus.
        let masters = nodes.some_masters();
        let through = masters.iter().find(|other| !Arc::ptr_eq(other, &node)).unwrap_or(&node);
        Ok(through.command(Lane::Writes, nodes.deadline(), &probe).await.is_ok())
    };
    hear(subscribed, &listener, 0, send).await
}

/// Subscribes on whichever master answers first. A node without slots may have left the Cluster.
async fn subscribe_to_any(nodes: &Arc<Nodes>) -> Result<(Arc<Node>, Subscribed), Error> {
    nodes.refresh(nodes.deadline()).await?;
    let subscribe = async |node: Arc<Node>, delay| {
        sleep(delay).await;
        node.server.subscribe(&channel(0)).await.map(|subscribed| (node, subscribed))
    };
    let masters = nodes.some_masters().into_iter().map(|node| subscribe(node, Duration::ZERO));
    let others = nodes.lent_seeds().into_iter().map(|node| subscribe(node, HEAD_START));
    Ok(first_login(masters.chain(others).map(FutureExt::boxed).collect()).await?)
}

/// `send` publishes a probe, and tells whether it did. One that was not sent proves nothing.
async fn hear<F: Future<Output = Result<bool, Error>> + Send>(
    (mut subscription, mut messages): Subscribed,
    listener: &Listener,
    database: i64,
    send: impl Fn(Cmd) -> F + Sync,
) -> Error {
    // No entry has this key, so every release ignores the message.
    let probe = encode(Notice::Entry(""), "", u64::from_be_bytes(random()));
    let (any, own) = (Notify::new(), Notify::new());
    let silence = || unavailable("Redis closed the connection or stopped answering");
    listener.connected();
    let pass_on = async {
        while let Some(message) = messages.next().await {
            any.notify_waiters();
            match message.get_payload_bytes() {
                message if message == probe => own.notify_waiters(),
                message => listener.message(message),
            }
        }
        silence()
    };
    let ping = async {
        while let Ok(Ok(_)) = timeout(HEARTBEAT, subscription.ping()).await {
            sleep(HEARTBEAT).await;
        }
        silence()
    };
    let test = async {
        loop {
            let longest = QUIET.mul_f64(1.0 + fastrand::f64());
            let quiet = async { while timeout(longest, any.notified()).await.is_ok() {} };
            let _ = timeout(BUSY, quiet).await;
            let echo = pin!(own.notified());
            match send(publication(database, &probe)).await {
                Ok(true) if timeout(HEARTBEAT, echo).await.is_err() => {
                    return unavailable("Redis no longer passes its messages on");
                }
                Ok(_) => {}
                Err(error) => return error,
            }
        }
    };
    select_all([pass_on.boxed(), ping.boxed(), test.boxed()]).await.0
}
