//! Notices a key that is probably a missing idempotency header: `None` or `""`.

use std::any::type_name;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Warns once for one function.
pub(super) struct BlankKeys<K> {
    name: String,
    /// Whether one blank part of a key is enough.
    checks_parts: bool,
    feed: fn(&K, &mut Blanks),
    has_warned: AtomicBool,
}

impl<K> BlankKeys<K> {
    pub(super) fn new(name: &str, checks_parts: bool) -> Self
    where
        K: Hash,
    {
        Self {
            name: name.to_owned(),
            checks_parts,
            feed: K::hash,
            has_warned: AtomicBool::new(false),
        }
    }

    pub(super) fn check(&self, key: &K) {
        if self.has_warned.load(Relaxed) {
            return;
        }
        let mut blanks = Blanks {
            has_options: type_name::<K>().contains("option::Option<"),
            ..Blanks::default()
        };
        (self.feed)(key, &mut blanks);
        if blanks.has_blank
            && (self.checks_parts || !blanks.has_other)
            && !self.has_warned.swap(true, Relaxed)
        {
            tracing::warn!(
                once = self.name,
                "a key is `None` or empty, so all calls without one share a record and get each other's results; add `when = key.is_some()` or `when = !key.is_empty()`, or refuse such requests"
            );
        }
    }
}

/// Sees a key of any type through what it feeds to a hasher: a string is its bytes and then 0xff,
/// and an `Option` begins with the number of its variant.
#[derive(Default)]
struct Blanks {
    has_options: bool,
    has_blank: bool,
    has_other: bool,
    was_empty: bool,
}

impl Hasher for Blanks {
    fn write(&mut self, bytes: &[u8]) {
        self.was_empty = bytes.is_empty();
        self.has_other |= !bytes.is_empty();
    }

    fn write_u8(&mut self, byte: u8) {
        if std::mem::take(&mut self.was_empty) && byte == 0xff {
            self.has_blank = true
        } else {
            self.has_other = true
        }
    }

    fn write_isize(&mut self, variant: isize) {
        match variant {
            0 if self.has_options => self.has_blank = true,
            1 if self.has_options => {}
            _ => self.has_other = true,
        }
    }

    fn finish(&self) -> u64 {
        self.has_blank.into()
    }
}
