//! The invalidation bus: tells the processes on a store which local copies to drop.

use std::collections::VecDeque;
use std::fmt;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Once, Weak};
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use crate::rt::clock;
use crate::rt::random::random;
use crate::rt::sync::lock_std;
use crate::store::backoff::Backoff;
use crate::store::dynamic::{Request, Service};
use crate::store::io;
use crate::store::notice::{Event, Notice, Subscriber, decode, encode};
use crate::store::wrap::guard::Guard;
use crate::types::error::{Error, ErrorKind};
use crate::types::time::Nanos;

const RECONNECTS: Backoff = Backoff::millis(20, 1_000);

/// How long a new listener has to hear its own message, before the bus counts as deaf.
const ECHO_WAIT: Duration = Duration::from_secs(1);

/// How many of its own messages a bus can be waiting to hear. One that it has forgotten only
/// drops a copy for a second time.
const MAX_UNHEARD: usize = 1_024;

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The first attempt to listen has not ended.
    Starting,
    /// It has heard a message of its own.
    Listening,
    /// It is connected and has not heard its own message. That counts as no bus, until it does.
    Deaf,
    Interrupted,
    /// The store has no bus, so only `local_ttl` limits local copies.
    Absent,
}

impl State {
    /// A deaf bus may still hear other processes, so its interruptions are gaps too.
    fn is_connected(self) -> bool {
        matches!(self, Self::Listening | Self::Deaf)
    }
}

/// How far one attempt to listen has come.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Progress {
    Connecting,
    Connected,
    Heard,
}

pub(super) struct Bus {
    store: Arc<Guard>,
    started: Once,
    state: watch::Sender<State>,
    subscribers: Mutex<Vec<Weak<dyn Subscriber>>>,
    /// The senders of its own messages, which its subscribers have been told already. Each message
    /// has a new one, so that two copies of a process do not take each other's for their own.
    unheard: Mutex<VecDeque<u64>>,
    demand: Arc<Demand>,
    warned_of_deafness: Once,
}

/// Whether there may be local copies, which need the bus.
#[derive(Default)]
struct Demand {
    until: AtomicU64,
    renewed: Notify,
}

impl Demand {
    fn extend(&self, lifetime: Nanos) {
        let before = self.until.fetch_max(clock::exact().saturating_add(lifetime), SeqCst);
        // The time is read again, as the demand may have lapsed since the first reading.
        if before <= clock::exact() {
            self.renewed.notify_waiters();
        }
    }

    fn exists(&self) -> bool {
        clock::exact() < self.until.load(SeqCst)
    }

    async fn wait(&self) {
        let renewed = self.renewed.notified();
        if !self.exists() {
            renewed.await;
        }
    }
}

/// Where a [`Store`](super::Store) passes on what it hears.
#[derive(Clone)]
pub struct Listener {
    bus: Weak<Bus>,
    progress: watch::Sender<Progress>,
}

impl Listener {
    /// From now on, no message will be missed. To make sure, one is then published, and the bus
    /// is trusted once that has come to [`message`](Self::message).
    pub fn connected(&self) {
        self.advance(Progress::Connecting, Progress::Connected);
    }

    /// [`connected`](Self::connected), for a store in this process, which needs no such proof.
    pub(super) fn connected_in_process(&self) {
        self.advance(Progress::Connecting, Progress::Heard);
    }

    /// A message was published.
    pub fn message(&self, message: &[u8]) {
        let Some(bus) = self.bus.upgrade() else { return };
        if matches!(decode(message), Some(Event::Notice { sender, .. }) if bus.take_own(sender)) {
            return self.advance(Progress::Connected, Progress::Heard);
        }
        let message = message.to_vec();
        // One that we cannot read may have been about anything.
        io::off_our_thread(move || bus.deliver(&decode(&message).unwrap_or(Event::Gap)));
    }

    /// Says why nothing will be heard. A bus logs that once.
    pub(super) fn warn_of_deafness(&self, reason: &str) {
        let Some(bus) = self.bus.upgrade() else { return };
        bus.warned_of_deafness.call_once(|| {
            tracing::warn!(
                reason,
                "the invalidation bus hears nothing, so local copies last until `local_ttl` after another process invalidates them; give `with_bus` a store with a direct connection"
            );
        });
    }

    /// Is ready once there may be local copies.
    #[cfg(feature = "postgres")]
    pub(super) async fn needed(&self) {
        if let Some(demand) = self.bus.upgrade().map(|bus| Arc::clone(&bus.demand)) {
            demand.wait().await;
        }
    }

    fn advance(&self, from: Progress, to: Progress) {
        self.progress.send_if_modified(|progress| {
            let applies = *progress == from;
            *progress = if applies { to } else { *progress };
            applies
        });
    }

    async fn reached(&self, goal: Progress) {
        let _ = self.progress.subscribe().wait_for(|&progress| progress >= goal).await;
    }

    fn change(&self, state: State) {
        if let Some(bus) = self.bus.upgrade() {
            bus.change(state);
        }
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener").finish_non_exhaustive()
    }
}

impl Bus {
    pub(super) fn new(store: Arc<Guard>) -> Arc<Self> {
        Arc::new(Self {
            store,
            started: Once::new(),
            state: watch::Sender::new(State::Starting),
            subscribers: Mutex::default(),
            unheard: Mutex::default(),
            demand: Arc::default(),
            warned_of_deafness: Once::new(),
        })
    }

    #[cfg(feature = "test-util")]
    pub(super) fn twin(&self) -> Arc<Self> {
        Self::new(Arc::clone(&self.store))
    }

    #[cfg(feature = "test-util")]
    pub(super) fn is_absent(&self) -> bool {
        *self.state.borrow() == State::Absent
    }

    pub(super) fn subscribe(&self, subscriber: Weak<dyn Subscriber>) {
        let mut subscribers = lock_std(&self.subscribers);
        subscribers.retain(|subscriber| subscriber.strong_count() > 0);
        subscribers.push(subscriber);
    }

    /// Whether a copy of what is read from now on can be kept, for at most `lifetime`. The first
    /// call starts to listen, and waits to see how that goes.
    pub(super) async fn is_trusted(self: &Arc<Self>, lifetime: Nanos) -> bool {
        if self.store.options.may_sleep {
            self.demand.extend(lifetime);
        }
        if *self.state.borrow() == State::Starting {
            let mut state = self.state.subscribe();
            self.started.call_once(|| io::spawn(keep_listening(self)));
            let _ = state.wait_for(|&state| state != State::Starting).await;
        }
        *self.state.borrow() != State::Interrupted
    }

    pub(super) async fn announce(
        &self,
        notice: Notice<'_>,
        namespace: &str,
        sender: u64,
    ) -> Result<(), Error> {
        self.deliver(&Event::Notice { notice, namespace, sender });
        let sent = match self.publish(notice, namespace).await {
            Err(error) if error.kind() == ErrorKind::TooLarge => {
                self.publish(Notice::Everything, namespace).await
            }
            sent => sent,
        };
        sent.or_else(
            |error| if error.kind() == ErrorKind::Unsupported { Ok(()) } else { Err(error) },
        )
    }

    async fn publish(&self, notice: Notice<'_>, namespace: &str) -> Result<(), Error> {
        let sender = u64::from_be_bytes(random());
        {
            let mut unheard = lock_std(&self.unheard);
            if unheard.len() == MAX_UNHEARD {
                unheard.pop_front();
            }
            unheard.push_back(sender);
        }
        self.store.call(Request::Publish(&encode(notice, namespace, sender).into())).await.map(drop)
    }

    /// Whether a message with this sender is one of ours.
    fn take_own(&self, sender: u64) -> bool {
        let mut unheard = lock_std(&self.unheard);
        unheard.iter().rposition(|&own| own == sender).and_then(|at| unheard.remove(at)).is_some()
    }

    /// A gap is told as it begins, and again as it ends.
    fn change(self: &Arc<Self>, new: State) {
        let old = *self.state.borrow();
        let tell = || {
            let bus = Arc::clone(self);
            io::off_our_thread(move || bus.deliver(&Event::Gap));
        };
        if new.is_connected() && matches!(old, State::Interrupted | State::Deaf) {
            tell();
        }
        self.state.send_replace(new);
        if !new.is_connected() && old.is_connected() {
            tell();
        }
    }

    fn deliver(&self, event: &Event<'_>) {
        let subscribers = lock_std(&self.subscribers).clone();
        subscribers.iter().filter_map(Weak::upgrade).for_each(|subscriber| subscriber.on(event));
    }
}

impl Drop for Bus {
    /// Ends [`keep_listening`].
    fn drop(&mut self) {
        self.state.send_replace(State::Absent);
    }
}

/// Listens again after each interruption, for as long as the bus exists.
fn keep_listening(bus: &Arc<Bus>) -> impl Future<Output = ()> + use<> {
    let (store, demand) = (Arc::clone(&bus.store), Arc::clone(&bus.demand));
    let (state, mut ended, bus) =
        (bus.state.subscribe(), bus.state.subscribe(), Arc::downgrade(bus));
    let attempts = async move {
        let mut failures = 0;
        loop {
            let listener =
                Listener { bus: bus.clone(), progress: watch::Sender::new(Progress::Connecting) };
            let (Either::Left((error, _)) | Either::Right((error, _))) =
                select(pin!(store.listen(listener.clone())), pin!(verify(&listener, &store))).await;
            if error.kind() == ErrorKind::Unsupported {
                return listener.change(State::Absent);
            }
            failures = if state.borrow().is_connected() { 0 } else { failures };
            listener.change(State::Interrupted);
            if error.kind() == ErrorKind::Closed {
                return;
            }
            let is_idle = store.options.may_sleep && !demand.exists();
            if failures == 0 && !is_idle {
                tracing::warn!(%error, "the invalidation bus is interrupted, so local copies are not trusted");
            }
            tokio::time::sleep(RECONNECTS.after(failures)).await;
            failures = failures.saturating_add(1);
            if store.options.may_sleep {
                demand.wait().await;
            }
        }
    };
    async move {
        let ended = async move { drop(ended.wait_for(|&state| state == State::Absent).await) };
        select(pin!(attempts), pin!(ended)).await;
    }
}

/// Finds out whether a new listener hears. It returns only if the attempt has failed.
async fn verify(listener: &Listener, store: &Guard) -> Error {
    let deadline = store.options.deadline();
    if timeout(deadline, listener.reached(Progress::Connected)).await.is_err() {
        return store.options.timed_out();
    }
    if *listener.progress.borrow() < Progress::Heard
        && let Some(bus) = listener.bus.upgrade()
    {
        // No entry has this key, so every release ignores the message.
        let reason = match bus.publish(Notice::Entry(""), "").await {
            Ok(()) => "its own message did not come back, as behind a pooler or a proxy".to_owned(),
            Err(error) if matches!(error.kind(), ErrorKind::Refused | ErrorKind::Unsupported) => {
                format!("it may not publish a message to test itself: {error}")
            }
            Err(error) => return error,
        };
        drop(bus);
        if timeout(ECHO_WAIT.min(deadline), listener.reached(Progress::Heard)).await.is_err() {
            listener.warn_of_deafness(&reason);
            listener.change(State::Deaf);
        }
    }
    listener.reached(Progress::Heard).await;
    listener.change(State::Listening);
    std::future::pending().await
}
