//! Redis alone, as a cluster and under Sentinel.

use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::{Running, eventually, free_port};

/// The user that the docs describe, as a line of a server's configuration. Every URL here logs in
/// as that user, so the tests show that its rights are enough.
fn documented_user() -> String {
    let mut lines = include_str!("../../../docs/redis.md").lines();
    format!("user {}", lines.find_map(|line| line.strip_prefix("ACL SETUSER ")).unwrap())
}

/// That user's name and password, as a URL has them.
pub const LOGIN: &str = "memo:sesame@";

pub fn url_at(port: u16) -> String {
    format!("redis://{LOGIN}127.0.0.1:{port}")
}

/// `scripts/test` sets this to run the tests on Valkey too.
fn server_program() -> String {
    std::env::var("MEMO_TEST_REDIS_SERVER").unwrap_or("redis-server".to_owned())
}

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
        let basics =
            if is_sentinel { String::new() } else { format!("save \"\"\n{}", documented_user()) };
        std::fs::write(
            folder.path().join("redis.conf"),
            format!("port {port}\nbind 127.0.0.1\n{basics}\n{config}\n"),
        )
        .unwrap();
        Self { port, process: Self::run(&folder, port, is_sentinel), folder, is_sentinel }
    }

    fn run(folder: &TempDir, port: u16, is_sentinel: bool) -> Running {
        let mut command = Command::new(server_program());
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
        url_at(self.port)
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

pub fn cluster_url(nodes: &[Redis]) -> String {
    format!("redis+cluster://{LOGIN}{}", hosts(nodes))
}

/// A node that is in no Cluster yet, and the port on which other nodes meet it.
pub fn cluster_node(config: &str) -> (Redis, u16) {
    let bus = free_port();
    let config =
        format!("cluster-enabled yes\ncluster-port {bus}\ncluster-node-timeout 1000\n{config}");
    (Redis::start(&config), bus)
}

/// The slots of the masters of a [`cluster`].
pub const SLOTS: [&str; 3] = ["0 5000", "5001 11000", "11001 16383"];

/// Three masters, and their URL.
pub fn cluster() -> ([Redis; 3], String) {
    cluster_with("")
}

/// The same, with more lines of configuration. They have the keys "b", "c" and "a", in that order.
pub fn cluster_with(config: &str) -> ([Redis; 3], String) {
    let [(first, bus), (second, _), (third, _)] = [(); 3].map(|()| cluster_node(config));
    let nodes = [first, second, third];
    for (at, (node, slots)) in nodes.iter().zip(SLOTS).enumerate() {
        assert_eq!(node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1)), "OK");
        assert_eq!(node.ask(&format!("CLUSTER ADDSLOTSRANGE {slots}")), "OK");
        node.ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", nodes[0].port));
    }
    eventually("the cluster forms", || {
        nodes.iter().all(|node| node.ask("CLUSTER INFO").contains("cluster_state:ok"))
    });
    let url = cluster_url(&nodes);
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
    let url = format!(
        "redis+sentinel://{LOGIN}127.0.0.1:{},127.0.0.1:{}/main/2",
        free_port(),
        sentinel.port
    );
    ([master, replica, sentinel], url)
}
