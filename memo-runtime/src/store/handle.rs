//! The cloneable store that users and caches hold.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, Stream, TryStreamExt};

use crate::codec::error::CodecError;
use crate::codec::escape::unescape;
use crate::codec::interface::{Codec, Context};
use crate::rt::pending::Work;
use crate::store::backoff::Retries;
use crate::store::bus::Bus;
use crate::store::dynamic::{Page, Request, Response, Service};
use crate::store::interface::{Retention, Store};
use crate::store::io;
use crate::store::notice::{Event, Notice, Subscriber};
use crate::store::op::{HEAD, Op, Reply, Ttl, is_durable, wrong_reply};
use crate::store::options::Options;
use crate::store::wrap::guard::Guard;
use crate::types::error::{Error, ErrorKind};
use crate::types::stats::BreakerState;
use crate::types::time::Nanos;

/// A store with a deadline on every operation and a circuit breaker. Clones share it.
///
/// A `ttl` of `None` means no expiry. Every operation fails with the store's [`Error`], and
/// none is retried unless [`SharedStore::with_retry`] says so.
///
/// ```
/// use std::time::Duration;
/// use memo_runtime::{codec::MessagePack, store};
///
/// # #[tokio::main] async fn main() -> Result<(), memo_runtime::Error> {
/// let sessions = store::open("memory:")?.namespace("sessions");
/// sessions.set_as(&MessagePack, "ada", &vec![1, 2], Some(Duration::from_secs(60))).await?;
/// assert_eq!(sessions.get_as(&MessagePack, "ada").await?, Some(vec![1, 2]));
/// assert!(!sessions.set_if_absent("ada", "other", None).await?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct SharedStore {
    pub(super) service: Arc<dyn Service>,
    /// The store beneath all wrappers. In a stack it is the far store.
    pub(super) base: Arc<Guard>,
    pub(super) bus: Arc<Bus>,
    /// What wrappers put before each key.
    pub(super) namespace: Arc<str>,
}

impl SharedStore {
    /// Wraps a store with the default [`Options`].
    pub fn new(store: impl Store) -> Self {
        Self::with_options(store, Options::default())
    }

    /// Wraps a store.
    pub fn with_options(mut store: impl Store, options: Options) -> Self {
        let options = options.or(&store.defaults());
        store.apply_options(&options);
        let base = Guard::new(std::any::type_name_of_val(&store), Box::new(store), options);
        Self { service: base.clone(), bus: Bus::new(base.clone()), base, namespace: "".into() }
    }

    /// Uses another store to tell other processes of invalidations, and to hear of theirs.
    ///
    /// Memcached and SQLite cannot carry such messages themselves, so pair them with Redis or
    /// Postgres if processes keep copies in memory.
    #[must_use]
    pub fn with_bus(&self, other: &Self) -> Self {
        Self { bus: Arc::clone(&other.bus), ..self.clone() }
    }

    pub(super) fn wrapped(&self, wrapper: impl Service) -> Self {
        Self { service: Arc::new(wrapper), ..self.clone() }
    }

    /// Runs operations in one round trip, each atomic and in their order. This is the batch
    /// form of them all. After an error, any of them may have taken effect.
    pub async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        // Room for an envelope and a codec's own few bytes.
        let limit = self.max_value_size();
        if ops
            .iter()
            .filter_map(|op| op.action.value())
            .any(|value| value.len() > limit.saturating_add(3 * HEAD))
        {
            return Err(Error::new(
                ErrorKind::TooLarge,
                format!("a value has more than the limit of {limit} bytes"),
            ));
        }
        if ops.is_empty() {
            return Ok(Vec::new());
        }
        match self.service.call(Request::Execute(ops)).await? {
            Response::Replies(replies) if replies.len() == ops.len() => Ok(replies),
            _ => Err(wrong_reply()),
        }
    }

    pub(crate) async fn one(&self, op: Op) -> Result<Reply, Error> {
        self.execute(&[op]).await?.pop().ok_or_else(wrong_reply)
    }

    /// The key's value.
    pub async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        self.one(Op::get(key).copyable(|_| true)).await?.into_value()
    }

    /// [`get`](Self::get) for many keys, in their order.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item: Into<String>>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let ops: Vec<_> = keys.into_iter().map(|key| Op::get(key).copyable(|_| true)).collect();
        self.execute(&ops).await?.into_iter().map(Reply::into_value).collect()
    }

    /// Stores a value.
    pub async fn set(
        &self,
        key: &str,
        value: impl Into<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        self.one(Op::set(key, value, ttl)).await.map(drop)
    }

    /// [`set`](Self::set) for many keys.
    pub async fn set_many(
        &self,
        pairs: impl IntoIterator<Item = (impl Into<String>, impl Into<Bytes>)>,
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        let ops: Vec<_> = pairs.into_iter().map(|(key, value)| Op::set(key, value, ttl)).collect();
        self.execute(&ops).await.map(drop)
    }

    /// Stores a value if the key has none, and tells whether it did.
    pub async fn set_if_absent(
        &self,
        key: &str,
        value: impl Into<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        Ok(self.one(Op::add(key, value, ttl)).await?.into_value()?.is_none())
    }

    /// Stores a value if the key holds `old`, and tells whether it did.
    pub async fn set_if_equal(
        &self,
        key: &str,
        old: impl Into<Bytes>,
        new: impl Into<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.one(Op::swap(key, Some(old.into()), Some(new.into()), ttl)).await?.into_done()
    }

    /// Removes a key, and tells whether it was there.
    pub async fn delete(&self, key: &str) -> Result<bool, Error> {
        self.one(Op::delete(key)).await?.into_done()
    }

    /// Removes a key if it holds `old`, and tells whether it did.
    pub async fn delete_if_equal(&self, key: &str, old: impl Into<Bytes>) -> Result<bool, Error> {
        self.one(Op::swap(key, Some(old.into()), None, None)).await?.into_done()
    }

    /// Removes many keys, and tells how many were there.
    pub async fn delete_many(
        &self,
        keys: impl IntoIterator<Item: Into<String>>,
    ) -> Result<u64, Error> {
        let ops: Vec<_> = keys.into_iter().map(Op::delete).collect();
        Ok(self.execute(&ops).await?.iter().filter(|&reply| *reply == Reply::Done(true)).count()
            as u64)
    }

    /// Whether the key has a value.
    pub async fn has(&self, key: &str) -> Result<bool, Error> {
        self.one(Op::has(key)).await?.into_done()
    }

    /// How long the key has left.
    pub async fn ttl(&self, key: &str) -> Result<Ttl, Error> {
        self.one(Op::ttl(key)).await?.into_ttl()
    }

    /// Gives a key a new `ttl`, and tells whether it exists.
    pub async fn expire(&self, key: &str, ttl: Option<Duration>) -> Result<bool, Error> {
        self.one(Op::expire(key, ttl)).await?.into_done()
    }

    /// Adds to a counter atomically, and returns the sum. A new one starts from 0 and gets `ttl`.
    pub async fn increment(&self, key: &str, by: i64, ttl: Option<Duration>) -> Result<i64, Error> {
        self.one(Op::increment(key, by, ttl)).await?.into_count()
    }

    /// [`get`](Self::get), decoded.
    pub async fn get_as<V>(&self, codec: &impl Codec<V>, key: &str) -> Result<Option<V>, Error> {
        Ok(self
            .get(key)
            .await?
            .map(|bytes| codec.decode(&bytes, &self.context(key)))
            .transpose()?)
    }

    /// [`set`](Self::set), encoded.
    pub async fn set_as<V>(
        &self,
        codec: &impl Codec<V>,
        key: &str,
        value: &V,
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        self.set(key, codec.encode(value, &self.context(key))?, ttl).await
    }

    /// The keys that start with `prefix`, fetched a page at a time and in no order. One that
    /// is there throughout comes at least once.
    pub fn keys<'a>(
        &'a self,
        prefix: &'a str,
    ) -> impl Stream<Item = Result<String, Error>> + Send + 'a {
        self.pages(prefix).map_ok(|keys| stream::iter(keys.into_iter().map(Ok))).try_flatten()
    }

    fn pages<'a>(
        &'a self,
        prefix: &'a str,
    ) -> impl Stream<Item = Result<Vec<String>, Error>> + Send + 'a {
        stream::try_unfold(Some(None), move |cursor: Option<Option<String>>| async move {
            let Some(cursor) = cursor else { return Ok(None) };
            let (keys, next) = self.scan(prefix, cursor.as_deref()).await?;
            Ok(Some((keys, next.map(Some))))
        })
    }

    pub(super) async fn scan(&self, prefix: &str, cursor: Option<&str>) -> Result<Page, Error> {
        match self.service.call(Request::Scan { prefix, cursor }).await? {
            Response::Page(page) => Ok(page),
            _ => Err(wrong_reply()),
        }
    }

    /// Removes the keys that start with `prefix`, but no `once` record or lock, and tells how
    /// many. It goes a page at a time, so it is not atomic.
    pub async fn delete_prefix(&self, prefix: &str) -> Result<u64, Error> {
        let delete = |count: u64, mut keys: Vec<String>| async move {
            keys.retain(|key| !is_durable(key));
            Ok(count + self.delete_many(keys).await?)
        };
        self.pages(prefix).try_fold(0, delete).await
    }

    /// [`delete_prefix`](Self::delete_prefix) for every key, and has all processes drop their
    /// local copies. Outside a [`namespace`](Self::namespace), that is other programs' keys too.
    pub async fn flush(&self) -> Result<(), Error> {
        self.delete_prefix("").await?;
        self.announce(Notice::Everything, 0).await
    }

    /// Checks that the store answers.
    pub async fn ping(&self) -> Result<(), Error> {
        self.service.call(Request::Ping).await.map(drop)
    }

    /// The state of its circuit breaker.
    pub fn breaker(&self) -> BreakerState {
        self.base.breaker()
    }

    /// Drops the connections. From now on this store, its clones and its namespaces fail as
    /// [`ErrorKind::Closed`], and caches on it run their bodies.
    pub fn close(&self) {
        self.base.close();
    }

    pub(crate) async fn retention(&self) -> Result<Retention, Error> {
        match self.service.call(Request::Retention).await? {
            Response::Retention(retention) => Ok(retention),
            _ => Err(wrong_reply()),
        }
    }

    /// Runs a write that no caller waits for, but that `shutdown` does wait for.
    pub(crate) fn in_background(&self, write: impl Future<Output = ()> + Send + 'static) {
        io::spawn(self.base.context.pending.track(Work::Write, write));
    }

    /// A string that this store shares with its clones and wrappers, and with no other live store.
    pub(crate) fn identity(&self) -> String {
        format!("{:p} {}", self.base, self.namespace)
    }

    /// Has the invalidations that `queue` holds counted in the store's figures.
    #[cfg(any(feature = "admin", feature = "metrics"))]
    pub(crate) fn count_unreplayed(
        &self,
        queue: Weak<dyn crate::context::shutdown_hooks::ShutdownHook>,
    ) {
        self.base.monitor.retry_queues.add(queue);
    }

    /// Its name on the admin page and in the metrics.
    #[cfg(feature = "admin")]
    pub(crate) fn name(&self) -> String {
        self.base.monitor.name.to_string()
    }

    /// The namespace without its escapes, for display.
    pub(crate) fn namespace_name(&self) -> String {
        unescape(self.namespace.trim_end_matches(':'))
    }

    pub(crate) fn max_value_size(&self) -> usize {
        self.base.options.value_limit()
    }

    pub(crate) fn context<'a>(&self, key: &'a str) -> Context<'a> {
        Context::new(key, self.max_value_size())
    }

    /// Whether both lead to the same keys.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.service, &other.service) && Arc::ptr_eq(&self.bus, &other.bus)
    }

    /// [`is_same`](Self::is_same), whichever wrappers lie on the way.
    pub(crate) fn has_same_keys_and_bus(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.base, &other.base)
            && self.namespace == other.namespace
            && Arc::ptr_eq(&self.bus, &other.bus)
    }

    pub(crate) fn subscribe(&self, subscriber: Weak<dyn Subscriber>) {
        self.bus.subscribers.add(subscriber);
    }

    /// Whether a copy of what is read from now on can be kept, for at most `lifetime`.
    pub(crate) async fn is_trusted(&self, lifetime: Nanos) -> bool {
        self.bus.is_trusted(lifetime).await
    }

    /// Whether a cache should read an entry before it asks for its lease.
    pub(crate) fn reads_first(&self) -> bool {
        self.base.options.reads_first
    }

    /// Whether the running call should share its requests with others.
    pub(crate) fn combines(&self) -> bool {
        self.base.options.combines && crate::rt::executor::has_tokio()
    }

    pub(crate) fn deadline(&self) -> Duration {
        self.base.options.deadline()
    }

    /// For a loop of requests that gives up after this store's deadline.
    pub(crate) fn retries(&self) -> Retries {
        Retries::within(self.deadline())
    }

    /// Tells every subscriber but `sender`: those of this process at once, and the others
    /// through the bus.
    pub(crate) async fn announce(&self, notice: Notice<'_>, sender: u64) -> Result<(), Error> {
        self.bus.announce(notice, &self.namespace, sender).await
    }

    /// Tells every subscriber of this process, and no other.
    pub(crate) fn announce_here(&self, notice: Notice<'_>) {
        self.bus.deliver_here(notice, &self.namespace, 0);
    }

    /// A handle to the same keys with a bus of its own, as another process would have.
    #[cfg(feature = "test-util")]
    pub(super) fn as_another_process(&self) -> Self {
        Self { bus: self.bus.twin(), ..self.clone() }
    }

    #[cfg(feature = "test-util")]
    pub(super) fn check_has_bus(&self) -> Result<(), Error> {
        if self.bus.is_absent() { Err(crate::store::errors::unsupported("listen")) } else { Ok(()) }
    }

    /// What an event asks of a subscriber in this namespace.
    pub(crate) fn notice_in<'a>(&self, event: &Event<'a>, subscriber: u64) -> Option<Notice<'a>> {
        match *event {
            Event::Gap => Some(Notice::Everything),
            Event::Notice { sender, .. } if sender == subscriber => None,
            Event::Notice { notice: Notice::Everything, namespace, .. } => {
                self.namespace.starts_with(namespace).then_some(Notice::Everything)
            }
            Event::Notice { notice, namespace, .. } => {
                (*self.namespace == *namespace).then_some(notice)
            }
        }
    }
}

impl From<CodecError> for Error {
    fn from(error: CodecError) -> Self {
        Self::new(
            if error.is_too_large() { ErrorKind::TooLarge } else { ErrorKind::InvalidData },
            error.to_string(),
        )
    }
}

impl fmt::Debug for SharedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedStore").field("namespace", &self.namespace).finish_non_exhaustive()
    }
}
