//! Saves a snapshot again and again, on a thread of its own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, io};

use super::{Snapshot, Source};
use crate::observe::Trouble;
use crate::pending::{Pending, Work, Working};
use crate::sync::lock_std;

/// The checkpoints of [`Snapshot::checkpoint`]. Dropping this ends them, after any save that is
/// under way, and without a last one.
#[must_use = "dropping it ends the checkpoints"]
pub struct Checkpoints {
    /// Each message asks for a save, and is dropped when that has ended.
    requests: Option<Arc<Sender<Working>>>,
    thread: Option<JoinHandle<()>>,
}

impl Checkpoints {
    pub(super) fn start(
        snapshot: Snapshot,
        source: Box<dyn Source>,
        period: Duration,
    ) -> io::Result<Self> {
        let (sender, requests) = mpsc::channel();
        let (sender, realm) = (Arc::new(sender), Arc::clone(&source.reporter().realm));
        let thread = std::thread::Builder::new().name("memo-checkpoints".into());
        let thread = thread.spawn(move || keep_saving(&snapshot, &*source, period, &requests))?;
        let mut all = lock_std(&realm.checkpoints.0);
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&sender));
        Ok(Self { requests: Some(sender), thread: Some(thread) })
    }
}

fn keep_saving(
    snapshot: &Snapshot,
    source: &dyn Source,
    period: Duration,
    requests: &Receiver<Working>,
) {
    let failures = Trouble::default();
    loop {
        let _request = match requests.recv_timeout(period) {
            Err(RecvTimeoutError::Disconnected) => return,
            request => request,
        };
        let reason = match catch_unwind(AssertUnwindSafe(|| snapshot.save_from(source))) {
            Ok(Ok(_)) => continue,
            Ok(Err(error)) => error.to_string(),
            Err(_) => "encoding an entry panicked".to_owned(),
        };
        failures.warn(source.reporter(), None, "a checkpoint failed", &reason);
    }
}

impl Drop for Checkpoints {
    fn drop(&mut self) {
        self.requests = None;
        // So that no old checkpoint replaces a file that is saved afterwards.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl fmt::Debug for Checkpoints {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checkpoints").finish_non_exhaustive()
    }
}

/// The checkpoints of a realm.
#[derive(Default)]
pub(crate) struct Schedule(Mutex<Vec<Weak<Sender<Working>>>>);

impl Schedule {
    /// Asks each for a save, which is pending until it has ended.
    pub(crate) fn save_all(&self, pending: &Pending) {
        for requests in lock_std(&self.0).iter().filter_map(Weak::upgrade) {
            let _ = requests.send(pending.begin(Work::Write));
        }
    }
}
