//! From what an operator types to the keys that it may stand for.
//!
//! A store key is a digest of typed arguments, and text has no type: `42` may be a number, a
//! string or `Some(42)`. So the likeliest readings are tried, and the store tells which is meant.

use std::rc::Rc;

use anyhow::{Result, bail};
use memo_runtime::store::{Op, Reply, SharedStore};
use serde::ser::{SerializeStruct, SerializeTuple};
use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::output;

const MAX_READINGS: usize = 2_000;

/// A value as serde would see it.
#[derive(Clone)]
pub enum Reading {
    /// A unit, bool, number or string.
    Plain(Value),
    F32(f32),
    Char(char),
    Variant(&'static str),
    Optional(Option<Rc<Reading>>),
    Tuple(Rc<[Reading]>),
    List(Rc<[Reading]>),
    Struct(Rc<[&'static str]>, Rc<[Reading]>),
    Map(Rc<[&'static str]>, Rc<[Reading]>),
}

/// Each with the number of less usual choices in it.
type Ranked<T> = Vec<(u32, T)>;

/// Likeliest first.
pub fn readings(text: &str) -> Vec<Reading> {
    let json = serde_json::from_str::<Value>(text).ok();
    // In quotes it is a string, and the quotes are no part of it.
    let bare = Some(Value::from(text)).filter(|_| !json.as_ref().is_some_and(Value::is_string));
    likeliest(bare.iter().chain(&json).flat_map(of_json))
        .into_iter()
        .map(|(_, reading)| reading)
        .collect()
}

fn of_json(json: &Value) -> Ranked<Reading> {
    let mut all = Vec::new();
    match json {
        Value::Null => return vec![(0, Reading::Optional(None)), (1, Reading::Plain(Value::Null))],
        Value::Bool(_) => all.push((0, Reading::Plain(json.clone()))),
        Value::Number(number) => {
            all.push((0, Reading::Plain(json.clone())));
            all.extend(
                number
                    .as_f64()
                    .filter(|_| !number.is_f64())
                    .map(|float| (1, Reading::Plain(float.into()))),
            );
            all.extend(number.to_string().parse().map(|float| (1, Reading::F32(float))));
        }
        Value::String(text) => {
            all.extend([(0, Reading::Plain(json.clone())), (1, Reading::Variant(forever(text)))]);
            all.extend(text.parse().map(|letter| (1, Reading::Char(letter))));
        }
        Value::Array(parts) => {
            for (rank, parts) in combinations(parts.iter()) {
                all.extend([
                    (rank, Reading::Tuple(Rc::clone(&parts))),
                    (rank, Reading::List(parts)),
                ]);
            }
        }
        Value::Object(fields) => {
            let names: Rc<[_]> = fields.keys().map(|name| forever(name)).collect();
            for (rank, values) in combinations(fields.values()) {
                all.push((rank, Reading::Struct(Rc::clone(&names), Rc::clone(&values))));
                all.push((rank + 1, Reading::Map(Rc::clone(&names), values)));
            }
        }
    }
    let some =
        |(rank, reading): (u32, Reading)| (rank + 1, Reading::Optional(Some(Rc::new(reading))));
    likeliest(all.clone().into_iter().chain(all.into_iter().map(some)))
}

/// One reading of each part, in every likely way.
fn combinations<'a>(parts: impl Iterator<Item = &'a Value>) -> Ranked<Rc<[Reading]>> {
    parts.map(of_json).fold(vec![(0, Rc::from([]))], |heads: Ranked<Rc<[Reading]>>, part| {
        let pairs = heads
            .iter()
            .flat_map(|head| part.iter().map(move |next| (head.0 + next.0, (&head.1, &next.1))));
        let join = |(rank, (head, next)): (u32, (&Rc<[Reading]>, &Reading))| {
            (rank, head.iter().chain([next]).cloned().collect())
        };
        likeliest(pairs).into_iter().map(join).collect()
    })
}

fn likeliest<T>(all: impl Iterator<Item = (u32, T)>) -> Ranked<T> {
    let mut all: Vec<_> = all.collect();
    all.sort_by_key(|&(rank, _)| rank);
    all.truncate(MAX_READINGS);
    all
}

/// Serde wants names that last for ever. The process is short.
fn forever(name: &str) -> &'static str {
    name.to_owned().leak()
}

impl Serialize for Reading {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Plain(value) => value.serialize(serializer),
            Self::F32(float) => serializer.serialize_f32(*float),
            Self::Char(letter) => serializer.serialize_char(*letter),
            Self::Variant(name) => serializer.serialize_unit_variant("", 0, name),
            Self::Optional(inner) => inner.as_deref().serialize(serializer),
            Self::List(parts) => serializer.collect_seq(parts.iter()),
            Self::Map(names, values) => serializer.collect_map(names.iter().zip(values.iter())),
            Self::Tuple(parts) => {
                let mut tuple = serializer.serialize_tuple(parts.len())?;
                parts.iter().try_for_each(|part| tuple.serialize_element(part))?;
                tuple.end()
            }
            Self::Struct(names, values) => {
                let mut fields = serializer.serialize_struct("", names.len())?;
                names
                    .iter()
                    .zip(values.iter())
                    .try_for_each(|(name, value)| fields.serialize_field(name, value))?;
                fields.end()
            }
        }
    }
}

/// The one of these store keys that the store has.
pub async fn find(store: &SharedStore, mut keys: Vec<String>) -> Result<Option<String>> {
    keys.sort_unstable();
    keys.dedup();
    let mut found = Vec::new();
    for keys in keys.chunks(200) {
        let replies = store.execute(&keys.iter().map(Op::has).collect::<Vec<_>>()).await?;
        found.extend(
            keys.iter()
                .zip(replies)
                .filter(|(_, reply)| *reply == Reply::Done(true))
                .map(|(key, _)| key.as_str()),
        );
    }
    match found[..] {
        [] => output::note(
            "the store has nothing under any likely reading of that key; `memo keys` lists what it has",
        ),
        [_] => {}
        _ => bail!(
            "the store has that key for several types or versions; pass one of these store keys in its place: {}",
            found.join(" ")
        ),
    }
    Ok(found.pop().map(str::to_owned))
}
