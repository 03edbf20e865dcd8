//! A value comes back equal or is refused, and no bytes can hurt a decoder.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Debug;

use memo_runtime::codec::{
    AesGcm, Bincode, Codec, Context, Json, MessagePack, Protobuf, Raw, Zstd,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

fn context() -> Context<'static> {
    Context::new("key", 16 << 20)
}

/// Whether the codec takes the value, which must then come back equal.
fn takes<V: PartialEq + Debug>(codec: &impl Codec<V>, value: &V) -> bool {
    codec
        .encode(value, &context())
        .inspect(|bytes| assert_eq!(codec.decode(bytes, &context()).as_ref(), Ok(value)))
        .is_ok()
}

/// For MessagePack, bincode and JSON.
fn taken_by<V: Serialize + DeserializeOwned + PartialEq + Debug>(value: V) -> [bool; 3] {
    [takes(&MessagePack, &value), takes(&Bincode, &value), takes(&Json, &value)]
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
enum Tree {
    Leaf { name: String, weight: Option<f64> },
    Only(Box<Tree>),
    Many(Vec<Tree>),
}

fn nested(depth: usize) -> Tree {
    (0..depth).fold(Tree::Leaf { name: "leaf".repeat(9), weight: Some(0.1) }, |inner, _| {
        Tree::Only(Box::new(inner))
    })
}

#[derive(Clone, PartialEq, prost::Message)]
struct Message {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(message, repeated, tag = "2")]
    children: Vec<Message>,
}

#[test]
fn each_format_takes_what_it_can_give_back() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Flattened {
        #[serde(flatten)]
        rest: BTreeMap<String, u8>,
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Number(u8),
        Text(String),
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sparse {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        first: Option<u8>,
        second: u8,
    }
    assert_eq!(taken_by((nested(3), u128::MAX, (0..100).collect::<HashSet<u8>>())), [true; 3]);
    assert_eq!(taken_by(Flattened { rest: [("a".into(), 1)].into() }), [true, false, true]);
    assert_eq!(taken_by(Untagged::Text("a".into())), [true, false, true]);
    assert_eq!(taken_by(Sparse { first: None, second: 0 }), [true, false, true]);
    assert_eq!(taken_by(serde_json::json!({ "a": [1, -1, 0.1, null] })), [true, false, true]);
    assert_eq!(taken_by(Some(None::<u8>)), [false, true, false]);
    assert_eq!(taken_by(Some(f64::INFINITY)), [true, true, false]);
    assert!(takes(&Raw, &String::from("é")) && takes(&Raw, &vec![0xff]));
    assert!(takes(&Protobuf, &Message { name: "a".into(), children: vec![Message::default()] }));
}

#[test]
fn nesting_is_limited_both_ways() {
    assert_eq!((taken_by(nested(90)), taken_by(nested(110))), ([true; 3], [false; 3]));
    let deep = |level: &[u8]| level.repeat(1_000_000);
    assert!(Codec::<Tree>::decode(&MessagePack, &deep(b"\x81\xa4Only"), &context()).is_err());
    assert!(Codec::<serde_json::Value>::decode(&MessagePack, &deep(b"\x91"), &context()).is_err());
    assert!(Codec::<Tree>::decode(&Bincode, &deep(b"\x01"), &context()).is_err());
    assert!(Codec::<Tree>::decode(&Json, &deep(b"{\"Only\":"), &context()).is_err());
    assert!(!takes(
        &Protobuf,
        &(0..200).fold(Message::default(), |inner, _| Message {
            name: String::new(),
            children: vec![inner]
        })
    ));
}

#[test]
fn compression_starts_above_its_threshold_and_its_output_is_limited() {
    let (codec, zeros) = (Zstd::new(Raw).threshold(100), |length| vec![0u8; length]);
    assert_eq!(codec.encode(&zeros(100), &context()).unwrap().len(), 101);
    assert!(codec.encode(&zeros(101), &context()).unwrap().len() < 30);
    assert!(takes(&codec, &zeros(16 << 20)) && !takes(&codec, &zeros((16 << 20) + 1)));
    let bomb = codec.encode(&zeros(64 << 20), &Context::new("key", usize::MAX)).unwrap();
    assert!(
        Codec::<Vec<u8>>::decode(&codec, &bomb, &context())
            .unwrap_err()
            .to_string()
            .contains("limit")
    );
}

#[test]
fn an_encrypted_value_opens_only_under_its_key_name_and_secret() {
    let (secret, codec) = (String::from("open sesame"), AesGcm::new(Raw, 1, &[1; 32]));
    let bytes = codec.encode(&secret, &context()).unwrap();
    assert!(
        !bytes.windows(6).any(|window| window == b"sesame")
            && bytes != codec.encode(&secret, &context()).unwrap()
    );
    let opens = |codec: &AesGcm<Raw>, key| {
        codec.decode(&bytes, &Context::new(key, 100)) == Ok(secret.clone())
    };
    assert!(opens(&codec, "key") && !opens(&codec, "other"));
    assert!(
        !opens(&AesGcm::new(Raw, 1, &[2; 32]), "key")
            && !opens(&AesGcm::new(Raw, 2, &[1; 32]), "key")
    );
    assert!(opens(&AesGcm::new(Raw, 2, &[2; 32]).also_decrypt(1, &[1; 32]), "key"));
}

/// Decodes truncated and altered bytes, and returns how many of the altered ones gave a value.
fn abuse<V>(codec: &impl Codec<V>, value: &V, notices_truncation: bool) -> usize {
    let (bytes, mut rng) = (codec.encode(value, &context()).unwrap(), fastrand::Rng::with_seed(1));
    assert!(
        (0..bytes.len()).all(|end| codec.decode(&bytes[..end], &context()).is_err())
            || !notices_truncation
    );
    let decodes = |_: &usize| {
        let mut altered = bytes.clone();
        for _ in 0..rng.usize(1..4) {
            let (at, marker) =
                (rng.usize(..bytes.len()), rng.choice([0xdb, 0xdd, 0xfc, 0xfd, 0xff]).unwrap());
            altered[at] = if rng.bool() { marker } else { rng.u8(..) };
        }
        altered != bytes && codec.decode(&altered, &context()).is_ok()
    };
    (0..2_000).filter(decodes).count()
}

#[test]
fn truncated_and_altered_bytes_never_panic() {
    let tree = Tree::Many(vec![nested(0), nested(2), Tree::Many(vec![])]);
    let message = Message {
        name: "a".repeat(40),
        children: vec![Message { name: "b".into(), children: vec![] }; 3],
    };
    let decoded = [
        abuse(&MessagePack, &tree, true),
        abuse(&Bincode, &tree, true),
        abuse(&Json, &tree, true),
        abuse(&Zstd::new(MessagePack).threshold(0), &tree, true),
        abuse(&Protobuf, &message, false),
        abuse(&Raw, &String::from("text"), false),
    ];
    assert!(decoded.iter().all(|&count| count < 2_000), "{decoded:?}");
    assert_eq!(abuse(&AesGcm::new(Zstd::new(MessagePack), 1, &[1; 32]), &tree, true), 0);
}

#[test]
fn an_address_inside_flatten_or_an_untagged_enum_survives_message_pack() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Peer {
        Address(std::net::IpAddr),
        Number(u8),
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Visit {
        from: std::net::IpAddr,
        #[serde(flatten)]
        rest: BTreeMap<String, std::net::SocketAddr>,
    }
    let from = std::net::IpAddr::from([10, 0, 0, 1]);
    assert!(takes(&MessagePack, &Peer::Address(from)));
    assert!(takes(&MessagePack, &Visit { from, rest: [("via".into(), (from, 80).into())].into() }));
    // On its own it keeps the compact form, which every release reads.
    assert_eq!(MessagePack.encode(&from, &context()).unwrap(), b"\x81\xa2V4\x94\x0a\x00\x00\x01");
}
