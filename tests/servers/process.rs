//! A fleet of `fleet-member` processes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use tempfile::TempDir;

use memo_test_support::Running;

pub struct Member {
    pub process: Running,
    answers: Receiver<String>,
}

impl Member {
    pub fn start(command: &mut Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let (mut process, (sender, answers)) = (Running(command.spawn().unwrap()), channel());
        let output = BufReader::new(process.0.stdout.take().unwrap());
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { process, answers }
    }

    pub fn send(&self, command: &str) {
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{command}").unwrap();
    }

    #[track_caller]
    pub fn answer(&self) -> String {
        self.answers
            .recv_timeout(Duration::from_secs(120))
            .expect("the process hangs or has failed")
    }

    #[track_caller]
    pub fn ask(&self, command: &str) -> String {
        self.send(command);
        self.answer()
    }
}

pub struct Fleet {
    url: String,
    folder: TempDir,
}

impl Fleet {
    pub fn new(url: &str) -> Self {
        let fleet = Self { url: url.to_owned(), folder: tempfile::tempdir().unwrap() };
        fleet.set_version(1);
        fleet
    }

    pub fn start(&self) -> Member {
        self.start_with(&[])
    }

    /// With these variables in its environment.
    pub fn start_with(&self, variables: &[(&str, &str)]) -> Member {
        let mut command = Command::new(env!("CARGO_BIN_EXE_fleet-member"));
        command.envs(variables.iter().copied());
        Member::start(command.arg(&self.url).arg(self.folder.path()))
    }

    pub fn set_version(&self, version: u64) {
        std::fs::write(self.folder.path().join("version"), version.to_string()).unwrap();
    }

    pub fn lines_of(&self, file: &str) -> Vec<String> {
        std::fs::read_to_string(self.folder.path().join(file))
            .unwrap_or_default()
            .lines()
            .map(str::to_owned)
            .collect()
    }

    /// How many warnings with these words its processes have logged.
    pub fn warnings(&self, words: &str) -> usize {
        self.lines_of("log").iter().filter(|line| line.contains(words)).count()
    }

    pub fn ledger(&self) -> Vec<String> {
        self.lines_of("ledger")
    }

    pub fn loads(&self, key: &str) -> usize {
        self.ledger().iter().filter(|line| *line == key).count()
    }
}
