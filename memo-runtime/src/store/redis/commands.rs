//! Each operation as one Redis command on one key.
//!
//! Scripts are sent whole. Redis caches them by their hash all the same, and so a restart or a
//! failover never costs a `NOSCRIPT` round trip.

use std::time::Duration;

use redis::{Cmd, Pipeline, RedisResult, Value, cmd, from_redis_value};

use crate::Error;
use crate::store::dynamic::Page;
use crate::store::op::{not_a_counter, wrong_reply};
use crate::store::{Action, Expected, Op, Reply, Ttl};

/// A script that goes on only if the key meets a condition. `ARGV` is the condition's kind and
/// bytes, then the ttl in milliseconds (0 for none), then the rest.
macro_rules! conditional {
    ($rest:literal) => {
        concat!(
            "local k,c,t=KEYS[1],ARGV[1],ARGV[3] ",
            "if c=='v' then if redis.call('GET',k)~=ARGV[2] then return 0 end ",
            "elseif (redis.call('EXISTS',k)==0)~=(c=='a') or c=='h' and redis.call('GETRANGE',k,0,63)~=ARGV[2] then return 0 end ",
            $rest
        )
    };
}

const SWAP: &str = conditional!(
    "if not ARGV[4] then redis.call('DEL',k) elseif t=='0' then redis.call('SET',k,ARGV[4]) else redis.call('SET',k,ARGV[4],'PX',t) end return 1"
);
const EXTEND: &str = conditional!(
    "if t=='0' then redis.call('PERSIST',k) else redis.call('PEXPIRE',k,t,'GT') end return 1"
);
const PERSIST: &str = "redis.call('PERSIST',KEYS[1]) return redis.call('EXISTS',KEYS[1])";

/// Lua's numbers have 53 bits, so the sum comes back as text. Nil means that it is no counter.
const INCREMENT: &str = "local k=KEYS[1] local new=redis.call('EXISTS',k)==0 local r=redis.pcall('INCRBY',k,ARGV[1]) \
    if type(r)=='table' then if r.err:find('integer') or r.err:find('overflow') then return false end return r end \
    if new and ARGV[2]~='0' then redis.call('PEXPIRE',k,ARGV[2]) end return redis.call('GET',k)";

pub(super) fn pipeline<'a>(ops: impl IntoIterator<Item = &'a Op>) -> Pipeline {
    let mut pipeline = Pipeline::new();
    for op in ops {
        pipeline.add_command(command(op));
    }
    pipeline
}

pub(super) fn command(Op { key, action, .. }: &Op) -> Cmd {
    let millis = |ttl: &Option<Duration>| ttl.map_or(0, |ttl| ttl.as_millis() as u64);
    let expiry = |ttl: &Option<Duration>| ttl.map(|_| ("PX", millis(ttl)));
    let mut command =
        Cmd::with_capacity(8, key.len() + action.value().map_or(0, |value| value.len()) + 32);
    match action {
        Action::Get => command.arg("GET").arg(key),
        Action::Set { value, ttl } => command.arg("SET").arg(key).arg(&value[..]).arg(expiry(ttl)),
        Action::Add { value, ttl } => {
            command.arg("SET").arg(key).arg(&value[..]).arg("NX").arg("GET").arg(expiry(ttl))
        }
        Action::Swap { expected, new, ttl } => command
            .arg("EVAL")
            .arg(SWAP)
            .arg(1)
            .arg(key)
            .arg(condition(expected))
            .arg(millis(ttl))
            .arg(new.as_deref()),
        Action::Extend { expected, ttl } => command
            .arg("EVAL")
            .arg(EXTEND)
            .arg(1)
            .arg(key)
            .arg(condition(expected))
            .arg(millis(ttl)),
        Action::Expire { ttl: None } => command.arg("EVAL").arg(PERSIST).arg(1).arg(key),
        Action::Expire { ttl } => command.arg("PEXPIRE").arg(key).arg(millis(ttl)),
        Action::Delete => command.arg("DEL").arg(key),
        Action::Has => command.arg("EXISTS").arg(key),
        Action::Ttl => command.arg("PTTL").arg(key),
        Action::Increment { by, ttl } => {
            command.arg("EVAL").arg(INCREMENT).arg(1).arg(key).arg(by).arg(millis(ttl))
        }
    };
    command
}

fn condition(expected: &Expected) -> (&'static str, &[u8]) {
    match expected {
        Expected::Absent => ("a", &[]),
        Expected::Value(value) => ("v", value),
        Expected::Head(head) => ("h", head),
    }
}

/// The outer error is the server's.
pub(super) fn reply(op: &Op, value: Value) -> RedisResult<Result<Reply, Error>> {
    Ok(match (&op.action, value.extract_error()?) {
        (Action::Increment { .. }, count) => {
            from_redis_value(count).map(Reply::Count).map_err(|_| not_a_counter())
        }
        (Action::Ttl, Value::Int(-2)) => Ok(Reply::Ttl(Ttl::Absent)),
        (Action::Ttl, Value::Int(millis)) => Ok(Reply::Ttl(
            millis
                .try_into()
                .map_or(Ttl::Forever, |millis| Ttl::Left(Duration::from_millis(millis))),
        )),
        (_, Value::Nil) => Ok(Reply::Value(None)),
        (_, Value::BulkString(bytes)) => Ok(Reply::Value(Some(bytes.into()))),
        (_, Value::Okay) => Ok(Reply::Done(true)),
        (_, Value::Int(count)) => Ok(Reply::Done(count > 0)),
        _ => Err(wrong_reply()),
    })
}

pub(super) fn scan(prefix: &str, cursor: Option<&str>) -> Cmd {
    let literal =
        prefix.chars().flat_map(|c| "*?[]\\".contains(c).then_some('\\').into_iter().chain([c]));
    cmd("SCAN")
        .arg(cursor.unwrap_or("0"))
        .arg("MATCH")
        .arg(literal.chain(['*']).collect::<String>())
        .arg("COUNT")
        .arg(1_000)
        .clone()
}

/// Keys that are not UTF-8 are another program's, and are left out.
pub(super) fn page(reply: Value) -> RedisResult<Page> {
    let (cursor, keys): (String, Vec<Vec<u8>>) = from_redis_value(reply.extract_error()?)?;
    Ok((
        keys.into_iter().filter_map(|key| String::from_utf8(key).ok()).collect(),
        Some(cursor).filter(|cursor| cursor != "0"),
    ))
}
