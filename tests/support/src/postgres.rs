//! Postgres, and PgBouncer in front of it.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::{Running, eventually, free_port, write_certificate};

pub struct Postgres {
    pub port: u16,
    process: Running,
    pub folder: TempDir,
}

/// Postgres will not run as root. Then this is the id of `nobody`.
fn other_user(folder: &TempDir) -> Option<u32> {
    let owner = folder.path().metadata().unwrap().uid();
    (owner == 0 || owner == 65_534).then_some(65_534)
}

/// Debian keeps the server's programs off the PATH.
fn program(name: &str, folder: &TempDir) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let debian = versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max();
    let system = Some(Path::new("/usr/sbin").join(name)).filter(|path| path.exists());
    let mut command = Command::new(debian.or(system).unwrap_or(name.into()));
    command
        .current_dir(folder)
        .env("LC_ALL", "C")
        .env("HOME", folder.path())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    other_user(folder).map(|id| command.uid(id).gid(id));
    command
}

impl Postgres {
    pub fn start() -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        ["server", "stranger"].iter().for_each(|name| write_certificate(folder.path(), name));
        std::fs::write(folder.path().join("password"), "se/same").unwrap();
        let key = folder.path().join("server.key");
        std::fs::set_permissions(&key, PermissionsExt::from_mode(0o600)).unwrap();
        for path in [&key, folder.path()] {
            chown(path, other_user(&folder), None).unwrap();
        }
        let mut initdb = program("initdb", &folder);
        initdb.args([
            "-D",
            "data",
            "-U",
            "memo",
            "--pwfile=password",
            "--auth=password",
            "--no-sync",
        ]);
        assert!(Running::start(&mut initdb, "postgresql").0.wait().unwrap().success());
        let settings = "ssl = on\nssl_cert_file = '../server.pem'\nssl_key_file = '../server.key'\nlog_connections = on\n";
        std::fs::write(folder.path().join("data/postgresql.auto.conf"), settings).unwrap();
        let server = Self { port, process: Self::run(&folder, port), folder };
        server.wait();
        server
    }

    fn run(folder: &TempDir, port: u16) -> Running {
        let mut command = program("postgres", folder);
        command
            .args(["-D", "data", "-h", "127.0.0.1", "-p", &port.to_string(), "-k"])
            .arg(folder.path());
        command.stderr(
            std::fs::File::options()
                .create(true)
                .append(true)
                .open(folder.path().join("log"))
                .unwrap(),
        );
        Running::start(&mut command, "postgresql")
    }

    fn wait(&self) {
        eventually("Postgres answers", || self.ask("SELECT 1") == "1");
    }

    /// As in a crash: nothing is saved.
    fn stop(&mut self) {
        self.process.signal("QUIT");
        self.process.0.wait().unwrap();
    }

    pub fn restart(&mut self) {
        self.stop();
        self.process = Self::run(&self.folder, self.port);
        self.wait();
    }

    pub fn url(&self, parameters: &str) -> String {
        format!("postgres://memo:se%2Fsame@127.0.0.1:{}/postgres?{parameters}", self.port)
    }

    /// The URL of a role whose password is its name.
    pub fn url_as(&self, role: &str, parameters: &str) -> String {
        self.url(parameters).replace("memo:se%2Fsame", &format!("{role}:{role}"))
    }

    /// Runs statements as the superuser, over the Unix socket.
    pub fn ask(&self, sql: &str) -> String {
        self.psql(&self.url(&format!("host={}", self.folder.path().display())), sql)
    }

    /// What psql prints. That is nothing if it fails.
    pub fn psql(&self, url: &str, sql: &str) -> String {
        let output = program("psql", &self.folder)
            .args([url, "-XwAtc", sql])
            .stdout(Stdio::piped())
            .output();
        String::from_utf8_lossy(&output.expect("psql comes with `postgresql`").stdout)
            .trim()
            .to_owned()
    }

    /// Runs a shell script in its folder, as its user.
    #[track_caller]
    pub fn shell(&self, script: &str) {
        let output = program("sh", &self.folder)
            .args(["-ec", script])
            .stderr(Stdio::piped())
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    /// Changes settings, each written as `name = value`, and waits until new sessions have them.
    pub fn set(&self, settings: &[&str]) {
        settings.iter().for_each(|setting| {
            assert_eq!(self.ask(&format!("ALTER SYSTEM SET {setting}")), "ALTER SYSTEM")
        });
        let loaded = || self.ask("SELECT pg_conf_load_time()");
        let before = loaded();
        self.process.signal("HUP");
        eventually("Postgres reloads", || loaded() != before);
    }

    /// How often these words are in its log.
    pub fn logged(&self, words: &str) -> usize {
        std::fs::read_to_string(self.path("log")).unwrap().matches(words).count()
    }

    /// The sessions that a role has.
    pub fn sessions_of(&self, role: &str) -> usize {
        self.ask(&format!("SELECT count(*) FROM pg_stat_activity WHERE usename = '{role}'"))
            .parse()
            .unwrap()
    }

    /// Adds a role whose password is its name, and which may create tables.
    pub fn add_role(&self, role: &str, options: &str) {
        self.ask(&format!("CREATE ROLE {role} LOGIN PASSWORD '{role}' {options}; GRANT ALL ON SCHEMA public TO {role}"));
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A PgBouncer that lets anyone in as the superuser.
pub struct Bouncer {
    pub url: String,
    _process: Running,
}

impl Bouncer {
    /// `settings` are lines of its configuration.
    pub fn start(postgres: &Postgres, mode: &str, settings: &str) -> Self {
        let port = free_port();
        let file = postgres.folder.path().join(format!("{port}.ini"));
        let config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=memo password=se/same\n[pgbouncer]\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
             pool_mode = {mode}\nserver_login_retry = 0\n{settings}\n",
            postgres.port
        );
        std::fs::write(&file, config).unwrap();
        let process = Running::start(program("pgbouncer", &postgres.folder).arg(file), "pgbouncer");
        let url = format!("postgres://memo@127.0.0.1:{port}/postgres");
        eventually("PgBouncer answers", || postgres.psql(&url, "SELECT 1") == "1");
        Self { url, _process: process }
    }
}
