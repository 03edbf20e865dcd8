//! Writing entries.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::store_tier::entries::draft::Draft;
use crate::store_tier::entries::envelope::{Header, Kind};
use crate::store_tier::entries::invalidation_log::MAX_LOAD;
use crate::store_tier::entries::links;
use crate::store_tier::interface::{Address, Content, Lease, Receipt, Written};
use crate::store_tier::requests::leases::{Held, PLACEHOLDER_TTL};
use crate::store_tier::requests::set::set;
use crate::store_tier::requests::swap::{Swap, swap_all, swap_for_calls};
use crate::store_tier::requests::verify::Basis;
use crate::store_tier::retry_queue::PendingInvalidation;
use crate::types::link::Link;

use crate::store_tier::tier::{Moment, StoreTier, ttl_of};
use crate::types::erased_key::Fingerprint;
use crate::types::error::Error;
use crate::types::time::{Nanos, nanos};

/// The most bytes of an entry that shares a request with other calls', which all wait for it.
const MAX_COMBINED: usize = 16 << 10;

/// How long the store keeps an entry with links that has no end of its own. Those links are kept as
/// long, and nothing would remove them when the entry is invalidated.
const MAX_LINKED_TTL: Duration = Duration::from_secs(7 * 86_400);

/// An outcome on its way to the store.
struct Write<'a> {
    lease: Lease,
    held: Arc<Held>,
    content: Option<Content<'a>>,
    /// `None` if it is not to be stored.
    draft: Option<Draft>,
    late_generations: Vec<Link>,
    /// Whether something that it depends on has been invalidated.
    has_fallen: bool,
}

impl StoreTier {
    pub(super) async fn write(&self, outcomes: Vec<(Lease, Option<Content<'_>>)>) -> Vec<Receipt> {
        let moment = self.moment(self.trusted_until().await);
        let begin = |(lease, content)| self.begin_write(lease, content, moment);
        let mut writes: Vec<_> = outcomes.into_iter().map(begin).collect();
        if self.rules.is_linked() {
            Box::pin(self.secure(&mut writes)).await;
        }
        let (mut swaps, mut leases): (Vec<_>, Vec<_>) =
            writes.into_iter().map(|write| self.seal(write, moment)).unzip();
        let alone = self.swaps.alone();
        // One small entry may share a request with other calls'.
        let is_shared = |swap: &mut Swap| {
            let is_small = swap.entry.as_ref().is_none_or(|entry| entry.len() <= MAX_COMBINED);
            leases.len() == 1 && alone.is_none() && is_small && !swap.held.announces
        };
        let Some(swap) = self.requests.store.combines().then(|| swaps.pop_if(is_shared)).flatten()
        else {
            return Box::pin(self.swap_in(swaps, leases)).await;
        };
        let stood = self.swaps.join(swap, || {
            let requests = Arc::clone(&self.requests);
            |calls| swap_for_calls(requests, calls)
        });
        let Some(stood) = stood.answer_unless_stuck(self.requests.store.deadline()).await else {
            return vec![(Written::Unshared, None)];
        };
        let (lease, receipt) = leases.remove(0);
        self.requests.leases.forget(lease);
        vec![if stood { receipt } else { (Written::Overtaken, None) }]
    }

    fn begin_write<'a>(
        &self,
        lease: Lease,
        content: Option<Content<'a>>,
        moment: Moment,
    ) -> Write<'a> {
        let held = self.requests.leases.get(&lease).expect("a lease is held until it is dropped");
        let draft = self.draft((&held.key, held.fingerprint), content, moment.date);
        Write { lease, held, content, draft, late_generations: Vec::new(), has_fallen: false }
    }

    /// Makes the swaps in a request of their own, and tells other processes of forced refreshes.
    async fn swap_in(&self, mut swaps: Vec<Swap>, leases: Vec<(Lease, Receipt)>) -> Vec<Receipt> {
        // If this future is dropped during the write, these remove what a forced refresh may not have replaced.
        let forced = swaps.iter().filter(|swap| swap.held.announces);
        let unsure: Vec<_> =
            forced.map(|swap| self.requests.begin_change(&swap.held.key)).collect();
        let Some(stood) = swap_all(&self.requests, &mut swaps).await else {
            // The write's failure has been counted already.
            Box::pin(join_all(unsure.into_iter().map(|pending| pending.fulfil(self.id)))).await;
            return swaps.iter().map(|_| (Written::Unshared, None)).collect();
        };

        unsure.into_iter().for_each(|mut pending| pending.stage = None);
        let (mut changed, mut outdated, mut written) =
            (Vec::new(), Vec::new(), Vec::with_capacity(swaps.len()));
        for ((Swap { held, .. }, (lease, receipt)), stood) in
            swaps.into_iter().zip(leases).zip(stood)
        {
            self.requests.leases.forget(lease);
            if stood {
                changed.extend(held.announces.then(|| Arc::clone(&held.key)));
                written.push(receipt);
                continue;
            }
            // A hit that slid the old entry looks like an invalidation, and must not keep it.
            let may_be_old = self.rules.freshness.sliding || held.is_borrowed;
            outdated.extend((held.announces && may_be_old).then(|| Arc::clone(&held.key)));
            written.push((Written::Overtaken, None));
        }
        if !changed.is_empty() || !outdated.is_empty() {
            Box::pin(self.tell_of_refreshes(changed, outdated)).await;
        }
        written
    }

    /// Checks what the outcomes depend on, and takes the drafts of those that cannot be stored.
    async fn secure(&self, writes: &mut [Write<'_>]) {
        let (now, mut drafted) = (self.context.clock.now(), Vec::new());
        let mut bases = Vec::new();
        for write in writes.iter_mut().filter(|write| write.draft.is_some()) {
            let Some(Content { links, late_tags, .. }) = write.content else { continue };
            let epoch =
                write.held.epoch.filter(|&(_, since)| now.saturating_sub(since) < nanos(MAX_LOAD));
            if epoch.is_none() && write.held.epoch.is_some() && !late_tags.is_empty() {
                self.warn(
                    &self.unstorable,
                    "a value is not put in the store",
                    "with `tags_from`, a load must end within 290s",
                );
            }
            bases.push(Basis { links, late_tags, epoch: epoch.map(|(epoch, _)| epoch) });
            drafted.push(write);
        }
        let ttl = drafted.iter().filter_map(|write| write.draft.as_ref()?.ttl).max();
        let secured =
            self.requests.secure(&bases, ttl).await.unwrap_or_else(|_| vec![None; bases.len()]);
        for (write, generations) in drafted.into_iter().zip(secured) {
            match generations {
                Some(generations) => write.late_generations = generations,
                None => (write.draft, write.has_fallen) = (None, true),
            }
        }
    }

    /// The swap for an outcome, and what is to be said of it if that succeeds.
    fn seal(
        &self,
        Write { lease, held, content, draft, late_generations, has_fallen }: Write<'_>,
        moment: Moment,
    ) -> (Swap, (Lease, Receipt)) {
        let followed = content.map_or(&[][..], |content| content.links);
        let seal = |draft: &Draft| {
            draft.seal(
                &held.key,
                held.nonce,
                &held.generations,
                followed.iter().chain(&late_generations),
            )
        };
        let (entry, ttl, written) = match &draft {
            Some(draft) => (
                Some(seal(draft)),
                draft.ttl,
                Written::Stored(self.keep_until(&draft.header, moment)),
            ),
            None if has_fallen => (None, Some(Duration::ZERO), Written::Overtaken),
            None if held.wants_links && !held.replaces_placeholder => {
                (Some(held.placeholder()), Some(PLACEHOLDER_TTL), Written::Unshared)
            }
            None => (None, Some(Duration::ZERO), Written::Unshared),
        };
        let links = held.links(entry.as_ref()).filter(|_| !has_fallen);
        let links = links.map(|own| own.iter().chain(&late_generations).cloned().collect());
        (Swap { held, entry, ttl, late_generations }, (lease, (written, links)))
    }

    /// Removes the entries that forced refreshes have failed to replace, and announces both kinds.
    async fn tell_of_refreshes(&self, changed: Vec<Arc<str>>, outdated: Vec<Arc<str>>) {
        let announcements =
            changed.iter().map(|key| self.requests.begin_change(key).only_announcing());
        let changes =
            announcements.chain(outdated.iter().map(|key| self.requests.begin_change(key)));
        join_all(changes.map(|pending| self.fulfil(pending))).await;
    }

    pub(super) async fn overwrite(
        &self,
        address: &Address,
        content: Option<Content<'_>>,
    ) -> Result<(), Error> {
        let date = self.context.clock.date();
        match self.draft((&address.key, address.proof.fingerprint), content, date) {
            Some(mut draft) => {
                let value = content.and_then(|content| content.value);
                draft.has_own_lifetime =
                    value.is_some_and(|value| self.rules.outlasts_ttl_from(&draft.header, value));
                set(
                    &self.requests,
                    address,
                    content.map_or(Vec::new(), |content| content.late_tags.to_vec()),
                    draft,
                    self.id,
                )
                .await
            }
            None => self.fulfil(self.requests.begin_change(&address.key)).await,
        }
    }

    pub(super) async fn fulfil(&self, pending: PendingInvalidation) -> Result<(), Error> {
        pending.fulfil(self.id).await.inspect_err(|error| self.requests.failed(error))
    }

    /// `None` if there is nothing to store, or it cannot be stored.
    fn draft(
        &self,
        (key, fingerprint): (&str, Option<Fingerprint>),
        content: Option<Content<'_>>,
        written: Nanos,
    ) -> Option<Draft> {
        let Content { value, lifetime, links, late_tags } = content?;
        let payload = value
            .map(|value| self.coding.encode(value, &self.requests.store.context(key)))
            .transpose();
        let payload = payload
            .inspect_err(|error| {
                self.warn(&self.unstorable, "a value is not put in the store", error)
            })
            .ok()?;
        let (kind, grace) = if value.is_some() {
            (Kind::Value, self.rules.freshness.grace())
        } else {
            (Kind::Absent, 0)
        };
        let has_links = !links.is_empty() || !late_tags.is_empty();
        let size = payload.as_ref().map_or(0, Vec::len) + links::size(links, late_tags.len());
        if has_links && size > self.requests.store.max_value_size() {
            self.warn(
                &self.unstorable,
                "a value is not put in the store",
                "with the list of what it depends on, it is over the size limit",
            );
            return None;
        }
        Some(Draft {
            header: Header {
                is_linked: self.rules.is_linked(),
                fingerprint,
                codec: self.coding.codec.id(),
                written,
                lifetime,
                ..Header::with_nonce(kind, 0)
            },
            payload: payload.unwrap_or_default(),
            has_own_lifetime: false,
            ttl: ttl_of(lifetime.saturating_add(grace)).or(has_links.then_some(MAX_LINKED_TTL)),
        })
    }

    /// How long a local copy of an entry that is written now may be kept.
    fn keep_until(
        &self,
        &Header { kind, written, lifetime, .. }: &Header,
        moment: Moment,
    ) -> Nanos {
        let fresh_until = self.plainly_fresh_until(
            kind == Kind::Value,
            written.saturating_add(lifetime),
            lifetime,
            written,
        );
        moment.trusted_until.min(moment.at(fresh_until))
    }
}
