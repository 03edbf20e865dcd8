//! What generated code uses. None of it is a stable API.

mod arguments;
mod batch;
mod checks;
mod endings;
mod entry_points;
mod features;
mod instance;
mod invalidates;
mod once;
mod returns;
mod site;
#[cfg(feature = "store")]
mod store;
#[cfg(feature = "store")]
pub mod tool;
#[cfg(any(feature = "admin", feature = "snapshot"))]
mod type_support;

pub use std::marker::PhantomData;
pub use std::string::ToString;
pub use std::time::Duration;
pub use std::vec::Vec;

pub use arguments::*;
pub use batch::*;
pub use checks::Check;
pub use endings::{SomeFuture, SomeStream};
pub use entry_points::*;
pub use instance::*;
pub use invalidates::*;
pub use once::*;
pub use returns::*;
pub use site::{OnceSite, Pairing, Site};
#[cfg(feature = "store")]
pub use store::*;
#[cfg(any(feature = "admin", feature = "snapshot"))]
pub use type_support::*;

/// The tables of the options.
pub use memo_options as options;

pub use crate::engine::request::step::Next;
pub use crate::types::key::Lookup;

/// The traits of the probes, which must be in scope for their methods to be found.
pub mod probes {
    pub use super::arguments::{CanCopy as _, CannotCopy as _};
    pub use super::batch::{BorrowedElements as _, OwnedElements as _};
    pub use super::checks::{
        CanRefuse as _, CannotRefuse as _, IsBatched as _, IsCacheable as _, IsFallible as _,
        IsHandle as _, IsOutcome as _, IsRecordable as _, IsRecorded as _, KeyDiffers as _,
        KeyFits as _, ListedKeyDiffers as _, ListedKeyFits as _, NotBatched as _,
        NotCacheable as _, NotFallible as _, NotHandle as _, NotOutcome as _, NotRecordable as _,
        NotRecorded as _, Resolved as _,
    };
    #[cfg(feature = "store")]
    pub use super::checks::{IsFingerprinted as _, NotFingerprinted as _};
    pub use super::endings::{
        AnyStream as _, BoxedAnew as _, EndsAwaiting as _, EndsBlocking as _, EndsNow as _,
        LocalOutput as _, NotLazy as _, OtherFuture as _, SendOutput as _,
    };
    pub use super::returns::{
        ClonedErrors as _, DescribedErrors as _, ReturnsOption as _, ReturnsOptionalResult as _,
        ReturnsResult as _, ReturnsValue as _, UnsharedErrors as _,
    };
    #[cfg(feature = "store")]
    pub use super::store::{Comparable as _, NotComparable as _};
    pub use crate::types::key::probe::{
        PlainPart as _, ReferencePart as _, RejectedPart as _, StructuralPart as _,
    };
}

pub use crate::types::key::probe::Part;
