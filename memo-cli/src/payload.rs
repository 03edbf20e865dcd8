//! A codec's bytes as JSON, without the application's types. `docs/formats.md` has the ids.

use memo_runtime::codec::{Codec, Context, Raw, Zstd};
use rmpv::Value as Packed;
use serde_json::{Value, json};

const MESSAGE_PACK: u32 = 1;
const JSON: u32 = 3;
const RAW: u32 = 4;
const ZSTD: u32 = 6;
const NAMES: [&str; 7] = ["MessagePack", "Bincode", "Json", "Raw", "Protobuf", "Zstd", "AesGcm"];

const MAX_DECOMPRESSED: usize = 512 << 20;
/// A codec's 100 levels, each of which rmpv counts twice.
const MAX_DEPTH: usize = 210;

pub fn codec_name(id: u32) -> String {
    let (inner, own) = (id >> 8, id & 0xff);
    let name = NAMES
        .get((own as usize).wrapping_sub(1))
        .map_or_else(|| format!("codec {own}"), |&name| name.to_owned());
    if inner == 0 { name } else { format!("{name}({})", codec_name(inner)) }
}

/// `None` for bytes that take a schema or a secret to read.
pub fn decode(id: u32, mut bytes: &[u8]) -> Option<Value> {
    match id {
        MESSAGE_PACK => {
            rmpv::decode::read_value_with_max_depth(&mut bytes, MAX_DEPTH).ok().map(to_json)
        }
        JSON => serde_json::from_slice(bytes).ok(),
        RAW => str::from_utf8(bytes).ok().map(Value::from),
        _ if id & 0xff == ZSTD => {
            let plain: Vec<u8> =
                Zstd::new(Raw).decode(bytes, &Context::new("", MAX_DECOMPRESSED)).ok()?;
            decode(id >> 8, &plain)
        }
        _ => None,
    }
}

fn to_json(value: Packed) -> Value {
    let float =
        |float: f64| if float.is_finite() { json!(float) } else { json!(float.to_string()) };
    let name = |key: Packed| match to_json(key) {
        Value::String(name) => name,
        other => other.to_string(),
    };
    match value {
        Packed::Nil => Value::Null,
        Packed::Boolean(flag) => flag.into(),
        Packed::Integer(number) => {
            number.as_u64().map_or_else(|| number.as_i64().into(), Value::from)
        }
        Packed::F32(number) => float(number.to_string().parse().unwrap_or(number.into())),
        Packed::F64(number) => float(number),
        Packed::String(text) => String::from_utf8_lossy(text.as_bytes()).into(),
        Packed::Binary(bytes) | Packed::Ext(_, bytes) => json!({ "hex": hex::encode(bytes) }),
        Packed::Array(items) => items.into_iter().map(to_json).collect(),
        Packed::Map(pairs) => {
            pairs.into_iter().map(|(key, value)| (name(key), to_json(value))).collect()
        }
    }
}
