//! Three `soak-member` processes, while Redis refuses writes, freezes, restarts, drops its clients and
//! loses its keys.

use std::collections::BTreeSet;
use std::fs::File;
use std::process::Command;
use std::time::{Duration, Instant};

use memo_test_support::redis::Redis;
use memo_test_support::{Running, alone};

/// Returns each process's samples: kilobytes, tasks and open files.
fn soak(seconds: u64) -> Vec<Vec<[u64; 3]>> {
    let (_alone, mut redis, folder) = (alone(), Redis::start(""), tempfile::tempdir().unwrap());
    let samples = |number| folder.path().join(format!("samples-{number}"));
    let mut members = [0, 1, 2].map(|number| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_soak-member"));
        command
            .arg(redis.url())
            .arg(folder.path())
            .args([number, seconds].map(|number| number.to_string()));
        Running(command.stdout(File::create(samples(number)).unwrap()).spawn().unwrap())
    });

    let (start, mut rng) = (Instant::now(), fastrand::Rng::with_seed(seconds));
    for fault in 0.. {
        std::thread::sleep(Duration::from_millis(rng.u64(500..(seconds * 200).min(8_000))));
        let ends: Vec<_> = members.iter_mut().map(|member| member.0.try_wait().unwrap()).collect();
        assert!(ends.iter().flatten().all(|end| end.success()), "a process found a fault");
        assert!(start.elapsed().as_secs() < seconds + 180, "a process hangs");
        match fault % 5 {
            _ if ends.iter().all(Option::is_some) => break,
            // It still answers reads, with what an invalidation has failed to delete.
            0 => {
                assert_eq!(redis.ask("CONFIG SET min-replicas-to-write 1"), "OK");
                std::thread::sleep(Duration::from_millis(rng.u64(500..1_500)));
                assert_eq!(redis.ask("CONFIG SET min-replicas-to-write 0"), "OK");
            }
            1 => {
                redis.process.signal("STOP");
                std::thread::sleep(Duration::from_millis(rng.u64(300..2_500)));
                redis.process.signal("CONT");
            }
            2 => redis.restart(),
            3 => drop(
                ["normal", "pubsub"].map(|kind| redis.ask(&format!("CLIENT KILL TYPE {kind}"))),
            ),
            _ => drop(redis.ask("FLUSHALL")),
        }
    }

    let ledger = std::fs::read_to_string(folder.path().join("ledger")).unwrap();
    assert_eq!(
        ledger.lines().collect::<BTreeSet<_>>().len(),
        ledger.lines().count(),
        "a `once` body ran twice"
    );
    let numbers = |line: &str| {
        line.split(' ')
            .map(|number| number.parse().unwrap())
            .collect::<Vec<_>>()
            .try_into()
            .unwrap()
    };
    (0..3)
        .map(|number| {
            std::fs::read_to_string(samples(number)).unwrap().lines().map(numbers).collect()
        })
        .collect()
}

#[test]
fn a_short_soak_finds_no_wrong_value_and_no_hang() {
    assert!(soak(10).iter().all(|samples| !samples.is_empty()));
}

#[test]
#[ignore = "takes ten minutes: run scripts/soak"]
fn ten_minutes_leave_memory_tasks_and_files_flat() {
    for samples in soak(600) {
        let fifth = samples.len() / 5;
        for (at, (what, slack)) in
            [("kilobytes", 1_024), ("tasks", 10), ("files", 3)].into_iter().enumerate()
        {
            let median = |part: &[[u64; 3]]| {
                let mut figures: Vec<_> = part.iter().map(|sample| sample[at]).collect();
                figures.sort_unstable();
                figures[figures.len() / 2]
            };
            let (early, late) = (median(&samples[fifth..2 * fifth]), median(&samples[4 * fifth..]));
            println!("{what}: {early} in the second fifth, {late} in the last");
            assert!(late <= early + early / 10 + slack, "{what} grow");
        }
    }
}
