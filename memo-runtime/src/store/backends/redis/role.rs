//! Asking a server whether it is a replica.

use redis::{Cmd, Value, cmd, from_redis_value_ref};

/// The ways to ask, best first. No ACL can deny `HELLO`, but a compatible server may lack it.
pub(super) fn question(at: usize) -> Option<Cmd> {
    let words = *[&["HELLO"][..], &["ROLE"], &["INFO", "replication"]].get(at)?;
    Some(cmd(words[0]).arg(&words[1..]).clone())
}

/// What the reply to any of those says. `None` if it names no role.
pub(super) fn is_replica(reply: &Value) -> Option<bool> {
    let text = |value: &Value| from_redis_value_ref::<String>(value).ok();
    let of_hello = || {
        let mut fields = reply.as_map_iter()?;
        text(fields.find(|(name, _)| text(name).is_some_and(|name| name == "role"))?.1)
    };
    let of_role = || text(reply.as_sequence()?.first()?);
    let of_info =
        || Some(text(reply)?.lines().find_map(|line| line.strip_prefix("role:"))?.to_owned());
    match &*of_hello().or_else(of_role).or_else(of_info)?.to_ascii_lowercase() {
        "master" | "primary" => Some(false),
        "replica" | "slave" => Some(true),
        _ => None,
    }
}
