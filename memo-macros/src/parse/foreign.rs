//! Options as the `cached` crate and moka spell them, and what to write here instead.

/// The advice for an option that is not ours.
pub(super) fn advice(option: &str) -> Option<&'static str> {
    Some(match option {
        "time" | "ttl_secs" | "ttl_millis" | "time_to_live" => {
            "write `ttl` with a unit, like `ttl = \"60s\"`"
        }
        "size" | "max_size" | "max_capacity" => "write `capacity`, like `capacity = 1_000`",
        "unbound" => "write `capacity = \"unbounded\"`",
        "result" | "option" => {
            "remove it: `Err` and `None` are told by their type, and cached only with `negative_ttl`"
        }
        "cache_err" | "cache_none" => {
            "give negative outcomes a lifetime, like `negative_ttl = \"15s\"`"
        }
        "sync_writes" | "sync_writes_buckets" | "sync_lock" | "unsync_reads" => {
            "remove it: each key has one load at a time unless `single_flight = false`"
        }
        "convert" => "write the expression as the key, like `key = (org, id)`",
        "in_impl" => "remove it: the attribute works in any impl as it is",
        "refresh" | "time_refresh" | "time_to_idle" => {
            "write `sliding` to have a hit restart the lifetime"
        }
        "result_fallback" => "write `stale_if_error`, like `stale_if_error = \"1h\"`",
        "expires" => "write `ttl_from`, like `ttl_from = |token| token.expires_in`",
        "force_refresh" => "add `handle = ..` and call its `refresh`",
        "with_cached_flag" | "companions" | "companions_vis" => {
            "add `handle = ..` to reach the cache and its `stats`"
        }
        "redis" | "disk" => "write `store`, like `store = store::open(\"redis://localhost\")`",
        "ty" | "create" => "build a `Cache` and pass it with `cache = ..`",
        _ => return None,
    })
}
