//! Collects what one run of a body with `follow` depends on.

use std::sync::{Arc, Weak};

use foldhash::HashSet;

use crate::context::followed;
use crate::context::tags::{Tag, Watch};
use crate::flight::provenance::Provenance;
use crate::rt::sync::{Mutex, lock};
use crate::types::link::Link;

/// The most keys that a value may depend on.
const MAX_DEPENDENCIES: usize = 10_000;

/// The limit on all its tags, which only keys with very many tags reach first.
const MAX_TAGS: usize = 20 * MAX_DEPENDENCIES;

pub(crate) struct ReadSet {
    /// It began with the body.
    pub(crate) watch: Arc<Watch>,
    /// The identity of the store that the value is meant for.
    pub(crate) store: Option<Arc<str>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tags: HashSet<Tag>,
    keys: usize,
    /// All else that the dependencies have in sum.
    sum: Provenance,
    /// Each reading of each key. If two differ in what they prove, the value is not stored.
    links: HashSet<Link>,
    /// The keys that were asked for, and whose links have not come.
    awaited: HashSet<Tag>,
    lacks_links: bool,
    /// The name of a dependency's cache that is not in the same store.
    stranger: Option<String>,
    /// The read sets of the loads that the body is waiting for.
    nested: Vec<Weak<ReadSet>>,
    summary: Option<Arc<Provenance>>,
}

impl State {
    fn add_tags(&mut self, tags: impl IntoIterator<Item = Tag>) {
        self.summary = None;
        for tag in tags.into_iter().take_while(|_| !self.sum.is_too_large) {
            self.keys += usize::from(followed::is_key(&tag) & self.tags.insert(tag));
        }
        self.sum.is_too_large |= self.keys > MAX_DEPENDENCIES || self.tags.len() > MAX_TAGS;
    }
}

impl ReadSet {
    pub(crate) fn new(watch: Arc<Watch>, store: Option<Arc<str>>) -> Arc<Self> {
        Arc::new(Self { watch, store, state: Mutex::default() })
    }

    /// Notes a call before it reads anything. `key` is one of its `tags`. `stranger` is the name
    /// of its cache, unless that is in the read set's store.
    pub(crate) fn begin_call(&self, key: &Tag, tags: Vec<Tag>, stranger: Option<&str>) {
        let mut state = lock(&self.state);
        state.add_tags(tags);
        match stranger {
            _ if self.store.is_none() || state.sum.is_too_large => {}
            Some(name) => drop(state.stranger.get_or_insert_with(|| name.to_owned())),
            None => drop(state.awaited.insert(Tag::clone(key))),
        }
    }

    pub(crate) fn add_tags(&self, tags: impl IntoIterator<Item = Tag>) {
        lock(&self.state).add_tags(tags);
    }

    /// Notes how the call for `key` was answered. `tags` are the provenance's, as followed.
    pub(crate) fn end_call(&self, key: &Tag, tags: Vec<Tag>, provenance: &Provenance) {
        let mut state = lock(&self.state);
        state.add_tags(tags);
        let sum = &mut state.sum;
        sum.expires = sum.expires.min(provenance.expires);
        sum.trusted_until = sum.trusted_until.min(provenance.trusted_until);
        sum.is_outdated |= provenance.is_outdated;
        sum.is_too_large |= provenance.is_too_large;
        state.awaited.remove(key);
        match provenance.links.as_ref().filter(|_| self.store.is_some() && !state.sum.is_too_large)
        {
            Some(links) => state.links.extend(links.iter().cloned()),
            None => state.lacks_links = true,
        }
    }

    /// Notes that the body is waiting for the load with this read set.
    pub(crate) fn wait_for(&self, nested: &Arc<Self>) {
        let all = &mut lock(&self.state).nested;
        if all.len() == all.capacity() {
            all.retain(|other| other.strong_count() > 0);
        }
        all.push(Arc::downgrade(nested));
    }

    /// Whether something that the body has read so far has been invalidated, at any depth.
    pub(crate) fn is_outdated(self: &Arc<Self>) -> bool {
        let (mut ahead, mut seen) = (vec![Arc::clone(self)], HashSet::default());
        while let Some(read_set) = ahead.pop() {
            let state = lock(&read_set.state);
            if self.watch.saw_purge_of(&state.tags) {
                return true;
            }
            ahead.extend(
                state
                    .nested
                    .iter()
                    .filter(|nested| seen.insert(nested.as_ptr()))
                    .filter_map(Weak::upgrade),
            );
        }
        false
    }

    /// All the dependencies in sum.
    pub(crate) fn summary(&self) -> Arc<Provenance> {
        let state = &mut *lock(&self.state);
        let is_whole = state.stranger.is_none() && !state.lacks_links && state.awaited.is_empty();
        let summarize = || Provenance {
            tags: state.tags.iter().cloned().collect(),
            links: (is_whole && self.store.is_some())
                .then(|| state.links.iter().cloned().collect()),
            ..state.sum.clone()
        };
        Arc::clone(state.summary.get_or_insert_with(|| Arc::new(summarize())))
    }

    /// The name of a dependency's cache that keeps the value out of the store.
    pub(crate) fn stranger(&self) -> Option<String> {
        lock(&self.state).stranger.clone()
    }
}
