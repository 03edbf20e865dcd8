//! What a bus carries, and its format. See `docs/formats.md`.

const VERSION: u8 = 1;

/// Which local copies to drop.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Notice<'a> {
    /// The copy of the entry with this store key.
    Entry(&'a str),
    /// The copies held by the cache with this key prefix.
    Cache(&'a str),
    Tag(&'a str),
    /// All copies in this namespace, and in the namespaces inside it.
    Everything,
    /// A stack's copy of this key.
    Copy(&'a str),
}

pub(crate) enum Event<'a> {
    /// Notices may have been missed.
    Gap,
    Notice {
        notice: Notice<'a>,
        namespace: &'a str,
        sender: u64,
    },
}

pub(crate) trait Subscriber: Send + Sync {
    fn on(&self, event: &Event<'_>);
}

/// `VERSION`, a letter for the notice, the sender, the namespace, a space and the subject.
pub(super) fn encode(notice: Notice<'_>, namespace: &str, sender: u64) -> Vec<u8> {
    let (letter, subject) = match notice {
        Notice::Entry(key) => (b'k', key),
        Notice::Cache(prefix) => (b'c', prefix),
        Notice::Tag(tag) => (b't', tag),
        Notice::Everything => (b'e', ""),
        Notice::Copy(key) => (b's', key),
    };
    [&[VERSION, letter][..], &sender.to_be_bytes(), namespace.as_bytes(), b" ", subject.as_bytes()]
        .concat()
}

pub(super) fn decode(message: &[u8]) -> Option<Event<'_>> {
    let [VERSION, letter, rest @ ..] = message else { return None };
    let (sender, text) = rest.split_first_chunk()?;
    let (namespace, subject) = str::from_utf8(text).ok()?.split_once(' ')?;
    let notice = match letter {
        b'k' => Notice::Entry(subject),
        b'c' => Notice::Cache(subject),
        b't' => Notice::Tag(subject),
        b'e' => Notice::Everything,
        b's' => Notice::Copy(subject),
        _ => return None,
    };
    Some(Event::Notice { notice, namespace, sender: u64::from_be_bytes(*sender) })
}
