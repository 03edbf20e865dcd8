//! Promises 1 and 2 at run time. The signatures themselves are in `ui-tests/pass`.

use std::hash::{Hash, Hasher};

use memo_runtime::cached;

use crate::support::*;

#[derive(Clone, PartialEq, Eq)]
pub struct Colliding(pub u64);

impl Hash for Colliding {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

#[test]
fn keys_with_one_hash_keep_their_own_values() {
    #[cached(capacity = 200, handle = ids)]
    fn id(key: &Colliding) -> u64 {
        key.0
    }
    for key in (0..300).chain(0..300) {
        assert_eq!(id(&Colliding(key)), key);
    }
    assert_eq!(ids().len(), 200);
    assert!(ids().iter().all(|(key, value)| ids().get(&key) == Some(value) && key.0 == value));
}

#[tokio::test(start_paused = true)]
async fn keys_with_one_hash_do_not_share_a_load() {
    #[cached(skip(origin))]
    async fn row(origin: Origin, _key: Colliding) -> Row {
        origin.load().await
    }
    let (_scope, origin) = held_world();
    let _calls = [
        start(row(origin.clone(), Colliding(1))).await,
        start(row(origin.clone(), Colliding(2))).await,
    ];
    assert_eq!(origin.running(), [1, 2]);
}

#[test]
fn functions_of_one_name_and_signature_have_their_own_caches() {
    macro_rules! module {
        ($($name:ident $value:literal)*) => {$(
            mod $name {
                #[memo_runtime::cached(handle = gets)]
                pub fn get(_id: u8) -> u8 {
                    $value
                }
            }
        )*};
    }
    module!(a 1 b 2);
    assert_eq!(
        (a::get(0), b::get(0), a::gets().get(0), b::gets().get(0)),
        (1, 2, Some(1), Some(2))
    );
    assert!(a::gets().name().ends_with("::a::get"), "{}", a::gets().name());
}

#[test]
fn the_name_can_be_set() {
    #[cached(name = "users", handle = users)]
    fn user() {}
    user();
    assert_eq!((users().name(), users().len()), ("users", 1));
}

#[test]
fn the_wrapper_adds_a_constant_to_the_size_of_the_future() {
    async fn large() -> u8 {
        let buffer = [1u8; 64 * 1024];
        tokio::task::yield_now().await;
        std::hint::black_box(&buffer)[0]
    }
    #[cached]
    async fn here(_id: u64) -> u8 {
        large().await
    }
    #[cached(ttl = "5m", revalidate_window = "30s")]
    async fn refreshed(_id: u64) -> u8 {
        large().await
    }
    for size in [size_of_val(&here(1)), size_of_val(&refreshed(1))] {
        assert!(size < size_of_val(&large()) + 1_500, "{size}");
    }
}

#[test]
fn options_are_evaluated_once() {
    static ORIGIN: std::sync::LazyLock<Origin> = std::sync::LazyLock::new(Origin::default);
    #[cached(capacity = ORIGIN.load_blocking().unwrap().unwrap(), handle = doubles)]
    fn double(n: u64) -> u64 {
        n * 2
    }
    assert_eq!((doubles().len(), double(1), double(2), doubles().len()), (0, 2, 4, 1));
    assert_eq!(ORIGIN.loads(), 1);
}
