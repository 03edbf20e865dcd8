//! Takes apart the map that a batch's body has returned.

use std::hash::Hash;

use foldhash::{HashMap, HashMapExt};

use crate::engine::load::task::Values;
use crate::types::batched::Batched;
use crate::types::erased::Erased;
use crate::types::outcome::Cacheable;

/// Takes the value of each of `ids` out of the map. With `gather`, an id may come more than once.
pub(super) fn split<'k, R: Batched<Key: Cacheable, Value: Cacheable>>(
    outcome: R,
    ids: impl Iterator<Item = &'k R::Key>,
) -> Result<Values, R::Error> {
    let (pairs, mut places) = (outcome.into_pairs()?, Places::new(ids));
    for (id, value) in pairs {
        places.put(&id, Erased::new(value));
    }
    Ok(places.into_values())
}

/// The part of [`split`] that functions with one type of key share.
struct Places<'k, K> {
    /// Where each id comes first.
    firsts: HashMap<&'k K, usize>,
    /// The other places of an id, each with its first.
    repeats: Vec<(usize, usize)>,
    values: Values,
}

impl<'k, K: Hash + Eq> Places<'k, K> {
    fn new(ids: impl Iterator<Item = &'k K>) -> Self {
        let (mut firsts, mut repeats) = (HashMap::with_capacity(ids.size_hint().0), Vec::new());
        for (place, id) in ids.enumerate() {
            if let Some(first) = firsts.insert(id, place) {
                firsts.insert(id, first);
                repeats.push((place, first));
            }
        }
        Self { values: vec![None; firsts.len() + repeats.len()], firsts, repeats }
    }

    fn put(&mut self, id: &K, value: Erased) {
        if let Some(&place) = self.firsts.get(id) {
            self.values[place] = Some(value);
        }
    }

    fn into_values(mut self) -> Values {
        for (place, first) in self.repeats {
            self.values[place] = self.values[first].clone();
        }
        self.values
    }
}
