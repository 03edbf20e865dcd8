//! Redis alone, as a cluster and under Sentinel.

use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::{Running, eventually, free_port};

pub struct Redis {
    pub port: u16,
    pub process: Running,
    pub folder: TempDir,
    is_sentinel: bool,
}

impl Redis {
    pub fn start(config: &str) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), config, false)
    }

    pub fn start_in(folder: TempDir, config: &str, is_sentinel: bool) -> Self {
        let port = free_port();
        let persistence = if is_sentinel { "" } else { "save \"\"" };
        std::fs::write(
            folder.path().join("redis.conf"),
            format!("port {port}\nbind 127.0.0.1\n{persistence}\n{config}\n"),
        )
        .unwrap();
        Self { port, process: Self::run(&folder, port, is_sentinel), folder, is_sentinel }
    }

    fn run(folder: &TempDir, port: u16, is_sentinel: bool) -> Running {
        let mut command = Command::new("redis-server");
        command
            .arg("redis.conf")
            .args(is_sentinel.then_some("--sentinel"))
            .current_dir(folder)
            .stdout(Stdio::null());
        let process = Running::start(&mut command, "redis-server");
        eventually("Redis listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        process
    }

    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Self::run(&self.folder, self.port, self.is_sentinel);
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs a command, whose words have no spaces.
    pub fn ask(&self, command: &str) -> String {
        let output = Command::new("redis-cli")
            .args(["-p", &self.port.to_string()])
            .args(command.split(' '))
            .output();
        String::from_utf8_lossy(&output.expect("redis-cli comes with `redis-server`").stdout)
            .trim()
            .to_owned()
    }

    /// A figure of `INFO`, such as `total_connections_received`.
    pub fn figure(&self, name: &str) -> u64 {
        let info = self.ask("INFO everything");
        let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        let digits = value.unwrap_or("0").trim_start_matches("calls=").split(',').next();
        digits.unwrap().trim().parse().unwrap()
    }

    /// How often it has run a command.
    pub fn calls(&self, command: &str) -> u64 {
        self.figure(&format!("cmdstat_{command}"))
    }
}

fn hosts(servers: &[Redis]) -> String {
    servers.iter().map(|server| format!("127.0.0.1:{}", server.port)).collect::<Vec<_>>().join(",")
}

/// Three masters, and their URL.
pub fn cluster() -> ([Redis; 3], String) {
    cluster_with("")
}

/// The same, with more lines of configuration. They have the keys "b", "c" and "a", in that order.
pub fn cluster_with(config: &str) -> ([Redis; 3], String) {
    let bus_ports = [(); 3].map(|()| free_port());
    let nodes = bus_ports.map(|port| {
        Redis::start(&format!(
            "cluster-enabled yes\ncluster-port {port}\ncluster-node-timeout 1000\n{config}"
        ))
    });
    for (at, (node, slots)) in nodes.iter().zip(["0 5000", "5001 11000", "11001 16383"]).enumerate()
    {
        assert_eq!(node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1)), "OK");
        assert_eq!(node.ask(&format!("CLUSTER ADDSLOTSRANGE {slots}")), "OK");
        node.ask(&format!("CLUSTER MEET 127.0.0.1 {} {}", nodes[0].port, bus_ports[0]));
    }
    eventually("the cluster forms", || {
        nodes.iter().all(|node| node.ask("CLUSTER INFO").contains("cluster_state:ok"))
    });
    let url = format!("redis+cluster://{}", hosts(&nodes));
    (nodes, url)
}

/// A master, a replica and a Sentinel, and a URL whose first Sentinel is not running.
pub fn sentinel() -> ([Redis; 3], String) {
    let master = Redis::start("repl-diskless-sync-delay 0");
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", master.port));
    eventually("the replica has caught up", || {
        replica.ask("INFO replication").contains("master_link_status:up")
    });
    let config = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000",
        master.port
    );
    let sentinel = Redis::start_in(tempfile::tempdir().unwrap(), &config, true);
    eventually("the Sentinel knows the replica", || {
        sentinel.ask("SENTINEL replicas main").contains("master-link-status\nok")
    });
    let url =
        format!("redis+sentinel://127.0.0.1:{},127.0.0.1:{}/main/2", free_port(), sentinel.port);
    ([master, replica, sentinel], url)
}
