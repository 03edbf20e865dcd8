//! The keys of a batch that were no hit.
//!
//! Nothing here knows the type of the values, so functions with one type of key share this code.

use std::hash::Hash;

use foldhash::{HashMap, HashMapExt};
use smallvec::SmallVec;

use crate::engine::driver::Driver;
use crate::engine::read::Miss;
use crate::engine::state::EngineRef;
use crate::flight::gathering::Group;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::outcome::Cacheable;

/// `K` is a key of the map that the body returns, an *id*. `T` is an element of the list that it takes.
pub(super) struct Keys<'a, K, T> {
    pub(super) driver: Driver<'a>,
    /// By the numbers that the driver knows them by.
    pub(super) own: SmallVec<[(K, T); 1]>,
    /// With `gather`: makes an element of another caller's id.
    pub(super) element_of: Option<fn(&K) -> T>,
}

impl<'a, K: Cacheable + Hash + Eq, T: Clone> Keys<'a, K, T> {
    /// The keys in this place, which are made with the first.
    pub(super) fn of<'k>(keys: &'k mut Option<Box<Self>>, engine: &EngineRef<'a>) -> &'k mut Self {
        keys.get_or_insert_with(|| {
            let driver = Driver::new(engine.clone(), true);
            Box::new(Self { driver, own: SmallVec::new(), element_of: None })
        })
    }

    /// See [`Driver::add`].
    pub(super) fn add(
        &mut self,
        id: &K,
        element: &T,
        miss: Miss,
        key: Option<Key>,
        tags: Option<Vec<String>>,
    ) {
        self.driver.add(miss, key, tags.unwrap_or_default(), true);
        self.own.push((id.clone(), element.clone()));
    }

    /// See [`Driver::join`].
    pub(super) fn gather(&mut self, group: Group, element_of: fn(&K) -> T) {
        self.driver.join(group, &|number| Erased::new(self.own[number].0.clone()));
        self.element_of = Some(element_of);
    }

    /// The id of each claim of the run.
    pub(super) fn ids(&self) -> impl Iterator<Item = &K> {
        let (numbers, others) = self.driver.keys();
        let own = numbers.iter().map(|&number| &self.own[number].0);
        own.chain(others.iter().map(|id| id.as_ref().downcast()))
    }

    /// The list to give the body: the caller's elements in their order, and then those of others.
    pub(super) fn elements(&self) -> Vec<T> {
        let (numbers, others) = self.driver.keys();
        let mut elements = Vec::with_capacity(numbers.len() + others.len());
        for &number in numbers {
            elements.push(self.own[number].1.clone());
        }
        if !others.is_empty() {
            add_elements(&mut elements, &mut self.ids(), numbers.len(), self.element_of);
        }
        elements
    }
}

/// Adds an element for each of `ids` but the first `listed`.
pub(super) fn add_elements<K: Hash + Eq, T>(
    elements: &mut Vec<T>,
    ids: &mut dyn Iterator<Item = &K>,
    listed: usize,
    element_of: Option<fn(&K) -> T>,
) {
    // A key that was invalidated meanwhile may have been claimed by two callers. A set would do,
    // but `split` has this kind of map compiled already.
    let mut places = HashMap::with_capacity(ids.size_hint().0);
    for (place, id) in ids.enumerate() {
        if places.insert(id, place).is_none() && place >= listed {
            elements.extend(element_of.map(|element_of| element_of(id)));
        }
    }
}
