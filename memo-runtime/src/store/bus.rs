//! The invalidation bus: tells the processes on a store which local copies to drop.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, Once, Weak};
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use crate::rt::clock;
use crate::rt::random::random;
use crate::rt::sync::lock_std;
use crate::rt::weak_list::WeakList;
use crate::store::backoff::Backoff;
use crate::store::dynamic::{Request, Service};
use crate::store::io;
use crate::store::listener::{Inbox, Listener, Progress, Sender};
use crate::store::notice::{Event, Notice, Subscriber, decode, encode};
use crate::store::wrap::guard::Guard;
use crate::types::error::{Error, ErrorKind};
use crate::types::time::Nanos;

const RECONNECTS: Backoff = Backoff::millis(20, 1_000);

/// How long a new listener has to hear its own message, before the bus counts as deaf.
const ECHO_WAIT: Duration = Duration::from_secs(1);

/// How many of its own messages a bus remembers until it hears them. If it forgets one, it treats
/// that message as another process's and drops a local copy needlessly.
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

pub(super) struct Bus {
    store: Arc<Guard>,
    started: Once,
    state: watch::Sender<State>,
    pub(super) subscribers: WeakList<dyn Subscriber>,
    /// The sender ids of the messages that this bus has published and not yet heard. Its
    /// subscribers know of those already. Each message gets a new random id, so that a forked
    /// process does not take its parent's messages for its own.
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

impl Bus {
    pub(super) fn new(store: Arc<Guard>) -> Arc<Self> {
        Arc::new(Self {
            store,
            started: Once::new(),
            state: watch::Sender::new(State::Starting),
            subscribers: WeakList::new(),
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
        self: &Arc<Self>,
        notice: Notice<'_>,
        namespace: &str,
        sender: u64,
    ) -> Result<(), Error> {
        self.deliver_here(notice, namespace, sender);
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

    /// Changes the state. Subscribers are told that they may have missed messages both when the
    /// connection is lost and when it is back.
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

    /// A replay does this on the thread that serves every store, where the user's code must not run.
    pub(super) fn deliver_here(self: &Arc<Self>, notice: Notice<'_>, namespace: &str, sender: u64) {
        let (bus, message) = (Arc::clone(self), encode(notice, namespace, sender));
        io::off_our_thread(move || bus.deliver(&decode(&message).unwrap_or(Event::Gap)));
    }

    fn deliver(&self, event: &Event<'_>) {
        self.subscribers.alive().for_each(|subscriber| subscriber.on(event));
    }
}

impl Inbox for Bus {
    fn receive(self: Arc<Self>, message: &[u8]) -> Sender {
        if matches!(decode(message), Some(Event::Notice { sender, .. }) if self.take_own(sender)) {
            return Sender::ThisBus;
        }
        let message = message.to_vec();
        // A message that we cannot read may have been about any key.
        io::off_our_thread(move || self.deliver(&decode(&message).unwrap_or(Event::Gap)));
        Sender::Other
    }

    fn warn_of_deafness(&self, reason: &str) {
        self.warned_of_deafness.call_once(|| {
            tracing::warn!(
                reason,
                "the invalidation bus hears nothing, so local copies last until `local_ttl` after another process invalidates them; give `with_bus` a store with a direct connection"
            );
        });
    }

    #[cfg(feature = "postgres")]
    fn needed(&self) -> crate::rt::executor::BoxFuture<()> {
        let demand = Arc::clone(&self.demand);
        Box::pin(async move { demand.wait().await })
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
            let listener = Listener::new(bus.clone());
            let (Either::Left((error, _)) | Either::Right((error, _))) =
                select(pin!(store.listen(listener.clone())), pin!(verify(&bus, &listener, &store)))
                    .await;
            if error.kind() == ErrorKind::Unsupported {
                return change(&bus, State::Absent);
            }
            failures = if state.borrow().is_connected() { 0 } else { failures };
            change(&bus, State::Interrupted);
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

/// Changes the state of the bus, if it still exists.
fn change(bus: &Weak<Bus>, state: State) {
    if let Some(bus) = bus.upgrade() {
        bus.change(state);
    }
}

/// Finds out whether a new listener hears. It returns only if the attempt has failed.
async fn verify(bus: &Weak<Bus>, listener: &Listener, store: &Guard) -> Error {
    let deadline = store.options.deadline();
    if timeout(deadline, listener.reached(Progress::Connected)).await.is_err() {
        return store.options.timed_out();
    }
    if !listener.has_reached(Progress::Heard)
        && let Some(sender) = bus.upgrade()
    {
        // No entry has this key, so every release ignores the message.
        let reason = match sender.publish(Notice::Entry(""), "").await {
            Ok(()) => "its own message did not come back, as behind a pooler or a proxy".to_owned(),
            Err(error) if matches!(error.kind(), ErrorKind::Refused | ErrorKind::Unsupported) => {
                format!("it may not publish a message to test itself: {error}")
            }
            Err(error) => return error,
        };
        drop(sender);
        if timeout(ECHO_WAIT.min(deadline), listener.reached(Progress::Heard)).await.is_err()
            && let Some(bus) = bus.upgrade()
        {
            bus.warn_of_deafness(&reason);
            bus.change(State::Deaf);
        }
    }
    listener.reached(Progress::Heard).await;
    change(bus, State::Listening);
    std::future::pending().await
}
