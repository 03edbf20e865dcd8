//! Every operation, cut short at every point, through a relay.

#[path = "../support/sweep/mod.rs"]
mod cases;

use std::ops::Range;

use memo_runtime::store::{self, Options, SharedStore};
use memo_test_support::postgres::Postgres;
use memo_test_support::redis::Redis;
use memo_test_support::relay::Relay;

use self::cases::{Network, Sweep};

struct Relayed {
    url: String,
    relayed_url: String,
    relay: Relay,
}

impl Network for Relayed {
    const REORDERS: bool = true;

    fn open(&self, options: Options) -> SharedStore {
        store::open_with(&self.url, options).unwrap()
    }

    fn open_unreliable(&self, options: Options) -> SharedStore {
        store::open_with(&self.relayed_url, options).unwrap()
    }

    fn lose(&self, requests: Range<usize>, only_replies: bool) {
        self.relay.loss.plan(requests, only_replies);
    }

    fn mend(&self) -> bool {
        self.relay.loss.mend()
    }
}

async fn sweep(url: String, port: u16) {
    let relay = Relay::to(port);
    let relayed_url = url.replace(&format!(":{port}"), &format!(":{}", relay.port));
    let sweep = &mut Sweep::new(Relayed { url, relayed_url, relay }, 1).await;
    cases::reads(sweep).await;
    cases::changes(sweep).await;
    cases::locks(sweep).await;
    cases::once(sweep).await;
    cases::refreshes(sweep).await;
}

#[tokio::test]
async fn the_promises_hold_when_operations_on_redis_are_cut_short() {
    let redis = Redis::start("");
    sweep(redis.url(), redis.port).await;
}

#[tokio::test]
async fn the_promises_hold_when_operations_on_postgres_are_cut_short() {
    let postgres = Postgres::start();
    // Each lost request costs a login, and the usual hash of a password is slow by design.
    postgres.set(&["fsync = off", "password_encryption = md5"]);
    postgres.add_role("sweeper", "");
    sweep(postgres.url_as("sweeper", "sslmode=disable"), postgres.port).await;
}
