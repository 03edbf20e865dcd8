//! Reading entries. One round trip gets each entry, or else its lease, and the tokens. A second
//! is needed only to take the lease on replacing an entry that is there.

use std::time::Duration;

use bytes::Bytes;

use super::envelope::{Header, Kind, is_outcome};
use super::leases::{Beside, Held, Leases};
use super::tokens::{self, Generation, Tokens, digest_of};
use super::{Moment, SharedTier, ttl_of};
use crate::clock::{MILLISECOND, NEVER, Nanos};
use crate::engine::tier::{Address, Answer, Found, Lease, Question};
use crate::freshness::Verdict;
use crate::store::{Expected, Op, Reply};
use crate::{Cacheable, ErrorKind};

/// How long a value is kept in memory while someone refreshes it.
const DURING_REFRESH: Nanos = 100 * MILLISECOND;

/// An entry that is valid, decodes and may still be served.
struct Usable<V> {
    header: Header,
    verdict: Verdict,
    found: Found<Option<V>>,
}

enum Progress<V> {
    Answered(Answer<V>),
    /// The second round trip has two operations for it.
    Replacing {
        lease: Lease,
        beside: Beside,
        old: Option<(Verdict, Found<V>)>,
        forced: bool,
    },
}

/// The leases that a read may have been granted. If it fails or is dropped, they are given back.
struct Offers<'a> {
    leases: &'a Leases,
    offers: Vec<(&'a str, Bytes)>,
}

impl Drop for Offers<'_> {
    fn drop(&mut self) {
        if !self.offers.is_empty() {
            self.leases.in_background(
                self.offers
                    .drain(..)
                    .map(|(key, lease)| Op::swap(key, Some(lease), None, None))
                    .collect(),
            );
        }
    }
}

impl<K: Cacheable, V: Cacheable> SharedTier<K, V> {
    pub(super) async fn read(&self, questions: &[Question]) -> Vec<Answer<V>> {
        let moment = self.moment().await;
        let tokens = Tokens::for_entries(
            &self.generation_key,
            questions.iter().map(|question| &question.address),
        );
        let offers = questions
            .iter()
            .map(|question| &*question.address.key)
            .map(|key| (key, Header::new(Kind::Lease).seal(key, &[])));
        let mut offers = Offers { leases: &self.leases, offers: offers.collect() };
        let entries = offers.offers.iter().map(|(key, lease)| {
            Op::add(*key, lease.clone(), Some(self.leases.ttl)).copyable(is_outcome)
        });
        let ops: Vec<_> = entries.chain(tokens.ops()).collect();
        let mut replies = match self.execute(&ops).await {
            Ok(replies) => replies,
            // A Redis that is full, or cannot save, refuses leases and still answers reads.
            Err(error) if error.kind() == ErrorKind::Refused => {
                return self.read_without_leases(questions, moment).await;
            }
            Err(_) => return questions.iter().map(|_| Answer::Unknown).collect(),
        };

        // Ages are judged once the reply is here, however long it took.
        let elapsed = self.realm.clock.now().saturating_sub(moment.now);
        let moment = Moment { now: moment.now + elapsed, date: moment.date + elapsed, ..moment };
        let generations = tokens.read(replies.split_off(questions.len()).into_iter());
        let (mut second, mut slides) = (Vec::new(), Vec::new());
        let entries = questions.iter().zip(offers.offers.drain(..)).zip(replies).zip(generations);
        let progress = entries.map(|(((question, (_, offer)), reply), generation)| match reply {
            // It finds its own lease if the request was retried.
            Reply::Value(Some(bytes)) if bytes != offer => {
                self.examine(question, &bytes, generation, moment, (&mut second, &mut slides))
            }
            _ => Progress::Answered(Answer::Load(
                self.leases.keep(held(question, &offer, None, generation)),
                None,
            )),
        });
        let progress: Vec<_> = progress.collect();

        second.append(&mut slides);
        let mut replies = self.execute(&second).await.unwrap_or_default().into_iter();
        let answer = |progress| match progress {
            Progress::Answered(answer) => answer,
            Progress::Replacing { lease, beside, old, forced } => {
                self.contend(lease, &beside, old, forced, (replies.next(), replies.next()), moment)
            }
        };
        progress.into_iter().map(answer).collect()
    }

    /// Decides on what an entry's key held, and adds to the second round trip.
    fn examine(
        &self,
        question: &Question,
        bytes: &Bytes,
        generation: Generation,
        moment: Moment,
        (second, slides): (&mut Vec<Op>, &mut Vec<Op>),
    ) -> Progress<V> {
        let key = &*question.address.key;
        let opened = Header::open(key, bytes);
        if let Some((Header { kind: Kind::Lease, nonce, .. }, _)) = opened {
            return Progress::Answered(Answer::Busy(Some(nonce), None));
        }
        let usable = self
            .usable(key, opened, digest_of(&generation), moment)
            .filter(|usable| question.optional || usable.found.value.is_some());
        let mut old = None;
        let (mut keep, mut pause) = (Some(Duration::ZERO), 0);
        if let Some(Usable { header, verdict, found }) = usable {
            let is_served = match verdict {
                Verdict::Ageing(probability) => self.realm.draw() >= probability,
                verdict => verdict == Verdict::Fresh,
            };
            if is_served && !question.forced {
                let payload = opened.map_or(&[][..], |(_, payload)| payload);
                slides.extend(self.slide(key, bytes, header, payload, &generation, moment));
                return Progress::Answered(Answer::Hit(found));
            }
            let left = if found.dies == NEVER { NEVER } else { found.dies - moment.now };
            (keep, pause) = (ttl_of(left), self.rules.retry_after.min(left));
            let Found { value, stale, dies, keep_until } = found;
            old = value.map(|value| (verdict, Found { value, stale, dies, keep_until }));
        }
        let beside = Beside::new(key, bytes, keep, Duration::from_nanos(pause));
        let mut held = held(question, bytes, Some(beside.clone()), generation);
        // In this order, so that a refresh which has just ended is seen by one or the other.
        second.extend([
            Op::add(&*beside.key, beside.lease.clone(), Some(self.leases.ttl)),
            held.hold(self.leases.ttl),
        ]);
        // Renewals need only keep the old entry from expiring under the lease.
        held.beside.iter_mut().for_each(|beside| beside.keep = beside.keep.map(|_| Duration::ZERO));
        Progress::Replacing { lease: self.leases.keep(held), beside, old, forced: question.forced }
    }

    /// Reads the replies to the lease's two operations, which are missing if the store failed.
    fn contend(
        &self,
        lease: Lease,
        beside: &Beside,
        old: Option<(Verdict, Found<V>)>,
        forced: bool,
        replies: (Option<Reply>, Option<Reply>),
        moment: Moment,
    ) -> Answer<V> {
        let (verdict, old) = old
            .filter(|_| !forced)
            .map_or((Verdict::Dead, None), |(verdict, old)| (verdict, Some(old)));
        let serve = |old: Found<V>, keep: Nanos| {
            let until = if old.stale {
                old.dies
            } else {
                old.dies.saturating_sub(self.rules.freshness.grace())
            };
            Found {
                keep_until: moment.trusted_until.min(until).min(moment.now.saturating_add(keep)),
                ..old
            }
        };
        let hit = |Found { value, stale, dies, keep_until }| {
            Answer::Hit(Found { value: Some(value), stale, dies, keep_until })
        };
        let can_serve = matches!(verdict, Verdict::Ageing(_) | Verdict::Stale);
        let (holder, bytes) = match replies {
            (Some(Reply::Value(None)), Some(Reply::Done(true))) => {
                return match old {
                    Some(old) if can_serve => Answer::Refresh(lease, serve(old, DURING_REFRESH)),
                    old => Answer::Load(lease, old),
                };
            }
            (Some(Reply::Value(Some(bytes))), Some(Reply::Done(true))) => {
                self.leases.forget(lease);
                (Header::open(&beside.key, &bytes).map(|(header, _)| header), bytes)
            }
            // The entry has changed, or the store has failed. This call came before either.
            (first, _) => {
                return match old.filter(|_| can_serve) {
                    Some(old) => hit(serve(old, 0)),
                    None if first.is_some() => Answer::Busy(None, None),
                    None => Answer::Unknown,
                };
            }
        };
        match (holder, old) {
            (Some(Header { kind: Kind::Lease, nonce, .. }), old) => {
                match old.filter(|_| can_serve).map(|old| serve(old, DURING_REFRESH)) {
                    Some(old) if !(old.stale && self.rules.waits_for_refresh) => hit(old),
                    old => Answer::Busy(Some(nonce), old),
                }
            }
            (Some(Header { kind: Kind::Pause, .. }), Some(old)) => {
                hit(serve(old, DURING_REFRESH.min(self.rules.retry_after)))
            }
            // A pause is for callers who have a value.
            _ => {
                self.leases.in_background(vec![Op::swap(&*beside.key, Some(bytes), None, None)]);
                Answer::Busy(None, None)
            }
        }
    }

    fn usable(
        &self,
        key: &str,
        opened: Option<(Header, &[u8])>,
        generation: u128,
        moment: Moment,
    ) -> Option<Usable<V>> {
        let undecodable = |reason: &dyn std::fmt::Display| {
            self.warn(&self.undecodable, "an entry in the store is taken for a miss", reason)
        };
        let Some((header, payload)) =
            opened.filter(|(header, _)| matches!(header.kind, Kind::Value | Kind::Absent))
        else {
            undecodable(&"it is damaged, or of another format");
            return None;
        };
        let (freshness, is_value) = (&self.rules.freshness, header.kind == Kind::Value);
        // This process may have been given a shorter lifetime than the writer, or have a
        // clock that is behind the writer's.
        let lifetime =
            header.lifetime.min(if is_value { freshness.ttl } else { freshness.negative_ttl });
        let expires = if lifetime == NEVER {
            NEVER
        } else {
            header.written.min(moment.date).saturating_add(lifetime)
        };
        let verdict = match freshness.judge(expires, lifetime, moment.date) {
            verdict if is_value => verdict,
            _ if moment.date < expires => Verdict::Fresh,
            _ => Verdict::Dead,
        };
        if verdict == Verdict::Dead || header.generation != generation {
            return None;
        }
        if is_value && header.codec != self.coding.codec.id() {
            undecodable(&"it was written with another codec");
            return None;
        }
        let value = is_value
            .then(|| self.coding.codec.decode(payload, &self.store.context(key)))
            .transpose();
        let found = Found {
            value: value.inspect_err(|error| undecodable(error)).ok()?,
            stale: moment.date >= expires,
            dies: moment.at(expires.saturating_add(if is_value { freshness.grace() } else { 0 })),
            keep_until: moment.trusted_until.min(moment.at(self.plainly_fresh_until(
                is_value,
                expires,
                lifetime,
                moment.date,
            ))),
        };
        Some(Usable { header: Header { lifetime, ..header }, verdict, found })
    }

    /// Restarts a sliding lifetime, once a part of it has passed that is worth a write.
    fn slide(
        &self,
        key: &str,
        bytes: &Bytes,
        header: Header,
        payload: &[u8],
        generation: &Generation,
        moment: Moment,
    ) -> Vec<Op> {
        let is_due = moment.date.saturating_sub(header.written) >= header.lifetime / 16;
        if !self.rules.freshness.sliding || header.kind != Kind::Value || !is_due {
            return Vec::new();
        }
        let ttl = ttl_of(header.lifetime.saturating_add(self.rules.freshness.grace()));
        let new = Header { written: moment.date, ..header }.seal(key, payload);
        tokens::keep(generation, ttl)
            .chain([Op::swap_if(key, Expected::head_of(bytes), Some(new), ttl)])
            .collect()
    }

    async fn read_without_leases(&self, questions: &[Question], moment: Moment) -> Vec<Answer<V>> {
        let addresses: Vec<_> = questions.iter().map(|question| &question.address).collect();
        let mut entries = self.look(&addresses, moment).await.into_iter();
        let answer = |question: &Question| match entries.next().flatten() {
            Some(Usable { found, .. })
                if !found.stale
                    && !question.forced
                    && (question.optional || found.value.is_some()) =>
            {
                Answer::Hit(found)
            }
            _ => Answer::Unknown,
        };
        questions.iter().map(answer).collect()
    }

    pub(super) async fn peek(&self, address: &Address) -> Option<Option<V>> {
        let usable = self.look(&[address], self.untrusted_moment()).await.pop()??;
        (usable.verdict != Verdict::Fallback).then_some(usable.found.value)
    }

    #[cfg(feature = "admin")]
    pub(super) async fn inspect(
        &self,
        address: &Address,
    ) -> Result<Option<crate::engine::tier::Glimpse<V>>, crate::Error> {
        let (key, moment) = (&*address.key, self.untrusted_moment());
        let tokens = Tokens::for_entries(&self.generation_key, [address].into_iter());
        let ops: Vec<_> = [Op::get(key)].into_iter().chain(tokens.reads()).collect();
        let replies = self.execute(&ops).await?;
        let (Reply::Value(Some(bytes)), false) =
            (&replies[0], replies.contains(&Reply::Value(None)))
        else {
            return Ok(None);
        };
        let generation = tokens.read(replies[1..].iter().cloned()).next().unwrap_or_default();
        let usable = Header::open(key, bytes)
            .filter(|_| is_outcome(bytes))
            .and_then(|opened| self.usable(key, Some(opened), opened.0.generation, moment));
        Ok(usable.map(|Usable { header, found, .. }| crate::engine::tier::Glimpse {
            value: found.value,
            expires: moment.at(header.written.min(moment.date).saturating_add(header.lifetime)),
            is_verified: header.generation == digest_of(&generation),
        }))
    }

    fn untrusted_moment(&self) -> Moment {
        Moment { now: self.realm.clock.now(), date: self.realm.clock.date(), trusted_until: 0 }
    }

    /// Reads entries and writes nothing. The list is empty if the store fails.
    async fn look(&self, addresses: &[&Address], moment: Moment) -> Vec<Option<Usable<V>>> {
        let tokens = Tokens::for_entries(&self.generation_key, addresses.iter().copied());
        let entries = addresses.iter().map(|address| Op::get(&*address.key).copyable(is_outcome));
        let ops: Vec<_> = entries.chain(tokens.reads()).collect();
        let Ok(mut replies) = self.execute(&ops).await else { return Vec::new() };
        let generations = tokens.read(replies.split_off(addresses.len()).into_iter());
        let usable = |((address, reply), generation): ((&&Address, Reply), Generation)| {
            let bytes = reply.into_value().ok()??;
            match Header::open(&address.key, &bytes) {
                Some((Header { kind: Kind::Lease, .. }, _)) => None,
                opened => self.usable(&address.key, opened, digest_of(&generation), moment),
            }
        };
        addresses.iter().zip(replies).zip(generations).map(usable).collect()
    }
}

fn held(
    question: &Question,
    bytes: &Bytes,
    beside: Option<Beside>,
    generation: Generation,
) -> Held {
    Held {
        key: question.address.key.clone(),
        expected: Expected::head_of(bytes),
        beside,
        generation,
        announces: question.forced,
        is_renewed: true,
    }
}
