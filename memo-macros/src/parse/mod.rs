//! Tokens in, models out. A model keeps its syntax, so that errors underline the right token.

mod foreign;
mod function;
mod future;
mod options;
pub(crate) mod targets;
mod wrappers;

pub(crate) use foreign::parse_options;
pub(crate) use function::{Binding, Function};
pub(crate) use future::Future;
pub(crate) use options::{Attribute, Entry, Options, Value, nearest};
pub(crate) use targets::Target;
