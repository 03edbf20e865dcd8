//! The checks of `#[cached]`.

use memo_options::{Route, Settings};

use super::arguments::{self, Copying};
use super::plan::{Plan, Start};
use super::{signature, values};
use crate::errors::Errors;
use crate::parse::{Function, Options};

pub(super) fn plan<'a>(
    options: &'a Options,
    function: &'a Function,
    errors: &mut Errors,
) -> Plan<'a> {
    let is_whole = errors.is_empty();
    let refreshes = if options.get("cache").is_some() {
        check_beside_cache(options, errors);
        false
    } else {
        let settings =
            Settings::read(|name| Some(values::read(options.get(name)?, function, errors)));
        values::check_rules(options, settings.violations(), is_whole, errors);
        settings.refreshes()
    };
    signature::check_sync(options, function, errors);
    let mut plan = Plan::new(options, function, errors);
    plan.tags = errors.check(values::list(options, "tags")).unwrap_or_default();
    let Some(batch) = errors.check(arguments::batch(options, function)) else { return plan };
    if let (Some(skip), Some(_)) = (options.get("skip"), options.get("key")) {
        errors.push(skip.error(
            "cannot be combined with `key`, which already says what the key is: remove `skip`",
        ));
    }
    let Some(key) = errors.check(arguments::key(options, function, batch)) else { return plan };
    // The rest depends on options that a mistake may have hidden.
    if is_whole {
        errors.check(arguments::check_gathering(options, &key, batch, function));
    }
    if errors.is_empty() {
        let copying = arguments::copying(options, function, refreshes, batch);
        plan.copying = errors.check(copying).flatten();
    }
    (plan.key, plan.batch) = (key, batch);
    // A future that is made with the call can run only once, and only in its caller.
    if plan.needs_lent()
        && batch.is_none()
        && plan.copying.is_none_or(|why| why == Copying::IfPossible)
    {
        (plan.start, plan.copying) = (Start::AtOnce, None);
    }
    plan
}

fn check_beside_cache(options: &Options, errors: &mut Errors) {
    for entry in &options.0 {
        errors.push(entry.error(match (entry.row.name, entry.row.route) {
            ("handle", _) => {
            "cannot be combined with `cache`: that `Cache` has the same methods, so use it"
        }
            ("inline_refresh", _) | (_, Route::Call) => continue,
            _ => {
            "cannot be combined with `cache`, which brings its own options: set it on `Cache::builder()`"
}
        }));
    }
}
