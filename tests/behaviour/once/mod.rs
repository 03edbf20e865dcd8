//! `#[once]`: each row of its table, in memory and on a store.

mod attribute;
mod memory;
mod stored;

use memo_runtime::store::{Mock, SharedStore};
use memo_runtime::{OnAbandoned, Once, OnceBuilder, OnceError, OnceState};

use crate::support::*;

#[derive(Debug, PartialEq)]
enum Refusal {
    Body,
    Once(OnceError),
}

impl From<OnceError> for Refusal {
    fn from(error: OnceError) -> Self {
        Self::Once(error)
    }
}

type Charges = Once<u64, u64, u64>;
type Builder = OnceBuilder<u64, u64, u64>;
type Configure = fn(Builder) -> Builder;
type Charged = Result<u64, Refusal>;

fn refused(error: OnceError) -> Charged {
    Err(Refusal::Once(error))
}

/// Its value is the number of the origin's load.
fn charge(
    once: &Charges,
    origin: &Origin,
    key: u64,
    cents: u64,
) -> impl Future<Output = Charged> + Send + use<> {
    let origin = origin.clone();
    once.run(key, cents, async move { origin.load().await.ok().flatten().ok_or(Refusal::Body) })
}

fn on(mock: &Mock, configure: Configure) -> Charges {
    configure(Once::builder().name("charge").ttl("1h").store(SharedStore::new(mock.clone())))
        .build()
        .unwrap()
}

/// Two users of the same records: in one process, and then in two.
const PAIRS: [fn(Configure) -> [Charges; 2]; 2] = [
    |configure| {
        let once = configure(Once::builder().ttl("1h")).build().unwrap();
        [once.clone(), once]
    },
    |configure| {
        let mock = Mock::new();
        [on(&mock, configure), on(&mock, configure)]
    },
];

async fn after_polls(call: Started<Charged>) -> Charged {
    tokio::time::sleep(std::time::Duration::from_millis(250)).await;
    call.answer().await
}

#[tokio::test(start_paused = true)]
async fn duplicates_get_the_first_value_until_the_ttl_ends() {
    for pair in PAIRS {
        let (scope, origin) = held_world();
        let [a, b] = pair(|builder| builder);
        let (first, second) =
            (start(charge(&a, &origin, 1, 5)).await, start(charge(&b, &origin, 1, 5)).await);
        assert_eq!(
            (b.state(&1).await, b.clear(&1).await),
            (Ok(OnceState::Running), Err(OnceError::InFlight))
        );
        origin.replies(Reply::Value);
        origin.release(1, Reply::Value).await;
        assert_eq!((first.answer().await, after_polls(second).await), (Ok(1), Ok(1)));
        scope.advance(secs(3599));
        assert_eq!(
            (charge(&b, &origin, 1, 5).await, charge(&b, &origin, 2, 5).await),
            (Ok(1), Ok(2))
        );
        scope.advance(secs(1));
        assert_eq!(
            (a.state(&1).await, charge(&a, &origin, 1, 6).await),
            (Ok(OnceState::Unused), Ok(3))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_duplicate_waits_no_longer_than_wait_and_must_have_the_same_arguments() {
    for pair in PAIRS {
        let (_scope, origin) = held_world();
        let [a, b] = pair(|builder| builder.wait("2s"));
        let _first = start(charge(&a, &origin, 1, 5)).await;
        let began = tokio::time::Instant::now();
        assert_eq!(charge(&b, &origin, 1, 6).await, refused(OnceError::Mismatch));
        assert_eq!(
            (charge(&b, &origin, 1, 5).await, began.elapsed().as_secs()),
            (refused(OnceError::InFlight), 2)
        );
        origin.release(1, Reply::Value).await;
        assert_eq!(
            (charge(&b, &origin, 1, 6).await, origin.loads()),
            (refused(OnceError::Mismatch), 1)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn after_an_error_the_next_call_runs_the_body() {
    for pair in PAIRS {
        let (_scope, origin) = held_world();
        let [a, b] = pair(|builder| builder);
        let (first, second) =
            (start(charge(&a, &origin, 1, 5)).await, start(charge(&b, &origin, 1, 5)).await);
        origin.replies(Reply::Value);
        origin.release(1, Reply::Down).await;
        assert_eq!((first.answer().await, after_polls(second).await), (Err(Refusal::Body), Ok(2)));
    }
}

#[tokio::test(start_paused = true)]
async fn the_body_outlives_its_caller() {
    for pair in PAIRS {
        let (_scope, origin) = held_world();
        let [a, b] = pair(|builder| builder);
        start(charge(&a, &origin, 1, 5)).await.cancel().await;
        origin.release(1, Reply::Value).await;
        assert_eq!((b.state(&1).await, origin.loads()), (Ok(OnceState::Done(1)), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_abandons_the_key_until_it_is_cleared_or_expires() {
    for pair in PAIRS {
        let (scope, origin) = world();
        let [a, b] = pair(|builder| builder);
        origin.replies(Reply::Panic);
        for key in [1, 2] {
            assert!(tokio::spawn(charge(&a, &origin, key, 5)).await.unwrap_err().is_panic());
        }
        origin.replies(Reply::Value);
        assert_eq!(
            (charge(&b, &origin, 1, 5).await, b.state(&1).await),
            (refused(OnceError::Abandoned), Ok(OnceState::Abandoned))
        );
        assert_eq!(
            (b.clear(&1).await, b.clear(&1).await, charge(&b, &origin, 1, 5).await),
            (Ok(true), Ok(false), Ok(3))
        );
        scope.advance(secs(3610));
        assert_eq!(charge(&b, &origin, 2, 5).await, Ok(4));
    }
}

#[tokio::test(start_paused = true)]
async fn retry_runs_an_abandoned_key_again() {
    for pair in PAIRS {
        let (_scope, origin) = world();
        let [a, b] = pair(|builder| builder.on_abandoned(OnAbandoned::Retry));
        origin.replies(Reply::Panic);
        tokio::spawn(charge(&a, &origin, 1, 5)).await.unwrap_err();
        origin.replies(Reply::Value);
        assert_eq!(
            (charge(&b, &origin, 1, 5).await, charge(&a, &origin, 1, 5).await),
            (Ok(2), Ok(2))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn full_memory_refuses_new_keys_and_keeps_the_old() {
    let (scope, origin) = world();
    let once: Charges = Once::builder().ttl("1h").capacity(2).build().unwrap();
    let mut answers = Vec::new();
    for key in [1, 2, 3, 1] {
        answers.push(charge(&once, &origin, key, 5).await);
    }
    assert_eq!(answers, [Ok(1), Ok(2), refused(OnceError::Full), Ok(1)]);
    scope.advance(secs(3600));
    assert_eq!(charge(&once, &origin, 3, 5).await, Ok(3));
}

#[test]
fn the_builder_checks_its_options() {
    let option = |builder: Builder| builder.build().unwrap_err().option().to_owned();
    let builders = [
        Once::builder().ttl("0s"),
        Once::builder().wait("soon"),
        Once::builder().lease("1s"),
        Once::builder().store(SharedStore::new(Mock::new())),
    ];
    assert_eq!(builders.map(option), ["ttl", "wait", "lease", "store"]);
}
