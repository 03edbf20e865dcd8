//! Which node of a Cluster has which slot.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use redis::Value;
use redis::cluster_routing::Slot;

use crate::store::backends::redis::login::Address;

/// A run of slots, with both its ends, and its master.
pub(super) type Range = (u16, u16, Address);

/// Reads a reply to `CLUSTER SLOTS` from a node on the host `answerer`.
pub(super) fn parse_ranges(reply: &Value, answerer: &str) -> Vec<Range> {
    let range = |range: &Value| {
        let [Value::Int(start), Value::Int(end), Value::Array(master), ..] = range.as_sequence()?
        else {
            return None;
        };
        let (host, port) = match &master[..] {
            [Value::BulkString(host), Value::Int(port), ..] => (str::from_utf8(host).ok()?, *port),
            [Value::Nil, Value::Int(port), ..] => ("", *port),
            _ => return None,
        };
        let master = (host_or(host, answerer)?, port.try_into().ok()?);
        Some(((*start).try_into().ok()?, (*end).try_into().ok()?, master))
    };
    reply.as_sequence().unwrap_or_default().iter().filter_map(range).collect()
}

/// Reads the `host:port` of a `MOVED` or an `ASK` from a node on the host `answerer`.
pub(super) fn parse_redirection(target: &str, answerer: &str) -> Option<Address> {
    let (host, port) = target.rsplit_once(':')?;
    Some((host_or(host.trim_matches(['[', ']']), answerer)?, port.parse().ok()?))
}

/// A node that does not know how clients reach it names no host, which means the one that was
/// asked. `?` is a host that nobody knows.
fn host_or(host: &str, answerer: &str) -> Option<String> {
    match host {
        "?" => None,
        "" | "0.0.0.0" | "::" => Some(answerer.to_owned()),
        host => Some(host.to_owned()),
    }
}

pub(super) struct SlotMap<N> {
    owners: HashMap<Slot, Arc<N>, foldhash::fast::RandomState>,
    /// Each master, by its first slot.
    pub(super) masters: BTreeMap<u16, Arc<N>>,
}

impl<N> Default for SlotMap<N> {
    fn default() -> Self {
        Self { owners: HashMap::default(), masters: BTreeMap::new() }
    }
}

impl<N> SlotMap<N> {
    pub(super) fn new(mut ranges: Vec<Range>, mut node_at: impl FnMut(Address) -> Arc<N>) -> Self {
        let mut map = Self::default();
        ranges.sort_unstable();
        for (start, end, address) in ranges {
            let node = node_at(address);
            map.owners
                .extend((start..=end).map_while(Slot::new).map(|slot| (slot, Arc::clone(&node))));
            if !map.masters.values().any(|master| Arc::ptr_eq(master, &node)) {
                map.masters.insert(start, node);
            }
        }
        map
    }

    pub(super) fn owner(&self, key: &str) -> Option<Arc<N>> {
        self.owners.get(&Slot::for_key(key)).cloned()
    }

    pub(super) fn set_owner(&mut self, key: &str, node: Arc<N>) {
        self.owners.insert(Slot::for_key(key), node);
    }
}
