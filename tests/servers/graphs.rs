//! Promise 4 through `follow` and `tags_from`, for processes that call a random graph of functions
//! while facts change, keys are evicted and the store is out of reach. `graph_member.rs` checks each
//! call.
//!
//! The seed decides the graph and the changes. `MEMO_GRAPHS=100` tries that many seeds.

use std::fs::File;
use std::process::Command;
use std::time::Duration;

use fastrand::Rng;
use tempfile::TempDir;

use crate::line::Line;
use crate::process::Member;
use memo_test_support::alone;
use memo_test_support::postgres::Postgres;
use memo_test_support::redis::Redis;

const STEPS: usize = 8;

struct Run {
    /// The first is never cut off.
    members: [Member; 3],
    lines: [Line; 3],
    origin: TempDir,
    has_copies: bool,
    rng: Rng,
    versions: Vec<u64>,
    /// For each fact, the last version whose invalidation has returned without an error.
    invalidated: Vec<u64>,
}

impl Run {
    fn new(url: &str, port: u16, seed: u64, has_copies: bool) -> Self {
        let (lines, origin) = ([(); 3].map(|()| Line::to(port)), tempfile::tempdir().unwrap());
        let members = [0, 1, 2].map(|number| {
            Member::start(
                Command::new(env!("CARGO_BIN_EXE_graph-member"))
                    .arg(url.replace(&format!(":{port}"), &format!(":{}", lines[number].port)))
                    .arg(origin.path())
                    .args([&*seed.to_string(), if has_copies { "1h" } else { "0s" }])
                    .arg(number.to_string()),
            )
        });
        let versions = vec![0; members[0].ask("facts").parse().unwrap()];
        let (rng, invalidated) = (Rng::with_seed(seed), versions.clone());
        Self { members, lines, origin, has_copies, rng, versions, invalidated }
    }

    fn ask_all(&self, command: &str) -> [String; 3] {
        self.members.iter().for_each(|member| member.send(command));
        self.members.each_ref().map(Member::answer)
    }

    fn set_length(&self, file: &str, fact: usize, length: u64) {
        let path = self.origin.path().join(format!("{file}-{fact}"));
        File::options().create(true).append(true).open(path).unwrap().set_len(length).unwrap();
    }

    /// Two processes each change a fact at the same time.
    fn write(&mut self) {
        let facts = self.rng.choose_multiple(0..self.versions.len(), 2);
        let writes: Vec<_> = self.rng.choose_multiple(0..3, 2).into_iter().zip(facts).collect();
        for &(writer, fact) in &writes {
            self.versions[fact] += 1;
            self.set_length("version", fact, self.versions[fact]);
            // A `set` that is cut off could reach the server after a later change.
            let hows = if writer == 0 { ["set", "set", "all"] } else { ["key", "key", "all"] };
            self.members[writer].send(&format!("write {fact} {}", hows[self.rng.usize(..3)]));
        }
        for (writer, fact) in writes {
            if self.members[writer].answer() == "true" {
                self.invalidated[fact] = self.versions[fact];
            }
        }
        if !self.has_copies {
            self.raise_floors();
        }
    }

    fn raise_floors(&self) {
        for (fact, &version) in self.invalidated.iter().enumerate() {
            self.set_length("floor", fact, version);
        }
    }

    fn await_bus(&self) {
        if self.has_copies {
            self.ask_all("copy_beacon");
            self.members[0].ask("invalidate_beacon");
            self.ask_all("await_beacon");
        }
    }

    fn outage(&mut self) {
        let cut_off = self.rng.usize(1..3);
        self.ask_all("start_calls 2");
        self.lines[cut_off].cut();
        for _ in 0..2 {
            self.write();
            self.ask_all("start_calls 2");
            self.members[cut_off].ask("await_calls");
        }
        self.lines[cut_off].mend();
        self.members[cut_off].ask("await_store");
        // This saves the wait for those that it could not give back.
        self.members[0].ask("evict_leases");
        // A process that listens again drops all copies, the beacon perhaps first.
        self.await_bus();
    }

    /// Returns the hits on the top level, and all its calls.
    fn run(mut self) -> [u64; 2] {
        self.ask_all("await_store");
        let outage_at = self.rng.usize(..STEPS);
        for step in 0..STEPS {
            self.write();
            if step == outage_at {
                self.outage();
            } else if self.rng.u8(..6) == 0 {
                self.members[0].ask("evict_some");
            }
            // These writes meet the loads that the earlier ones have caused.
            for _ in 0..self.rng.usize(1..3) {
                self.ask_all("start_calls 1");
                std::thread::sleep(Duration::from_millis(self.rng.u64(..8)));
                self.write();
            }
            self.await_bus();
            self.raise_floors();
            self.ask_all("start_calls 8");
            self.ask_all("await_calls");
        }
        let counts = self.ask_all("hits");
        let count = |line: &String, at| line.split(' ').nth(at).unwrap().parse::<u64>().unwrap();
        [0, 1].map(|at| counts.iter().map(|line| count(line, at)).sum())
    }
}

fn assert_nothing_outdated_is_returned(url: &str, port: u16, graphs: u64) {
    let graphs = std::env::var("MEMO_GRAPHS").map_or(graphs, |count| count.parse().unwrap());
    for has_copies in [false, true] {
        let (mut hits, mut calls) = (0, 0);
        for graph in 0..graphs {
            let seed = graph + if has_copies { 1_001 } else { 0 };
            let counts = Run::new(url, port, seed, has_copies).run();
            (hits, calls) = (hits + counts[0], calls + counts[1]);
        }
        println!("local copies: {has_copies}; {hits} of {calls} calls of the top level were hits");
        assert!(hits > calls / 5);
    }
}

#[test]
fn no_process_gets_a_value_built_from_invalidated_data_on_redis() {
    let _alone = alone();
    let redis = Redis::start("");
    assert_nothing_outdated_is_returned(&redis.url(), redis.port, 2);
}

#[test]
fn no_process_gets_a_value_built_from_invalidated_data_on_postgres() {
    let _alone = alone();
    let postgres = Postgres::start();
    assert_nothing_outdated_is_returned(&postgres.url(""), postgres.port, 1);
}
