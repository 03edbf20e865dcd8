//! Servers as child processes.

pub mod loss;
pub mod postgres;
pub mod redis;
pub mod relay;

use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use memo_runtime::store::{self, Options, SharedStore};

/// With a deadline that a busy test machine cannot miss.
pub fn open(url: &str) -> SharedStore {
    store::open_with(url, Options::default().timeout(Duration::from_secs(20))).unwrap()
}

/// Writes `name.pem`, self-signed for the loopback address, and `name.key`.
pub fn write_certificate(folder: &Path, name: &str) {
    write_certificate_for(folder, name, "127.0.0.1");
}

/// The same for another host.
pub fn write_certificate_for(folder: &Path, name: &str, host: &str) {
    let mut parameters = rcgen::CertificateParams::new([host.to_owned()]).unwrap();
    parameters.distinguished_name.push(rcgen::DnType::CommonName, format!("{name} of {host}"));
    let key = rcgen::KeyPair::generate().unwrap();
    std::fs::write(folder.join(format!("{name}.pem")), parameters.self_signed(&key).unwrap().pem())
        .unwrap();
    std::fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
}

/// A port that is free now, and that no other test of this run is given.
///
/// It is tried by connecting, not by listening. A child that another test is starting has a copy
/// of every socket until it runs its program, so a trial listener can outlive this call, and be
/// taken for the server that is still to start.
pub fn free_port() -> u16 {
    static TAKEN: Mutex<Vec<u16>> = Mutex::new(Vec::new());
    loop {
        // Below the range that the system draws from for outgoing connections.
        let (port, mut taken) = (fastrand::u16(10_000..30_000), TAKEN.lock().unwrap());
        if !taken.contains(&port) && TcpStream::connect(("127.0.0.1", port)).is_err() {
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

pub fn signal(process: u32, signal: &str) {
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -{signal} {process}")])
            .status()
            .unwrap()
            .success()
    );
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
        self::signal(self.0.id(), signal);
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
