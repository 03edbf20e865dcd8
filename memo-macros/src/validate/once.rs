//! The checks of `#[once]`.

use memo_options::OnceSettings;
use syn::{Error, Expr, Lit, Result};

use super::{Copying, Key, Passing, Plan, arguments, runtime, values};
use crate::parse::{Binding, Function, Options};

pub(crate) struct Once<'a> {
    /// The arguments that a duplicate must have in common with the first call.
    pub(crate) compared: Vec<&'a Binding>,
    pub(crate) retries: bool,
}

pub(super) fn plan<'a>(options: &'a Options, function: &'a Function) -> Result<Plan<'a>> {
    let has = |name| options.get(name).is_some();
    let settings = OnceSettings {
        name: has("name"),
        store: has("store"),
        codec: has("codec"),
        ttl: values::duration(options, "ttl")?,
        wait: values::duration(options, "wait")?,
        lease: values::duration(options, "lease")?,
        capacity: values::capacity(options)?,
    };
    values::check_shared(options, function, settings.check())?;
    let key = arguments::key(options, function, None)?;
    let once =
        Some(Once { compared: compared(options, function, &key)?, retries: retries(options)? });
    let copying =
        if function.is_async { arguments::check_copies(function, Copying::Once)? } else { None };
    Ok(Plan {
        options,
        function,
        runtime: runtime(options)?,
        key,
        tags: Vec::new(),
        batch: None,
        handle: None,
        copying,
        once,
        outdated: Vec::new(),
    })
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

fn retries(options: &Options) -> Result<bool> {
    let Some(entry) = options.get("on_abandoned") else { return Ok(false) };
    match values::literal(entry) {
        Some(Lit::Str(text)) if ["error", "retry"].contains(&&*text.value()) => {
            Ok(text.value() == "retry")
        }
        _ => Err(entry.expected(entry.expr(), "\"error\" or \"retry\"")),
    }
}
