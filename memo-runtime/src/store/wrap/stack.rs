//! A near store that holds copies of a far one's keys.
//!
//! A read that misses the near store first reserves the key there, and its copy later replaces
//! only that reservation. A write goes to the far store and then deletes the near key, reservation or copy.
//! So a value that a write has overtaken is never copied.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;

use crate::rt::random::random;
use crate::rt::sync::lock_std;
use crate::store::dynamic::{Pending, Request, Response, Service};
use crate::store::handle::SharedStore;
use crate::store::io;
use crate::store::notice::{Event, Notice, Subscriber};
use crate::store::op::{Action, Op, Reply, Ttl};
use crate::types::error::Error;
use crate::types::time::nanos;

const RESERVATION: u8 = 0;
const COPY: u8 = 1;
const RESERVATION_TTL: Duration = Duration::from_secs(3);

struct Stack {
    near: SharedStore,
    far: SharedStore,
    ttl: Duration,
    id: u64,
    this: Weak<Self>,
    /// The near keys, or with `None` all of them, that are wrong and not yet deleted; each
    /// with the number of deletions under way.
    doomed: Mutex<HashMap<Option<String>, usize>>,
}

impl Stack {
    fn new(near: &SharedStore, far: SharedStore, ttl: Duration) -> Arc<Self> {
        // Each stack has a random prefix, because the near store may serve other stacks or still
        // hold the copies of an earlier run.
        let id = u64::from_be_bytes(random());
        let near = near.namespace(&format!("memo-near-{id:016x}"));
        let stack = Arc::new_cyclic(|this| Self {
            near,
            far,
            ttl,
            id,
            this: this.clone(),
            doomed: Mutex::default(),
        });
        stack.far.subscribe(stack.this.clone());
        stack
    }

    /// Stops using a near key at once, until it has been deleted or must have expired.
    fn doom(&self, key: Option<String>) {
        let Some(this) = self.this.upgrade() else { return };
        *lock_std(&self.doomed).entry(key.clone()).or_default() += 1;
        io::spawn(async move {
            let deleted = match &key {
                Some(key) => this.near.delete(key).await.is_ok(),
                None => this.near.delete_prefix("").await.is_ok(),
            };
            if !deleted {
                tokio::time::sleep(this.ttl.saturating_add(RESERVATION_TTL)).await;
            }
            let mut doomed = lock_std(&this.doomed);
            if let Some(count @ 2..) = doomed.remove(&key) {
                doomed.insert(key, count - 1);
            }
        });
    }

    fn is_doomed(&self, key: &str) -> bool {
        let doomed = lock_std(&self.doomed);
        !doomed.is_empty()
            && (doomed.contains_key(&None) || doomed.contains_key(&Some(key.to_owned())))
    }

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let only_reads = ops.iter().all(|op| op.copyable.is_some());
        if only_reads && self.far.is_trusted(nanos(self.ttl)).await {
            return self.read(ops).await;
        }
        let replies = self.far.execute(ops).await;
        let mut announcements = Vec::new();
        for (at, op) in ops.iter().enumerate() {
            let reply = replies.as_ref().ok().map(|replies| &replies[at]);
            match (&op.action, reply) {
                (Action::Get | Action::Has | Action::Ttl | Action::Add { .. }, _)
                | (Action::Extend { .. }, Some(Reply::Done(true))) => {}
                // The condition failed, perhaps because it came from an old copy.
                (Action::Swap { .. } | Action::Extend { .. }, Some(Reply::Done(false))) => {
                    self.doom(Some(op.key.clone()));
                }
                _ => {
                    self.doom(Some(op.key.clone()));
                    announcements.push(self.far.announce(Notice::Copy(&op.key), self.id));
                }
            }
        }
        let replies = replies?;
        try_join_all(announcements).await.map(|_| replies)
    }

    /// A near store that fails is passed over.
    async fn read(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let reservation = Bytes::from([&[RESERVATION][..], &random::<16>()].concat());
        let usable: Vec<_> = ops.iter().map(|op| !self.is_doomed(&op.key)).collect();
        let reservations: Vec<_> = ops
            .iter()
            .map(|op| Op::add(&*op.key, reservation.clone(), Some(RESERVATION_TTL)))
            .collect();
        let mut near = self.near.execute(&reservations).await.unwrap_or_default().into_iter();
        let copy = |(op, usable): (&Op, bool)| {
            let copy = near.next()?.into_value().ok()??;
            let copy = (usable && copy.first() == Some(&COPY)).then(|| copy.slice(1..))?;
            op.copyable?(&copy).then_some(Reply::Value(Some(copy)))
        };
        let mut replies: Vec<_> = ops.iter().zip(usable).map(copy).collect();

        let missing: Vec<_> =
            ops.iter().zip(&mut replies).filter(|(_, reply)| reply.is_none()).collect();
        let far: Vec<_> =
            missing.iter().flat_map(|(op, _)| [Op::clone(op), Op::ttl(&*op.key)]).collect();
        let (far, mut copies) = (self.far.execute(&far).await?, Vec::new());
        for ((op, reply), far) in missing.into_iter().zip(far.chunks(2)) {
            let (copy, ttl) = match far {
                [Reply::Value(Some(value)), Reply::Ttl(ttl @ (Ttl::Forever | Ttl::Left(_)))]
                    if op.copyable.is_some_and(|test| test(value)) =>
                {
                    let ttl =
                        if let Ttl::Left(left) = *ttl { left.min(self.ttl) } else { self.ttl };
                    (Some([&[COPY][..], value].concat().into()), Some(ttl))
                }
                _ => (None, None),
            };
            copies.push(Op::swap(&*op.key, Some(reservation.clone()), copy, ttl));
            *reply = Some(far[0].clone());
        }
        let _ = self.near.execute(&copies).await;
        Ok(replies.into_iter().flatten().collect())
    }
}

impl Subscriber for Stack {
    fn on(&self, event: &Event<'_>) {
        match self.far.notice_in(event, self.id) {
            Some(Notice::Copy(key)) => self.doom(Some(key.to_owned())),
            Some(Notice::Everything) => self.doom(None),
            _ => {}
        }
    }
}

impl Service for Stack {
    fn call<'a>(&'a self, request: Request<'a>) -> Pending<'a, Response> {
        match request {
            Request::Execute(ops) => {
                Box::pin(async { self.execute(ops).await.map(Response::Replies) })
            }
            _ => self.far.service.call(request),
        }
    }
}

impl SharedStore {
    /// Keeps copies of what is read in a nearer store, each for at most `ttl`.
    ///
    /// Writes, leases and counters all go to this store. After a write, a message on this store's
    /// bus has every process drop its copy. While messages may have been lost, the copies are not
    /// used. Every process that writes must call `behind` too, or the others see its changes only
    /// after `ttl`.
    #[must_use]
    pub fn behind(&self, near: &Self, ttl: Duration) -> Self {
        Self { service: Stack::new(near, self.clone(), ttl), ..self.clone() }
    }
}
