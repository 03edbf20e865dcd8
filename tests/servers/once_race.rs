//! `#[once]`: processes race over keys while they are killed and paused, and the server restarts.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::process::Fleet;
use memo_test_support::postgres::{Bouncer, Postgres};
use memo_test_support::redis::Redis;
use memo_test_support::{alone, eventually};

const KEYS: usize = 1_000;

fn race(url: &str, seed: u64, mut restart: impl FnMut()) {
    let (fleet, mut rng) = (Fleet::new(url), fastrand::Rng::with_seed(seed));
    let mut shuffler = rng.fork();
    let mut racer = || {
        let mut keys: Vec<_> = (0..KEYS).map(|key| key.to_string()).collect();
        shuffler.shuffle(&mut keys);
        let member = fleet.start();
        member.send(&format!("charge {}", keys.join(",")));
        member
    };
    let mut members = [(); 8].map(|()| racer());
    let mut faults = ["kill", "kill", "kill", "kill", "pause", "pause", "restart"];
    rng.shuffle(&mut faults);
    std::thread::scope(|scope| {
        for (at, fault) in faults.into_iter().enumerate() {
            eventually("the race goes on", || fleet.ledger().len() >= 100 * (at + 1));
            match fault {
                "kill" => members[at] = racer(),
                "pause" => {
                    members[at].process.signal("STOP");
                    let id = members[at].process.0.id();
                    scope.spawn(move || {
                        std::thread::sleep(Duration::from_millis(1_500));
                        memo_test_support::signal(id, "CONT");
                    });
                }
                _ => restart(),
            }
        }
    });
    members.iter().for_each(|member| assert_eq!(member.answer(), "settled"));

    let (ledger, answers, abandoned) =
        (fleet.ledger(), fleet.lines_of("answers"), fleet.lines_of("abandoned"));
    assert_eq!(
        ledger.iter().collect::<HashSet<_>>().len(),
        ledger.len(),
        "a body ran twice; seed {seed}"
    );
    let mut values = HashMap::new();
    for (key, value) in answers.iter().map(|line| line.split_once(' ').unwrap()) {
        assert_eq!(*values.entry(key).or_insert(value), value, "key {key}; seed {seed}");
    }
    // Only a process that is killed leaves keys without a value, and it has 4 at a time.
    let lost: HashSet<_> =
        abandoned.iter().filter(|key| !values.contains_key(key.as_str())).collect();
    assert_eq!(values.len() + lost.len(), KEYS);
    assert!(
        lost.iter().any(|key| ledger.contains(key)),
        "no process was killed inside a body; seed {seed}"
    );
    assert!(lost.len() <= KEYS / 10, "{} keys are abandoned; seed {seed}", lost.len());
    println!(
        "seed {seed}: {} bodies, {} answers, {} abandoned",
        ledger.len(),
        answers.len(),
        lost.len()
    );
}

fn on_redis(seed: u64) {
    let _alone = alone();
    let mut redis = Redis::start("appendonly yes\nappendfsync always");
    race(&redis.url(), seed, || redis.restart());
}

fn on_postgres(seed: u64) {
    let _alone = alone();
    let mut postgres = Postgres::start();
    race(&postgres.url("sslmode=disable"), seed, || postgres.restart());
}

fn on_pgbouncer(seed: u64) {
    let _alone = alone();
    let mut postgres = Postgres::start();
    let bouncer = Bouncer::start(&postgres, "transaction", "default_pool_size = 5");
    race(&bouncer.url, seed, || postgres.restart());
}

fn on_sqlite(seed: u64) {
    let (_alone, folder) = (alone(), tempfile::tempdir().unwrap());
    race(&format!("sqlite:{}/once.db", folder.path().display()), seed, || ());
}

#[test]
fn no_body_runs_twice_on_redis() {
    on_redis(1);
}

#[test]
fn no_body_runs_twice_on_postgres() {
    on_postgres(2);
}

#[test]
fn no_body_runs_twice_behind_a_transaction_pooler() {
    on_pgbouncer(4);
}

#[test]
fn no_body_runs_twice_on_sqlite() {
    on_sqlite(3);
}

#[test]
#[ignore = "takes minutes: scripts/test --test servers -- --ignored --nocapture"]
fn no_body_runs_twice_in_a_long_run() {
    for seed in 10..20 {
        [on_redis, on_postgres, on_pgbouncer, on_sqlite].iter().for_each(|race| race(seed));
    }
}
