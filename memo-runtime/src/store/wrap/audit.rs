//! Reports every change to a store.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use crate::codec::query_key::digest;
use crate::codec::query_key::parse::OwnKey;
use crate::store::dynamic::{Pending, Request, Response, Service};
use crate::store::handle::SharedStore;
use crate::store::op::{Action, Op, Reply};

/// A change to a store, as [`SharedStore::with_audit`] reports it. It holds no key or value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// What was done.
    pub kind: ChangeKind,
    /// The name of the cache or the `once` function whose key it is.
    pub name: Option<String>,
    /// The start of the key's BLAKE3 hash, in hexadecimal. See [`Change::is_of`].
    pub digest: String,
    /// The bytes of the new value, if there is one.
    pub size: Option<usize>,
    /// The lifetime that was asked for, if it has an end.
    pub ttl: Option<Duration>,
    /// `false` if the request failed or was cancelled, so that it may or may not have taken effect.
    pub confirmed: bool,
}

/// What a [`Change`] did to its key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ChangeKind {
    /// It stored a value.
    Set,
    /// It removed the key.
    Delete,
    /// It changed the lifetime, or made sure of it.
    Expire,
    /// It added to a counter.
    Increment,
}

impl Change {
    /// Whether it is about this key, as the audited store was given it.
    pub fn is_of(&self, key: &str) -> bool {
        self.digest == digest(key.as_bytes())
    }

    /// `None` if the operation changes nothing, or its reply shows that it did not.
    fn of(op: &Op, reply: Option<&Reply>) -> Option<Self> {
        let (kind, ttl) = match (&op.action, reply) {
            (Action::Get | Action::Has | Action::Ttl, _)
            | (_, Some(Reply::Done(false) | Reply::Value(Some(_)))) => return None,
            (Action::Delete | Action::Swap { new: None, .. }, _) => (ChangeKind::Delete, None),
            (Action::Set { ttl, .. } | Action::Add { ttl, .. } | Action::Swap { ttl, .. }, _) => {
                (ChangeKind::Set, *ttl)
            }
            (Action::Extend { ttl, .. } | Action::Expire { ttl }, _) => (ChangeKind::Expire, *ttl),
            (Action::Increment { ttl, .. }, _) => (ChangeKind::Increment, *ttl),
        };
        Some(Self {
            kind,
            name: OwnKey::parse(&op.key).map(|key| key.name),
            digest: digest(op.key.as_bytes()),
            size: op.action.value().map(|value| value.len()),
            ttl,
            confirmed: reply.is_some(),
        })
    }
}

struct Audit {
    inner: SharedStore,
    report: Box<dyn Fn(&Change) + Send + Sync>,
}

/// Operations that are under way. Dropped without replies, it reports them as unconfirmed.
struct Sent<'a> {
    audit: &'a Audit,
    ops: &'a [Op],
}

impl Sent<'_> {
    fn report(&mut self, replies: &[Reply]) {
        for (at, op) in std::mem::take(&mut self.ops).iter().enumerate() {
            if let Some(change) = Change::of(op, replies.get(at)) {
                let _ = catch_unwind(AssertUnwindSafe(|| (self.audit.report)(&change)));
            }
        }
    }
}

impl Drop for Sent<'_> {
    fn drop(&mut self) {
        self.report(&[]);
    }
}

impl Service for Audit {
    fn call<'a>(&'a self, request: Request<'a>) -> Pending<'a, Response> {
        let Request::Execute(ops) = request else { return self.inner.service.call(request) };
        Box::pin(async move {
            let mut sent = Sent { audit: self, ops };
            let response = self.inner.service.call(request).await;
            if let Ok(Response::Replies(replies)) = &response {
                sent.report(replies);
            }
            response
        })
    }
}

impl SharedStore {
    /// Reports each change that is made through the returned store, a cache's leases and generations
    /// included, once the store has answered. A conditional write that did not apply is no change.
    /// Put it inside [`with_retry`](Self::with_retry), which would hide the first tries from it.
    ///
    /// `report` may run on the thread that renews leases, so it must not wait. A panic in it is caught.
    ///
    /// ```
    /// use memo_runtime::store::{self, ChangeKind};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), memo_runtime::Error> {
    /// let (log, changes) = std::sync::mpsc::channel();
    /// let store = store::open("memory:")?.with_audit(move |change| _ = log.send(change.clone()));
    /// store.set("ada", "hello", None).await?;
    /// let change = changes.try_recv().unwrap();
    /// assert!(change.kind == ChangeKind::Set && change.is_of("ada"));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_audit(&self, report: impl Fn(&Change) + Send + Sync + 'static) -> Self {
        self.wrapped(Audit { inner: self.clone(), report: Box::new(report) })
    }
}
