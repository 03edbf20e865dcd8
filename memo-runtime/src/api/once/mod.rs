//! At most one success for each key: the engine of `#[once]`.

#[cfg(feature = "tracing")]
mod blank;
pub(crate) mod builder;
pub(crate) mod error;
pub(crate) mod handle;
pub(crate) mod ledger;
mod memory;
#[cfg(feature = "store")]
mod owner;
#[cfg(feature = "store")]
pub(crate) mod record;
pub(crate) mod rules;
#[cfg(feature = "store")]
mod run;
#[cfg(feature = "store")]
pub(crate) mod stored;
#[cfg(feature = "store")]
mod stored_ledger;

use std::fmt;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use tokio::sync::oneshot;

use crate::api::once::error::OnceError;
use crate::api::once::ledger::{Arguments, Begun, Ledger, OnceState, Permit};
use crate::context::Context;
use crate::context::once_tally::{Counted, Tally};
use crate::context::tasks::Carried;
use crate::engine::read::call_observer::Listeners;
use crate::rt::executor::block_on;
use crate::rt::pending::Work;
use crate::rt::timer;
use crate::types::explanation::{Explanation, Source};
use crate::types::outcome::Cacheable;

/// Runs a body at most once for each key `K`, and gives duplicates its value `V`.
///
/// It is [`#[once]`](macro@crate::once) without the macro, and that page has the rules. `A` is
/// what a duplicate must have in common with the first call, beside its key.
///
/// ```
/// use memo_runtime::{Once, OnceError};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let charges: Once<String, u64, String> = Once::builder().ttl("24h").build()?;
/// let charge = |cents: u64, receipt: &'static str| {
///     charges.run("request-1".into(), cents, async move { Ok::<_, OnceError>(receipt.to_owned()) })
/// };
/// assert_eq!(charge(500, "first").await?, "first");
/// assert_eq!(charge(500, "second").await?, "first");
/// assert_eq!(charge(900, "third").await, Err(OnceError::Mismatch));
/// # Ok(()) }
/// ```
pub struct Once<K, A, V> {
    records: Records<K, V>,
    describe: fn(A) -> Arguments,
}

/// A [`Once`], whatever its type of arguments.
pub struct Records<K, V>(Arc<Shared<K, V>>);

struct Shared<K, V> {
    ledger: Arc<dyn Ledger<K, V>>,
    wait: Duration,
    context: Arc<Context>,
    carried: Carried,
    tally: Arc<Tally>,
    /// Where a replay comes from.
    source: Source,
    #[cfg(feature = "tracing")]
    blank_keys: blank::BlankKeys<K>,
}

impl<K: Cacheable, A, V: Cacheable> Once<K, A, V> {
    /// Returns the key's recorded value, or else runs `body` as a task and records its value.
    ///
    /// # Errors
    ///
    /// The body's own, or a [`OnceError`], in which case this call has not run it, unless
    /// its runtime was shut down meanwhile.
    pub fn run<E, F>(
        &self,
        key: K,
        arguments: A,
        body: F,
    ) -> impl Future<Output = Result<V, E>> + Send + use<K, A, V, E, F>
    where
        E: From<OnceError> + Send + 'static,
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.records.clone().run(key, (self.describe)(arguments), body)
    }

    /// [`Once::run`] for a sync body, which runs on this thread.
    ///
    /// # Errors
    ///
    /// As [`Once::run`].
    pub fn run_blocking<E: From<OnceError>>(
        &self,
        key: K,
        arguments: A,
        body: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.records.run_blocking(key, (self.describe)(arguments), body)
    }

    /// What is recorded for a key.
    ///
    /// # Errors
    ///
    /// The store fails, or the record is unreadable or [another key's](OnceError::Mismatch).
    pub async fn state(&self, key: &K) -> Result<OnceState<V>, OnceError> {
        self.records.0.ledger.state(key).await
    }

    /// Removes a key's record, so that the next call runs the body. Tells whether it had one.
    ///
    /// # Errors
    ///
    /// The store fails, the body is running now, or the record is [another key's](OnceError::Mismatch).
    pub async fn clear(&self, key: &K) -> Result<bool, OnceError> {
        self.records.0.ledger.clear(key).await
    }
}

impl<K: Cacheable, V: Cacheable> Records<K, V> {
    /// See [`Once::run`].
    pub async fn run<E, F>(self, key: K, arguments: Arguments, body: F) -> Result<V, E>
    where
        E: From<OnceError> + Send + 'static,
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        match self.admit(key, arguments).await? {
            Either::Left(value) => Ok(value),
            Either::Right(permit) => self.spawn(Some(permit), body).await,
        }
    }

    /// Runs the body of a call whose `when` is false. It still outlives its caller.
    pub async fn bypass<E, F>(self, body: F) -> Result<V, E>
    where
        E: From<OnceError> + Send + 'static,
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        explain_as_bypass();
        self.spawn(None, body).await
    }

    /// [`Records::bypass`] for a sync body.
    pub fn bypass_blocking<E>(&self, body: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        explain_as_bypass();
        body()
    }

    async fn spawn<E, F>(&self, mut permit: Option<Box<dyn Permit<V>>>, body: F) -> Result<V, E>
    where
        E: From<OnceError> + Send + 'static,
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        let task = async move {
            permit.iter_mut().for_each(|permit| permit.start());
            let ended = AssertUnwindSafe(body).catch_unwind().await;
            let ending = ended.as_ref().ok().map(|result| result.as_ref().ok().cloned());
            if let Some((permit, value)) = permit.zip(ending) {
                permit.end(value).await;
            }
            let _unread = sender.send(ended);
        };
        #[cfg(feature = "tracing")]
        let task = tracing::Instrument::in_current_span(task);
        self.0.context.spawn_anywhere(Work::Once, self.0.carried.wrap(Box::pin(task)));
        // Only a runtime that is shutting down drops a task.
        receiver
            .await
            .map_err(|_| OnceError::Abandoned)?
            .unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// See [`Once::run_blocking`].
    pub fn run_blocking<E: From<OnceError>>(
        &self,
        key: K,
        arguments: Arguments,
        body: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        let (_working, mut permit) = match block_on(self.admit(key, arguments))? {
            Either::Left(value) => return Ok(value),
            Either::Right(permit) => (self.0.context.pending.begin(Work::Once), permit),
        };
        permit.start();
        let result = body();
        block_on(permit.end(result.as_ref().ok().cloned()));
        result
    }

    /// The recorded value, or the right to run the body.
    async fn admit(
        &self,
        key: K,
        arguments: Arguments,
    ) -> Result<Either<V, Box<dyn Permit<V>>>, OnceError> {
        #[cfg(feature = "tracing")]
        self.0.blank_keys.check(&key);
        let (explained, mut limit) = (Listeners::take().explained, None);
        let explain =
            |source| explained.iter().for_each(|explained| explained.add(Explanation::of(source)));
        for asked in 0.. {
            let begun = Arc::clone(&self.0.ledger).begin(&key, &arguments, asked).await;
            match begun {
                Ok(Begun::Done(_)) => self.0.tally.count(Counted::Replay),
                Err(OnceError::Mismatch) => self.0.tally.count(Counted::Mismatch),
                Err(OnceError::Abandoned) => self.0.tally.count(Counted::FoundAbandoned),
                _ => {}
            }
            explain(match begun {
                Ok(Begun::Run(_)) => Source::Load,
                Ok(Begun::Busy(_)) => Source::Joined,
                _ => self.0.source,
            });
            match begun? {
                Begun::Done(value) => return Ok(Either::Left(value)),
                Begun::Run(permit) => return Ok(Either::Right(permit)),
                Begun::Busy(_) if self.0.wait.is_zero() => break,
                Begun::Busy(change) => {
                    if let Either::Left(_) =
                        select(limit.get_or_insert_with(|| timer::sleep(self.0.wait)), change).await
                    {
                        break;
                    }
                }
            }
        }
        Err(OnceError::InFlight)
    }
}

fn explain_as_bypass() {
    Listeners::take().explained.inspect(|explained| explained.add(Explanation::of(Source::Bypass)));
}

impl<K, V> Clone for Records<K, V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, A, V> Clone for Once<K, A, V> {
    fn clone(&self) -> Self {
        Self { records: self.records.clone(), describe: self.describe }
    }
}

impl<K, A, V> fmt::Debug for Once<K, A, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Once").finish_non_exhaustive()
    }
}
