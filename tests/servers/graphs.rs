//! Promise 4 through `follow` and `tags_from`, for processes that call a random graph of functions
//! while facts change, keys are evicted and the store is out of reach. `graph_member.rs` checks each
//! call.
//!
//! The seed decides the graph and the changes. `MEMO_GRAPHS=100` tries that many seeds.

use std::fs::File;
use std::ops::Range;
use std::process::Command;
use std::time::Duration;

use fastrand::Rng;
use tempfile::TempDir;

use crate::line::Line;
use crate::process::Member;
use memo_test_support::alone;
use memo_test_support::postgres::Postgres;
use memo_test_support::redis::Redis;

const STEPS: usize = 6;

struct Run {
    /// The first is never cut off.
    members: [Member; 3],
    lines: [Line; 3],
    origin: TempDir,
    has_copies: bool,
    rng: Rng,
    /// The facts after those of the nodes are of tags.
    nodes: usize,
    versions: Vec<u64>,
    /// For each fact, the last version whose invalidation has returned without an error.
    invalidated: Vec<u64>,
}

fn numbers(line: &str) -> Vec<usize> {
    line.split(' ').map(|number| number.parse().unwrap()).collect()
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
        let [nodes, tags] = numbers(&members[0].ask("size"))[..] else { panic!("two numbers") };
        let versions = vec![0; nodes + tags];
        let (rng, invalidated) = (Rng::with_seed(seed), versions.clone());
        Self { members, lines, origin, has_copies, rng, nodes, versions, invalidated }
    }

    fn ask_all(&self, command: &str) -> [String; 3] {
        self.members.iter().for_each(|member| member.send(command));
        self.members.each_ref().map(Member::answer)
    }

    fn set_length(&self, file: &str, fact: usize, length: u64) {
        let path = self.origin.path().join(format!("{file}-{fact}"));
        File::options().create(true).append(true).open(path).unwrap().set_len(length).unwrap();
    }

    fn write_any(&mut self) {
        let facts = self.rng.choose_multiple(0..self.versions.len(), 2);
        self.write(facts);
    }

    /// One or two processes each change a fact, at the same time.
    fn write(&mut self, facts: Vec<usize>) {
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

    /// Changes what a running load has read, and has later calls meet that load.
    fn overtake_a_load(&mut self) {
        let (loader, node) = (self.rng.usize(..3), self.rng.usize(..self.nodes));
        let facts = numbers(&self.members[loader].ask(&format!("hold {node}")));
        let (own, tags): (Vec<_>, Vec<_>) = facts.into_iter().partition(|&fact| fact < self.nodes);
        let takes_tag = self.rng.u8(..4) > 0 && !tags.is_empty();
        let fact = self.rng.choice(if takes_tag { tags } else { own });
        self.write(Vec::from_iter(fact));
        self.await_bus();
        self.raise_floors();
        self.ask_all(&format!("start_call_of {node}"));
        self.members[loader].ask("release");
    }

    fn outage(&mut self) {
        let cut_off = self.rng.usize(1..3);
        self.ask_all("start_calls 2");
        self.lines[cut_off].cut();
        for _ in 0..2 {
            self.write_any();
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
    fn run(mut self) -> [usize; 2] {
        self.ask_all("await_store");
        let outage_at = self.rng.usize(..STEPS);
        for step in 0..STEPS {
            self.write_any();
            if step == outage_at {
                self.outage();
            } else if self.rng.u8(..6) == 0 {
                self.members[0].ask("evict_some");
            }
            // This write meets the loads that the first has caused.
            self.ask_all("start_calls 1");
            std::thread::sleep(Duration::from_millis(self.rng.u64(..8)));
            self.write_any();
            self.ask_all("await_calls");
            self.overtake_a_load();
            self.ask_all("start_calls 8");
            self.ask_all("await_calls");
        }
        let counts = self.ask_all("hits");
        [0, 1].map(|at| counts.iter().map(|line| numbers(line)[at]).sum())
    }
}

fn assert_nothing_outdated_is_returned(url: &str, port: u16, graphs: Range<u64>) {
    let graphs = std::env::var("MEMO_GRAPHS").map_or(graphs, |count| 0..count.parse().unwrap());
    for has_copies in [false, true] {
        let (mut hits, mut calls) = (0, 0);
        for graph in graphs.clone() {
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
    assert_nothing_outdated_is_returned(&redis.url(), redis.port, 0..2);
}

#[test]
fn no_process_gets_a_value_built_from_invalidated_data_on_postgres() {
    let _alone = alone();
    let postgres = Postgres::start();
    assert_nothing_outdated_is_returned(&postgres.url(""), postgres.port, 1..2);
}
