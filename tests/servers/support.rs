//! Servers as child processes.

use std::net::TcpListener;
use std::process::{Child, Command};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// A port that is free now, and that no other test of this run is given.
pub fn free_port() -> u16 {
    static TAKEN: Mutex<Vec<u16>> = Mutex::new(Vec::new());
    loop {
        // Below the range that the system draws from for outgoing connections.
        let (port, mut taken) = (fastrand::u16(10_000..30_000), TAKEN.lock().unwrap());
        if !taken.contains(&port) && TcpListener::bind(("127.0.0.1", port)).is_ok() {
            taken.push(port);
            return port;
        }
    }
}

/// For tests that keep every core busy, and would starve each other's leases.
pub fn alone() -> MutexGuard<'static, ()> {
    static BUSY: Mutex<()> = Mutex::new(());
    BUSY.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The limit only turns a hang into a failure.
#[track_caller]
pub fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "this never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A child that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    /// `package` is Debian's name for what has the program.
    pub fn start(command: &mut Command, package: &str) -> Self {
        let program = command.get_program().to_owned();
        let missing = |error| {
            panic!(
                "cannot run {program:?} ({error}): install `{package}`, or run scripts/test, which does"
            )
        };
        Self(command.spawn().unwrap_or_else(missing))
    }

    pub fn signal(&self, signal: &str) {
        let script = format!("kill -{signal} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    pub fn kill(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
    }
}
