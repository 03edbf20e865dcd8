//! How an `#[invalidates]` function that is not `async` ends, by the type that it returns.
//!
//! Each probe has its choices in order, from the impl with the most references to the one with none.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};

use futures_util::Stream;

use super::returns::Probe;
use crate::api::invalidates::Writer;
use crate::rt::sync::lock_std;

/// Keeps a future's output while it awaits the invalidation.
pub struct Awaits;

impl Awaits {
    /// Runs the body's future, and invalidates.
    pub async fn after<F: Future>(self, mut writer: Writer, body: F) -> F::Output {
        writer.begin();
        // In a mutex, so that this future is `Sync` if the body's is.
        let held = Mutex::new((body.await, writer.finish()));
        poll_fn(|cx| lock_std(&held).1.as_mut().poll(cx)).await;
        held.into_inner().unwrap_or_else(PoisonError::into_inner).0
    }
}

/// Invalidates as a sync function does, since a future that kept this output would not be `Send`.
pub struct Blocks;

impl Blocks {
    /// Runs the body's future, and invalidates.
    pub async fn after<F: Future>(self, mut writer: Writer, body: F) -> F::Output {
        writer.begin();
        let output = body.await;
        writer.returning(output)
    }
}

macro_rules! awaiting {
    ($name:ident, $way:ident, [$($bound:tt)*] $probe:ty) => {
        /// One choice of how to invalidate after a future with this output.
        pub trait $name {
            /// That way.
            fn awaiting(&self) -> $way {
                $way
            }
        }

        impl<T: $($bound)*> $name for $probe {}
    };
}
awaiting!(SendOutput, Awaits, [Send] &Probe<T>);
awaiting!(LocalOutput, Blocks, [] Probe<T>);

type Boxed<F> = Pin<Box<F>>;

macro_rules! ending {
    ($name:ident, $way:ident, $references:tt, $([$($bound:tt)*] $future:ty),*) => {
        /// A boxed future, which is boxed anew with its invalidation.
        pub trait $name<R> {
            /// What does that.
            fn ending(&self) -> fn(Writer, R) -> R;
        }

        $(ending!(@impl $name, $way, $references, [$($bound)*] Boxed<$future>);)*
    };
    (@impl $name:ident, $way:ident, [$($references:tt)*], [$($bound:tt)*] $boxed:ty) => {
        impl<'a, T: 'a + $($bound)*> $name<$boxed> for $($references)* Probe<$boxed> {
            fn ending(&self) -> fn(Writer, $boxed) -> $boxed {
                |writer, body| Box::pin($way.after(writer, body))
            }
        }
    };
}
ending!(EndsAwaiting, Awaits, [&&],
    [] dyn Future<Output = T> + 'a,
    [Send] dyn Future<Output = T> + Send + 'a,
    [Send] dyn Future<Output = T> + Send + Sync + 'a
);
ending!(EndsBlocking, Blocks, [&],
    [] dyn Future<Output = T> + Send + 'a,
    [] dyn Future<Output = T> + Send + Sync + 'a
);

/// Any other result.
pub trait EndsNow<R> {
    /// What invalidates, and returns the result as it is.
    fn ending(&self) -> fn(Writer, R) -> R {
        Writer::returning
    }
}

impl<R> EndsNow<R> for Probe<R> {}

/// Stands for a future whose type has no name.
pub type SomeFuture = std::future::Pending<()>;
/// Stands for a stream whose type has no name.
pub type SomeStream = futures_util::stream::Empty<()>;

macro_rules! writes_later {
    ($name:ident, $([$($generics:tt)*] $probe:ty),* $(; $warning:meta)?) => {
        /// One choice of whether to warn about a result.
        pub trait $name {
            /// Does nothing. A call of it is how a macro gives a warning.
            $(#[$warning])?
            fn writes_later(&self) {}
        }

        $(impl<$($generics)*> $name for $probe {})*
    };
}
writes_later!(BoxedAnew,
    [T] &&&Probe<Boxed<dyn Future<Output = T> + '_>>,
    [T] &&&Probe<Boxed<dyn Future<Output = T> + Send + '_>>,
    [T] &&&Probe<Boxed<dyn Future<Output = T> + Send + Sync + '_>>
);
writes_later!(OtherFuture, [R: IntoFuture] &&Probe<R>; deprecated =
    "`#[invalidates]` cannot wait for this future, so it invalidates before a write that the future makes; await it in an `async fn`, or return it as `impl Future` or `BoxFuture`"
);
writes_later!(AnyStream, [R: Stream] &Probe<R>; deprecated =
    "`#[invalidates]` cannot wait for this stream, so it invalidates before a write that the stream makes; put the attribute on an `async fn` that does one write, and call that from the stream"
);
writes_later!(NotLazy, [R] Probe<R>);
