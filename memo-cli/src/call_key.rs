//! From what an operator types to the keys that it may stand for.
//!
//! A store key is a digest of typed arguments, and text has no type: `42` may be a number or a
//! string. So each reading is tried, and the store tells which is meant.

use anyhow::{Result, bail};
use memo_runtime::store::SharedStore;
use serde::ser::{SerializeStruct, SerializeTuple};
use serde::{Serialize, Serializer};
use serde_json::Value;

/// One reading of the text.
pub enum Reading {
    /// As serde sees JSON: arrays are lists, and objects are maps.
    Plain(Value),
    /// Objects are structs. Arrays are tuples, down to this depth.
    Shaped(Value, u8),
    /// A `char`.
    Letter(char),
    /// An enum's variant without fields.
    Variant(String),
}

pub fn readings(text: &str) -> Vec<Reading> {
    let json = serde_json::from_str::<Value>(text).ok();
    // In quotes it is that string, and nothing else.
    let mut all =
        vec![Reading::Plain(json.clone().filter(Value::is_string).unwrap_or_else(|| text.into()))];
    match json {
        Some(Value::String(_)) => {}
        Some(json) => {
            all.extend([0, 1, u8::MAX].map(|depth| Reading::Shaped(json.clone(), depth)));
            all.push(Reading::Plain(json));
        }
        None => all.extend(
            text.parse()
                .map(Reading::Letter)
                .into_iter()
                .chain([Reading::Variant(text.to_owned())]),
        ),
    }
    all
}

/// Serde wants names that last for ever. The process is short.
fn forever(name: &str) -> &'static str {
    name.to_owned().leak()
}

impl Serialize for Reading {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Letter(letter) => serializer.serialize_char(*letter),
            Self::Variant(name) => serializer.serialize_unit_variant("", 0, forever(name)),
            Self::Shaped(Value::Null, _) => serializer.serialize_none(),
            Self::Shaped(Value::Array(parts), 0) => {
                serializer.collect_seq(parts.iter().map(|part| Self::Shaped(part.clone(), 0)))
            }
            Self::Shaped(Value::Array(parts), depth) => {
                let mut tuple = serializer.serialize_tuple(parts.len())?;
                parts.iter().try_for_each(|part| {
                    tuple.serialize_element(&Self::Shaped(part.clone(), depth - 1))
                })?;
                tuple.end()
            }
            Self::Shaped(Value::Object(fields), depth) => {
                let mut record = serializer.serialize_struct("", fields.len())?;
                for (name, field) in fields {
                    record.serialize_field(
                        forever(name),
                        &Self::Shaped(field.clone(), depth.saturating_sub(1)),
                    )?;
                }
                record.end()
            }
            Self::Plain(value) | Self::Shaped(value, _) => value.serialize(serializer),
        }
    }
}

/// The one of these store keys that the store has.
pub async fn find(store: &SharedStore, mut keys: Vec<String>) -> Result<Option<String>> {
    keys.sort_unstable();
    keys.dedup();
    let mut found = Vec::new();
    for key in keys {
        if store.has(&key).await? {
            found.push(key);
        }
    }
    if found.len() > 1 {
        bail!(
            "the store has that key for several types or versions; pass one of these store keys in its place: {}",
            found.join(" ")
        );
    }
    Ok(found.pop())
}
