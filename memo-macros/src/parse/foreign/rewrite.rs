//! Our options for the behaviour that another crate's options ask for.

use syn::ext::IdentExt;

use super::written::{List, Written};
use crate::parse::function::Function;
use crate::types;

#[derive(Default)]
pub(super) struct Rewritten {
    pub(super) options: Vec<String>,
    /// What the options alone cannot keep the same.
    pub(super) notes: Vec<String>,
}

/// For our own `#[once]`, of which only the lifetime is misspelled.
pub(super) fn only_lifetime(list: &List) -> Rewritten {
    let options = lifetime(list).map(|ttl| format!("ttl = {ttl}")).into_iter().collect();
    Rewritten { options, notes: Vec::new() }
}

/// For `cached`'s `#[once]`.
pub(super) fn of_once(list: &List, function: &Function) -> Rewritten {
    let mut new = Rewritten::default();
    new.add("key = ()");
    new.note("`key = ()` keeps one value for all arguments, as that crate's `#[once]` does. The `#[once]` here makes a function idempotent for each key.");
    new.freshness(list, function, true);
    new.handle(list, function, true);
    new
}

/// `is_port` is whether the attribute was written for `cached`, and so counts on its defaults.
pub(super) fn of_cached(list: &List, function: &Function, is_port: bool) -> Rewritten {
    let mut new = Rewritten::default();
    let has_store = list.is_on(&["redis"]) || list.is_on(&["disk"]);
    if list.get(&["ty", "type", "create"]).is_some() && !has_store {
        new.add("cache = CACHE");
        new.note("Declare `static CACHE: LazyLock<Cache<K, V, E>>`, and give its lifetime and size to `Cache::builder()` in place of `ty` and `create`.");
        new.key(list, function, is_port);
        return new;
    }
    new.freshness(list, function, is_port);
    if has_store {
        new.store(list, function);
    } else {
        new.size(list, is_port);
        new.loads(list);
    }
    new.key(list, function, is_port);
    new.handle(list, function, is_port);
    new
}

fn lifetime(list: &List) -> Option<String> {
    let fixed = list.0.iter().filter(|option| option.name != "time_to_idle");
    fixed.chain(list.get(&["time_to_idle"])).find_map(Written::lifetime)
}

impl Rewritten {
    fn add(&mut self, option: impl Into<String>) {
        self.options.push(option.into());
    }

    fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    fn freshness(&mut self, list: &List, function: &Function, is_port: bool) {
        let own = list.get(&["ttl"]).filter(|ttl| !is_port && ttl.quoted_duration().is_none());
        let ttl = own.map(|ttl| ttl.value().to_owned()).or_else(|| lifetime(list));
        if let (Some(ttl), None) = (&ttl, own) {
            self.add(format!("ttl = {ttl}"));
        }
        let is_idle = list.is_on(&["time_to_idle"]);
        if is_idle && list.is_on(&["time_to_live"]) {
            self.note("A lifetime is either fixed or `sliding`, so `time_to_idle` is left out.");
        } else if is_idle || list.is_on(&["refresh", "time_refresh"]) {
            self.add("sliding");
        }
        let expires = list.is_on(&["expires"]);
        if expires {
            self.add("ttl_from = |value| value.time_left()");
            self.note("Write `time_left`, which returns a `Duration`, in place of `Expires`. It is asked once, when the value is loaded.");
        }
        // `cached` looks only at the outer type, so to it `Ok(None)` is a value like any other.
        let is_optional_result = types::inner(&function.returns, "Result")
            .is_some_and(|ok| types::inner(ok, "Option").is_some());
        let caches_errors = list.is_on(&["cache_err"]);
        let caches_none = list.is_on(&["cache_none"]) || is_port && is_optional_result && !expires;
        if (caches_errors || caches_none) && list.get(&["negative_ttl"]).is_none() {
            self.add(format!("negative_ttl = {}", ttl.as_deref().unwrap_or("\"forever\"")));
        }
        if caches_errors && is_optional_result {
            self.add("negative_if = |_| true");
        }
        if list.is_on(&["result_fallback"]) {
            // After an error, `cached` gives the old value a whole new lifetime.
            self.add("stale_if_error = \"forever\"");
            self.add(format!("retry_after = {}", ttl.as_deref().unwrap_or("\"0s\"")));
        }
        if list.is_on(&["with_cached_flag"]) {
            self.note("Return the value without `cached::Return`. `explain(call)` tells whether it came from the cache.");
        }
    }

    fn size(&mut self, list: &List, is_port: bool) {
        match list.get(&["max_size", "size", "max_capacity"]) {
            Some(size) => {
                self.add(format!("capacity = {}", size.value()));
                if is_port {
                    self.add("eviction = \"lru\"");
                }
            }
            None if is_port || list.is_on(&["unbound"]) => self.add("capacity = \"unbounded\""),
            None => {}
        }
    }

    fn loads(&mut self, list: &List) {
        match list.get(&["sync_writes"]) {
            Some(_) if !list.is_on(&["sync_writes"]) => self.add("single_flight = false"),
            Some(mode) if mode.code() != "by_key" => {
                self.add("max_loads = 1");
                self.note("`max_loads = 1` runs one body at a time, as `sync_writes` did. Without it, each key still has only one load at a time.");
            }
            _ => {}
        }
    }

    fn store(&mut self, list: &List, function: &Function) {
        let url = if list.is_on(&["redis"]) {
            self.note("Turn on the feature `redis`, and put in your server's URL: `CACHED_REDIS_CONNECTION_STRING` is not read.");
            "redis://localhost".to_owned()
        } else {
            self.note(
                "Turn on the feature `sqlite`. The file is a new one, so the cache starts empty.",
            );
            let folder = list.get(&["disk_dir"]).and_then(Written::string);
            let folder = folder.map(|folder| format!("{}/", folder.trim_end_matches('/')));
            format!("sqlite:{}{}.db", folder.unwrap_or_default(), function.signature.ident.unraw())
        };
        self.add(format!("store = memo_runtime::store::open({url:?})"));
        // `cached` keeps no copies in memory.
        if list.get(&["local_ttl"]).is_none() {
            self.add("local_ttl = \"0s\"");
        }
        if let Some(prefix) = list.get(&["cache_prefix_block"]) {
            self.add(format!("name = {}", prefix.code()));
        }
        if list.get(&["create"]).is_some() {
            self.note("Move what `create` sets to the URL, and to `ttl`.");
        }
        if list.get(&["map_error"]).is_some() {
            self.note("There is no error to map: when the store fails, the body runs.");
        }
    }

    fn key(&mut self, list: &List, function: &Function, is_port: bool) {
        let Some(convert) = list.get(&["convert"]).map(Written::code) else {
            if is_port && function.receiver().is_some() {
                self.add("skip(self)");
            }
            return;
        };
        // These take their type from where their result goes.
        let is_inferred = [".into()", ".collect()", ".parse()", ".try_into()", "Default::"]
            .iter()
            .any(|call| convert.contains(call));
        match list.get(&["key"]).and_then(Written::string).filter(|_| is_inferred) {
            Some(ty) => self.add(format!("key = {{ let key: {ty} = {convert}; key }}")),
            None => self.add(format!("key = {convert}")),
        }
    }

    /// In `cached`, `name` is that of the static through which a program reaches the cache.
    fn handle(&mut self, list: &List, function: &Function, is_port: bool) {
        let named = list.get(&["name"]).and_then(Written::string).filter(|_| is_port);
        let (forced, own) = (list.get(&["force_refresh"]), list.get(&["handle"]));
        if named.is_none() && forced.is_none() {
            return;
        }
        let function_name = function.signature.ident.unraw().to_string();
        let named = named.map(|name| name.to_lowercase()).filter(|name| *name != function_name);
        let handle = own.map(Written::code).or(named).unwrap_or(format!("{function_name}_cache"));
        if own.is_none() {
            self.add(format!("handle = {handle}"));
        }
        if let Some(condition) = forced.map(Written::code) {
            let closure = if function.is_async { "" } else { "|| " };
            self.note(format!(
                "No option forces a load. Where `{condition}` holds, call `{handle}().refresh({closure}{function_name}(..))`."
            ));
        }
    }
}
