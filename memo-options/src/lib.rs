//! How durations are read, and which cache options go together.
//!
//! The attribute checks literals with this crate at compile time and the builder checks
//! values with it at run time, so both give the same words. It has no stable API of its
//! own: depend on `memo-runtime`.

mod duration;
mod once;
mod rules;
mod words;

pub use duration::{DurationError, parse_duration, parse_window};
pub use once::OnceSettings;
pub use rules::{Given, Settings, Violation};
pub use words::{BuiltIn, parse_capacity, parse_eviction};
