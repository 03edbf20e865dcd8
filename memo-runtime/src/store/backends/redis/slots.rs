//! What the nodes of a Cluster say of who has which slot.

use redis::Value;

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
