//! The checks of `#[once]`.

use memo_options::OnceSettings;
use syn::{Error, Expr, Lit, Result};

use super::arguments::{self, Copying, Key, Passing};
use super::plan::{Once, Plan, Start};
use super::{signature, values};
use crate::errors::Errors;
use crate::parse::{Binding, Function, Options};

pub(super) fn plan<'a>(
    options: &'a Options,
    function: &'a Function,
    errors: &mut Errors,
) -> Plan<'a> {
    let is_whole = errors.is_empty();
    let settings =
        OnceSettings::read(|name| Some(values::read(options.get(name)?, function, errors)));
    values::check_rules(options, settings.violations(), is_whole, errors);
    signature::check_sync(options, function, errors);
    let mut plan = Plan::new(options, function, errors);
    errors.check(check_on_abandoned(options));
    let Some(key) = errors.check(arguments::key(options, function, None)) else { return plan };
    let compared = errors.check(compared(options, function, &key)).unwrap_or_default();
    plan.key = key;
    if plan.needs_lent() {
        plan.start = Start::AtOnce;
    } else if function.is_async && errors.is_empty() {
        plan.copying = errors.check(arguments::check_copies(function, Copying::Once)).flatten();
    }
    Plan { once: Some(Once { compared }), ..plan }
}

fn compared<'a>(
    options: &Options,
    function: &'a Function,
    key: &Key<'_>,
) -> Result<Vec<&'a Binding>> {
    let Key::Written(parts) = key else { return Ok(Vec::new()) };
    let mut compared = arguments::unskipped(options, function)?;
    compared.retain(|binding| {
        !parts
            .iter()
            .any(|part| matches!(part, Expr::Path(path) if path.path.is_ident(&binding.name)))
    });
    match compared
        .iter()
        .find(|binding| binding.is_conditional || Passing::of(&binding.ty).is_none())
    {
        Some(binding) if binding.is_conditional => Err(arguments::conditional(
            binding,
            "compared with a duplicate's; leave it out with `skip`",
        )),
        Some(Binding { name, .. }) => Err(Error::new(
            name.span(),
            format!(
                "`{name}` is a `&mut` or borrows, so it cannot be kept to compare with a duplicate's; add `skip({name})`, or pass an owned value"
            ),
        )),
        None => Ok(compared),
    }
}

fn check_on_abandoned(options: &Options) -> Result<()> {
    let Some(entry) = options.get("on_abandoned") else { return Ok(()) };
    match values::literal(entry) {
        Some(Lit::Str(text)) if ["error", "retry"].contains(&&*text.value()) => Ok(()),
        _ => Err(entry.expected(entry.expr(), "\"error\" or \"retry\"")),
    }
}
