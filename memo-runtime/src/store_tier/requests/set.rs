//! `set`: replaces whatever an entry's key holds, even a lease, so that no running load can write
//! afterwards.
//!
//! If the caller is dropped, the rest is done in the background. The value is written there only if
//! it has not been sent yet, and no later change has begun in this process. In any other case the
//! key is left with that value or empty, so a late write never takes the place of a newer one.

use std::sync::Arc;

use bytes::Bytes;

use crate::context::tags::Tag;
use crate::rt::pending::Work;
use crate::rt::random::random;
use crate::store::op::{HEAD, Op};
use crate::store_tier::entries::draft::Draft;
use crate::store_tier::entries::generations::WantedGenerations;
use crate::store_tier::entries::links;
use crate::store_tier::interface::Address;
use crate::store_tier::requests::Requests;
use crate::store_tier::requests::verify::keep;
use crate::store_tier::retry_queue::{PendingInvalidation, Stage};
use crate::types::error::Error;

struct Set {
    requests: Arc<Requests>,
    address: Address,
    late_tags: Vec<Tag>,
    draft: Draft,
    pending: PendingInvalidation,
    /// What [`RetryQueue::changes_to`](crate::store_tier::retry_queue::RetryQueue::changes_to) said as it began.
    changes: u64,
    /// The entry, once it may have reached the store.
    sent: Option<Bytes>,
}

/// Hands its `set` to the background when it is dropped.
struct Attended(Option<Set>);

pub(crate) async fn set(
    requests: &Arc<Requests>,
    address: &Address,
    late_tags: Vec<Tag>,
    draft: Draft,
    sender: u64,
) -> Result<(), Error> {
    let pending = requests.begin_change(&address.key);
    let changes = requests.retry_queue.changes_to(&address.key);
    let (requests, address) = (Arc::clone(requests), address.clone());
    let mut attended =
        Attended(Some(Set { requests, address, late_tags, draft, pending, changes, sent: None }));
    let written = attended.0.as_mut().expect(IS_THERE).write(false).await;
    let Set { requests, mut pending, .. } = attended.0.take().expect(IS_THERE);
    if written.is_ok() {
        pending.stage = Some(Stage::ToAnnounce);
        return pending.fulfil(sender).await.inspect_err(|error| requests.failed(error));
    }
    // A store that is full, or has lost the server of a generation, still deletes.
    let _ = pending.fulfil(sender).await;
    written
}

const IS_THERE: &str = "it is taken only at the end";

impl Set {
    /// `is_alone` is whether its caller has gone. It then writes nothing over a later change.
    async fn write(&mut self, is_alone: bool) -> Result<(), Error> {
        let (requests, key) = (&*self.requests, &*self.address.key);
        let late = Address { tags: self.late_tags.clone(), ..self.address.clone() };
        let mut wanted = WantedGenerations::for_entries(
            &requests.generation_key,
            [&self.address, &late].into_iter(),
        );
        let adds: Vec<_> = wanted.adds().collect();
        wanted.learn(&adds, requests.execute(&adds).await?.into_iter());
        if is_alone && !self.is_latest() {
            return Ok(());
        }
        let generations = wanted.generations(0).unwrap_or_default();
        let late = wanted.generations(1).unwrap_or_default();
        let links: Vec<_> = links::to_generations(&late)
            .filter(|link| link.key != requests.generation_key)
            .collect();
        let entry = self.draft.seal(key, u128::from_be_bytes(random()), &generations, links.iter());
        self.sent = Some(entry.clone());
        let ttl = self.draft.ttl;
        let ops: Vec<_> = generations
            .keep(ttl)
            .chain(links.iter().map(|link| keep(link, ttl)))
            .chain([Op::set(key, entry, ttl)])
            .collect();
        requests.execute(&ops).await.map(drop)
    }

    fn is_latest(&self) -> bool {
        self.requests.retry_queue.changes_to(&self.address.key) == self.changes
    }

    async fn finish_alone(mut self) {
        let is_in_place = match self.sent.clone() {
            Some(entry) => {
                let held = self.requests.store.one(Op::get(&*self.address.key)).await;
                let held = held.ok().and_then(|reply| reply.into_value().ok()?);
                held.is_some_and(|held| held.starts_with(&entry[..HEAD]))
            }
            None => self.is_latest() && self.write(true).await.is_ok(),
        };
        if is_in_place && self.is_latest() {
            self.pending.stage = Some(Stage::ToAnnounce);
        }
        let _ = self.pending.fulfil(0).await;
    }
}

impl Drop for Attended {
    fn drop(&mut self) {
        if let Some(mut set) = self.0.take() {
            set.pending.hold();
            Arc::clone(&set.requests.retry_queue).spawn(Work::Write, set.finish_alone());
        }
    }
}
