//! Every check that needs no types. Each mistake gives one error.

mod arguments;
mod cached;
pub(crate) mod invalidates;
mod once;
mod plan;
mod signature;
mod values;

use syn::Result;

pub(crate) use arguments::{Copying, Key, Passing};
pub(crate) use plan::{Once, Outdated, Plan, Start};
pub(crate) use values::duration_literal;

use crate::errors::Errors;
use crate::parse::{Attribute, Function, Options};

/// `errors` has those of the options that could not be parsed.
pub(crate) fn plan<'a>(
    attribute: Attribute,
    options: &'a Options,
    function: &'a Function,
    mut errors: Errors,
) -> Result<Plan<'a>> {
    let plan = if attribute == Attribute::Once { once::plan } else { cached::plan };
    let mut plan = plan(options, function, &mut errors);
    errors.check(values::check_when(options));
    errors.check(signature::check(function));
    plan.handle = errors.check(values::name_in(options, "handle")).flatten();
    if let Some(handle) = plan.handle {
        errors.check(signature::check_handle(handle, function));
    }
    errors.finish().map(|()| plan)
}
