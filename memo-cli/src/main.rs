//! `memo`: inspects and invalidates what is in a store.

mod arguments;
mod call_key;
mod census;
mod invalidate;
mod keys;
mod output;
mod payload;
mod records;

use std::io::ErrorKind;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use memo_runtime::store::{self, Options, SharedStore};

use crate::arguments::{Arguments, Command, Once};
use crate::output::{Output, printable};

/// Whether a command found what it was asked about.
#[derive(Clone, Copy)]
enum Outcome {
    Found,
    Miss,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let is_json = arguments.json;
    match run(arguments).await {
        Ok(Outcome::Found) => ExitCode::SUCCESS,
        Ok(Outcome::Miss) => ExitCode::from(1),
        // The reader has what it wanted, as `head` does.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let message = format!("{error:#}");
            match is_json {
                true => {
                    eprintln!("{}", output::json_text(&serde_json::json!({ "error": message })))
                }
                false => eprintln!("memo: {}", printable(&message)),
            }
            ExitCode::from(2)
        }
    }
}

async fn run(arguments: Arguments) -> Result<Outcome> {
    let url = arguments.store.filter(|url| !url.trim().is_empty());
    let url = url.context("no store: pass `--store URL`, or set MEMO_STORE")?;
    ensure!(!arguments.timeout.is_zero(), "`--timeout` must be longer than zero");
    let url = memo_runtime::__private::tool::unquoted(&url)?;
    let is_sqlite = url.to_ascii_lowercase().starts_with("sqlite");
    // A mistyped path would be a new, empty store.
    let url = match is_sqlite && !matches!(arguments.command, Command::Set { .. }) {
        true => format!("{url}{}create=false", if url.contains('?') { '&' } else { '?' }),
        false => url.to_owned(),
    };
    // The application may have raised its own limit.
    let options = Options::default().timeout(arguments.timeout).max_value_size(512 << 20);
    let store = within(&store::open_with(&url, options)?, &arguments.namespace);
    let store = match arguments.bus {
        Some(url) => store.with_bus(
            &store::open_with(&url, Options::default().timeout(arguments.timeout))
                .context("`--bus`")?,
        ),
        None => store,
    };
    let out = &mut Output::new(arguments.json);
    let outcome = match arguments.command {
        Command::Get(target) => keys::get(&store, &target, out).await,
        Command::Set { key, value, ttl } => keys::set(&store, &key, value, ttl, out).await,
        Command::Del(target) => keys::delete(&store, &target, out).await,
        Command::Keys { prefix } => keys::list(&store, &prefix.unwrap_or_default(), out).await,
        Command::Ttl(target) => keys::ttl(&store, &target, out).await,
        Command::Stats => census::report(&store, out).await,
        Command::Invalidate(what) => invalidate::run(&store, what, out).await,
        Command::Once(Once::Show(record)) => records::show(&store, &record, out).await,
        Command::Once(Once::Clear(record)) => records::clear(&store, &record, out).await,
    };
    let flushed = out.flush();
    outcome.and_then(|outcome| flushed.map(|()| outcome))
}

fn within(store: &SharedStore, namespaces: &[String]) -> SharedStore {
    namespaces.iter().fold(store.clone(), |store, name| store.namespace(name))
}

/// The same store for a change. Processes that keep copies in a nearer store hear of one only from
/// a writer that has such a stack too.
fn for_changes(store: &SharedStore) -> Result<SharedStore> {
    Ok(store.behind(&store::open("memory:")?, Duration::from_secs(1)))
}
