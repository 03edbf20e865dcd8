//! Taking and renewing a lease in a store: that of a load, of a lock or of a `once` run.
//!
//! A request that is dropped or times out may still be on its way, and a release can overtake it on
//! another connection. So a release that finds nothing is repeated for a while. It names the
//! lease's own bytes, which are unique, and so never touches another holder's.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::rt::timer;
use crate::store::backoff::Backoff;
use crate::store::handle::SharedStore;
use crate::store::io;
use crate::store::op::{Action, Op, Reply};
use crate::types::error::{Error, ErrorKind};

const PAUSES: Backoff = Backoff::millis(8, 1_000);
/// How often a release is repeated. The pauses add up to 5 seconds.
const REPEATS: usize = 11;
/// The longest pause after a renewal that has failed.
const RENEWAL_RETRY: Duration = Duration::from_millis(250);

impl SharedStore {
    /// Runs `ops`, of which the adds among the first `leases` take leases. If this is dropped or
    /// times out, those are given back. After another error, see [`SharedStore::release_after`].
    pub(crate) async fn take_leases(&self, ops: &[Op], leases: usize) -> Result<Vec<Reply>, Error> {
        let mut unanswered = Unanswered { store: self, ops: &ops[..leases] };
        let replies = self.execute(ops).await;
        if !replies.as_ref().is_err_and(|error| error.kind() == ErrorKind::Timeout) {
            unanswered.ops = &[];
        }
        replies
    }

    /// Gives back, with one try, the leases of a request whose reply may have been lost.
    pub(crate) fn release_after(&self, error: &Error, leases: &[Op]) {
        if error.kind() != ErrorKind::Timeout {
            let (store, mut releases) = (self.clone(), releases_of(leases));
            self.in_background(async move { store.release(&mut releases).await });
        }
    }

    /// Sends `releases` once, and keeps those that are worth sending again.
    async fn release(&self, releases: &mut Vec<Op>) {
        match self.execute(releases).await.map(Vec::into_iter) {
            Ok(mut replies) => releases.retain(|_| replies.next() != Some(Reply::Done(true))),
            Err(error) if error.kind() == ErrorKind::Closed => releases.clear(),
            Err(_) => {}
        }
    }

    /// Sends `releases` after each of so many pauses, until each has found what it removes.
    pub(crate) async fn keep_releasing(&self, mut releases: Vec<Op>, repeats: usize) {
        for pause in PAUSES.pauses().take(repeats) {
            if !releases.is_empty() {
                tokio::time::sleep(pause).await;
                self.release(&mut releases).await;
            }
        }
    }
}

/// The operations that remove what the adds among `ops` may have written.
fn releases_of(ops: &[Op]) -> Vec<Op> {
    let release = |op: &Op| match &op.action {
        Action::Add { value, .. } => Some(Op::swap(&*op.key, Some(value.clone()), None, None)),
        _ => None,
    };
    ops.iter().filter_map(release).collect()
}

/// Operations that may yet be carried out. Dropping this gives back their leases.
struct Unanswered<'a> {
    store: &'a SharedStore,
    ops: &'a [Op],
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        let mut releases = releases_of(self.ops);
        if releases.is_empty() {
            return;
        }
        // `shutdown` waits only for the first try, as the request may never have been sent.
        let (store, (sender, left)) = (self.store.clone(), oneshot::channel());
        self.store.in_background(async move {
            store.release(&mut releases).await;
            drop(sender.send((store, releases)));
        });
        let repeats = async move {
            let Ok((store, releases)) = left.await else { return };
            store.keep_releasing(releases, REPEATS).await;
        };
        if timer::is_simulated() { drop(tokio::spawn(repeats)) } else { io::spawn(repeats) }
    }
}

/// Calls `renew` after each `period`, and sooner after a failure, until it gives `false`, the store
/// is closed or `holder` is dropped. Its second argument is whether the last call failed.
///
/// It runs on the stores' thread, since a body may block its runtime, and a listener the housekeeper.
pub(crate) fn keep_renewing<T: Send + Sync + 'static, F>(
    holder: &Arc<T>,
    period: Duration,
    renew: impl Fn(Arc<T>, bool) -> F + Send + 'static,
) where
    F: Future<Output = Result<bool, Error>> + Send,
{
    let (holder, mut has_failed) = (Arc::downgrade(holder), false);
    io::spawn(async move {
        loop {
            let pause = if has_failed { RENEWAL_RETRY.min(period / 8) } else { period };
            tokio::time::sleep(pause).await;
            let Some(holder) = holder.upgrade() else { return };
            has_failed = match renew(holder, has_failed).await {
                Ok(true) => false,
                Err(error) if error.kind() != ErrorKind::Closed => true,
                _ => return,
            };
        }
    });
}
