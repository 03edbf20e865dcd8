//! The bus: LISTEN, on one of the pool's connections.
//!
//! That needs a session of its own. Behind a pooler in transaction mode there is none: nothing
//! would be heard, and the application's queries would run in a session that listens.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{sleep, timeout};
use tokio_postgres::{Client, Notification};

use crate::store::backends::pool::Pooled;
use crate::store::backends::postgres::connect::{Connection, scalar};
use crate::store::backends::postgres::database::Database;
use crate::store::backends::postgres::errors::translate;
use crate::store::errors::{unavailable, unsupported};
use crate::store::listener::Listener;
use crate::types::error::Error;

/// How often the bus checks that its server still answers, and how long it waits.
const HEARTBEAT: Duration = Duration::from_secs(2);

const BACKEND: &str = "SELECT pg_backend_pid()";

/// How often to try for the session that was left listening.
const UNLISTEN_TRIES: usize = 20;

/// Passes messages on until one may have been missed.
pub(super) async fn listen(database: &Database, listener: &Listener) -> Error {
    if database.origin.is_lent() {
        return unsupported("listen on a pool's connection");
    }
    match select(pin!(database.failed_over.notified()), pin!(try_listen(database, listener))).await
    {
        Either::Left(_) => unavailable("Postgres has become read-only"),
        Either::Right((Err(error), _)) => error,
        Either::Right(_) => unavailable("Postgres closed the connection or stopped answering"),
    }
}

async fn try_listen(database: &Database, listener: &Listener) -> Result<(), Error> {
    let mut own = database.pool.get(&database.origin, 0).await?;
    let channels = database
        .run_on(&mut own, |_, table| Box::pin(async { Ok(table.channels.clone()) }))
        .await?;
    // A pool of one gets a second connection, for the bus alone.
    let is_extra = database.origin.pool_size() == 1;
    if is_extra {
        own.give_up_place();
        own.is_reusable = false;
    }
    // Without a second connection, listening would leave none for requests.
    let mut other = database.pool.get(&database.origin, 1).await?;
    // If this is cut short, a query may be hanging on either.
    own.is_reusable = false;
    let is_shared = shares_sessions(own.client(), other.client()).await.map_err(translate)?;
    other.is_reusable = true;
    drop(other);
    if is_shared {
        own.is_reusable = !is_extra;
        return Err(behind_pooler(listener));
    }

    let (mut connection, _place) = Pooled::<Connection>::detach(own);
    connection.condemn();
    let (sender, notifications) = unbounded_channel();
    connection.send_notifications_to(sender);
    let for_each =
        |verb| channels.iter().map(|channel| format!("{verb} {channel}; ")).collect::<String>();
    let client = connection.client();
    let backend = scalar(client, &(for_each("LISTEN") + BACKEND)).await.map_err(translate)?;
    listener.connected();

    match select(pin!(hear(notifications, listener)), pin!(beat(client, &backend, listener))).await
    {
        Either::Right((Beat::OtherSession, _)) => {
            for _ in 0..UNLISTEN_TRIES {
                match timeout(HEARTBEAT, scalar(client, &(for_each("UNLISTEN") + BACKEND))).await {
                    Ok(Ok(other)) if other != backend => sleep(Duration::from_millis(10)).await,
                    _ => break,
                }
            }
            Err(behind_pooler(listener))
        }
        Either::Left(_) | Either::Right((Beat::Silence, _)) => Ok(()),
    }
}

fn behind_pooler(listener: &Listener) -> Error {
    listener.warn_of_deafness(
        "Postgres is behind a pooler in transaction mode, where LISTEN does not work",
    );
    unsupported("listen through a pooler in transaction mode")
}

/// Whether one connection's session changes, or is the other's too. A pooler that hands out its
/// last free session shows the latter, and one that takes turns the former.
async fn shares_sessions(one: &Client, other: &Client) -> Result<bool, tokio_postgres::Error> {
    let first = scalar(one, BACKEND).await?;
    for _ in 0..2 {
        if scalar(one, BACKEND).await? != first || scalar(other, BACKEND).await? == first {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn hear(mut notifications: UnboundedReceiver<Notification>, listener: &Listener) {
    let mut last = String::new();
    while let Some(notification) = notifications.recv().await {
        // A message comes on each of the table's channels, one after the other. An earlier release
        // uses only one, and may send the same message twice.
        let is_copy = last.split_once(' ').is_some_and(|(channel, payload)| {
            channel != notification.channel() && payload == notification.payload()
        });
        if !is_copy {
            last = [notification.channel(), " ", notification.payload()].concat();
            listener.message(&hex::decode(notification.payload()).unwrap_or_default());
        }
    }
}

enum Beat {
    Silence,
    OtherSession,
}

/// It beats only while there may be local copies, so that a serverless database can go to sleep.
async fn beat(client: &Client, backend: &str, listener: &Listener) -> Beat {
    loop {
        sleep(HEARTBEAT).await;
        listener.needed().await;
        match timeout(HEARTBEAT, scalar(client, BACKEND)).await {
            Ok(Ok(current)) if current == backend => {}
            Ok(Ok(_)) => return Beat::OtherSession,
            _ => return Beat::Silence,
        }
    }
}
