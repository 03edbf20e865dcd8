//! The options that a cache was built with, under the attribute's names.

use std::time::Duration;

use memo_options::{Kind, Row, Setting};
use serde_json::Value;

use crate::context::registry::AnyCache;
use crate::ops::admin::survey::engine;

/// Only those that were set. One that is a flag, or whose value is code, is `true`. The value of
/// `store` is the store's name.
pub(super) fn of(cache: &AnyCache) -> Vec<(&'static str, Value)> {
    let config = engine(cache).config();
    let show = |(row, setting): (&Row, Setting)| {
        let value = match (row.name, setting) {
            ("store", _) => config.store_tier.as_ref()?.tier.store_name().into(),
            // Every store has one, chosen or not.
            ("codec", _) => return None,
            (_, Setting::Number(u64::MAX)) if row.kind == Kind::Capacity => "unbounded".into(),
            (_, Setting::Number(number)) => number.into(),
            (_, Setting::Duration(value)) => duration(value),
            (_, Setting::Share(share)) => share.into(),
            (_, Setting::Flag(flag)) => flag.into(),
            (_, Setting::Opaque) => true.into(),
        };
        Some((row.name, value))
    };
    config.settings.list().into_iter().filter_map(show).collect()
}

/// As the attribute takes it, such as `1h 30m`.
fn duration(duration: Duration) -> Value {
    const SECOND: u128 = 1_000_000_000;
    const UNITS: [(&str, u128); 7] = [
        ("d", 86_400 * SECOND),
        ("h", 3_600 * SECOND),
        ("m", 60 * SECOND),
        ("s", SECOND),
        ("ms", 1_000_000),
        ("us", 1_000),
        ("ns", 1),
    ];
    match duration {
        Duration::ZERO => return "0s".into(),
        Duration::MAX => return "forever".into(),
        _ => {}
    }
    let (mut left, mut parts) = (duration.as_nanos(), Vec::new());
    for (unit, size) in UNITS {
        if left >= size {
            parts.push(format!("{}{unit}", left / size));
            left %= size;
        }
    }
    parts.join(" ").into()
}
