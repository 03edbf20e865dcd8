//! The code that borrows the key and computes the tags.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident};
use syn::{Expr, Ident, Type, parse_quote};

use super::hygiene::{code, code_at};
use crate::parse::Binding;
use crate::validate::{Key, Plan};
use crate::{tokens, types};

/// The most parts that the runtime takes in one tuple.
const TUPLE: usize = 12;

/// One part as it is, and any other number as a tuple.
pub(super) fn tuple(mut parts: Vec<TokenStream>) -> TokenStream {
    if parts.len() == 1 { parts.remove(0) } else { code!((#(#parts,)*)) }
}

/// [`tuple`], nested where it would be too long.
pub(super) fn nested(mut parts: Vec<TokenStream>) -> TokenStream {
    if parts.len() > TUPLE {
        let rest = nested(parts.split_off(TUPLE - 1));
        parts.push(rest);
    }
    tuple(parts)
}

impl Plan<'_> {
    /// Declares `key`. `receiver` is what `self` is called here. The list of a batch must have
    /// been shadowed by a reference to one key.
    pub(super) fn key(&self, receiver: Option<&Ident>) -> TokenStream {
        self.key_of(&self.key, receiver)
    }

    /// [`Plan::key`] for some of the key's parts.
    pub(super) fn key_of(&self, key: &Key<'_>, receiver: Option<&Ident>) -> TokenStream {
        let places: Vec<(TokenStream, Span)> = match key {
            Key::Written(parts) => parts
                .iter()
                .map(|part| (reference(with_receiver(part, receiver)), tokens::start(part)))
                .collect(),
            Key::Bindings(bindings) => {
                bindings.iter().map(|binding| self.place(binding, receiver)).collect()
            }
        };
        let names: Vec<_> = (0..places.len())
            .map(|at| format_ident!("part{at}", span = Span::mixed_site()))
            .collect();
        let lookups =
            names.iter().zip(&places).map(|(name, (_, at))| self.lookup(name, *at)).collect();
        let (places, key) = (places.iter().map(|(place, _)| place), nested(lookups));
        code! {
            #(let #names = #places;)*
            let key = #key;
        }
    }

    /// The `bool` of `when`, if there is that option.
    pub(super) fn when(&self, receiver: Option<&Ident>) -> Option<TokenStream> {
        let when = self.options.expr("when")?;
        let (at, when) = (tokens::start(when), with_receiver(when, receiver));
        Some(code_at!(at=> { let when: bool = #when; when }))
    }

    /// The `PhantomData` of the key's owned form. It does not evaluate the key, which may panic where
    /// `when` is false.
    pub(super) fn unevaluated_key_type(&self, receiver: Option<&Ident>) -> TokenStream {
        let (private, key) = (self.private(), self.key(receiver));
        code!(if #private::NEVER { #key #private::key_type(&key) } else { #private::PhantomData })
    }

    fn place(&self, binding: &Binding, receiver: Option<&Ident>) -> (TokenStream, Span) {
        let local = receiver.filter(|_| binding.name == "self").unwrap_or(&binding.local);
        let is_reference = types::borrowed(&binding.ty).is_some() || self.is_list(binding);
        (if is_reference { code!(&*#local) } else { code!(&#local) }, binding.name.span())
    }

    pub(super) fn is_list(&self, binding: &Binding) -> bool {
        self.batch.is_some_and(|list| list.name == binding.name)
    }

    /// The borrowed form of what `reference` points to.
    pub(super) fn lookup(&self, reference: &Ident, at: Span) -> TokenStream {
        let private = self.private();
        code_at!(at=> (&&&&&#private::Part(#reference)).lookup().resolved())
    }

    /// The key's owned form, where the signature shows it.
    pub(super) fn key_type(&self) -> Option<TokenStream> {
        let named = |part: &Expr| {
            let Expr::Path(path) = part else { return None };
            self.function.bindings().find(|binding| path.path.is_ident(&binding.name))
        };
        let bindings = match &self.key {
            Key::Bindings(bindings) => bindings.clone(),
            Key::Written(parts) => parts.iter().map(|part| named(part)).collect::<Option<_>>()?,
        };
        let owned = |binding: &Binding| {
            if self.is_list(binding) {
                Some(self.batch_type("Key"))
            } else {
                types::owned_key(&binding.ty)
            }
        };
        Some(nested(
            bindings
                .into_iter()
                .map(|binding| Some(owned(binding)?.to_token_stream()))
                .collect::<Option<_>>()?,
        ))
    }

    /// One of the types that the map of a batch determines.
    pub(super) fn batch_type(&self, name: &str) -> Type {
        let (runtime, returns, name) =
            (&self.runtime, &self.function.returns, format_ident!("{name}"));
        parse_quote!(<#returns as #runtime::Batched>::#name)
    }

    /// An `Option<Vec<String>>` of the tags.
    pub(super) fn tags(&self, receiver: Option<&Ident>) -> TokenStream {
        if self.tags.is_empty() {
            return code!(::core::option::Option::None);
        }
        let private = self.private();
        let tags = self.tags.iter().map(|tag| reference(with_receiver(tag, receiver)));
        code!(::core::option::Option::Some(#private::Vec::<::std::string::String>::from([#(#private::ToString::to_string(#tags)),*])))
    }
}

/// A reference to an expression, whatever its precedence, whose errors underline it.
pub(super) fn reference(expr: TokenStream) -> TokenStream {
    code_at!(tokens::start(&expr)=> &(#expr))
}

pub(super) fn with_receiver(expr: &Expr, receiver: Option<&Ident>) -> TokenStream {
    match receiver {
        Some(local) if local != "self" => tokens::rename_self(expr.to_token_stream(), local),
        _ => expr.to_token_stream(),
    }
}
