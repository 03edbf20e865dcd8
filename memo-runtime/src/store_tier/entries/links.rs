//! The list of links that an entry with `follow` or `tags_from` has before the codec's bytes. See
//! `docs/formats.md`.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use crate::store::op::HEAD;
use crate::store_tier::entries::envelope::INCARNATION;
use crate::store_tier::entries::generations::Generations;
use crate::types::link::Link;

const GENERATION: u8 = b't';
const ENTRY: u8 = b'e';

/// A link as an entry lists it.
#[derive(Clone, Copy)]
pub(crate) struct Listed<'a> {
    pub(crate) key: &'a str,
    pub(crate) is_entry: bool,
    /// The generation, or the incarnation of the entry.
    proof: &'a [u8],
}

impl<'a> Listed<'a> {
    pub(crate) fn of(link: &'a Link) -> Self {
        Self { key: &link.key, is_entry: link.is_entry, proof: proof(link.is_entry, &link.head) }
    }

    /// The link, if it stands while its key holds these bytes.
    pub(crate) fn confirmed_by(self, bytes: &[u8]) -> Option<Link> {
        let stands = !self.proof.is_empty() && proof(self.is_entry, bytes) == self.proof;
        stands.then(|| Link { key: self.key.into(), is_entry: self.is_entry, head: head_of(bytes) })
    }
}

fn proof(is_entry: bool, bytes: &[u8]) -> &[u8] {
    if is_entry {
        bytes.get(INCARNATION).unwrap_or_default()
    } else {
        &bytes[..bytes.len().min(HEAD)]
    }
}

fn head_of(bytes: &[u8]) -> Arc<[u8]> {
    bytes[..bytes.len().min(HEAD)].into()
}

pub(crate) fn to_generations(generations: &Generations) -> impl Iterator<Item = Link> {
    generations.all.iter().map(|(key, generation)| Link {
        key: Arc::clone(key),
        is_entry: false,
        head: head_of(generation),
    })
}

/// The links to an entry, which comes first, and to its generations.
pub(crate) fn to_entry(
    key: &Arc<str>,
    bytes: &[u8],
    generations: &Generations,
) -> impl Iterator<Item = Link> {
    let entry = Link { key: Arc::clone(key), is_entry: true, head: head_of(bytes) };
    [entry].into_iter().chain(to_generations(generations))
}

/// At most how many bytes a list of these links and this many tags' generations takes.
pub(crate) fn size(links: &[Link], tags: usize) -> usize {
    const FIXED: usize = 6;
    let each = links.iter().map(Listed::of).map(|link| FIXED + link.key.len() + link.proof.len());
    4 + each.sum::<usize>() + tags * (FIXED + 2 * HEAD)
}

/// The list, in the order of the keys, and then the codec's bytes.
pub(crate) fn join<'a>(links: impl Iterator<Item = &'a Link>, value: &[u8]) -> Vec<u8> {
    let mut links: Vec<_> = links.map(Listed::of).collect();
    links.sort_by_key(|link| (link.key, link.proof));
    links.dedup_by_key(|link| (link.key, link.proof));
    let mut bytes = Vec::new();
    bytes.put_u32(links.len() as u32);
    for Listed { key, is_entry, proof } in links {
        bytes.put_u8(if is_entry { ENTRY } else { GENERATION });
        bytes.put_u32(key.len() as u32);
        bytes.put_slice(key.as_bytes());
        bytes.put_u8(proof.len() as u8);
        bytes.put_slice(proof);
    }
    bytes.put_slice(value);
    bytes
}

/// The reverse of [`join`]. `None` if the list is malformed.
pub(crate) fn split(mut payload: &[u8]) -> Option<(Vec<Listed<'_>>, &[u8])> {
    let mut links = Vec::new();
    for _ in 0..payload.try_get_u32().ok()? {
        let is_entry = match payload.try_get_u8().ok()? {
            ENTRY => true,
            GENERATION => false,
            _ => return None,
        };
        let length = payload.try_get_u32().ok()?;
        let key = str::from_utf8(payload.split_off(..length as usize)?).ok()?;
        let length = payload.try_get_u8().ok()?;
        links.push(Listed { key, is_entry, proof: payload.split_off(..length.into())? });
    }
    Some((links, payload))
}
