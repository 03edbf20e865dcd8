//! Each operation as one Redis command on one key.

use std::time::Duration;

use once_cell::sync::Lazy;
use redis::{Cmd, RedisResult, Script, Value, cmd, from_redis_value};

use crate::store::dynamic::Page;
use crate::store::op::{Action, Expected, Op, Purpose, Reply, Ttl, not_a_counter, wrong_reply};
use crate::types::error::Error;

/// One script does all that no plain command does, so a server has either all of it or none.
///
/// Its arguments are the action and a ttl in milliseconds (0 for none). An increment's amount
/// follows; or a condition's kind and bytes, and any new value. Lua's numbers have 53 bits, so a
/// sum comes back as text, and nil means that the value is no counter.
///
/// The action `entries` swaps many keys. It has a head and a value for each, and returns a letter
/// for each: `y` or `n`. If its ttl is 0, a ttl for each key follows all those.
const SCRIPT: &str = "\
local key, action, ttl = KEYS[1], ARGV[1], ARGV[2]
if action == 'entries' then
  local call, keys, args, count = redis.call, KEYS, ARGV, #KEYS
  local done = call('MGET', unpack(keys))
  for at = 1, count do
    local old, head = done[at], args[2 * at + 1]
    if old == head or old and old:sub(1, 64) == head then
      call('SET', keys[at], args[2 * at + 2], 'PX', args[2 * count + 2 + at] or ttl)
      done[at] = 'y'
    else
      done[at] = 'n'
    end
  end
  return table.concat(done)
elseif action == 'persist' then
  redis.call('PERSIST', key)
  return redis.call('EXISTS', key)
elseif action == 'increment' then
  local is_new = redis.call('EXISTS', key) == 0
  local sum = redis.pcall('INCRBY', key, ARGV[3])
  if type(sum) == 'table' then
    if sum.err:find('integer') or sum.err:find('overflow') then return false end
    return sum
  end
  if is_new and ttl ~= '0' then redis.call('PEXPIRE', key, ttl) end
  return redis.call('GET', key)
end
local kind, expected, new = ARGV[3], ARGV[4], ARGV[5]
if kind == 'head' then
  if redis.call('GETRANGE', key, '0', '63') ~= expected then return 0 end
elseif redis.call('GET', key) ~= (kind == 'value' and expected) then
  return 0
end
if action == 'extend' then
  if ttl == '0' then redis.call('PERSIST', key) else redis.call('PEXPIRE', key, ttl, 'GT') end
elseif not new then
  redis.call('DEL', key)
elseif ttl == '0' then
  redis.call('SET', key, new)
else
  redis.call('SET', key, new, 'PX', ttl)
end
return 1";

static SCRIPT_HASH: Lazy<String> = Lazy::new(|| Script::new(SCRIPT).get_hash().to_owned());

pub(super) fn needs_script(op: &Op) -> bool {
    matches!(
        op.action,
        Action::Swap { .. }
            | Action::Extend { .. }
            | Action::Expire { ttl: None }
            | Action::Increment { .. }
    )
}

/// With `by_hash`, a server that lacks the script answers `NOSCRIPT` and does nothing.
pub(super) fn command(op @ Op { key, action, .. }: &Op, by_hash: bool) -> Cmd {
    let millis = |ttl: &Option<Duration>| ttl.map_or(0, |ttl| ttl.as_millis() as u64);
    let expiry = |ttl: &Option<Duration>| ttl.map(|_| ("PX", millis(ttl)));
    let script = |name: &'static str, ttl: &Option<Duration>| {
        (call_script(by_hash), "1", key, name, millis(ttl))
    };
    let (count, room) = if needs_script(op) { (9, 160) } else { (7, 32) };
    let size = key.len() + action.value().map_or(0, |value| value.len());
    let mut command = Cmd::with_capacity(count, size + room);
    match action {
        Action::Get => command.arg("GET").arg(key),
        Action::Set { value, ttl } => command.arg("SET").arg(key).arg(&value[..]).arg(expiry(ttl)),
        Action::Add { value, ttl } => {
            command.arg("SET").arg(key).arg(&value[..]).arg("NX").arg("GET").arg(expiry(ttl))
        }
        Action::Swap { expected, new, ttl } => {
            command.arg(script("swap", ttl)).arg(condition(expected)).arg(new.as_deref())
        }
        Action::Extend { expected, ttl } => {
            command.arg(script("extend", ttl)).arg(condition(expected))
        }
        Action::Expire { ttl: None } => command.arg(script("persist", &None)),
        Action::Expire { ttl } => command.arg("PEXPIRE").arg(key).arg(millis(ttl)),
        Action::Delete => command.arg("DEL").arg(key),
        Action::Has => command.arg("EXISTS").arg(key),
        Action::Ttl => command.arg("PTTL").arg(key),
        Action::Increment { by, ttl } => command.arg(script("increment", ttl)).arg(by),
    };
    command
}

fn call_script(by_hash: bool) -> (&'static str, &'static str) {
    if by_hash { ("EVALSHA", &SCRIPT_HASH) } else { ("EVAL", SCRIPT) }
}

/// The head, the value and the ttl of a swap that [`swap_entries`] can do.
pub(super) fn as_entry(op: &Op) -> Option<(&[u8], &[u8], u64)> {
    match (&op.action, op.purpose) {
        (
            Action::Swap { expected: Expected::Head(head), new: Some(new), ttl: Some(ttl) },
            Purpose::Entry,
        ) => Some((head, new, ttl.as_millis() as u64)),
        _ => None,
    }
}

/// One call of the script, as starting it costs the server more than a swap does.
pub(super) fn swap_entries(ops: &[&Op], by_hash: bool) -> Cmd {
    let size = |op: &&Op| op.key.len() + op.action.value().map_or(0, |value| value.len()) + 80;
    let mut command =
        Cmd::with_capacity(4 * ops.len() + 5, ops.iter().map(size).sum::<usize>() + 80);
    command.arg(call_script(by_hash)).arg(ops.len());
    ops.iter().for_each(|op| _ = command.arg(&op.key));
    let entries = || ops.iter().filter_map(|op| as_entry(op));
    let ttls = || entries().map(|(.., ttl)| ttl);
    let shared_ttl = ttls().next().filter(|&first| ttls().all(|ttl| ttl == first));
    command.arg("entries").arg(shared_ttl.unwrap_or(0));
    entries().for_each(|(head, value, _)| _ = command.arg(head).arg(value));
    if shared_ttl.is_none() {
        ttls().for_each(|ttl| _ = command.arg(ttl));
    }
    command
}

pub(super) fn mget(ops: &[&Op]) -> Cmd {
    let mut command =
        Cmd::with_capacity(ops.len() + 1, ops.iter().map(|op| op.key.len()).sum::<usize>() + 4);
    command.arg("MGET");
    ops.iter().for_each(|op| _ = command.arg(&op.key));
    command
}

/// The reply to [`mget`] or [`swap_entries`], as those to a command for each operation.
pub(super) fn split(reply: Value) -> RedisResult<Vec<Value>> {
    let of_letter = |&letter: &u8| Value::Int((letter == b'y').into());
    Ok(match reply.extract_error()? {
        Value::Array(values) => values,
        Value::BulkString(letters) => letters.iter().map(of_letter).collect(),
        _ => Vec::new(),
    })
}

fn condition(expected: &Expected) -> (&'static str, &[u8]) {
    match expected {
        Expected::Absent => ("absent", &[]),
        Expected::Value(value) => ("value", value),
        // GETRANGE gives the same for an empty value as for none.
        Expected::Head(head) if head.is_empty() => ("value", head),
        Expected::Head(head) => ("head", head),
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
