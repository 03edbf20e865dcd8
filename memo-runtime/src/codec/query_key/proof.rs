//! Telling apart keys that serialize alike, by what they feed to a hasher.
//!
//! A field that serde skips, an untagged enum or a lossy `Serialize` gives unequal keys one store
//! key. `Hash` still tells them apart. What it feeds may change with the compiler or the processor,
//! so it is no part of the store key, by which every release must find an entry to invalidate it.

use std::hash::Hasher;

use serde::Serialize;

use crate::codec::query_key::forecast::{Form, forecast};
use crate::codec::query_key::hash_input::HashInput;
use crate::types::erased_key::Proof;

/// `feed` hashes the key.
pub(crate) fn proof_of(key: &impl Serialize, feed: &dyn Fn(&mut dyn Hasher)) -> Proof {
    let fed = HashInput::of(feed);
    let foretold = |form| forecast(key, form).filter(|forecast| forecast.input == fed);
    match foretold(Form::Text) {
        Some(forecast) if forecast.follows_from_store_key => Proof::default(),
        forecast => {
            let forecast = forecast
                .or_else(|| foretold(Form::Compact))
                .or_else(|| foretold(Form::CompactWithoutLengths));
            Proof { fingerprint: Some(fed.fingerprint()), hides_something: forecast.is_none() }
        }
    }
}

/// Whether a type with this name is made of standard types that serialize all that they hold.
/// Keys of such a type need no [`Proof`].
pub(crate) fn is_plain(type_name: &str) -> bool {
    let words = type_name.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':');
    let mut paths = words.filter_map(|word| word.split_once("::"));
    // A socket address loses its flow label.
    paths.all(|(root, rest)| matches!(root, "alloc" | "core" | "std") && !rest.contains("Socket"))
}
