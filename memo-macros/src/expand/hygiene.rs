//! Generated names resolve at the mixed site, so they never meet the user's. Code that may
//! fail a trait bound is located at the user's token that the error is about.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::ToTokens;

use crate::validate::Plan;

/// `quote!` with hygiene.
macro_rules! code {
    ($($tokens:tt)*) => {
        quote::quote_spanned!(proc_macro2::Span::mixed_site()=> $($tokens)*)
    };
}

/// [`code!`], located at a span of the user's.
macro_rules! code_at {
    ($span:expr=> $($tokens:tt)*) => {
        quote::quote_spanned!(proc_macro2::Span::mixed_site().located_at($span)=> $($tokens)*)
    };
}
pub(super) use {code, code_at};

impl Plan<'_> {
    /// The runtime's hidden module, located at `span`.
    pub(super) fn private_at(&self, span: Span) -> TokenStream {
        let relocate = |mut token: TokenTree| {
            // `$crate` finds its crate through its span's hygiene, which therefore stays.
            token.set_span(token.span().located_at(span));
            token
        };
        let runtime: TokenStream =
            self.runtime.to_token_stream().into_iter().map(relocate).collect();
        code_at!(span=> #runtime::__private)
    }

    pub(super) fn private(&self) -> TokenStream {
        let runtime = &self.runtime;
        code!(#runtime::__private)
    }
}
