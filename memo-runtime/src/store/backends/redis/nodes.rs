//! The nodes of a Cluster, and keeping up with which of them has which keys.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use redis::cluster_routing::Slot;
use redis::{Client, Cmd, Value, cmd};

use crate::rt::clock;
use crate::rt::sync::lock_std;
use crate::store::backends::logins::LoginError;
use crate::store::backends::node::{Deadline, Health, partial};
use crate::store::backends::redis::endpoint::{Endpoint, LentCluster};
use crate::store::backends::redis::errors::not_ready;
use crate::store::backends::redis::login::{Address, Login, address_of, first_login};
use crate::store::backends::redis::server::{Lane, Server};
use crate::store::backends::redis::slots::parse_ranges;
use crate::store::breaker::is_outage;
use crate::store::options::Options;
use crate::types::error::{Error, ErrorKind};
use crate::types::time::{MILLISECOND, Nanos};

/// The map of slots is read again at most this often.
const REFRESH_PERIOD: Nanos = 250 * MILLISECOND;

/// How many masters are asked for it at once, since one may be frozen.
const ASKED: usize = 3;

pub(super) struct Node {
    pub(super) host: String,
    pub(super) server: Server,
    /// By [`Lane`], as a node that has paused its writes still answers reads.
    health: [Health; 2],
    /// When it last showed that it has a slot, by running an operation on a key.
    last_served: AtomicU64,
}

impl Node {
    pub(super) async fn run<T>(
        &self,
        lane: Lane,
        deadline: Deadline,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let disconnect = || self.server.disconnect_lane(lane);
        self.health[lane as usize].run(deadline, request, disconnect).await
    }

    pub(super) fn has_served(&self) {
        self.last_served.store(clock::exact(), Relaxed);
    }

    pub(super) async fn command(
        &self,
        lane: Lane,
        deadline: Deadline,
        command: &Cmd,
    ) -> Result<Value, Error> {
        self.run(lane, deadline, self.server.command(lane, command)).await
    }

    fn is_failing(&self) -> bool {
        self.health.iter().any(Health::is_failing)
    }

    /// A rank for choosing a node: the higher it is, the likelier the node is to answer, and
    /// to be still a member of the Cluster.
    pub(super) fn promise(&self) -> impl Ord + use<> {
        (!self.is_failing(), self.last_served.load(Relaxed))
    }
}

#[derive(Default)]
struct SlotMap {
    owners: HashMap<Slot, Arc<Node>, foldhash::fast::RandomState>,
    /// Each master, by its first slot.
    masters: BTreeMap<u16, Arc<Node>>,
}

#[derive(Default)]
pub(super) struct Nodes {
    /// Clients for the nodes that the user named. The first also says how to log in to the others.
    seeds: Vec<Client>,
    lent: Option<Arc<LentCluster>>,
    pub(super) options: Options,
    /// `None` stands for any node of the application's client.
    known: Mutex<HashMap<Option<Address>, Arc<Node>>>,
    slots: Mutex<SlotMap>,
    next_refresh: AtomicU64,
}

impl Nodes {
    pub(super) fn new(
        seeds: Vec<Client>,
        lent: Option<Arc<LentCluster>>,
        options: Options,
    ) -> Arc<Self> {
        Arc::new(Self { seeds, lent, options, ..Self::default() })
    }

    pub(super) fn with_options(&self, options: &Options) -> Arc<Self> {
        Self::new(self.seeds.clone(), self.lent.clone(), options.clone())
    }

    /// The deadline of a request that begins now.
    pub(super) fn deadline(&self) -> Deadline {
        Deadline::from_now(&self.options)
    }

    pub(super) fn at(&self, address: Address) -> Arc<Node> {
        self.node(Some(address))
    }

    fn node(&self, address: Option<Address>) -> Arc<Node> {
        let new = |address: &Option<Address>| {
            let seed =
                self.seeds.iter().find(|seed| address_of(seed) == *address).or(self.seeds.first());
            let direct = seed
                .zip(address.clone())
                .map(|(seed, address)| Login::announced(seed, address, &self.seeds));
            let host = address.clone().or_else(|| seed.and_then(address_of)).unwrap_or_default().0;
            let endpoint = match self.lent.clone() {
                Some(cluster) => {
                    Endpoint::Lent { cluster, node: address.clone(), direct: direct.map(Box::new) }
                }
                None => Endpoint::Direct(direct.expect("a URL names a node").into()),
            };
            let health = [(); 2].map(|()| Health::new(&self.options));
            let server = Server::new(endpoint, true);
            Arc::new(Node { host, server, health, last_served: 0.into() })
        };
        Arc::clone(lock_std(&self.known).entry(address).or_insert_with_key(new))
    }

    /// The nodes that the user named.
    fn seeds(&self) -> Vec<Arc<Node>> {
        self.seeds.iter().filter_map(address_of).map(|address| self.at(address)).collect()
    }

    /// Each master and its first slot, in that order.
    pub(super) fn masters(&self) -> Vec<(u16, Arc<Node>)> {
        lock_std(&self.slots).masters.iter().map(|(&slot, node)| (slot, Arc::clone(node))).collect()
    }

    pub(super) fn is_master(&self, node: &Arc<Node>) -> bool {
        lock_std(&self.slots).masters.values().any(|master| Arc::ptr_eq(master, node))
    }

    /// A few masters, chosen at random. Those whose last requests did not fail come first.
    pub(super) fn some_masters(&self) -> Vec<Arc<Node>> {
        let mut masters: Vec<_> = self.masters().into_iter().map(|(_, node)| node).collect();
        fastrand::shuffle(&mut masters);
        masters.sort_by_cached_key(|node| node.is_failing());
        masters.truncate(ASKED);
        masters
    }

    /// With the application's client, the nodes that it named. Only that client may know how to
    /// reach the others.
    pub(super) fn lent_seeds(&self) -> Vec<Arc<Node>> {
        if self.lent.is_some() { self.seeds() } else { Vec::new() }
    }

    pub(super) fn owner(&self, key: &str) -> Option<Arc<Node>> {
        lock_std(&self.slots).owners.get(&Slot::for_key(key)).cloned()
    }

    /// Takes note of a `MOVED`, which seldom comes alone.
    pub(super) fn moved(self: &Arc<Self>, key: &str, node: &Arc<Node>) {
        lock_std(&self.slots).owners.insert(Slot::for_key(key), Arc::clone(node));
        self.refresh_soon();
    }

    /// Takes note of a request's failure. Its node may have been replaced.
    pub(super) fn failed(self: &Arc<Self>, error: Error) -> Error {
        if is_outage(&error) {
            self.refresh_soon();
        }
        partial(error, self.masters().iter().any(|(_, node)| !node.is_failing()))
    }

    fn refresh_soon(self: &Arc<Self>) {
        let now = clock::coarse();
        let due = |at| (at <= now).then_some(now + REFRESH_PERIOD);
        if self.next_refresh.fetch_update(Relaxed, Relaxed, due).is_ok() {
            let this = Arc::clone(self);
            tokio::spawn(async move { this.refresh(this.deadline()).await });
        }
    }

    /// Begins a request: reads the map of slots if there is none yet, and returns the deadline.
    pub(super) async fn begin(&self) -> Result<Deadline, Error> {
        let deadline = self.deadline();
        if lock_std(&self.slots).masters.is_empty() {
            Box::pin(self.refresh(deadline)).await?;
        }
        Ok(deadline)
    }

    /// Reads the map of slots from some masters, and if few work, from the nodes that the user named.
    pub(super) async fn refresh(&self, deadline: Deadline) -> Result<(), Error> {
        let mut asked = self.some_masters();
        if asked.iter().filter(|node| !node.is_failing()).count() < ASKED {
            let starts = if self.lent.is_some() { vec![self.node(None)] } else { self.seeds() };
            let is_new = |start: &Arc<Node>| !asked.iter().any(|node| Arc::ptr_eq(node, start));
            asked.extend(starts.into_iter().filter(is_new).collect::<Vec<_>>());
        }
        let ask = async |node: Arc<Node>| {
            let reply = node.command(Lane::Reads, deadline, cmd("CLUSTER").arg("SLOTS")).await;
            match reply.map(|reply| parse_ranges(&reply, &node.host)) {
                Ok(ranges) if ranges.is_empty() => Err(not_ready("the Redis Cluster has no slots")),
                Err(error) if error.kind() == ErrorKind::Refused => Err(LoginError::Refused(error)),
                ranges => ranges.map_err(LoginError::Unreachable),
            }
        };
        let mut ranges =
            first_login(asked.into_iter().map(|node| ask(node).boxed()).collect()).await?;

        let named = self.seeds.iter().filter_map(address_of);
        let current: Vec<_> =
            ranges.iter().map(|(.., address)| address.clone()).chain(named).collect();
        lock_std(&self.known)
            .retain(|address, _| address.as_ref().is_none_or(|own| current.contains(own)));
        let mut slots = SlotMap::default();
        ranges.sort_unstable();
        for (start, end, address) in ranges {
            let node = self.at(address);
            let owned = (start..=end).map_while(Slot::new).map(|slot| (slot, Arc::clone(&node)));
            slots.owners.extend(owned);
            if !slots.masters.values().any(|master| Arc::ptr_eq(master, &node)) {
                slots.masters.insert(start, node);
            }
        }
        *lock_std(&self.slots) = slots;
        Ok(())
    }

    pub(super) fn disconnect(&self) {
        lock_std(&self.known).values().for_each(|node| node.server.disconnect());
        self.lent.iter().for_each(|lent| lent.connections.clear());
    }
}
