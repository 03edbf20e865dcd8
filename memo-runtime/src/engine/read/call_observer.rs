//! Who wants to know how the cached calls of this thread are answered: a load with `follow`, and
//! `explain`.
//!
//! While anybody does, the thread's hits are diverted from their shortest path. So that path has
//! nothing to check.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::context::followed;
use crate::context::tags::Tag;
use crate::flight::provenance::Provenance;
use crate::flight::read_set::ReadSet;
use crate::memory::readers;
use crate::rt::sync::{lock_std, thread_local};
use crate::types::explanation::{Explanation, Source};
use crate::types::time::{NEVER, Nanos};

/// Where `explain` is told of its call.
#[derive(Default)]
pub(crate) struct Explained {
    /// Whether a call has taken it. Only the first does.
    is_taken: AtomicBool,
    explanation: Mutex<Option<Explanation>>,
}

impl Explained {
    pub(crate) fn add(&self, new: Explanation) {
        let mut explanation = lock_std(&self.explanation);
        *explanation = Some(explanation.map_or(new, |old| old.and(new)));
    }

    /// A call that was never answered, as after a timeout, was waiting for a load.
    pub(crate) fn explanation(&self) -> Explanation {
        let unanswered = if self.is_taken.load(Relaxed) { Source::Joined } else { Source::Bypass };
        lock_std(&self.explanation).unwrap_or(Explanation::of(unanswered))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Listeners {
    pub(crate) read_set: Option<Arc<ReadSet>>,
    pub(crate) explained: Option<Arc<Explained>>,
}

thread_local! {
    static LISTENERS: RefCell<Listeners> = const { RefCell::new(Listeners { read_set: None, explained: None }) };
}

/// Puts the thread's earlier listeners back when it is dropped.
pub(crate) struct Listening {
    earlier: Listeners,
    on_this_thread: PhantomData<*const ()>,
}

impl Listeners {
    pub(crate) fn is_empty(&self) -> bool {
        self.read_set.is_none() && self.explained.is_none()
    }

    /// Those of the running code, and no longer `explain` for any later call.
    pub(crate) fn take() -> Self {
        let take = |own: &RefCell<Self>| {
            let mut own = own.borrow_mut();
            let explained =
                own.explained.take().inspect(|_| readers::divert(own.read_set.is_some()));
            Self {
                read_set: own.read_set.clone(),
                explained: explained.filter(|it| !it.is_taken.swap(true, Relaxed)),
            }
        };
        LISTENERS.try_with(take).unwrap_or_default()
    }

    /// The load with `follow` that the running code is the body of.
    pub(crate) fn following() -> Self {
        let read_set = LISTENERS.try_with(|own| own.borrow().read_set.clone()).ok().flatten();
        Self { read_set, explained: None }
    }

    #[cfg(test)]
    pub(crate) fn are_there() -> bool {
        LISTENERS.with(|own| !own.borrow().is_empty())
    }

    /// Adds `explain`, unless its call has been made.
    pub(crate) fn with(self, explained: &Arc<Explained>) -> Self {
        Self {
            explained: (!explained.is_taken.load(Relaxed)).then(|| Arc::clone(explained)),
            ..self
        }
    }

    /// Makes these the thread's listeners.
    pub(crate) fn listen(self) -> Listening {
        Listening { earlier: self.install(), on_this_thread: PhantomData }
    }

    fn install(self) -> Self {
        readers::divert(!self.is_empty());
        LISTENERS.try_with(|own| own.replace(self)).unwrap_or_default()
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        std::mem::take(&mut self.earlier).install();
    }
}

/// The listeners of one call for one key.
#[derive(Clone)]
pub(crate) struct CallObserver {
    /// The read set of the load around the call, and the tag by which it follows the key.
    pub(crate) read_set: Option<(Arc<ReadSet>, Tag)>,
    pub(crate) explained: Option<Arc<Explained>>,
    /// The key in the store, which is also a tag of its local copy.
    pub(crate) store_key: Option<Tag>,
    /// Whether the value of the load around it goes to this call's store. The call then asks the
    /// store even if it has a local copy, since only that tells what the value depends on there.
    pub(crate) needs_links: bool,
}

impl CallObserver {
    /// Has the load around the call follow these tags.
    pub(crate) fn has_tags(&self, tags: &[Tag]) {
        if let Some((read_set, _)) = self.read_set.as_ref().filter(|_| !tags.is_empty()) {
            read_set.add_tags(self.followed(tags));
        }
    }

    pub(crate) fn answered(&self, source: Source, provenance: &Provenance, now: Nanos) {
        if let Some((read_set, key)) = &self.read_set {
            read_set.end_call(key, self.followed(&provenance.tags), provenance);
        }
        if let Some(explained) = &self.explained {
            let left = provenance.expires.saturating_sub(now);
            let expires = provenance.is_kept && provenance.expires != NEVER;
            let expires_in = (expires || left == 0).then(|| Duration::from_nanos(left));
            explained.add(Explanation { source, is_stale: left == 0, expires_in });
        }
    }

    fn followed(&self, tags: &[Tag]) -> Vec<Tag> {
        tags.iter().filter(|&tag| Some(tag) != self.store_key.as_ref()).map(followed::tag).collect()
    }
}
