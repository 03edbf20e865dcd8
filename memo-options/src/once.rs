//! The options of `#[once]`.

use crate::cached::{CAPACITY, CARRY, CODEC, STORE};
use crate::row::{Row, rows};
use crate::rules::{Violation, violations};
use crate::settings::settings;

macro_rules! once_options {
    ($then:ident $($first:tt)*) => { $then! { $($first)*
        name = r#""charge""# => Code, Builder;
        key = "request_id" => Code, Call;
        skip = "(gateway, self)" => Names, Call;
        when = "key.is_some()" => Code, Call;
        ttl = "24h" => Duration, Builder, NotZero("leave it out to keep records for ever");
        wait = "30s" => Duration, Builder;
        lease = "10s" => Duration, Stored, NotZero("leave it out for 10s"),
            Needs(&["store"], "is for a process that dies, whose records only a store outlives: add `store`, or remove it");
        on_abandoned = r#""retry""# => Code, Builder;
        capacity = 100_000 => Capacity, Builder, CAPACITY,
            Excludes("store", "limits records in memory, and with `store` there are none: remove it");
        carry = "[TENANT]" => Code, Builder, CARRY;
        store = "STORE" => Code, Attach, STORE,
            Needs(&["name"], "needs a name that never changes, so that renaming the function cannot repeat its effect: add `name`");
        codec = "Json" => Code, Attach, CODEC,
            Needs(&["store"], "says how values reach a store: add `store`, or remove it");
        handle = "charges" => Code, Call;
    } };
}

once_options!(settings OnceSettings);

impl OnceSettings {
    /// The table.
    pub const ROWS: &[Row] = once_options!(rows);

    /// The rules that are broken.
    pub fn violations(&self) -> Vec<Violation> {
        violations(self.list(), Vec::new())
    }
}
