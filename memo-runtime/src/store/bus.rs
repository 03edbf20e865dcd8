//! The invalidation bus: tells the processes on a store which local copies to drop.

use std::fmt;
use std::sync::{Arc, Mutex, Once, Weak};

use futures_util::future::{Either, select};
use tokio::sync::watch;

use super::dynamic::{Request, Service};
use super::wrap::Guard;
use super::{Backoff, io, random};
use crate::sync::lock_std;
use crate::{Error, ErrorKind};

const VERSION: u8 = 1;
const RECONNECTS: Backoff = Backoff::millis(20, 1_000);

/// Which local copies to drop.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Notice<'a> {
    /// That of the entry with this store key.
    Entry(&'a str),
    /// Those of the cache with this key prefix.
    Cache(&'a str),
    Tag(&'a str),
    /// Those in this namespace, and in the ones inside it.
    Everything,
    /// A stack's copy of this key.
    Copy(&'a str),
}

pub(crate) enum Event<'a> {
    /// Notices may have been missed.
    Gap,
    Notice {
        notice: Notice<'a>,
        namespace: &'a str,
        sender: u64,
    },
}

pub(crate) trait Subscriber: Send + Sync {
    fn on(&self, event: &Event<'_>);
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The first attempt to listen has not ended.
    Starting,
    Listening,
    Interrupted,
    /// The store has no bus, so only `local_ttl` limits local copies.
    Absent,
}

pub(super) struct Bus {
    /// The sender of what this publishes, which its own subscribers have been told already.
    id: u64,
    store: Arc<Guard>,
    started: Once,
    state: watch::Sender<State>,
    subscribers: Mutex<Vec<Weak<dyn Subscriber>>>,
}

/// Where a [`Store`](super::Store) passes on what it hears.
#[derive(Clone)]
pub struct Listener(Weak<Bus>);

impl Listener {
    /// From now on, no message will be missed.
    pub fn connected(&self) {
        if let Some(bus) = self.0.upgrade() {
            bus.change(State::Listening);
        }
    }

    /// A message was published.
    pub fn message(&self, message: &[u8]) {
        let Some(bus) = self.0.upgrade() else { return };
        let message = message.to_vec();
        // One that we cannot read may have been about anything.
        io::off_our_thread(move || match decode(&message).unwrap_or(Event::Gap) {
            Event::Notice { sender, .. } if sender == bus.id => {}
            event => bus.deliver(&event),
        });
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener").finish_non_exhaustive()
    }
}

impl Bus {
    pub(super) fn new(store: Arc<Guard>) -> Arc<Self> {
        let state = watch::Sender::new(State::Starting);
        Arc::new(Self {
            id: u64::from_be_bytes(random()),
            store,
            started: Once::new(),
            state,
            subscribers: Mutex::default(),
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

    /// Whether a copy of what is read from now on can be kept. The first call starts to
    /// listen, and waits to see how that goes.
    pub(super) async fn is_trusted(self: &Arc<Self>) -> bool {
        if *self.state.borrow() == State::Starting {
            let mut state = self.state.subscribe();
            self.started.call_once(|| {
                io::spawn(listen(Arc::downgrade(self), Arc::clone(&self.store), self.state.clone()))
            });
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
        let send = async |notice| {
            self.store.call(Request::Publish(&encode(notice, namespace, self.id).into())).await
        };
        let sent = match send(notice).await {
            Err(error) if error.kind() == ErrorKind::TooLarge => send(Notice::Everything).await,
            sent => sent,
        };
        sent.map(drop).or_else(|error| {
            if error.kind() == ErrorKind::Unsupported { Ok(()) } else { Err(error) }
        })
    }

    /// A gap is told as it begins, and again as it ends.
    fn change(self: &Arc<Self>, new: State) {
        let old = *self.state.borrow();
        let tell = || {
            let bus = Arc::clone(self);
            io::off_our_thread(move || bus.deliver(&Event::Gap));
        };
        if new == State::Listening && old == State::Interrupted {
            tell();
        }
        self.state.send_replace(new);
        if new == State::Interrupted && old == State::Listening {
            tell();
        }
    }

    fn deliver(&self, event: &Event<'_>) {
        let subscribers = lock_std(&self.subscribers).clone();
        subscribers.iter().filter_map(Weak::upgrade).for_each(|subscriber| subscriber.on(event));
    }
}

impl Drop for Bus {
    /// Ends [`listen`].
    fn drop(&mut self) {
        self.state.send_replace(State::Absent);
    }
}

async fn listen(bus: Weak<Bus>, store: Arc<Guard>, state: watch::Sender<State>) {
    let attempts = async {
        let mut failures = 0;
        loop {
            let mut connected = state.subscribe();
            let connected =
                async move { drop(connected.wait_for(|&state| state == State::Listening).await) };
            let error = store.listen(Listener(bus.clone()), connected).await;
            let was_listening = *state.borrow() == State::Listening;
            let Some(bus) = bus.upgrade() else { return };
            bus.change(if error.kind() == ErrorKind::Unsupported {
                State::Absent
            } else {
                State::Interrupted
            });
            drop(bus);
            if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Closed) {
                return;
            }
            failures = if was_listening { 0 } else { failures };
            if failures == 0 {
                tracing::warn!(%error, "the invalidation bus is interrupted, so local copies are not trusted");
            }
            tokio::time::sleep(RECONNECTS.after(failures)).await;
            failures = failures.saturating_add(1);
        }
    };
    let mut ended = state.subscribe();
    let ended = async move { drop(ended.wait_for(|&state| state == State::Absent).await) };
    let (Either::Left(_) | Either::Right(_)) =
        select(std::pin::pin!(attempts), std::pin::pin!(ended)).await;
}

/// `VERSION`, a letter for the notice, the sender, the namespace, a space and the subject.
fn encode(notice: Notice<'_>, namespace: &str, sender: u64) -> Vec<u8> {
    let (letter, subject) = match notice {
        Notice::Entry(key) => (b'k', key),
        Notice::Cache(prefix) => (b'c', prefix),
        Notice::Tag(tag) => (b't', tag),
        Notice::Everything => (b'e', ""),
        Notice::Copy(key) => (b's', key),
    };
    [&[VERSION, letter][..], &sender.to_be_bytes(), namespace.as_bytes(), b" ", subject.as_bytes()]
        .concat()
}

fn decode(message: &[u8]) -> Option<Event<'_>> {
    let [VERSION, letter, rest @ ..] = message else { return None };
    let (sender, text) = rest.split_first_chunk()?;
    let (namespace, subject) = str::from_utf8(text).ok()?.split_once(' ')?;
    let notice = match letter {
        b'k' => Notice::Entry(subject),
        b'c' => Notice::Cache(subject),
        b't' => Notice::Tag(subject),
        b'e' => Notice::Everything,
        b's' => Notice::Copy(subject),
        _ => return None,
    };
    Some(Event::Notice { notice, namespace, sender: u64::from_be_bytes(*sender) })
}
