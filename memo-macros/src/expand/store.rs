//! The code that puts a store behind the cache.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::Expr;

use super::hygiene::{code, code_at};
use crate::tokens;
use crate::validate::Plan;

impl Plan<'_> {
    /// Statements that rebind `builder`. `settings` are the other options that need the feature.
    pub(super) fn store(&self, settings: TokenStream, is_handle: bool) -> Option<TokenStream> {
        let entry = self.options.get("store")?;
        let (at, runtime, expr) = (entry.name.span(), &self.runtime, entry.expr()?);
        let private = self.private_at(at);
        let codec = self
            .options
            .expr("codec")
            .map_or_else(|| code_at!(at=> #private::MessagePack), ToTokens::to_token_stream);
        let borrowed = code_at!(tokens::start(expr)=> &(#expr));
        let (declaration, store) = match self.site(expr, &borrowed) {
            Some(site) if is_handle => (code!(), code!(&#site)),
            Some(site) => (code!(#private::submit!(#site);), code!(&#site)),
            None => (code!(), borrowed),
        };
        let (attach, value_of) = match self.once {
            Some(_) => (code_at!(at=> once_store), code!(once_value_of)),
            None => (code_at!(at=> store), code!(value_of)),
        };
        let with = code_at! {at=>
            #declaration
            #settings
            let same = (&&#private::#value_of(&builder)).equality();
            #private::#attach(builder, #store, #codec, same)
        };
        let message = "`store` needs a feature of memo-runtime: `redis`, `postgres`, `sqlite`, `memcached`, or `store` for `memory:` and stores of your own";
        let without = code_at!(at=> ::core::compile_error!(#message); builder);
        Some(code!(let builder = #runtime::__if_store!({ { #with } } else { { #without } });))
    }

    /// The store as a constant that `invalidate_tag` can find. One that depends on a type cannot be.
    fn site(&self, expr: &Expr, borrowed: &TokenStream) -> Option<TokenStream> {
        let (private, runtime, signature) =
            (self.private(), &self.runtime, &self.function.signature);
        let is_type = |name: &str| {
            name == "Self"
                || signature.generics.type_params().any(|parameter| parameter.ident == name)
        };
        let name = format!(" {} {}", signature.ident, quote!(#expr));
        let has_tags = !self.tags.is_empty() || self.options.get("tags_from").is_some();
        (has_tags && !tokens::has_word(expr, &is_type)).then(|| {
            code!(#private::StoreSite {
                id: ::core::concat!(::core::module_path!(), ::core::file!(), ":", ::core::line!(), #name),
                evaluate: || #runtime::store::AsStore::to_store(#borrowed),
            })
        })
    }
}
