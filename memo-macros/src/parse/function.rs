//! The annotated function. Its body stays tokens.

use proc_macro2::{Delimiter, Group, Span, TokenStream, TokenTree};
use syn::parse::{ParseStream, Parser};
use syn::{
    Attribute, Error, FnArg, Ident, Pat, ReceiverKind, Result, ReturnType, Signature, Token, Type,
    Visibility, parse_quote, parse_quote_spanned,
};

use super::future::{self, Future};
use super::wrappers::{self, Body};
use crate::tokens::{self, is_ident};
use crate::types;

pub(crate) struct Function {
    pub(crate) attributes: Vec<Attribute>,
    pub(crate) visibility: Visibility,
    pub(crate) signature: Signature,
    pub(crate) inner_attributes: Vec<Attribute>,
    pub(crate) body: Body,
    /// Whether it is an `async fn`, or returns a future.
    pub(crate) is_async: bool,
    /// `None` for an `async fn` too.
    pub(crate) future: Option<Future>,
    /// What a call gives, once it is awaited.
    pub(crate) returns: Type,
    pub(crate) arguments: Vec<Argument>,
}

/// A parameter as the user declared it.
pub(crate) struct Argument {
    /// `None` for the receiver.
    pub(crate) pattern: Option<Pat>,
    pub(crate) ty: Type,
    pub(crate) bindings: Vec<Binding>,
}

/// A variable that a parameter gives the body. Keys are made of these and not of whole
/// parameters, so `Path(id): Path<u64>` asks nothing of `Path`.
pub(crate) struct Binding {
    /// What the user calls it.
    pub(crate) name: Ident,
    /// What it is called where the body stands. It differs for `self` under `async_trait`.
    pub(crate) local: Ident,
    /// With `_` for what a pattern hides.
    pub(crate) ty: Type,
    pub(crate) is_mutable: bool,
    /// Whether a `#[cfg]` may take it away.
    pub(crate) is_conditional: bool,
}

impl Function {
    pub(crate) fn parse(item: TokenStream) -> Result<Self> {
        parse_function.parse2(item)
    }

    pub(crate) fn bindings(&self) -> impl Iterator<Item = &Binding> {
        self.arguments.iter().flat_map(|argument| &argument.bindings)
    }

    /// The place of an attribute with this name among those below the one being expanded.
    pub(crate) fn attribute_named(&self, name: &str) -> Option<usize> {
        self.attributes.iter().position(|attribute| {
            attribute.path().segments.last().is_some_and(|last| last.ident == name)
        })
    }

    /// Whether a `#[cached]` or a `#[once]` is still to be expanded around this attribute's code.
    pub(crate) fn is_memoized(&self) -> bool {
        self.attribute_named("cached").or(self.attribute_named("once")).is_some()
    }

    /// The arguments that the future which it returns cannot keep.
    pub(crate) fn lent(&self) -> impl Iterator<Item = &Binding> {
        let borrows_self = self.receiver().is_some_and(|receiver| types::borrows(&receiver.ty));
        self.bindings().filter(move |Binding { name, ty, .. }| {
            let owns_elided = !borrows_self || name == "self";
            self.future.as_ref().is_some_and(|future| !future.can_hold(ty, owns_elided))
        })
    }

    pub(crate) fn receiver(&self) -> Option<&Binding> {
        self.bindings().find(|binding| binding.name == "self")
    }
}

fn parse_function(input: ParseStream<'_>) -> Result<Function> {
    let attributes = input.call(Attribute::parse_outer)?;
    let visibility = input.parse()?;
    let ahead: Vec<TokenTree> = input.fork().parse::<TokenStream>()?.into_iter().collect();
    let is_qualifier = |token: &&TokenTree| {
        matches!(token, TokenTree::Literal(_))
            || ["const", "async", "unsafe", "extern"].iter().any(|word| is_ident(Some(token), word))
    };
    if !is_ident(ahead.iter().find(|token| !is_qualifier(token)), "fn") {
        return Err(input.error(
            "this attribute goes on a function; in an impl or a module, put it on each function",
        ));
    }
    let signature: Signature = input.parse()?;
    if input.peek(Token![;]) {
        return Err(
            input.error("this function has no body; put the attribute on its implementation")
        );
    }
    let (inner_attributes, mut block) = parse_block(input)?;
    let declared = match &signature.output {
        ReturnType::Type(_, ty) => (**ty).clone(),
        ReturnType::Default => parse_quote_spanned!(signature.ident.span()=> ()),
    };
    let is_plain = signature.asyncness.is_none();
    let (future, output) = is_plain.then(|| future::find(&mut block, &declared)).flatten().unzip();
    let body = wrappers::find_body(block, &signature, future.as_ref());
    let arguments = signature.inputs.iter().map(|input| argument(input, &body)).collect();
    Ok(Function {
        is_async: !is_plain || future.is_some(),
        returns: output.unwrap_or(declared),
        future,
        attributes,
        visibility,
        signature,
        inner_attributes,
        body,
        arguments,
    })
}

fn parse_block(input: ParseStream<'_>) -> Result<(Vec<Attribute>, Group)> {
    let mut token = Some(input.parse::<TokenTree>()?);
    while let Some(invisible) = tokens::group(token.as_ref(), Delimiter::None) {
        token = invisible.stream().into_iter().next();
    }
    let block = tokens::group(token.as_ref(), Delimiter::Brace)
        .ok_or_else(|| Error::new(Span::call_site(), "expected a body"))?;
    let split = |input: ParseStream<'_>| {
        Ok((input.call(Attribute::parse_inner)?, tokens::regroup(block, input.parse()?)))
    };
    split.parse2(block.stream())
}

fn argument(input: &FnArg, body: &Body) -> Argument {
    match input {
        FnArg::Receiver(receiver) => {
            let name = Ident::new("self", receiver.self_token.span);
            let ty = match &receiver.kind {
                ReceiverKind::Reference(and, lifetime, mutability) => {
                    parse_quote_spanned!(name.span()=> #and #lifetime #mutability Self)
                }
                ReceiverKind::Typed(_, ty) => (**ty).clone(),
                _ => parse_quote_spanned!(name.span()=> Self),
            };
            let local = body.receiver().unwrap_or_else(|| name.clone());
            let is_mutable = receiver.mutability.is_some() || body.is_rebound;
            let binding =
                Binding { name, local, ty: Type::clone(&ty), is_mutable, is_conditional: false };
            Argument { pattern: None, ty, bindings: vec![binding] }
        }
        FnArg::Typed(typed) => {
            let pattern = body.original_pattern(&typed.pat).unwrap_or_else(|| (*typed.pat).clone());
            let mut bindings = Vec::new();
            bind(&pattern, &typed.ty, &mut bindings);
            for binding in &mut bindings {
                binding.is_mutable |= body.is_rebound;
                binding.is_conditional =
                    typed.attrs.iter().any(|attribute| attribute.path().is_ident("cfg"));
            }
            Argument { pattern: Some(pattern), ty: (*typed.ty).clone(), bindings }
        }
    }
}

/// Collects the variables of a pattern, with as much of their types as `ty` shows.
fn bind(pattern: &Pat, ty: &Type, bindings: &mut Vec<Binding>) {
    // A pattern that looks through a reference binds references.
    let (outer, through) = match types::bare(ty) {
        Type::Reference(reference) => (types::bare(&reference.elem), Some(reference)),
        bare => (bare, None),
    };
    let part = |inner: Option<&Type>| -> Type {
        let inner = inner.cloned().unwrap_or_else(|| parse_quote!(_));
        match through {
            Some(syn::TypeReference { lifetime, mutability, .. }) => {
                parse_quote!(&#lifetime #mutability #inner)
            }
            None => inner,
        }
    };
    let mut bind_unknown = |patterns: &mut dyn Iterator<Item = &Pat>| {
        patterns.for_each(|pattern| bind(pattern, &part(None), bindings))
    };
    match pattern {
        // A capital letter starts a unit struct or a constant.
        Pat::Ident(ident)
            if ident.ident.to_string().starts_with(char::is_uppercase)
                && matches!(outer, Type::Path(path) if path.path.is_ident(&ident.ident)) => {}
        Pat::Ident(syn::PatIdent { by_ref, mutability, ident, subpat, .. }) => {
            let own = if by_ref.is_some() { parse_quote!(&#mutability #ty) } else { ty.clone() };
            let is_mutable = mutability.is_some() && by_ref.is_none();
            bindings.push(Binding {
                name: ident.clone(),
                local: ident.clone(),
                ty: own,
                is_mutable,
                is_conditional: false,
            });
            if let Some((_, inner)) = subpat {
                bind(inner, ty, bindings);
            }
        }
        Pat::Paren(paren) => bind(&paren.pat, ty, bindings),
        Pat::Reference(reference) => bind(
            &reference.pat,
            &through.map_or_else(|| parse_quote!(_), |_| outer.clone()),
            bindings,
        ),
        Pat::Tuple(tuple) => match outer {
            Type::Tuple(types) if types.elems.len() == tuple.elems.len() => {
                tuple
                    .elems
                    .iter()
                    .zip(&types.elems)
                    .for_each(|(pattern, ty)| bind(pattern, &part(Some(ty)), bindings));
            }
            _ => bind_unknown(&mut tuple.elems.iter()),
        },
        Pat::TupleStruct(tuple) => bind_unknown(&mut tuple.elems.iter()),
        Pat::Struct(fields) => bind_unknown(&mut fields.fields.iter().map(|field| &*field.pat)),
        Pat::Slice(slice) => bind_unknown(&mut slice.elems.iter()),
        Pat::Or(or) => or.cases.iter().take(1).for_each(|case| bind(case, ty, bindings)),
        _ => {}
    }
}
