//! The `memo` binary against real stores, with this process as the application.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use memo_runtime::codec::{AesGcm, Json, MessagePack, Zstd};
use memo_runtime::store::{self, SharedStore};
use memo_runtime::{Cache, CacheBuilder, Once, OnceError, QueryKey};
use memo_test_support::postgres::{Bouncer, Postgres};
use memo_test_support::redis::Redis;
use memo_test_support::{eventually, free_port, open};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

struct Cli(String);

#[derive(Debug, PartialEq)]
struct Ran {
    code: i32,
    out: Vec<u8>,
    err: String,
}

impl Cli {
    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_memo"));
        command.env("MEMO_STORE", &self.0).env_remove("MEMO_BUS").args(arguments);
        command
    }

    fn run(&self, arguments: &[&str]) -> Ran {
        let output = self.command(arguments).output().unwrap();
        Ran {
            code: output.status.code().unwrap(),
            out: output.stdout,
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }

    #[track_caller]
    fn text(&self, arguments: &[&str]) -> String {
        let ran = self.run(arguments);
        assert_eq!(ran.code, 0, "{}", ran.err);
        String::from_utf8(ran.out).unwrap()
    }

    /// What a terminal is sent, with its line ends as `\n`.
    fn on_terminal(&self, arguments: &[&str]) -> String {
        let screen =
            pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        pty::grantpt(&screen).and_then(|()| pty::unlockpt(&screen)).unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let terminal =
            rustix::fs::open(pty::ptsname(&screen, []).unwrap(), flags, Mode::empty()).unwrap();
        let mut child = self
            .command(arguments)
            .stdout(terminal.try_clone().unwrap())
            .stderr(terminal)
            .spawn()
            .unwrap();
        let mut shown = Vec::new();
        // Once the child has closed the terminal, Linux ends the reading with an error.
        let _ = File::from(screen).read_to_end(&mut shown);
        child.wait().unwrap();
        String::from_utf8(shown).unwrap().replace("\r\n", "\n")
    }

    #[track_caller]
    fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.text(&[arguments, &["--json"]].concat())).unwrap()
    }
}

fn sqlite() -> (tempfile::TempDir, Cli, SharedStore) {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite:{}/cache.db", folder.path().display());
    (folder, Cli(url.clone()), open(&url))
}

fn wait<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

#[test]
fn raw_values_go_in_and_come_out_as_they_are() {
    let (redis, (_folder, on_sqlite, sqlite)) = (Redis::start(""), sqlite());
    let postgres = Postgres::start();
    let pooler = Bouncer::start(&postgres, "transaction", "default_pool_size = 1");
    let servers =
        [redis.url(), pooler.url.clone()].map(|url| (Cli(format!("'{url}'")), open(&url)));
    for (cli, store) in servers.into_iter().chain([(on_sqlite, sqlite)]) {
        assert_eq!(cli.text(&["set", "a *", "one\ntwo", "--ttl", "5 min"]), "");
        assert_eq!(cli.text(&["get", "a *"]), "one\ntwo");
        let left = cli.json(&["ttl", "a *"])["ttl_seconds"].as_f64().unwrap();
        assert!((200.0..=300.0).contains(&left));

        wait(store.set("ab\n\x1b[2J", vec![0, 255, 10], None)).unwrap();
        assert_eq!(cli.run(&["get", "ab\n\x1b[2J"]).out, [0, 255, 10]);
        assert_eq!(cli.json(&["get", "ab\n\x1b[2J"])["hex"], "00ff0a");
        assert_eq!(cli.text(&["ttl", "ab\n\x1b[2J"]), "forever\n");
        assert_eq!(cli.text(&["keys", "ab"]), "ab\\n\\u{1b}[2J\n");
        assert_eq!(cli.json(&["keys", "ab"]), "ab\n\x1b[2J");
        assert_eq!(cli.text(&["keys", "a *"]), "a *\n");

        cli.text(&["--namespace", "x", "set", "a *", "-5"]);
        assert_eq!(wait(store.namespace("x").get("a *")).unwrap().unwrap(), "-5");
        assert_eq!(cli.text(&["keys", "--namespace", "x"]), "a *\n");

        cli.text(&["del", "a *"]);
        for command in ["get", "del", "ttl"] {
            assert_eq!(
                cli.run(&[command, "a *"]),
                Ran { code: 1, out: Vec::new(), err: String::new() }
            );
        }
    }
}

#[test]
fn keys_streams_every_page_and_stops_when_its_reader_does() {
    let (_folder, cli, store) = sqlite();
    wait(store.set_many((0..3_500).map(|n| (format!("{n:0>100}"), "")), None)).unwrap();
    assert_eq!(cli.text(&["keys"]).lines().count(), 3_500);
    let mut child =
        cli.command(&["keys"]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]));
}

#[test]
fn every_error_exits_with_2_and_names_its_cause() {
    let down = format!("redis://user:hunter2@127.0.0.1:{}", free_port());
    for (url, arguments, cause) in [
        ("", &["get", "k"][..], "MEMO_STORE"),
        ("http://hunter2", &["get", "k"], "known scheme"),
        (&down, &["get", "k"], "refused"),
        ("sqlite:no-such.db?max_size=1MB", &["invalidate", "--tag", "t"], "does not exist"),
        ("\"sqlite:no-such.db\"", &["get", "k"], "does not exist"),
        (&down, &["stats", "--json"], "{\"error\":"),
        ("memory:", &["set", "k", "v", "--ttl", "300"], "unit"),
        ("memory:", &["set", "k", "v", "--ttl", "0s"], "longer than zero"),
        ("memory:", &["invalidate"], "--function"),
        ("memory:", &["once", "show", "charge"], "the call's key"),
    ] {
        let ran = Cli(url.to_owned()).run(arguments);
        assert!(
            ran.code == 2 && ran.err.contains(cause) && !ran.err.contains("hunter2"),
            "{ran:?}"
        );
    }
    assert!(!Cli(down).text(&["--help"]).contains("hunter2"));
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct User {
    name: String,
    scores: BTreeMap<u8, i8>,
}

#[test]
fn get_decodes_entries_by_store_key_or_by_call() {
    type Builder = CacheBuilder<(String, u64), User>;
    let (_folder, cli, store) = sqlite();
    let user = User { name: "Ada\x1b".repeat(500), scores: [(1, -2)].into() };
    let expected = json!({ "name": user.name, "scores": { "1": -2 } });
    type Configure = fn(Builder) -> Builder;
    let codecs: [(_, Configure); 4] = [
        ("MessagePack", |builder| builder),
        ("Json", |builder| builder.codec(Json)),
        ("Zstd(MessagePack)", |builder| builder.codec(Zstd::new(MessagePack))),
        ("AesGcm(Json)", |builder| builder.codec(AesGcm::new(Json, 1, &[7; 32]))),
    ];
    for (codec, configure) in codecs {
        let builder =
            Cache::builder().name("app::users").version(2).ttl("1h").store(store.namespace("eu:1"));
        configure(builder)
            .build()
            .unwrap()
            .blocking()
            .set(&("acme".to_owned(), 7), user.clone())
            .unwrap();
        let by_call =
            cli.json(&["--namespace", "eu:1", "get", "--function", "app::users", r#"["acme", 7]"#]);
        let key = format!("eu%3A1:{}", QueryKey::new("app::users", "2", &("acme", 7)).unwrap());
        for entry in [by_call, cli.json(&["get", &key])] {
            assert_eq!(
                (&entry["state"], &entry["codec"], &entry["invalidated"]),
                (&json!("value"), &json!(codec), &json!(false))
            );
            assert!(if codec.starts_with("Aes") {
                entry["hex"].is_string()
            } else {
                entry["value"] == expected
            });
        }
        assert!(!cli.text(&["get", &key]).contains('\x1b'));
        cli.text(&["--namespace", "eu:1", "invalidate", "--function", "app::users"]);
        assert_eq!(cli.json(&["get", &key])["invalidated"], true);
    }
    let function = json!({ "kind": "cached", "name": "app::users", "namespaces": ["eu:1"], "version": "2", "keys": 1 });
    assert_eq!(cli.json(&["stats"])["functions"], json!([function]));
}

#[test]
fn a_typed_key_is_found_from_its_json() {
    #[derive(Serialize)]
    enum Plan {
        Free,
    }
    #[derive(Serialize)]
    struct Filter {
        plans: Vec<Plan>,
        limit: Option<u8>,
    }
    fn finds(key: impl Serialize, text: &str) {
        let (_folder, cli, store) = sqlite();
        wait(store.set(QueryKey::new("f", "", &key).unwrap().as_str(), "there", None)).unwrap();
        assert_eq!(cli.text(&["get", "--function", "f", text]), "there");
        let miss = cli.run(&["get", "--function", "f", "other"]);
        assert!(miss.code == 1 && miss.err.contains("memo keys"));
    }
    finds(Some(7), "7");
    finds('7', "7");
    finds((), "null");
    finds(("acme", Some(7), Plan::Free, 2.0f64, 0.1f32), r#"["acme", 7, "Free", 2, 0.1]"#);
    finds(
        (1, Filter { plans: vec![Plan::Free], limit: None }),
        r#"[1, {"limit": null, "plans": ["Free"]}]"#,
    );
}

#[test]
fn invalidations_reach_a_running_process() {
    let redis = Redis::start("");
    let (cli, plain) = (Cli(redis.url()), open(&redis.url()));
    let stacked = plain.behind(&store::open("memory:").unwrap(), Duration::from_secs(3_600));
    for (name, store) in [("plain", plain), ("stacked", stacked)] {
        let builder =
            Cache::<u64, u64>::builder().name(name).version("v 1").store(store).local_ttl("1h");
        let (cache, loads) =
            (builder.tags(|id| [format!("row:{id}")]).build().unwrap(), AtomicU64::new(0));
        let call = || cache.blocking().get_or_load(&7, || loads.fetch_add(1, Relaxed));
        for change in [
            &["invalidate", "--function", name][..],
            &["invalidate", "--tag", "row:7"],
            &["del", "--function", name, "7"],
        ] {
            let old = call();
            assert_eq!((call(), cache.len()), (old, 1));
            cli.text(change);
            eventually("the process loads anew", || call() > old);
        }
    }
    assert_eq!(cli.run(&["invalidate", "--function", "plai"]).code, 1);
}

#[test]
fn once_records_are_shown_and_cleared_but_not_while_they_run() {
    let (_folder, cli, store) = sqlite();
    let charges: Once<String, (), u64> =
        Once::builder().name("charge").store(&store).build().unwrap();
    let charge = |body: &dyn Fn() -> u64| {
        charges.run_blocking("42".into(), (), || Ok::<_, OnceError>(body()))
    };
    wait(store.ping()).unwrap();
    assert_eq!(cli.run(&["once", "show", "charge", "42"]).code, 1);
    let while_running = || {
        assert_eq!(cli.json(&["once", "show", "charge", "42"])["state"], "running");
        assert_eq!(cli.run(&["once", "clear", "charge", "42"]).code, 2);
        500
    };
    assert_eq!(charge(&while_running), Ok(500));
    let record = cli.json(&["once", "show", "charge", "42"]);
    assert_eq!((&record["state"], &record["value"]), (&json!("done"), &json!(500)));
    let key = record["key"].as_str().unwrap();
    assert_eq!((cli.run(&["del", key]).code, charge(&|| 1)), (2, Ok(500)));

    cli.text(&["once", "clear", key]);
    assert!(
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| charge(&|| panic!("mid-body"))))
            .is_err()
    );
    eventually("its lease ends", || {
        cli.json(&["once", "show", "charge", "42"])["state"] == "abandoned"
    });

    // The number 42 is another key, and the text cannot tell which is meant.
    let by_number: Once<u64, (), u64> =
        Once::builder().name("charge").store(&store).build().unwrap();
    assert_eq!(by_number.run_blocking(42, (), || Ok::<_, OnceError>(3)), Ok(3));
    assert_eq!(cli.run(&["once", "clear", "charge", "42"]).code, 2);
    cli.text(&["once", "clear", "charge", "\"42\""]);
    assert_eq!(charge(&|| 2), Ok(2));
}

#[test]
fn a_terminal_is_sent_no_control_character_and_a_pipe_gets_the_bytes() {
    // Clearing the screen in both forms, a bell, a return, a delete, and a turn of direction.
    const CONTROLS: &str = "\x1b[2J\u{9b}2J\x07\r\x7f\u{202e}é";
    const ESCAPED: &str = r"\u{1b}[2J\u{9b}2J\u{7}\r\u{7f}\u{202e}é";
    let (_folder, cli, store) = sqlite();
    let value = [CONTROLS.as_bytes(), b"\nnext \x9b"].concat();
    wait(store.set(CONTROLS, value.clone(), None)).unwrap();
    assert_eq!(cli.on_terminal(&["get", CONTROLS]), format!("{ESCAPED}\nnext \u{fffd}\n"));
    assert_eq!(cli.run(&["get", CONTROLS]).out, value);
    assert_eq!(cli.on_terminal(&["keys"]), format!("{ESCAPED}\n"));

    let cache = Cache::<u8, String>::builder().name(CONTROLS).store(&store).build().unwrap();
    cache.blocking().set(&1, CONTROLS.to_owned()).unwrap();
    let (missing, entry) = (format!("sqlite:{CONTROLS}.db"), ["get", "--function", CONTROLS, "1"]);
    for arguments in [
        &entry[..],
        &[&entry[..], &["--json"]].concat(),
        &["stats"],
        &["keys", "--json"],
        &["get", "k", "--store", &missing],
    ] {
        let shown = cli.on_terminal(arguments);
        let is_raw = |character: char| {
            character != '\n' && character.is_control() || character == '\u{202e}'
        };
        assert!(shown.contains("[2J") && !shown.contains(is_raw), "{arguments:?}: {shown:?}");
    }
}

#[test]
fn with_a_bus_invalidations_reach_a_process_whose_store_has_none() {
    let (redis, (_folder, cli, sqlite)) = (Redis::start(""), sqlite());
    let (bus, store) = (redis.url(), sqlite.with_bus(&open(&redis.url())).namespace("eu"));
    let builder = Cache::<u64, u64>::builder().name("rows").store(store).local_ttl("1h");
    let cache = builder.tags(|id| [format!("row:{id}")]).build().unwrap();
    let loads = AtomicU64::new(0);
    let call = |id| cache.blocking().get_or_load(&id, || loads.fetch_add(1, Relaxed));
    let copied = |id| {
        let value = call(id);
        assert!(cache.iter().any(|(key, _)| key == id), "it is in memory");
        value
    };

    // Without the bus only the store changes. The deletion of 7 is heard, and comes later.
    let (unheard, old) = (copied(8), copied(7));
    cli.text(&["--namespace", "eu", "del", "--function", "rows", "8"]);
    let mut by_variable = cli.command(&["--namespace", "eu", "del", "--function", "rows", "7"]);
    assert!(by_variable.env("MEMO_BUS", &bus).status().unwrap().success());
    eventually("the process hears through MEMO_BUS", || call(7) > old);
    assert_eq!(call(8), unheard);

    for change in [
        &["del", "--function", "rows", "7"][..],
        &["invalidate", "--tag", "row:7"],
        &["invalidate", "--function", "rows"],
    ] {
        let old = copied(7);
        cli.text(&[&["--bus", &bus, "--namespace", "eu"], change].concat());
        eventually("the process hears through --bus", || call(7) > old);
    }
}

#[test]
fn a_bus_that_is_wrong_or_down_is_an_error_without_its_password() {
    let (_folder, cli, store) = sqlite();
    wait(store.ping()).unwrap();
    let down = format!("redis://user:hunter2@127.0.0.1:{}", free_port());
    for (bus, cause) in [("http://hunter2", "`--bus`"), (&down, "refused")] {
        let ran = cli.run(&["--bus", bus, "invalidate", "--tag", "t"]);
        assert!(
            ran.code == 2 && ran.err.contains(cause) && !ran.err.contains("hunter2"),
            "{ran:?}"
        );
    }
    let help = cli.command(&["--help"]).env("MEMO_BUS", &down).output().unwrap().stdout;
    assert!(!String::from_utf8(help).unwrap().contains("hunter2"));
}

#[test]
fn get_lists_what_an_entry_depends_on_and_which_of_it_has_changed() {
    let (_folder, cli, store) = sqlite();
    let on = |name| Cache::<String, u64>::builder().name(name).store(store.namespace("eu"));
    let rows = on("rows").tags(|_| ["secret tag"]).build().unwrap();
    let pages = on("pages").follow(true).build().unwrap();
    pages.blocking().get_or_load("home", || rows.blocking().get_or_load("secret", || 7));
    let key = format!("eu:{}", QueryKey::new("pages", "", &"home").unwrap());
    let listed = |page: &Value| -> Value {
        let each = page["depends_on"].as_array().unwrap().iter();
        each.map(|one| json!([one["kind"], one["function"], one["changed"]])).collect()
    };
    let expected = |has_changed| {
        json!([["function", "rows", false], ["entry", "rows", has_changed], ["tag", null, false]])
    };

    let page = cli.json(&["get", &key]);
    assert_eq!((&page["value"], &page["invalidated"]), (&json!(7), &json!(false)));
    assert_eq!(listed(&page), expected(false));
    let text = cli.text(&["get", &key]);
    assert!(
        text.lines().filter(|line| line.contains("changed")).count() == 3
            && !text.contains("secret"),
        "{text}"
    );

    let row = page["depends_on"][1]["key"].as_str().unwrap();
    assert!(cli.json(&["get", row]).get("depends_on").is_none());
    cli.text(&["del", row]);
    let page = cli.json(&["get", &key]);
    assert_eq!((listed(&page), &page["invalidated"]), (expected(true), &json!(true)));
}
