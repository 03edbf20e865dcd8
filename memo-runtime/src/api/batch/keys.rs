//! The keys of a batch that were no hit.
//!
//! Nothing here knows the type of the values, so functions with one type of key share this code.

use std::future::poll_fn;
use std::hash::Hash;
use std::task::{Context, Poll};

use foldhash::{HashMap, HashMapExt};
use smallvec::SmallVec;

use crate::engine::batch::UntypedBatch;
use crate::engine::read::Miss;
use crate::engine::state::EngineRef;
use crate::engine::step::Next;
use crate::flight::group::GroupRef;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::outcome::Cacheable;

/// `K` is a key of the map that the body returns, an *id*. `T` is an element of the list that it takes.
pub(super) struct Keys<'a, K, T> {
    pub(super) untyped: UntypedBatch<'a>,
    /// By the numbers that the engine knows them by.
    own: SmallVec<[(K, T); 1]>,
    /// With `gather`: makes an element of another caller's id.
    element_of: Option<fn(&K) -> T>,
}

impl<'a, K: Cacheable + Hash + Eq, T: Clone> Keys<'a, K, T> {
    /// The keys in this place, which are made with the first.
    pub(super) fn of<'k>(keys: &'k mut Option<Box<Self>>, engine: &EngineRef<'a>) -> &'k mut Self {
        keys.get_or_insert_with(|| {
            let untyped = UntypedBatch::new(engine.clone());
            Box::new(Self { untyped, own: SmallVec::new(), element_of: None })
        })
    }

    /// See [`UntypedBatch::add`].
    pub(super) fn add(
        &mut self,
        id: &K,
        element: &T,
        miss: Miss,
        key: Option<Key>,
        tags: Option<Vec<String>>,
    ) {
        self.untyped.add(self.own.len(), miss, key, tags.unwrap_or_default());
        self.own.push((id.clone(), element.clone()));
    }

    /// See [`UntypedBatch::gather`].
    pub(super) fn gather(&mut self, group: &GroupRef<'_>, element_of: fn(&K) -> T) {
        self.untyped.gather(group, &erased_ids(&self.own));
        self.element_of = Some(element_of);
    }

    /// Waits until there is something for the front to do.
    pub(super) async fn next(&mut self, owns_arguments: bool) -> Next {
        match poll_fn(|cx| self.poll_answered(cx)).await {
            true => Next::Finish,
            false => self.untyped.rounds().next(owns_arguments).await,
        }
    }

    fn poll_answered(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        self.untyped.poll_answered(cx, &erased_ids(&self.own))
    }

    pub(super) fn id(&self, number: usize) -> &K {
        &self.own[number].0
    }

    /// The id of each claim of the run.
    pub(super) fn ids(&self) -> impl Iterator<Item = &K> {
        let (numbers, guests) = self.untyped.keys();
        let own = numbers.iter().map(|&number| self.id(number));
        own.chain(guests.iter().map(|id| id.as_ref().downcast()))
    }

    /// The list to give the body: the caller's elements in their order, and then its guests'.
    pub(super) fn elements(&self) -> Vec<T> {
        let (numbers, guests) = self.untyped.keys();
        let mut elements = Vec::with_capacity(numbers.len() + guests.len());
        for &number in numbers {
            elements.push(self.own[number].1.clone());
        }
        let Some(element_of) = self.element_of.filter(|_| !guests.is_empty()) else {
            return elements;
        };
        // A key that was invalidated meanwhile may have been claimed by two callers. A set would do,
        // but `split` has this kind of map compiled already.
        let mut places = HashMap::with_capacity(elements.capacity());
        for (place, id) in self.ids().enumerate() {
            if places.insert(id, place).is_none() && place >= numbers.len() {
                elements.push(element_of(id));
            }
        }
        elements
    }
}

/// Gives the id for a number.
fn erased_ids<K: Cacheable, T>(own: &[(K, T)]) -> impl Fn(usize) -> Erased {
    |number| Erased::new(own[number].0.clone())
}
