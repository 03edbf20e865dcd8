//! Different arguments never get one key.

use std::collections::{BTreeMap, HashMap};

use memo_runtime::QueryKey;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::{Serialize, Serializer};

fn key(arguments: &(impl Serialize + ?Sized)) -> QueryKey {
    QueryKey::new("f", "", arguments).unwrap()
}

/// A value of any shape, which serializes as that shape and not as this enum.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Any {
    Unit,
    Bool(bool),
    Integer(i128),
    Float(u64),
    Char(char),
    Text(String),
    Bytes(Vec<u8>),
    Option(Option<Box<Any>>),
    List(Vec<Any>),
    Pair(Box<(Any, Any)>),
    Map(BTreeMap<Any, Any>),
    Variant(Box<Result<Any, Any>>),
}

impl Serialize for Any {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Unit => ().serialize(out),
            Self::Bool(inner) => inner.serialize(out),
            Self::Integer(inner) => inner.serialize(out),
            Self::Float(bits) => f64::from_bits(*bits).serialize(out),
            Self::Char(inner) => inner.serialize(out),
            Self::Text(inner) => inner.serialize(out),
            Self::Bytes(inner) => out.serialize_bytes(inner),
            Self::Option(inner) => inner.serialize(out),
            Self::List(inner) => inner.serialize(out),
            Self::Pair(inner) => inner.serialize(out),
            Self::Map(inner) => inner.serialize(out),
            Self::Variant(inner) => inner.serialize(out),
        }
    }
}

/// From few and similar leaves, so that near misses are common.
fn any_value() -> impl Strategy<Value = Any> {
    let leaf = prop_oneof![
        Just(Any::Unit),
        any::<bool>().prop_map(Any::Bool),
        prop::sample::select(vec![0, 1, -1, 49, 256]).prop_map(Any::Integer),
        prop::sample::select(vec![0, 1, 1 << 63]).prop_map(Any::Float),
        prop::sample::select(vec!['1', '\0']).prop_map(Any::Char),
        "[1s \0]{0,2}".prop_map(Any::Text),
        "[1\0]{0,2}".prop_map(|text| Any::Bytes(text.into())),
    ];
    leaf.prop_recursive(3, 8, 3, |inner| {
        prop_oneof![
            prop::option::of(inner.clone()).prop_map(|inner| Any::Option(inner.map(Box::new))),
            prop::collection::vec(inner.clone(), 0..3).prop_map(Any::List),
            (inner.clone(), inner.clone()).prop_map(|pair| Any::Pair(Box::new(pair))),
            prop::collection::btree_map(inner.clone(), inner.clone(), 0..3).prop_map(Any::Map),
            prop::result::maybe_ok(inner.clone(), inner)
                .prop_map(|result| Any::Variant(Box::new(result))),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn different_arguments_never_encode_alike(values in prop::collection::vec(any_value(), 5_000)) {
        let mut seen = HashMap::new();
        for value in &values {
            prop_assert_eq!(*seen.entry(key(value)).or_insert(value), value);
        }
        prop_assert!(seen.len() > 1_000);
    }
}

#[test]
fn the_classic_collisions_differ() {
    assert_ne!(key(&("a", "bc")), key(&("ab", "c")));
    assert_ne!(key(&1), key("1"));
    assert_ne!(key(&None::<Option<u8>>), key(&Some(None::<u8>)));
    assert_ne!(key(&vec!["a b"]), key(&vec!["a", "b"]));
    let prefixes = [("a:b", "c"), ("a", "b:c"), ("a::b", "c"), ("a/b", "c"), ("a%3Ab", "c")]
        .map(|(name, version)| QueryKey::prefix(name, version));
    assert!(prefixes.iter().all(|a| prefixes.iter().filter(|b| b.starts_with(a)).count() == 1));
}

#[test]
fn the_same_arguments_agree_in_any_form() {
    assert_eq!(key("a"), key(&String::from("a")));
    assert_eq!(key(&7u8), key(&7isize));
    let map: HashMap<_, _> = (0..100).map(|n| (n, n.to_string())).collect();
    assert_eq!(key(&map), key(&map.clone().into_iter().collect::<BTreeMap<_, _>>()));
}
