//! Asking how a call was answered.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use crate::engine::read::call_observer::{Explained, Listeners};
use crate::types::explanation::Explanation;

/// Makes a call, and returns its result with an [`Explanation`] of where that came from.
///
/// The explanation is about the first cached call that `call` makes. That can be a call of a
/// `#[cached]` or `#[once]` function, or of a loading method of a [`Cache`](crate::Cache). The calls
/// that its body makes in turn are not included.
///
/// ```
/// use memo_runtime::{Source, cached, explain};
///
/// #[cached(ttl = "5m")]
/// async fn price(item: u32) -> u32 {
///     item * 100
/// }
///
/// # #[tokio::main] async fn main() {
/// let (cents, first) = explain(price(7)).await;
/// assert_eq!((cents, first.source()), (700, Source::Load));
///
/// let (_, second) = explain(price(7)).await;
/// assert_eq!(second.source(), Source::Memory);
/// assert!(second.expires_in().is_some_and(|left| left.as_secs() <= 300));
/// # }
/// ```
pub async fn explain<F: Future>(call: F) -> (F::Output, Explanation) {
    let (mut call, explained) = (pin!(call), Arc::<Explained>::default());
    let output = poll_fn(|cx| {
        let _listening = Listeners::following().with(&explained).listen();
        call.as_mut().poll(cx)
    })
    .await;
    (output, explained.explanation())
}

/// [`explain`] for sync code. The call goes in a closure: `explain_blocking(|| price(7))`.
pub fn explain_blocking<T>(call: impl FnOnce() -> T) -> (T, Explanation) {
    let explained = Arc::<Explained>::default();
    let listening = Listeners::following().with(&explained).listen();
    let output = call();
    drop(listening);
    (output, explained.explanation())
}
