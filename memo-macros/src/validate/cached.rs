//! The checks of `#[cached]`.

use memo_options::{Route, Settings};
use syn::Error;

use super::arguments::{self, Copying};
use super::plan::{Plan, Start};
use super::{signature, values};
use crate::errors::Errors;
use crate::parse::{Binding, Function, Future, Options};
use crate::types;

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
    let runs_again = batch.is_some() || plan.copying.is_some_and(|why| why != Copying::IfPossible);
    if !runs_again && plan.needs_lent() {
        (plan.start, plan.copying) = (Start::AtOnce, None);
    } else if runs_again
        && function.future.as_ref().is_some_and(Future::is_static)
        && let Some(Binding { name, .. }) = function.lent().find(|lent| types::borrows(&lent.ty))
    {
        let message = format!(
            "with `batch`, `detach` or a background refresh the body may run later, and the returned future cannot keep `{name}`; give that future the argument's lifetime, or make this an `async fn`"
        );
        errors.push(Error::new(name.span(), message));
    }
    plan
}

fn check_beside_cache(options: &Options, errors: &mut Errors) {
    for entry in &options.0 {
        let problem = match (entry.row.name, entry.row.route) {
            ("handle", _) => ": that `Cache` has the same methods, so use it",
            ("inline_refresh", _) | (_, Route::Call) => continue,
            _ => ", which brings its own options: set it on `Cache::builder()`",
        };
        errors.push(entry.error(format_args!("cannot be combined with `cache`{problem}")));
    }
}
