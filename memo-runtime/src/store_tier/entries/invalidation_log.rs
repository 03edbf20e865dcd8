//! Lets a load with `tags_from` find out, at its end, whether one of its tags was invalidated
//! since it began.
//!
//! Such a load raises a counter in the store, the *epoch*, before it begins. While there is an
//! epoch, an invalidation of a tag leaves its value in a *mark*. So a mark that is at least the
//! load's own epoch came after the load began. No clock is compared.

use std::time::Duration;

use bytes::Bytes;

use crate::rt::random::random;
use crate::store::handle::SharedStore;
use crate::store::op::{Op, Reply, unique_value};
use crate::store_tier::entries::generations::TAG_KEYS;
use crate::types::error::Error;

pub(crate) const EPOCH_KEY: &str = "memo:mark:epoch";

/// How long a mark lasts, and the epoch after the last load began.
const TTL: Option<Duration> = Some(Duration::from_secs(300));

/// A load that has run for longer may have outlasted a mark.
pub(crate) const MAX_LOAD: Duration = Duration::from_secs(290);

/// A counter starts from a random multiple of 2 to this power. That tells it from one that the
/// store has lost, during whose absence invalidations left no marks.
const SERIES_BITS: u32 = 40;

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Epoch(i64);

impl Epoch {
    fn parse(bytes: &[u8]) -> Option<Self> {
        str::from_utf8(bytes).ok()?.trim().parse().ok().map(Self)
    }

    /// The epoch or the mark that a `Get` has found.
    pub(crate) fn of(reply: &Reply) -> Option<Self> {
        if let Reply::Value(Some(bytes)) = reply { Self::parse(bytes) } else { None }
    }

    /// Whether this is the same counter as `earlier`, and has come at least as far.
    pub(crate) fn has_reached(self, earlier: Self) -> bool {
        self.0 >> SERIES_BITS == earlier.0 >> SERIES_BITS && self.0 >= earlier.0
    }

    /// The operations that raise the epoch.
    pub(crate) fn raise() -> [Op; 3] {
        let start = i64::from(u32::from_be_bytes(random()) >> 10) << SERIES_BITS;
        [
            Op::add(EPOCH_KEY, start.to_string(), TTL),
            Op::increment(EPOCH_KEY, 1, TTL),
            Op::expire(EPOCH_KEY, TTL),
        ]
    }

    /// Reads the replies to [`Epoch::raise`].
    pub(crate) fn raised(replies: &[Reply]) -> Option<Self> {
        if let Some(&Reply::Count(count)) = replies.get(1) { Some(Self(count)) } else { None }
    }
}

/// The key of the mark of the tag whose generation has this key. The two are on one server.
fn mark_key(generation_key: &str) -> Option<String> {
    Some(["memo:mark:", generation_key.strip_prefix(TAG_KEYS)?].concat())
}

pub(crate) fn read_mark(generation_key: &str) -> Option<Op> {
    Some(Op::get(mark_key(generation_key)?))
}

/// Deletes entries and generations, and leaves a mark for each tag among them if any load may need it.
pub(crate) async fn delete<K: AsRef<str>>(
    store: &SharedStore,
    keys: impl IntoIterator<Item = K>,
) -> Result<(), Error> {
    let mut keys: Vec<String> = keys.into_iter().map(|key| key.as_ref().to_owned()).collect();
    let mut ops: Vec<_> = keys.iter().map(|key| Op::delete(&**key)).collect();
    keys.retain(|key| key.starts_with(TAG_KEYS));
    let mut retries = store.retries();
    while !keys.is_empty() {
        let first = ops.len();
        ops.extend(keys.iter().filter_map(|key| read_mark(key)).chain([Op::get(EPOCH_KEY)]));
        let mut marks = store.execute(&std::mem::take(&mut ops)).await?.split_off(first);
        let Some(epoch) = marks.pop().as_ref().and_then(Epoch::of) else { return Ok(()) };
        let mut writes = Vec::new();
        for (key, mark) in keys.iter().zip(marks) {
            // A mark must never go back, as it could if two invalidations just set it.
            let new = Epoch::of(&mark).filter(|mark| mark.has_reached(epoch)).unwrap_or(epoch);
            let new = Some(Bytes::from(new.0.to_string()));
            writes.push(Op::swap(
                mark_key(key).expect("it is a tag's"),
                mark.into_value()?,
                new,
                TTL,
            ));
            // A load that did not see the mark may have made a new generation meanwhile.
            // In Postgres only a write waits for one that is not committed yet.
            writes.extend([Op::set(&**key, unique_value(), TTL), Op::delete(&**key)]);
        }
        let replies = store.execute(&writes).await?;
        let mut were_marked = replies.iter().step_by(3).map(|reply| *reply == Reply::Done(true));
        keys.retain(|_| were_marked.next() == Some(false));
        if !keys.is_empty() {
            retries.pause().await?;
        }
    }
    store.execute(&ops).await.map(drop)
}
