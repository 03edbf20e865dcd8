//! Getting each entry or else its lease, and the generations.
//!
//! Most stores do that in one round trip. One that reads first is asked for leases in a second,
//! and only for the entries that it lacks.

use std::sync::Arc;

use bytes::Bytes;

use crate::rt::random::fill_randomly;
use crate::store::combine::{Call, answer_all};
use crate::store::op::{Expected, HEAD, Op, Purpose, Reply};
use crate::store_tier::entries::envelope::{Header, Kind, is_outcome};
use crate::store_tier::entries::generations::{Generations, WantedGenerations};
use crate::store_tier::interface::{Lease, Question};
use crate::store_tier::requests::Requests;
use crate::store_tier::requests::leases::Held;
use crate::types::error::{Error, ErrorKind};

pub(crate) enum Fetched {
    /// The store failed.
    Unknown,
    /// The entry's key holds this, and these are the generations that a valid entry has.
    Holds(Bytes, Generations),
    Leased(Lease),
}

/// What is known of an entry's key.
#[derive(Clone)]
enum Slot {
    /// It is empty, or the store has not said.
    Unknown,
    Holds(Bytes),
    /// It was empty, and now holds this lease of ours, which has this nonce.
    Leased(Bytes, u128),
    Answered,
}

struct Fetch<'a> {
    requests: &'a Requests,
    questions: &'a [Question],
    slots: Vec<Slot>,
    wanted: WantedGenerations,
}

/// A new lease for each key, with its nonce. They share one draw of random bytes and one buffer.
fn new_leases(keys: Vec<&str>) -> Vec<(&str, Bytes, u128)> {
    let mut nonces = vec![[0; 16]; keys.len()];
    fill_randomly(nonces.as_flattened_mut());
    let drawn = || keys.iter().zip(&nonces).map(|(&key, &nonce)| (key, u128::from_be_bytes(nonce)));
    let heads = drawn().map(|(key, nonce)| Header::with_nonce(Kind::Lease, nonce).head(key, &[]));
    let mut heads = Bytes::from(heads.collect::<Vec<_>>().into_flattened());
    drawn().map(|(key, nonce)| (key, heads.split_to(HEAD), nonce)).collect()
}

pub(crate) async fn fetch(requests: &Requests, questions: &[Question]) -> Vec<Fetched> {
    let mut fetch = Fetch::new(requests, questions);
    if requests.store.reads_first() {
        if fetch.look_up().await.is_ok() {
            let _ = fetch.lease_missing().await;
        }
    } else if fetch.lease_missing().await.is_err_and(|error| error.kind() == ErrorKind::Refused) {
        // A store that is full, or cannot save, may refuse leases and still answer reads.
        let _ = fetch.look_up().await;
    }
    (0..questions.len()).map(|at| fetch.take(at).unwrap_or(Fetched::Unknown)).collect()
}

/// [`fetch`] for separate calls, on a store that reads first. A hit does not wait for the others'
/// leases, and a call that gets no answer takes that for a failure.
pub(crate) async fn fetch_for_calls(requests: Arc<Requests>, calls: Vec<Call<Question, Fetched>>) {
    let (questions, mut senders): (Vec<_>, Vec<_>) =
        calls.into_iter().map(|(question, sender)| (question, Some(sender))).unzip();
    let mut fetch = Fetch::new(&requests, &questions);
    let mut ready = |fetch: &mut Fetch<'_>| {
        let mut answers = Vec::with_capacity(senders.len());
        for (at, sender) in senders.iter_mut().enumerate() {
            answers.extend(fetch.take(at).and_then(|fetched| Some((sender.take()?, fetched))));
        }
        answers
    };
    if fetch.look_up().await.is_ok() {
        answer_all(ready(&mut fetch)).await;
        let _ = fetch.lease_missing().await;
        answer_all(ready(&mut fetch)).await;
    }
}

impl<'a> Fetch<'a> {
    fn new(requests: &'a Requests, questions: &'a [Question]) -> Self {
        let addresses = questions.iter().map(|question| &question.address);
        let wanted = WantedGenerations::for_entries(&requests.generation_key, addresses);
        Self { requests, questions, slots: vec![Slot::Unknown; questions.len()], wanted }
    }

    /// Reads the entries and their generations, and writes nothing.
    async fn look_up(&mut self) -> Result<(), Error> {
        let entries = self
            .questions
            .iter()
            .map(|question| Op::get(&*question.address.key).copyable(is_outcome));
        let ops: Vec<_> =
            entries.chain(self.wanted.reads()).map(|op| op.with_purpose(Purpose::Lookup)).collect();
        let mut replies = self.requests.execute(&ops).await?.into_iter();
        for (slot, reply) in self.slots.iter_mut().zip(&mut replies) {
            if let Reply::Value(Some(bytes)) = reply {
                *slot = Slot::Holds(bytes);
            }
        }
        self.wanted.learn(&ops[self.questions.len()..], replies);
        Ok(())
    }

    /// Reads each entry and generation that is not known yet, or else puts a lease or a generation there.
    async fn lease_missing(&mut self) -> Result<(), Error> {
        let is_missing = |slot: &Slot| matches!(slot, Slot::Unknown);
        let missing = self.questions.iter().zip(&self.slots).filter(|(_, slot)| is_missing(slot));
        let offers = new_leases(missing.map(|(question, _)| &*question.address.key).collect());
        let Requests { store, leases, .. } = self.requests;
        let entries = offers.iter().map(|(key, lease, _)| {
            Op::add(*key, lease.clone(), Some(leases.ttl)).copyable(is_outcome)
        });
        let ops: Vec<_> = entries.chain(self.wanted.adds()).collect();
        let (lease_ops, generation_ops) = ops.split_at(offers.len());
        let replies = self.requests.take_leases(&ops, offers.len()).await;
        let mut replies =
            replies.inspect_err(|error| store.release_after(error, lease_ops))?.into_iter();
        let missing = self.slots.iter_mut().filter(|slot| is_missing(slot));
        for ((slot, (_, offer, nonce)), reply) in missing.zip(offers).zip(&mut replies) {
            *slot = match reply {
                // It finds its own lease if the request was retried.
                Reply::Value(Some(bytes)) if bytes != offer => Slot::Holds(bytes),
                _ => Slot::Leased(offer, nonce),
            };
        }
        self.wanted.learn(generation_ops, replies);
        Ok(())
    }

    /// The answer to a question, once its key and its generations are known, and only once.
    fn take(&mut self, at: usize) -> Option<Fetched> {
        if matches!(self.slots[at], Slot::Unknown | Slot::Answered) {
            return None;
        }
        let (generations, question) = (self.wanted.generations(at)?, &self.questions[at]);
        match std::mem::replace(&mut self.slots[at], Slot::Answered) {
            Slot::Holds(bytes) => Some(Fetched::Holds(bytes, generations)),
            Slot::Leased(lease, nonce) => {
                let held = Held::new(question, Expected::Head(lease), nonce, generations);
                Some(Fetched::Leased(self.requests.leases.keep(held)))
            }
            Slot::Unknown | Slot::Answered => None,
        }
    }
}
