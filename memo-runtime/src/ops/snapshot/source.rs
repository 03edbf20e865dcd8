//! The caches that a snapshot takes, without their types.

use std::any::type_name;
use std::hash::Hash;
use std::sync::{Arc, MutexGuard};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::cache::Cache;
use crate::api::handle::{BlockingHandle, Handle, Takes};
use crate::codec::serde_formats::MessagePack;
use crate::context::events::reporter::Reporter;
use crate::engine::Engine;
use crate::engine::forms::Identity;
use crate::engine::restore::{Moment, Portable, Portage, Undecodable};
use crate::ops::snapshot::error::SnapshotError;
use crate::ops::snapshot::error::SnapshotErrorKind::{InvalidConfig, Mismatch};
use crate::ops::snapshot::format::Contents;
use crate::ops::snapshot::moved::Moved;
use crate::rt::sync::lock_std;
use crate::types::outcome::Cacheable;
use crate::types::time::Nanos;

/// What a [`Snapshot`](super::Snapshot) takes: a [`Cache`] or a function's handle, without a
/// store, whose keys and values are `Serialize` and `Deserialize`.
///
/// A handle does not show its value's type, so for one that is checked when it is used. This
/// cannot be implemented for other types.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be saved in a snapshot",
    note = "pass a function's handle, or a `Cache` whose keys and values derive `Serialize` and `Deserialize`"
)]
pub trait Snapshotable {
    #[doc(hidden)]
    fn source(&self) -> Sealed;
}

/// Nobody else can name or make one.
pub struct Sealed(pub(super) Result<Box<dyn Source>, SnapshotError>);

pub(crate) trait Source: Send + Sync {
    fn reporter(&self) -> &Reporter;
    fn tagging(&self) -> &str;
    fn lock_saves(&self) -> MutexGuard<'_, ()>;
    /// The date, the entries hottest first, and how many were left out.
    fn export(&self) -> (Nanos, Vec<Portable<Vec<u8>>>, u64);
    /// Changes the cache only once every entry has decoded.
    fn import(&self, contents: Contents<'_>) -> Result<Moved, SnapshotError>;

    fn name(&self) -> &str {
        &self.reporter().name
    }
}

type PortageOf<K, V> = fn(&Engine<K, V>) -> Option<Portage<'_, K, V>>;

struct Typed<K, V> {
    engine: Arc<Engine<K, V>>,
    portage: PortageOf<K, V>,
}

impl<K: Cacheable, V: Cacheable> Typed<K, V> {
    fn checked(self) -> Sealed {
        let name = self.engine.name();
        let problem = if self.engine.has_store() {
            format!("cannot hold `{name}`, whose entries are in its store")
        } else if (self.portage)(&self.engine).is_none() {
            let (key, value) = (type_name::<K>(), type_name::<V>());
            format!(
                "cannot hold `{name}`: its key `{key}` and its value `{value}` must both derive `Serialize` and `Deserialize`, and a key with a float may hold only standard types"
            )
        } else {
            return Sealed(Ok(Box::new(self)));
        };
        Sealed(Err(SnapshotError::new(InvalidConfig, problem)))
    }

    fn portage(&self) -> Portage<'_, K, V> {
        (self.portage)(&self.engine).expect("it was checked")
    }
}

impl<K: Cacheable, V: Cacheable> Source for Typed<K, V> {
    fn reporter(&self) -> &Reporter {
        self.engine.reporter()
    }

    fn tagging(&self) -> &str {
        self.engine.forms().tagging
    }

    fn lock_saves(&self) -> MutexGuard<'_, ()> {
        lock_std(&self.engine.forms().saving)
    }

    fn export(&self) -> (Nanos, Vec<Portable<Vec<u8>>>, u64) {
        // The date first, so that a pause between the two makes deadlines earlier.
        let clock = &self.reporter().context.clock;
        let moment = Moment { date: clock.date(), now: clock.now() };
        let (entries, skipped) = self.engine.export(&self.portage(), moment);
        (moment.date, entries, skipped)
    }

    fn import(&self, mut contents: Contents<'_>) -> Result<Moved, SnapshotError> {
        // A date that has been set back gives no entry more time than it had.
        let clock = &self.reporter().context.clock;
        let moment = Moment { now: clock.now(), date: clock.date().max(contents.head.date) };
        let (portage, mut arrivals, mut all) = (self.portage(), Vec::new(), 0);
        let other_types =
            |Undecodable| SnapshotError::new(Mismatch, "holds keys or values of other types");
        while let Some(entry) = contents.next_entry()? {
            arrivals.extend(self.engine.receive(&portage, entry, moment).map_err(other_types)?);
            all += 1;
        }
        let entries = self.engine.restore(portage.identity, arrivals);
        Ok(Moved { entries, skipped: all - entries })
    }
}

/// For a handle, whose attribute has told the engine how to encode.
pub(crate) fn of_function<K: Cacheable, V: Cacheable>(engine: &Arc<Engine<K, V>>) -> Sealed {
    Typed { engine: Arc::clone(engine), portage: Engine::portage }.checked()
}

#[diagnostic::do_not_recommend]
impl<K, V, E> Snapshotable for Cache<K, V, E>
where
    K: Cacheable + Hash + Eq + Serialize + DeserializeOwned,
    V: Cacheable + Serialize + DeserializeOwned,
{
    fn source(&self) -> Sealed {
        Typed {
            engine: Arc::clone(&self.engine),
            portage: |_| {
                Some(Portage {
                    identity: Identity::plain(),
                    keys: &MessagePack,
                    values: &MessagePack,
                })
            },
        }
        .checked()
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> Snapshotable for Handle<A, K, R> {
    fn source(&self) -> Sealed {
        self.snapshot_source()
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> Snapshotable for BlockingHandle<A, K, R> {
    fn source(&self) -> Sealed {
        self.0.source()
    }
}
