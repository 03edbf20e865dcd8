//! Deciding on what the store holds. Replacing an entry that is there takes one more round trip,
//! for its lease.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use crate::flight::takeover::Suspect;
use crate::rt::random::random;
use crate::store::op::{Expected, Op, Reply};
use crate::store_tier::entries::envelope::{Header, Kind};
use crate::store_tier::entries::generations::Generations;
use crate::store_tier::entries::invalidation_log::Epoch;
use crate::store_tier::entries::links::{self};
use crate::store_tier::interface::{Answer, Found, Lease, Question};
use crate::store_tier::requests::fetch::{Fetched, fetch, fetch_for_calls};
use crate::store_tier::requests::leases::{Beside, Held};
use crate::store_tier::tier::usable::{Usable, listed};
use crate::store_tier::tier::{Moment, StoreTier, ttl_of};
use crate::types::erased::Erased;
use crate::types::freshness::Verdict;
use crate::types::link::Link;
use crate::types::time::{MILLISECOND, NEVER, Nanos};

/// How long a value is kept in memory while someone refreshes it.
const DURING_REFRESH: Nanos = 100 * MILLISECOND;

/// What is left to ask of the store once the entries have been examined.
#[derive(Default)]
struct LastTrip {
    /// Two operations for each of `replacing`.
    leases: Vec<Op>,
    slides: Vec<Op>,
    replacing: Vec<Replacing>,
}

/// An entry whose answer depends on the last round trip.
struct Replacing {
    /// The place of its question.
    at: usize,
    lease: Lease,
    beside: Box<Beside>,
    old: Option<(Verdict, Found<Erased>)>,
    /// Whether something that the old entry follows has been invalidated.
    has_fallen: bool,
}

impl LastTrip {
    fn is_needed(&self) -> bool {
        !self.leases.is_empty() || !self.slides.is_empty()
    }
}

impl StoreTier {
    /// A key whose invalidation still cannot reach the store is loaded as in an outage.
    pub(super) async fn read(&self, questions: &[Question]) -> Vec<Answer> {
        if self.requests.retry_queue.is_empty() {
            return self.ask(questions).await;
        }
        Box::pin(self.requests.catch_up(questions)).await;
        let are_queued: Vec<_> =
            questions.iter().map(|question| self.requests.is_queued(&question.address)).collect();
        let others = questions.iter().zip(&are_queued).filter(|(_, is_queued)| !**is_queued);
        let others: Vec<_> = others.map(|(question, _)| question.clone()).collect();
        let mut answers =
            if others.is_empty() { Vec::new() } else { Box::pin(self.ask(&others)).await }
                .into_iter();
        let answer = |is_queued: bool| {
            if is_queued { None } else { answers.next() }.unwrap_or(Answer::Unknown)
        };
        are_queued.into_iter().map(answer).collect()
    }

    async fn ask(&self, questions: &[Question]) -> Vec<Answer> {
        let trusted_until = self.trusted_until().await;
        let mut fetched = match questions {
            [question] => vec![self.fetch_one(question).await],
            _ => {
                let _alone = self.fetches.alone();
                Box::pin(fetch(&self.requests, questions)).await
            }
        };
        let mut links = Vec::new().into_iter();
        if self.rules.is_linked() {
            links = Box::pin(self.verify_fetched(questions, &mut fetched)).await.into_iter();
        }

        // Ages are judged once the reply is here, however long it took.
        let (moment, mut last) = (self.moment(trusted_until), LastTrip::default());
        let answer = |(question, fetched)| {
            self.answer(question, fetched, links.next().flatten(), moment, &mut last)
        };
        let mut answers: Vec<_> = questions.iter().enumerate().zip(fetched).map(answer).collect();
        if last.is_needed() {
            Box::pin(self.make_last_trip(last, questions, &mut answers, moment)).await;
        }
        if self.rules.has_late_tags {
            Box::pin(self.raise_epoch(&answers)).await;
        }
        answers
    }

    /// Shares a request with the calls that are ready at the same moment, if there may be any.
    async fn fetch_one(&self, question: &Question) -> Fetched {
        let alone = self.fetches.alone();
        if alone.is_some() || !self.requests.store.combines() {
            let questions = std::slice::from_ref(question);
            return Box::pin(fetch(&self.requests, questions))
                .await
                .pop()
                .unwrap_or(Fetched::Unknown);
        }
        let fetched = self.fetches.join(question.clone(), || {
            let requests = Arc::clone(&self.requests);
            |calls| fetch_for_calls(requests, calls)
        });
        fetched
            .answer_unless_stuck(self.requests.store.deadline())
            .await
            .unwrap_or(Fetched::Unknown)
    }

    /// It is [`Answer::Unknown`] for an entry that is left to the last round trip.
    fn answer(
        &self,
        (at, question): (usize, &Question),
        fetched: Fetched,
        links: Option<Vec<Link>>,
        moment: Moment,
        last: &mut LastTrip,
    ) -> Answer {
        match fetched {
            Fetched::Holds(bytes, generations) => {
                self.examine((at, question), &bytes, (generations, links), moment, last)
            }
            Fetched::Leased(lease) => Answer::Load(lease, None),
            Fetched::Unknown if question.forced => Answer::Load(self.void_lease(question), None),
            Fetched::Unknown => Answer::Unknown,
        }
    }

    async fn make_last_trip(
        &self,
        LastTrip { leases: mut ops, slides, replacing }: LastTrip,
        questions: &[Question],
        answers: &mut [Answer],
        moment: Moment,
    ) {
        let leases = ops.len();
        ops.extend(slides);
        let mut replies =
            self.requests.take_leases(&ops, leases).await.unwrap_or_default().into_iter();
        for Replacing { at, lease, beside, old, has_fallen } in replacing {
            let replies = (replies.next(), replies.next());
            answers[at] = self.contend(lease, &beside, old, &questions[at], replies, moment);
            // Only the call that gets to replace the entry counts it.
            let is_dropped = has_fallen && matches!(answers[at], Answer::Load(..));
            self.dependency_invalidations.fetch_add(is_dropped.into(), Relaxed);
        }
    }

    /// For each entry that has links, those links if they all stand.
    async fn verify_fetched(
        &self,
        questions: &[Question],
        fetched: &mut [Fetched],
    ) -> Vec<Option<Vec<Link>>> {
        let lists: Vec<_> = questions
            .iter()
            .zip(&*fetched)
            .map(|(question, fetched)| {
                let Fetched::Holds(bytes, generations) = fetched else { return None };
                listed(&question.address.key, bytes, generations)
            })
            .collect();
        let are_listed: Vec<_> = lists.iter().map(Option::is_some).collect();
        let lists: Vec<_> = lists.into_iter().map(Option::unwrap_or_default).collect();
        let verified = self.requests.verify(&lists).await;
        let Ok(verified) = verified else {
            fetched
                .iter_mut()
                .zip(are_listed)
                .filter(|(_, is_listed)| *is_listed)
                .for_each(|(fetched, _)| *fetched = Fetched::Unknown);
            return Vec::new();
        };
        verified
            .into_iter()
            .zip(are_listed)
            .map(|(links, is_listed)| links.filter(|_| is_listed))
            .collect()
    }

    /// Has invalidations leave marks for the loads that are about to begin.
    async fn raise_epoch(&self, answers: &[Answer]) {
        let leases = || {
            answers.iter().filter_map(|answer| match answer {
                Answer::Load(lease, _) | Answer::Refresh(lease, _) => Some(lease),
                _ => None,
            })
        };
        if leases().next().is_some() {
            let now = self.context.clock.now();
            let epoch =
                Epoch::raised(&self.requests.execute(&Epoch::raise()).await.unwrap_or_default());
            leases().for_each(|lease| {
                self.requests.leases.set_epoch(lease, epoch.map(|epoch| (epoch, now)))
            });
        }
    }

    /// For a forced refresh that could not read its entry. Its write fails, and so removes the old value.
    fn void_lease(&self, question: &Question) -> Lease {
        let nonce = u128::from_be_bytes(random());
        let lease = Header::with_nonce(Kind::Lease, nonce).seal(&question.address.key, &[]);
        let held = Held::new(question, Expected::Head(lease), nonce, Generations::default());
        self.requests.leases.keep(Held { is_renewed: false, is_borrowed: true, ..held })
    }

    /// Decides on what an entry's key held, and adds to the last round trip.
    fn examine(
        &self,
        (at, question): (usize, &Question),
        bytes: &Bytes,
        (generations, links): (Generations, Option<Vec<Link>>),
        moment: Moment,
        last: &mut LastTrip,
    ) -> Answer {
        let key = &*question.address.key;
        let opened = Header::open(key, bytes);
        if let Some((header @ Header { kind: Kind::Lease, nonce, .. }, _)) = opened {
            if !self.gives_way(question, nonce, false, moment) {
                return Answer::Busy(Some(nonce), None);
            }
            let own =
                if question.forced { u128::from_be_bytes(random()) } else { header.next_nonce() };
            let held = Held {
                is_borrowed: true,
                ..Held::new(question, Expected::head_of(bytes), own, generations)
            };
            return Answer::Load(self.requests.leases.keep(held), None);
        }
        let has_fallen =
            self.rules.follows && links.is_none() && listed(key, bytes, &generations).is_some();
        let all_links = (question.wants_links || self.rules.follows).then(|| {
            links::to_entry(&question.address.key, bytes, &generations)
                .chain(links.iter().flatten().cloned())
                .collect()
        });
        let usable = self
            .usable(&question.address, opened, generations.digest, moment, links.is_some())
            .map(|usable| Usable { found: Found { links: all_links, ..usable.found }, ..usable })
            .filter(|usable| question.optional || usable.found.value.is_some());
        let mut old = None;
        let (mut keep, mut pause) = (Some(Duration::ZERO), 0);
        if let Some(Usable { header, verdict, found }) = usable {
            let is_served = match verdict {
                Verdict::Ageing(probability) => self.context.draw() >= probability,
                verdict => verdict == Verdict::Fresh,
            };
            if is_served && !question.forced {
                let payload = opened.map_or(&[][..], |(_, payload)| payload);
                last.slides.extend(self.slide(
                    key,
                    bytes,
                    header,
                    payload,
                    (&generations, &links.unwrap_or_default()),
                    moment,
                ));
                return Answer::Hit(found);
            }
            let left = if found.dies == NEVER { NEVER } else { found.dies - moment.now };
            (keep, pause) = (ttl_of(left), self.rules.retry_after.min(left));
            old = found.with_value().map(|found| (verdict, found));
        }
        let header = opened.map(|(header, _)| header).filter(|_| !question.forced);
        let nonce =
            header.map_or_else(|| u128::from_be_bytes(random()), |header| header.next_nonce());
        let replaces_placeholder = header.is_some_and(|header| header.is_placeholder());
        let beside = Box::new(Beside::new(key, bytes, nonce, keep, Duration::from_nanos(pause)));
        let held = Held::new(question, Expected::head_of(bytes), nonce, generations);
        let mut held = Held { beside: Some(beside.clone()), replaces_placeholder, ..held };
        // In this order, so that a refresh which has just ended is seen by one or the other.
        last.leases.extend([
            Op::add(&*beside.key, beside.lease.clone(), Some(self.requests.leases.ttl)),
            held.hold(self.requests.leases.ttl),
        ]);
        // Renewals need only keep the old entry from expiring under the lease.
        held.beside.iter_mut().for_each(|beside| beside.keep = beside.keep.map(|_| Duration::ZERO));
        let lease = self.requests.leases.keep(held);
        last.replacing.push(Replacing { at, lease, beside, old, has_fallen });
        Answer::Unknown
    }

    /// Reads the replies to the lease's two operations, which are missing if the store failed.
    fn contend(
        &self,
        mut lease: Lease,
        beside: &Beside,
        old: Option<(Verdict, Found<Erased>)>,
        question: &Question,
        replies: (Option<Reply>, Option<Reply>),
        moment: Moment,
    ) -> Answer {
        let forced = question.forced;
        let (verdict, old) = old
            .filter(|_| !forced)
            .map_or((Verdict::Dead, None), |(verdict, old)| (verdict, Some(old)));
        let serve = |old: Found<Erased>, keep: Nanos| {
            let until = match verdict {
                Verdict::Stale => {
                    old.expires.saturating_add(self.rules.freshness.stale_while_revalidate)
                }
                _ if old.stale => old.dies,
                _ => old.expires,
            };
            Found {
                keep_until: moment.trusted_until.min(until).min(moment.now.saturating_add(keep)),
                ..old
            }
        };
        let hit = |old: Found<Erased>| Answer::Hit(old.map(Some));
        let can_serve = matches!(verdict, Verdict::Ageing(_) | Verdict::Stale);
        let replace = |lease, old| match old {
            Some(old) if can_serve => Answer::Refresh(lease, serve(old, DURING_REFRESH)),
            old => Answer::Load(lease, old),
        };
        let (holder, bytes) = match replies {
            (Some(Reply::Value(None)), Some(Reply::Done(true))) => return replace(lease, old),
            (Some(Reply::Value(Some(bytes))), Some(Reply::Done(true))) => {
                let holder = Header::open(&beside.key, &bytes).map(|(header, _)| header);
                // The write depends only on the old entry, so it can do without the lease beside that.
                if holder.is_some_and(|holder| {
                    holder.kind == Kind::Lease
                        && self.gives_way(
                            question,
                            holder.nonce,
                            self.rules.freshness.refreshes(),
                            moment,
                        )
                }) {
                    lease.is_borrowed = true;
                    return replace(lease, old);
                }
                self.requests.leases.forget(lease);
                (holder, bytes)
            }
            // The store has failed. The write will try to replace the old value, or else remove it.
            (None, _) if forced => return Answer::Load(lease, None),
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
                self.requests.leases.in_background(vec![Op::swap(
                    &*beside.key,
                    Some(bytes),
                    None,
                    None,
                )]);
                Answer::Busy(None, None)
            }
        }
    }

    /// Whether the call is to load although this lease is held.
    fn gives_way(
        &self,
        question: &Question,
        lease: u128,
        is_refresh: bool,
        moment: Moment,
    ) -> bool {
        let seen = Suspect { is_refresh, is_given_up: question.is_given_up, predecessors: 0 };
        self.holders.gives_way(&question.address.key, lease, seen, question.takes_over, moment.now)
    }
}
