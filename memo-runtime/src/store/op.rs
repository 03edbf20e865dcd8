//! The operations on one key, and what each means.

use std::time::Duration;

use bytes::Bytes;

use crate::rt::random::random;
use crate::types::error::{Error, ErrorKind};

/// How many bytes [`Expected::Head`] compares.
pub(crate) const HEAD: usize = 64;

/// The longest `ttl` that reaches a store, about 100 years. A longer one means no expiry.
const MAX_TTL: Duration = Duration::from_secs(100 * 365 * 86_400);

/// One operation of [`Store::execute`](super::Store::execute) or [`SharedStore::execute`](super::SharedStore::execute).
#[derive(Clone)]
#[non_exhaustive]
pub struct Op {
    /// The key.
    pub key: String,
    /// What to do with it.
    pub action: Action,
    /// For a read: which values a nearer store of a stack may answer with.
    pub(crate) copyable: Option<fn(&[u8]) -> bool>,
    pub(crate) purpose: Purpose,
}

/// What a cache does an operation for, where a store can make use of knowing it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Other,
    /// The `Get` of an entry or a generation on which a call is answered. A replica must not answer
    /// it, and calls that make the same one at once may share it.
    Lookup,
    /// The `Add` that makes a generation.
    Generation,
    /// The `Swap` that puts an entry in place. It is the first operation of its group, and doing it
    /// twice only loses the entry.
    Entry,
}

/// What an [`Op`] does. A `ttl` of `None` means no expiry. For an action that it does not
/// know, a store calls [`Op::run_on`].
#[derive(Clone)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's docs name its fields")]
pub enum Action {
    /// Replies with the [`Reply::Value`].
    Get,
    /// Stores `value`. Replies `Done(true)`.
    #[non_exhaustive]
    Set { value: Bytes, ttl: Option<Duration> },
    /// Stores `value` if the key has none. Replies with the [`Reply::Value`] that it had.
    #[non_exhaustive]
    Add { value: Bytes, ttl: Option<Duration> },
    /// If the key holds what is `expected`, has it hold `new`, or nothing. Replies whether it did.
    #[non_exhaustive]
    Swap { expected: Expected, new: Option<Bytes>, ttl: Option<Duration> },
    /// If the key holds what is `expected`, has it last at least `ttl`. Replies whether it does.
    #[non_exhaustive]
    Extend { expected: Expected, ttl: Option<Duration> },
    /// Gives a key a new `ttl`. Replies whether it exists.
    #[non_exhaustive]
    Expire { ttl: Option<Duration> },
    /// Replies whether the key existed.
    Delete,
    /// Replies whether the key exists.
    Has,
    /// Replies with the [`Reply::Ttl`].
    Ttl,
    /// Adds to a decimal number, and replies with the [`Reply::Count`]. A key without a value
    /// starts from 0 and gets `ttl`.
    #[non_exhaustive]
    Increment { by: i64, ttl: Option<Duration> },
}

/// A condition on a key's value.
#[derive(Clone)]
#[non_exhaustive]
pub enum Expected {
    /// It has none.
    Absent,
    /// It is this.
    Value(Bytes),
    /// Its first 64 bytes, or all of it if it is shorter, are these.
    Head(Bytes),
}

/// The answer to an [`Op`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// What the key held.
    Value(Option<Bytes>),
    /// Yes or no.
    Done(bool),
    /// What the key has left.
    Ttl(Ttl),
    /// The counter's new value.
    Count(i64),
}

/// How long a key has left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ttl {
    /// There is no such key.
    Absent,
    /// It does not expire.
    Forever,
    /// It expires after this long.
    Left(Duration),
}

/// What an operation does to its key.
pub(super) enum Effect {
    None,
    Put(Bytes, Option<Duration>),
    Remove,
}

/// Whether a key is a `once` record or a lock, in any namespace.
pub(super) fn is_durable(key: &str) -> bool {
    key.split(':').any(|part| part == "memo-once" || part == "memo-lock")
}

/// Rounds up to the millisecond, which is all that any store keeps.
pub(super) fn bounded(ttl: Option<Duration>) -> Option<Duration> {
    let millis = ttl.filter(|&ttl| ttl <= MAX_TTL)?.as_nanos().div_ceil(1_000_000);
    Some(Duration::from_millis(millis.max(1) as u64))
}

impl Op {
    fn new(key: impl Into<String>, action: Action) -> Self {
        Self { key: key.into(), action, copyable: None, purpose: Purpose::Other }
    }

    /// [`Action::Get`].
    pub fn get(key: impl Into<String>) -> Self {
        Self::new(key, Action::Get)
    }

    /// [`Action::Set`].
    pub fn set(key: impl Into<String>, value: impl Into<Bytes>, ttl: Option<Duration>) -> Self {
        Self::new(key, Action::Set { value: value.into(), ttl: bounded(ttl) })
    }

    /// [`Action::Add`].
    pub fn add(key: impl Into<String>, value: impl Into<Bytes>, ttl: Option<Duration>) -> Self {
        Self::new(key, Action::Add { value: value.into(), ttl: bounded(ttl) })
    }

    /// [`Action::Swap`], with the arguments of [`Store::swap`](super::Store::swap).
    pub fn swap(
        key: impl Into<String>,
        old: Option<Bytes>,
        new: Option<Bytes>,
        ttl: Option<Duration>,
    ) -> Self {
        Self::swap_if(key, old.map_or(Expected::Absent, Expected::Value), new, ttl)
    }

    pub(crate) fn swap_if(
        key: impl Into<String>,
        expected: Expected,
        new: Option<Bytes>,
        ttl: Option<Duration>,
    ) -> Self {
        Self::new(key, Action::Swap { expected, new, ttl: bounded(ttl) })
    }

    pub(crate) fn extend(
        key: impl Into<String>,
        expected: Expected,
        ttl: Option<Duration>,
    ) -> Self {
        Self::new(key, Action::Extend { expected, ttl: bounded(ttl) })
    }

    /// [`Action::Expire`].
    pub fn expire(key: impl Into<String>, ttl: Option<Duration>) -> Self {
        Self::new(key, Action::Expire { ttl: bounded(ttl) })
    }

    /// [`Action::Delete`].
    pub fn delete(key: impl Into<String>) -> Self {
        Self::new(key, Action::Delete)
    }

    /// [`Action::Has`].
    pub fn has(key: impl Into<String>) -> Self {
        Self::new(key, Action::Has)
    }

    /// [`Action::Ttl`].
    pub fn ttl(key: impl Into<String>) -> Self {
        Self::new(key, Action::Ttl)
    }

    /// [`Action::Increment`].
    pub fn increment(key: impl Into<String>, by: i64, ttl: Option<Duration>) -> Self {
        Self::new(key, Action::Increment { by, ttl: bounded(ttl) })
    }

    pub(crate) fn copyable(mut self, test: fn(&[u8]) -> bool) -> Self {
        self.copyable = Some(test);
        self
    }

    pub(crate) fn with_purpose(mut self, purpose: Purpose) -> Self {
        self.purpose = purpose;
        self
    }

    pub(super) fn only_reads(&self) -> bool {
        matches!(self.action, Action::Get | Action::Has | Action::Ttl)
    }

    /// The part of the key that puts it in order with others: Redis Cluster's hash tag.
    #[cfg(any(feature = "memcached", feature = "postgres", feature = "redis"))]
    pub(super) fn group(&self) -> &str {
        let braced = self.key.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
        braced.map_or(&self.key, |(group, _)| group)
    }

    /// Whether doing it [`again`](Self::again) has the effect of doing it once and a reply that
    /// is as good.
    pub(super) fn is_idempotent(&self) -> bool {
        match self.action {
            Action::Swap { .. } | Action::Increment { .. } => false,
            // A repeated `Add` finds the value that its first try wrote. A cache adds random
            // values, so it recognises its own.
            Action::Add { .. } => self.copyable.is_some(),
            _ => true,
        }
    }

    /// Whether a store should have it on disk before it replies. A cache's own leases and
    /// entries need not be, as losing one costs only a load.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn must_last(&self) -> bool {
        let is_cheap =
            matches!(self.action, Action::Add { .. } | Action::Swap { .. } | Action::Extend { .. })
                && self.key.split(':').any(|part| part == "memo");
        is_durable(&self.key) || !is_cheap && !self.only_reads()
    }

    /// The operation for another try, after its reply was lost.
    ///
    /// The first try may have made a generation that has since been used and invalidated. Adding the same
    /// one again would make its entries valid once more, so a generation is drawn anew.
    pub(super) fn again(&self) -> Self {
        let mut op = self.clone();
        if let (Purpose::Generation, Action::Add { value, .. }) = (op.purpose, &mut op.action) {
            *value = unique_value();
        }
        op
    }

    /// For an operation from [`again`](Self::again): reports a generation that it has added as one that
    /// was there, so that the caller takes it for its own.
    pub(super) fn correct(&self, reply: &mut Reply) {
        if let (Purpose::Generation, Action::Add { value, .. }, Reply::Value(found @ None)) =
            (self.purpose, &self.action, reply)
        {
            *found = Some(value.clone());
        }
    }
}

pub(crate) fn unique_value() -> Bytes {
    Bytes::copy_from_slice(&random::<16>())
}

impl Action {
    /// What each action means, given the key's value and ttl.
    pub(super) fn apply(
        &self,
        current: Option<(&Bytes, Option<Duration>)>,
    ) -> Result<(Reply, Effect), Error> {
        let value = current.map(|(value, _)| value);
        let no = (Reply::Done(false), Effect::None);
        let yes = |effect| (Reply::Done(true), effect);
        Ok(match (self, current) {
            (Self::Get, _) | (Self::Add { .. }, Some(_)) => {
                (Reply::Value(value.cloned()), Effect::None)
            }
            (Self::Add { value, ttl }, None) => {
                (Reply::Value(None), Effect::Put(value.clone(), *ttl))
            }
            (Self::Set { value, ttl }, _) => yes(Effect::Put(value.clone(), *ttl)),
            (Self::Swap { expected, .. } | Self::Extend { expected, .. }, _)
                if !expected.holds(value) =>
            {
                no
            }
            (Self::Swap { new, ttl, .. }, _) => {
                yes(new.clone().map_or(Effect::Remove, |new| Effect::Put(new, *ttl)))
            }
            (Self::Extend { ttl, .. }, Some((value, Some(left))))
                if ttl.is_none_or(|ttl| left < ttl) =>
            {
                yes(Effect::Put(value.clone(), *ttl))
            }
            (Self::Extend { .. } | Self::Has, Some(_)) => yes(Effect::None),
            (Self::Expire { ttl }, Some((value, _))) => yes(Effect::Put(value.clone(), *ttl)),
            (Self::Delete, Some(_)) => yes(Effect::Remove),
            (Self::Extend { .. } | Self::Has | Self::Expire { .. } | Self::Delete, None) => no,
            (Self::Ttl, _) => (
                Reply::Ttl(
                    current.map_or(Ttl::Absent, |(_, ttl)| ttl.map_or(Ttl::Forever, Ttl::Left)),
                ),
                Effect::None,
            ),
            (Self::Increment { by, ttl }, _) => {
                let count =
                    value.map_or(Some(0), |value| str::from_utf8(value).ok()?.parse::<i64>().ok());
                let count =
                    count.and_then(|count| count.checked_add(*by)).ok_or_else(not_a_counter)?;
                (
                    Reply::Count(count),
                    Effect::Put(count.to_string().into(), current.map_or(*ttl, |(_, left)| left)),
                )
            }
        })
    }

    /// The value that it would store.
    pub(super) fn value(&self) -> Option<&Bytes> {
        match self {
            Self::Set { value, .. }
            | Self::Add { value, .. }
            | Self::Swap { new: Some(value), .. } => Some(value),
            _ => None,
        }
    }
}

impl Expected {
    pub(crate) fn head_of(value: &Bytes) -> Self {
        Self::Head(Bytes::copy_from_slice(&value[..value.len().min(HEAD)]))
    }

    /// Whether a key with this value meets the condition.
    pub fn holds(&self, value: Option<&Bytes>) -> bool {
        match self {
            Self::Absent => value.is_none(),
            Self::Value(expected) => value == Some(expected),
            Self::Head(head) => value.is_some_and(|value| value[..value.len().min(HEAD)] == **head),
        }
    }
}

macro_rules! unwrappers {
    ($($method:ident: $variant:ident -> $type:ty;)*) => {
        impl Reply {$(
            pub(crate) fn $method(self) -> Result<$type, Error> {
                if let Self::$variant(inner) = self { Ok(inner) } else { Err(wrong_reply()) }
            }
        )*}
    };
}

unwrappers! {
    into_value: Value -> Option<Bytes>;
    into_done: Done -> bool;
    into_ttl: Ttl -> Ttl;
    into_count: Count -> i64;
}

pub(super) fn wrong_reply() -> Error {
    Error::new(ErrorKind::InvalidData, "the store's reply does not fit the operation")
}

pub(super) fn not_a_counter() -> Error {
    Error::new(ErrorKind::InvalidData, "the value is not a 64-bit counter, or would overflow")
}

/// Implements `Debug` with only the name, so that it shows no key, value or password.
macro_rules! opaque_debug {
    ($($type:ident),*) => {$(
        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    )*};
}
pub(super) use opaque_debug;

opaque_debug!(Op, Action, Expected);
