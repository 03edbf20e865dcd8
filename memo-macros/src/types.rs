//! What can be told about a type from how it is written.

use proc_macro2::Span;
use syn::visit_mut::{self, VisitMut};
use syn::{GenericArgument, Lifetime, PathArguments, Type, TypeReference, parse_quote};

/// Looks through parentheses, and the invisible ones around a `$type`.
pub(crate) fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => ty,
    }
}

/// The arguments of a path that ends in `name`.
pub(crate) fn arguments_of<'a>(
    ty: &'a Type,
    name: &str,
) -> Option<impl Iterator<Item = &'a GenericArgument> + use<'a>> {
    let Type::Path(path) = bare(ty) else { return None };
    match &path.path.segments.last().filter(|last| last.ident == name)?.arguments {
        PathArguments::AngleBracketed(arguments) => Some(arguments.args.iter()),
        _ => None,
    }
}

/// The `T` of `name<T>` or `name<'a, T, ..>`.
pub(crate) fn inner<'a>(ty: &'a Type, name: &str) -> Option<&'a Type> {
    arguments_of(ty, name)?
        .find_map(|argument| if let GenericArgument::Type(ty) = argument { Some(ty) } else { None })
}

/// The traits of an `impl Trait` or a `dyn Trait`, which may be boxed and pinned.
fn traits(ty: &Type) -> impl Iterator<Item = &syn::PathSegment> {
    let ty = inner(ty, "Pin").unwrap_or(ty);
    let bounds = match bare(inner(ty, "Box").unwrap_or(ty)) {
        Type::ImplTrait(opaque) => Some(&opaque.bounds),
        Type::TraitObject(object) => Some(&object.bounds),
        _ => None,
    };
    bounds.into_iter().flatten().filter_map(|bound| match bound {
        syn::TypeParamBound::Trait(bound) => bound.path.segments.last(),
        _ => None,
    })
}

/// The arguments of a `BoxFuture` or a `LocalBoxFuture`.
pub(crate) fn box_future(ty: &Type) -> Option<impl Iterator<Item = &GenericArgument>> {
    arguments_of(ty, "BoxFuture").or_else(|| arguments_of(ty, "LocalBoxFuture"))
}

/// The `T` of `impl Future<Output = T>`, `Pin<Box<dyn Future<Output = T>>>` or `BoxFuture<'_, T>`.
pub(crate) fn output(ty: &Type) -> Option<Type> {
    if let Some(arguments) = box_future(ty) {
        // An alias of that name with a second type is not the usual one.
        let mut types = arguments.filter(|argument| matches!(argument, GenericArgument::Type(_)));
        return types.next().filter(|_| types.next().is_none()).map(|output| parse_quote!(#output));
    }
    let future = traits(ty).find(|name| name.ident == "Future" && inner(ty, "Box").is_none())?;
    match &future.arguments {
        PathArguments::AngleBracketed(arguments) => match arguments.args.first()? {
            GenericArgument::AssocType(output) => Some(output.ty.clone()),
            _ => None,
        },
        _ => Some(parse_quote!(_)),
    }
}

/// For the `impl Trait` or `dyn Trait` of a future or a stream, the runtime's name for such a type.
pub(crate) fn lazy_kind(ty: &Type) -> Option<&'static str> {
    traits(ty).find_map(|name| match name.ident.to_string().as_str() {
        "Future" | "IntoFuture" | "TryFuture" | "FusedFuture" => Some("SomeFuture"),
        "Stream" | "TryStream" | "FusedStream" => Some("SomeStream"),
        _ => None,
    })
}

/// What is left inside a `Result`, an `Option` or both.
pub(crate) fn value_of(ty: &Type) -> &Type {
    let ty = inner(ty, "Result").unwrap_or(ty);
    inner(ty, "Option").unwrap_or(ty)
}

/// The one token that best stands for a type.
pub(crate) fn name_span(ty: &Type) -> Span {
    let name = if let Type::Path(path) = bare(ty) { path.path.segments.last() } else { None };
    name.map_or_else(|| crate::tokens::start(ty), |last| last.ident.span())
}

/// A reference that is not `&'static T`.
pub(crate) fn borrowed(ty: &Type) -> Option<&TypeReference> {
    match bare(ty) {
        Type::Reference(reference)
            if reference.mutability.is_some() || !is_static(reference.lifetime.as_ref()) =>
        {
            Some(reference)
        }
        _ => None,
    }
}

fn is_static(lifetime: Option<&Lifetime>) -> bool {
    lifetime.is_some_and(|lifetime| lifetime.ident == "static")
}

/// Rewrites the lifetimes and `impl Trait`s of a type, and notes what it met.
struct Rewrite {
    lifetime: Lifetime,
    /// Those that it had, but for `'static`.
    borrows: Vec<syn::Ident>,
    has_reference: bool,
    is_opaque: bool,
}

impl VisitMut for Rewrite {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        if let Type::Paren(paren) = ty
            && matches!(*paren.elem, Type::ImplTrait(_))
        {
            *ty = (*paren.elem).clone();
        }
        match ty {
            // These bind lifetimes of their own.
            Type::FnPtr(_) => return,
            Type::ImplTrait(_) | Type::Infer(_) => {
                self.is_opaque = true;
                *ty = parse_quote!(_);
            }
            Type::Reference(reference) => {
                self.has_reference = true;
                reference.lifetime.get_or_insert_with(|| self.lifetime.clone());
            }
            _ => self.has_reference |= inner(ty, "Cow").is_some(),
        }
        visit_mut::visit_type_mut(self, ty);
    }

    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        if !is_static(Some(lifetime)) {
            self.borrows.push(lifetime.ident.clone());
            *lifetime = self.lifetime.clone();
        }
    }

    fn visit_parenthesized_generic_arguments_mut(
        &mut self,
        _: &mut syn::ParenthesizedGenericArguments,
    ) {
    }

    fn visit_trait_bound_mut(&mut self, bound: &mut syn::TraitBound) {
        if bound.lifetimes.is_none() {
            visit_mut::visit_trait_bound_mut(self, bound);
        }
    }
}

fn rewrite(ty: &Type, lifetime: Lifetime) -> (Type, Rewrite) {
    let (mut ty, mut seen) = (
        ty.clone(),
        Rewrite { lifetime, borrows: Vec::new(), has_reference: false, is_opaque: false },
    );
    seen.visit_type_mut(&mut ty);
    (ty, seen)
}

/// The type with `lifetime` for every one but `'static`, and `_` for `impl Trait`.
pub(crate) fn with_lifetime(ty: &Type, lifetime: Lifetime) -> Type {
    rewrite(ty, lifetime).0
}

/// The type as a closure's parameter, which takes a borrow of any length.
pub(crate) fn elided(ty: &Type) -> Type {
    with_lifetime(ty, parse_quote!('_))
}

/// A return type as a closure can declare it, which has no `impl Trait`.
pub(crate) fn inferred(ty: &Type) -> Type {
    if is_opaque(ty) { elided(ty) } else { ty.clone() }
}

/// Whether it shows a lifetime other than `'static`.
pub(crate) fn borrows(ty: &Type) -> bool {
    !lifetimes(ty).is_empty()
}

/// The names of those lifetimes, with `_` for one that is elided.
pub(crate) fn lifetimes(ty: &Type) -> Vec<syn::Ident> {
    rewrite(ty, parse_quote!('_)).1.borrows
}

/// Whether a part of it has no name.
pub(crate) fn is_opaque(ty: &Type) -> bool {
    rewrite(ty, parse_quote!('_)).1.is_opaque
}

/// The owned form that the runtime keeps for a key of this type, where that can be written.
pub(crate) fn owned_key(ty: &Type) -> Option<Type> {
    let seen = rewrite(ty, parse_quote!('_)).1;
    Some(match bare(ty) {
        _ if seen.is_opaque => return None,
        Type::Reference(reference) => owned_key(&reference.elem)?,
        Type::Slice(slice) => {
            owned_key(&slice.elem).map(|item| parse_quote!(::std::vec::Vec<#item>))?
        }
        Type::Path(path) if path.path.segments.last().is_some_and(is_unsized) => {
            parse_quote!(<#ty as ::std::borrow::ToOwned>::Owned)
        }
        _ if !seen.has_reference && seen.borrows.is_empty() => ty.clone(),
        Type::Array(syn::TypeArray { elem, len, .. }) => {
            owned_key(elem).map(|item| parse_quote!([#item; #len]))?
        }
        Type::Tuple(tuple) => {
            let parts = tuple.elems.iter().map(owned_key).collect::<Option<Vec<_>>>()?;
            parse_quote!((#(#parts,)*))
        }
        _ => match (inner(ty, "Option"), inner(ty, "Vec"), inner(ty, "Cow")) {
            (Some(item), ..) => {
                owned_key(item).map(|item| parse_quote!(::core::option::Option<#item>))?
            }
            (_, Some(item), _) => {
                owned_key(item).map(|item| parse_quote!(::std::vec::Vec<#item>))?
            }
            (.., item) => owned_key(item?)?,
        },
    })
}

fn is_unsized(last: &syn::PathSegment) -> bool {
    last.arguments.is_none()
        && ["str", "Path", "OsStr", "CStr"].iter().any(|name| last.ident == name)
}
