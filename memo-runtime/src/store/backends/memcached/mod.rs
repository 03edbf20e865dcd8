//! Memcached, on one server or several.

mod server;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_memcached::{MetaProtocol, MetaValue, Status};
use bytes::Bytes;
use futures_util::future::join_all;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::codec::query_key::digest;
use crate::store::backends::memcached::server::{Answer, Client, Connect, Server, translate};
use crate::store::backends::node::{Deadline, Health, partial};
use crate::store::backends::url::Url;
use crate::store::backoff::Retries;
use crate::store::errors::bad_url;
use crate::store::interface::{Retention, Store, core_through_execute};
use crate::store::op::{Action, Effect, Op, Reply};
use crate::store::options::Options;
use crate::types::error::{Error, ErrorKind};

/// What fits in a server's default item of 1 MiB, beside a key and the item's own header.
pub(in crate::store) const MAX_VALUE_SIZE: usize = (1 << 20) - 1024;
const MAX_KEY: usize = 250;
/// The server reads a longer expiry as a date.
const MAX_RELATIVE: u64 = 30 * 86_400;
/// The client sends all its keys before it reads, so with too many both sides wait to write.
const KEYS_PER_READ: usize = 250;
const READ: Option<&[&str]> = Some(&["v", "c", "t"]);

/// Memcached 1.6.10 or later. Needs the `memcached` feature.
///
/// [`open`](crate::store::open) makes one from a URL. This is for clients of `async-memcached` that
/// the application connects itself, as to a Unix socket.
pub struct Memcached {
    servers: Vec<Server>,
    options: Options,
}

impl Memcached {
    /// Spreads keys over `servers`, which every process must name alike, in any order.
    /// `connect` is given one of those names. Set `max_value_size` to what the servers take: one
    /// that refuses a value drops the old one.
    pub fn with_connector<F>(
        servers: impl IntoIterator<Item = String>,
        connect: impl Fn(&str) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Answer<Client>> + Send + 'static,
    {
        let connect: Connect = Arc::new(move |name| Box::pin(connect(name)));
        let servers = servers.into_iter().map(|name| Server::new(name, Arc::clone(&connect)));
        Self { servers: servers.collect(), options: Options::unlimited() }
    }

    pub(in crate::store) fn from_url(rest: &str) -> Result<Self, Error> {
        let url = Url::parse(rest, 11211, &[])?;
        if url.user.is_some() || url.password.is_some() || !url.path.is_empty() {
            return Err(bad_url("has a login or a path, and Memcached takes only hosts"));
        }
        if url.hosts.iter().any(|(host, _)| host.contains(':')) {
            return Err(bad_url("has an IPv6 address, which the Memcached client cannot reach"));
        }
        Ok(Self::with_connector(
            url.hosts.iter().map(|(host, port)| format!("{host}:{port}")),
            |name| Client::new(format!("tcp://{name}")),
        ))
    }

    /// Rendezvous hashing: a server that is added or taken away moves only its own share of
    /// the keys. A server that is down keeps its keys, or it would come back with old values.
    fn server_of(&self, key: &str) -> Result<usize, Error> {
        let score = |at: &usize| {
            *blake3::Hasher::new()
                .update(self.servers[*at].name.as_bytes())
                .update(b" ")
                .update(key.as_bytes())
                .finalize()
                .as_bytes()
        };
        let none = || Error::new(ErrorKind::InvalidConfig, "there is no Memcached server");
        match self.servers.len() {
            1 => Ok(0),
            count => (0..count).max_by_key(score).ok_or_else(none),
        }
    }

    /// All the results, or the first error. Unlike `try_join_all` it cuts no request short, which
    /// would cost the connection to a server that works.
    async fn all<T>(
        &self,
        requests: Vec<impl Future<Output = Result<T, Error>>>,
    ) -> Result<Vec<T>, Error> {
        let results: Result<_, _> = join_all(requests).await.into_iter().collect();
        let has_others = self.servers.len() > 1;
        let works = |server: &Server| !server.health.is_failing();
        results.map_err(|error| partial(error, has_others && self.servers.iter().any(works)))
    }

    /// One round trip to each server, all at once.
    async fn read(
        &self,
        keys: &[String],
        deadline: Deadline,
    ) -> Result<HashMap<Vec<u8>, MetaValue>, Error> {
        let mut servers = BTreeMap::<usize, Vec<String>>::new();
        for key in keys {
            servers.entry(self.server_of(key)?).or_default().push(key.clone());
        }
        let read = async |(server, keys): (usize, Vec<String>)| {
            let get = self.servers[server].request(deadline, true, |client| {
                let keys = keys.clone();
                Box::pin(async move { client.meta_get_multi(&keys, READ).await })
            });
            get.await?.map_err(translate)
        };
        let mut reads = Vec::new();
        for (server, keys) in servers {
            reads.extend(keys.chunks(KEYS_PER_READ).map(|keys| read((server, keys.to_vec()))));
        }
        let items = self.all(reads).await?;
        Ok(items.into_iter().flatten().filter_map(|item| Some((item.key.clone()?, item))).collect())
    }

    /// Reads, decides, and writes if the item is still the one that was read.
    async fn run(&self, action: &Action, key: &String, deadline: Deadline) -> Result<Reply, Error> {
        let mut retries = Retries::within(self.options.inner_deadline());
        loop {
            let is_set = matches!(action, Action::Set { .. });
            let item = if is_set {
                None
            } else {
                self.read(std::slice::from_ref(key), deadline).await?.into_values().next()
            };
            let (reply, effect) = apply(action, item.as_ref())?;
            if !matches!(effect, Effect::None)
                && item.as_ref().is_some_and(|item| item.cas == Some(0))
            {
                return Err(Error::new(
                    ErrorKind::InvalidConfig,
                    "Memcached runs without CAS; remove its option -C",
                ));
            }
            let mut flags: Vec<_> =
                item.and_then(|item| item.cas).map(|cas| format!("C{cas}")).into_iter().collect();
            let value = match effect {
                Effect::None => return Ok(reply),
                Effect::Remove => None,
                Effect::Put(value, ttl) => {
                    flags.extend((flags.is_empty() && !is_set).then(|| "ME".to_owned()));
                    flags.push(format!("T{}", expiry(ttl)));
                    Some(value)
                }
            };
            let write = self.servers[self.server_of(key)?].request(deadline, is_set, |client| {
                let (key, value, flags) = (key.clone(), value.clone(), flags.clone());
                Box::pin(async move {
                    let flags: Vec<_> = flags.iter().map(String::as_str).collect();
                    match value {
                        Some(value) => {
                            client.meta_set(key, &value[..], false, None, Some(&flags)).await
                        }
                        None => client.meta_delete(key, false, None, Some(&flags)).await,
                    }
                })
            });
            match write.await? {
                Err(async_memcached::Error::Protocol(
                    Status::Exists | Status::NotStored | Status::NotFound,
                )) if !is_set => retries.pause().await?,
                written => return written.map(|_| reply).map_err(translate),
            }
        }
    }
}

fn apply(action: &Action, item: Option<&MetaValue>) -> Result<(Reply, Effect), Error> {
    let current = item.map(|item| {
        // Less the second that `expiry` added.
        let left = item.ttl_remaining.and_then(|seconds| u64::try_from(seconds).ok());
        (
            Bytes::from(item.data.clone().unwrap_or_default()),
            left.map(|seconds| Duration::from_secs(seconds.saturating_sub(1))),
        )
    });
    action.apply(current.as_ref().map(|(value, left)| (value, *left)))
}

/// The server's clock moves in whole seconds, so one more makes sure that nothing ends early.
fn expiry(ttl: Option<Duration>) -> u64 {
    let Some(ttl) = ttl else { return 0 };
    let seconds = ttl.as_millis().div_ceil(1_000) as u64 + 1;
    let date = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() + seconds;
    // Memcached accepts no date after 2038.
    if seconds <= MAX_RELATIVE {
        seconds
    } else {
        Some(date).filter(|&date| date <= i32::MAX as u64).unwrap_or(0)
    }
}

/// A key has 1 to 250 bytes, and no spaces or control characters.
fn legal(key: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
    let escaped = utf8_percent_encode(key, ESCAPED).to_string();
    if (1..=MAX_KEY).contains(&escaped.len()) {
        escaped
    } else {
        format!("%%{}", digest(key.as_bytes()))
    }
}

impl Store for Memcached {
    core_through_execute!();

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let deadline = Deadline::from_now(&self.options);
        let keys: Vec<_> = ops.iter().map(|op| legal(&op.key)).collect();
        let (mut replies, mut groups) = (vec![None; ops.len()], HashMap::<&str, Vec<usize>>::new());
        let may_only_read = ops.iter().all(|op| {
            matches!(op.action, Action::Get | Action::Add { .. } | Action::Has | Action::Ttl)
        });
        let items = if may_only_read { Some(self.read(&keys, deadline).await?) } else { None };
        for (at, op) in ops.iter().enumerate() {
            let group = op.group();
            let early = items
                .as_ref()
                .filter(|_| !groups.contains_key(group))
                .map(|items| apply(&op.action, items.get(keys[at].as_bytes())));
            match early.transpose()? {
                Some((reply, Effect::None)) => replies[at] = Some(reply),
                _ => groups.entry(group).or_default().push(at),
            }
        }
        let keys = &keys;
        let in_order = |places: Vec<usize>| async move {
            let mut replies = Vec::new();
            for at in places {
                replies.push((at, self.run(&ops[at].action, &keys[at], deadline).await?));
            }
            Ok::<_, Error>(replies)
        };
        let groups: Vec<_> = groups.into_values().map(in_order).collect();
        for (at, reply) in self.all(groups).await?.into_iter().flatten() {
            replies[at] = Some(reply);
        }
        Ok(replies.into_iter().flatten().collect())
    }

    async fn ping(&self) -> Result<(), Error> {
        let (deadline, mut pings) = (Deadline::from_now(&self.options), Vec::new());
        for server in &self.servers {
            let ping = server.request(deadline, true, |client| Box::pin(client.version()));
            pings.push(async { ping.await?.map_err(translate) });
        }
        self.all(pings).await.map(drop)
    }

    fn apply_options(&mut self, options: &Options) {
        self.options = options.clone();
        // A lone server has the store's own breaker.
        if self.servers.len() > 1 {
            self.servers.iter_mut().for_each(|server| server.health = Health::new(options));
        }
    }

    async fn retention(&self) -> Result<Retention, Error> {
        Ok(Retention::Evicts)
    }

    fn disconnect(&self) {
        self.servers.iter().for_each(Server::disconnect);
    }
}

impl fmt::Debug for Memcached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memcached").field("servers", &self.servers.len()).finish_non_exhaustive()
    }
}
