//! Real processes on a real Redis.

use crate::process::{Fleet, Member};
use memo_test_support::redis::{Redis, cluster, sentinel};
use memo_test_support::{alone, eventually};

/// What every fleet must do, on any store with a bus.
pub fn shares_loads_and_invalidations(url: &str) {
    let fleet = Fleet::new(url);
    let members = [(); 8].map(|()| fleet.start());
    members.iter().for_each(|member| member.send("call a 100 300"));
    assert_eq!(
        (members.each_ref().map(Member::answer), fleet.loads("a")),
        (["a=1"; 8].map(String::from), 1)
    );

    for (version, command) in [(2, "invalidate a"), (3, "invalidate_tag tag:a")] {
        eventually("each has a copy", || {
            members.iter().all(|member| {
                member.ask("call a 1 0").starts_with("a=") && member.ask("copies") == "1"
            })
        });
        fleet.set_version(version);
        assert_eq!(
            fleet.start().ask(command),
            "Ok(())",
            "from a process that has never called the function"
        );
        eventually("each has dropped its copy", || {
            members.iter().all(|member| member.ask("call a 1 0") == format!("a={version}"))
        });
        assert_eq!(fleet.loads("a") as u64, version);
    }
}

#[test]
fn eight_processes_make_one_load_and_hear_of_invalidations() {
    let _alone = alone();
    shares_loads_and_invalidations(&Redis::start("").url());
    let (_nodes, url) = cluster();
    shares_loads_and_invalidations(&url);
}

#[test]
fn a_lease_lasts_while_its_holder_lives_and_ends_soon_after_it_dies() {
    let _alone = alone();
    let redis = Redis::start("");
    let fleet = Fleet::new(&redis.url());
    let [mut a, b] = [(); 2].map(|()| fleet.start());

    a.send("call slow 1 4500");
    eventually("the load begins", || fleet.loads("slow") == 1);
    assert_eq!(
        (b.ask("call slow 1 0"), a.answer(), fleet.loads("slow")),
        ("slow=1".into(), "slow=1".into(), 1)
    );

    a.send("call overtaken 1 1000");
    eventually("the load begins", || fleet.loads("overtaken") == 1);
    a.process.signal("STOP");
    fleet.set_version(2);
    assert_eq!(b.ask("invalidate overtaken"), "Ok(())");
    a.process.signal("CONT");
    assert_eq!(
        (a.answer(), b.ask("call overtaken 1 0"), a.ask("call overtaken 1 0")),
        ("overtaken=1".into(), "overtaken=2".into(), "overtaken=2".into())
    );

    a.send("call doomed 1 3600000");
    eventually("the load begins", || fleet.loads("doomed") == 1);
    a.process.kill();
    assert_eq!(b.ask("call doomed 1 0"), "doomed=2");
}

/// Processes that call without a pause. One that gets a wrong value exits.
struct UnderLoad {
    fleet: Fleet,
    members: [Member; 3],
    keys: u64,
}

impl UnderLoad {
    fn new(url: &str) -> Self {
        let fleet = Fleet::new(url);
        let members = [(); 3].map(|()| fleet.start());
        members.iter().for_each(|member| assert_eq!(member.ask("keep_calling"), "8"));
        let mut load = Self { fleet, members, keys: 0 };
        load.assert_caching("at first");
        load
    }

    #[track_caller]
    fn assert_calls_go_on(&self, when: &str) {
        for member in &self.members {
            let fewest = || member.ask("fewest_calls").parse::<u64>().unwrap();
            let before = fewest();
            eventually(&format!("every task makes calls {when}"), || fewest() > before + 30);
        }
    }

    /// Loads are shared again, copies are kept, and an invalidation reaches them.
    #[track_caller]
    fn assert_caching(&mut self, when: &str) {
        self.assert_calls_go_on(when);
        let [a, b, c] = &self.members;
        eventually(&format!("caching works {when}"), || {
            self.keys += 1;
            let (key, version) = (format!("k{}", self.keys), 2 * self.keys);
            let call = |member: &Member| member.ask(&format!("call {key} 1 0"));
            let copies = || b.ask("copies").parse::<u64>().unwrap();
            self.fleet.set_version(version);
            let before = copies();
            let is_shared = [a, b, c].map(call) == [(); 3].map(|()| format!("{key}={version}"))
                && self.fleet.loads(&key) == 1;
            is_shared && copies() > before && a.ask(&format!("invalidate {key}")) == "Ok(())" && {
                eventually("the invalidation arrives", || copies() <= before);
                true
            }
        });
    }
}

#[test]
fn no_call_fails_or_hangs_while_redis_is_killed_frozen_restarted_or_flushed() {
    let _alone = alone();
    let mut redis = Redis::start("");
    let mut load = UnderLoad::new(&redis.url());

    redis.process.kill();
    load.assert_calls_go_on("while Redis is dead");
    assert_eq!(load.members[0].ask("invalidate a"), "Err(())");
    redis.restart();
    load.assert_caching("after a restart");

    redis.process.signal("STOP");
    load.assert_calls_go_on("while Redis is frozen");
    assert_eq!(load.members[0].ask("invalidate_tag busy"), "Err(())");
    eventually("copies are dropped", || load.members[2].ask("copies") == "0");
    redis.process.signal("CONT");
    load.assert_caching("after a freeze");

    for command in
        ["FLUSHALL", "SCRIPT FLUSH", "CLIENT KILL TYPE pubsub", "CLIENT KILL TYPE normal"]
    {
        redis.ask(command);
        load.assert_caching(command);
    }
}

#[test]
fn no_call_fails_or_hangs_in_a_failover() {
    let _alone = alone();
    let ([mut master, replica, _sentinel], url) = sentinel();
    let mut load = UnderLoad::new(&url);
    master.process.kill();
    load.assert_caching("after a failover");
    assert!(replica.ask("ROLE").starts_with("master"));
}

#[test]
fn no_call_fails_or_hangs_while_a_cluster_loses_a_node() {
    let _alone = alone();
    let (mut nodes, url) = cluster();
    let mut load = UnderLoad::new(&url);
    nodes[0].process.kill();
    load.assert_calls_go_on("without a node");
    nodes[0].restart();
    load.assert_caching("once the node is back");
}
