//! A Redis server on loopback, which the benchmarks start and stop.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// Every server of a run gets this port, so that a static can hold its store.
fn port() -> u16 {
    static PORT: OnceLock<u16> = OnceLock::new();
    let free = || TcpListener::bind("127.0.0.1:0")?.local_addr();
    *PORT.get_or_init(|| free().expect("a free port").port())
}

pub fn url() -> String {
    format!("redis://127.0.0.1:{}", port())
}

pub struct Server(Child);

impl Server {
    pub fn start() -> Result<Self> {
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--save", "", "--port", &port().to_string()])
            .stdout(Stdio::null());
        let server = Self(command.spawn().context("install redis-server for this benchmark")?);
        let is_up = |_| {
            std::thread::sleep(Duration::from_millis(20));
            TcpStream::connect(("127.0.0.1", port())).is_ok()
        };
        ensure!((0..500).any(is_up), "Redis did not start");
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
