//! Which arguments make the key, and how each gets into a task.

use syn::ext::IdentExt;
use syn::{Error, Expr, ExprLit, Ident, Lit, Result, Type};

use super::values;
use crate::parse::{Binding, Function, Options, Value, nearest};
use crate::{tokens, types};

pub(crate) enum Key<'a> {
    Bindings(Vec<&'a Binding>),
    /// The parts of `key = ..`.
    Written(Vec<&'a Expr>),
}

impl Key<'_> {
    pub(crate) fn uses(&self, binding: &Binding) -> bool {
        match self {
            Self::Bindings(bindings) => bindings.iter().any(|own| own.name == binding.name),
            Self::Written(parts) => {
                parts.iter().any(|part| tokens::mention(part, &binding.name).is_some())
            }
        }
    }

    /// The first part that is made from both the list of a batch and another argument.
    pub(crate) fn mixed_part(&self, list: &Binding, function: &Function) -> Option<&Expr> {
        let Self::Written(parts) = self else { return None };
        let uses = |part: &Expr, binding: &Binding| tokens::mention(part, &binding.name).is_some();
        let is_mixed = |part: &&Expr| {
            uses(part, list)
                && function.bindings().any(|other| other.name != list.name && uses(part, other))
        };
        parts.iter().copied().find(is_mixed)
    }

    /// The parts that do not come from the list of a batch.
    pub(crate) fn without(&self, list: &Binding) -> Self {
        match self {
            Self::Bindings(bindings) => Self::Bindings(
                bindings.iter().copied().filter(|binding| binding.name != list.name).collect(),
            ),
            Self::Written(parts) => Self::Written(
                parts
                    .iter()
                    .copied()
                    .filter(|part| tokens::mention(part, &list.name).is_none())
                    .collect(),
            ),
        }
    }
}

/// Why a task needs its own copies of the arguments.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Copying {
    Refresh,
    Detach,
    Once,
    /// `detach` on `#[invalidates]`.
    Write,
    /// The options are a hand-built cache's, so copies are made if they can be.
    IfPossible,
}

/// How a task holds its copy of an argument.
#[derive(Clone, Copy)]
pub(crate) enum Passing {
    Value,
    Reference,
    OptionalReference,
    Cow,
}

impl Passing {
    /// `None` for a type that borrows in a way that has no owned form.
    pub(crate) fn of(ty: &Type) -> Option<Self> {
        let is_shared = |ty: &Type| {
            types::borrowed(ty)
                .is_some_and(|to| to.mutability.is_none() && !types::borrows(&to.elem))
        };
        if !types::borrows(ty) && types::borrowed(ty).is_none() {
            Some(Self::Value)
        } else if is_shared(ty) {
            Some(Self::Reference)
        } else if types::inner(ty, "Option").is_some_and(is_shared) {
            Some(Self::OptionalReference)
        } else {
            types::inner(ty, "Cow").filter(|inner| !types::borrows(inner)).map(|_| Self::Cow)
        }
    }
}

fn find<'a>(function: &'a Function, option: &str, name: &Ident) -> Result<&'a Binding> {
    function.bindings().find(|binding| binding.name.unraw() == name.unraw()).ok_or_else(|| {
        let names = || function.bindings().map(|binding| binding.name.to_string());
        let advice = match nearest(&name.to_string(), names()) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None if names().next().is_none() => "this function has none".to_owned(),
            None => format!(
                "the arguments are {}",
                names().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
            ),
        };
        Error::new(
            name.span(),
            format!("`{option}` names `{name}`, which is not an argument; {advice}"),
        )
    })
}

pub(super) fn batch<'a>(options: &Options, function: &'a Function) -> Result<Option<&'a Binding>> {
    let Some(name) = values::name_in(options, "batch")? else { return Ok(None) };
    let list = find(function, "batch", name)?;
    if let Some(entry) = options.get("negative_if") {
        return Err(entry.error("cannot be combined with `batch`, whose error says nothing about any one key: leave missing keys out of the map"));
    }
    let element = types::borrowed(&list.ty);
    let is_array = matches!(types::bare(element.map_or(&list.ty, |to| &to.elem)), Type::Array(_));
    if types::is_opaque(&list.ty) || is_array || element.is_some_and(|to| to.mutability.is_some()) {
        let message = format!(
            "the body gets a shorter list than the caller gave, so `{name}` must be a slice, a `Vec` or a set"
        );
        return Err(Error::new(list.name.span(), message));
    }
    Ok(Some(list))
}

/// A run that several callers share has one caller's other arguments, so each part of the key must
/// be either the same for all of them or made from the list alone.
pub(super) fn check_gathering(
    options: &Options,
    key: &Key<'_>,
    batch: Option<&Binding>,
    function: &Function,
) -> Result<()> {
    let Some(list) = batch else {
        return match options.get("gather").or(options.get("max_batch")) {
            Some(entry) => {
                Err(entry.error("applies to a function that takes a list of keys: add `batch`"))
            }
            None => Ok(()),
        };
    };
    match key.mixed_part(list, function).filter(|_| options.get("gather").is_some()) {
        Some(part) => Err(Error::new_spanned(
            part,
            format!(
                "with `gather`, a part of the key cannot mix `{}` with other arguments: write them as separate parts, like `key = (org, {0})`",
                list.name
            ),
        )),
        None => Ok(()),
    }
}

pub(super) fn key<'a>(
    options: &'a Options,
    function: &'a Function,
    batch: Option<&Binding>,
) -> Result<Key<'a>> {
    let key = match options.expr("key") {
        Some(Expr::Lit(ExprLit { lit: Lit::Str(text), .. })) => {
            let message = "`key` takes an expression without quotes, like `key = (org, id)`; a string would give every call the same key (for that, write `key = ()`)";
            return Err(Error::new_spanned(text, message));
        }
        Some(Expr::Tuple(tuple)) if tuple.elems.len() != 1 => {
            Key::Written(tuple.elems.iter().collect())
        }
        Some(expr) => Key::Written(vec![expr]),
        None => Key::Bindings(unskipped(options, function)?),
    };
    if let Some(list) = batch.filter(|list| !key.uses(list)) {
        let entry = options
            .get("skip")
            .or(options.get("key"))
            .expect("by default every argument is in the key");
        return Err(entry.error(format_args!(
            "leaves out `{}`, whose elements are the keys of the batch: keep it in the key",
            list.name
        )));
    }
    match function.bindings().find(|binding| binding.is_conditional && key.uses(binding)) {
        Some(binding) => Err(conditional(binding, "part of the key; leave it out with `skip`")),
        None => Ok(key),
    }
}

pub(super) fn unskipped<'a>(options: &Options, function: &'a Function) -> Result<Vec<&'a Binding>> {
    let names = match options.get("skip").map(|skip| &skip.value) {
        Some(Value::Names(names)) => &names[..],
        _ => &[],
    };
    let skipped =
        names.iter().map(|name| find(function, "skip", name)).collect::<Result<Vec<_>>>()?;
    Ok(function
        .bindings()
        .filter(|binding| !skipped.iter().any(|own| own.name == binding.name))
        .collect())
}

pub(super) fn conditional(binding: &Binding, problem: &str) -> Error {
    Error::new(
        binding.name.span(),
        format!("`{}` has a `#[cfg]`, so it cannot be {problem}", binding.name),
    )
}

pub(super) fn copying(
    options: &Options,
    function: &Function,
    refreshes: bool,
    batch: Option<&Binding>,
) -> Result<Option<Copying>> {
    let may_spawn = function.is_async && options.on("inline_refresh").is_none();
    let copying = match () {
        () if options.on("detach").is_some() => Some(Copying::Detach),
        () if may_spawn && refreshes => Some(Copying::Refresh),
        () if may_spawn && options.get("cache").is_some() => Some(Copying::IfPossible),
        () => None,
    };
    if let Some(binding) =
        function.bindings().find(|binding| binding.is_conditional && batch.is_some())
    {
        return Err(conditional(
            binding,
            "passed to the body of a batch; write the function once for each configuration",
        ));
    }
    copying.map_or(Ok(None), |copying| check_copies(function, copying))
}

/// `None` if copies were only wished for, and cannot be made.
pub(super) fn check_copies(function: &Function, copying: Copying) -> Result<Option<Copying>> {
    let is_stuck =
        |binding: &&Binding| binding.is_conditional || Passing::of(&binding.ty).is_none();
    let Some(binding) = function.bindings().find(is_stuck) else { return Ok(Some(copying)) };
    let (task, fix) = match copying {
        Copying::Refresh => {
            ("a background refresh", "add `inline_refresh` to have the caller run the refresh")
        }
        Copying::Detach => ("a detached load", "remove `detach`"),
        Copying::Write => ("a detached write", "remove `detach`"),
        Copying::Once => ("the task of a `#[once]` body", "make the function sync"),
        Copying::IfPossible => return Ok(None),
    };
    if binding.is_conditional {
        return Err(conditional(binding, &format!("copied for {task}; {fix}")));
    }
    let is_exclusive = types::borrowed(&binding.ty).is_some_and(|to| to.mutability.is_some());
    let reason = if is_exclusive { "a `&mut`" } else { "a type that borrows" };
    let message = format!(
        "{task} needs its own copy of `{}`, and {reason} has none; pass an owned value, or {fix}",
        binding.name
    );
    Err(Error::new(binding.name.span(), message))
}
