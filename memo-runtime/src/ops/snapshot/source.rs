//! The caches that a snapshot takes, without their types.

use std::hash::Hash;
use std::io::{self, Read, Write};
use std::sync::{Arc, MutexGuard};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::cache::Cache;
use crate::api::handle::{BlockingHandle, Handle, Takes};
use crate::codec::erased::{AnyCodec, erase};
use crate::codec::serde_formats::MessagePack;
use crate::context::events::reporter::Reporter;
use crate::engine::restore::{Codecs, Moment};
use crate::engine::state::Engine;
use crate::engine::state::type_support::{Identity, TypeSupport};
use crate::ops::snapshot::error::SnapshotError;
use crate::ops::snapshot::error::SnapshotErrorKind::{InvalidConfig, Mismatch};
use crate::ops::snapshot::format::{self, Head};
use crate::ops::snapshot::moved::Moved;
use crate::rt::sync::lock_std;
use crate::types::outcome::Cacheable;

/// What a [`Snapshot`](super::Snapshot) takes: a [`Cache`] or a function's handle, without a
/// store, whose keys and values are `Serialize` and `Deserialize`.
///
/// A handle does not show its value's type, so for a handle those bounds are checked at run time.
/// This trait cannot be implemented for other types.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be saved in a snapshot",
    note = "pass a function's handle, or a `Cache` whose keys and values derive `Serialize` and `Deserialize`"
)]
pub trait Snapshotable {
    #[doc(hidden)]
    fn source(&self) -> Sealed;
}

/// Nobody else can name or make one.
pub struct Sealed(pub(super) Result<Source, SnapshotError>);

/// The keys' identity, their codec and the values' codec.
type OwnCodecs = (Identity, Box<dyn AnyCodec>, Box<dyn AnyCodec>);

pub(super) struct Source {
    engine: Arc<Engine>,
    /// For a [`Cache`]. A function's attribute has given its codecs to the engine.
    own: Option<OwnCodecs>,
}

impl Source {
    fn checked(self) -> Sealed {
        let (name, config) = (self.engine.name(), self.engine.config());
        let problem = if config.store_tier.is_some() {
            format!("cannot hold `{name}`, whose entries are in its store")
        } else if self.own.is_none() && self.engine.codecs().is_none() {
            let TypeSupport { key_type: key, value_type: value, .. } = &config.support;
            format!(
                "cannot hold `{name}`: its key `{key}` and its value `{value}` must both derive `Serialize` and `Deserialize`, and a key with a float may hold only standard types"
            )
        } else {
            return Sealed(Ok(self));
        };
        Sealed(Err(SnapshotError::new(InvalidConfig, problem)))
    }

    fn codecs(&self) -> Codecs<'_> {
        match &self.own {
            Some((identity, keys, values)) => {
                Codecs { identity: *identity, keys: &**keys, values: &**values }
            }
            None => self.engine.codecs().expect("it was checked"),
        }
    }

    pub(super) fn reporter(&self) -> &Reporter {
        &self.engine.config().reporter
    }

    pub(super) fn lock_saves(&self) -> MutexGuard<'_, ()> {
        lock_std(&self.engine.config().support.saving)
    }

    /// Writes the entries, hottest first, and flushes the writer.
    pub(super) fn write(&self, version: &str, writer: &mut dyn Write) -> io::Result<Moved> {
        // The date first, so that a pause between the two makes deadlines earlier.
        let clock = &self.reporter().context.clock;
        let moment = Moment { date: clock.date(), now: clock.now() };
        let (entries, skipped) = self.engine.export(&self.codecs(), moment);
        let (name, tagging) = (self.engine.name(), self.engine.config().support.tagging);
        format::write(writer, &Head { name, version, tagging, date: moment.date }, &entries)?;
        writer.flush()?;
        Ok(Moved { entries: entries.len() as u64, skipped })
    }

    /// Changes the cache only once every entry has decoded.
    pub(super) fn read(
        &self,
        version: &str,
        reader: &mut dyn Read,
    ) -> Result<Moved, SnapshotError> {
        let bytes = format::read(reader)?;
        let (head, saved) = format::open(&bytes)?;
        for (what, found, wanted) in [
            ("cache", head.name, self.engine.name()),
            ("version", head.version, version),
            ("tags", head.tagging, self.engine.config().support.tagging),
        ] {
            if found != wanted {
                let problem = format!("is of the {what} {found:?}, not {wanted:?}");
                return Err(SnapshotError::new(Mismatch, problem));
            }
        }
        // A date that has been set back gives no entry more time than it had.
        let clock = &self.reporter().context.clock;
        let moment = Moment { now: clock.now(), date: clock.date().max(head.date) };
        let (codecs, mut arrivals, mut all) = (self.codecs(), Vec::new(), 0);
        let other_types = |_| SnapshotError::new(Mismatch, "holds keys or values of other types");
        for entry in saved {
            arrivals.extend(self.engine.receive(&codecs, entry?, moment).map_err(other_types)?);
            all += 1;
        }
        let entries = self.engine.restore(arrivals);
        Ok(Moved { entries, skipped: all - entries })
    }
}

#[diagnostic::do_not_recommend]
impl<K, V, E> Snapshotable for Cache<K, V, E>
where
    K: Cacheable + Hash + Eq + Serialize + DeserializeOwned,
    V: Cacheable + Serialize + DeserializeOwned,
{
    fn source(&self) -> Sealed {
        let own = Some((Identity::plain::<K>(), erase::<K>(MessagePack), erase::<V>(MessagePack)));
        Source { engine: Arc::clone(&self.engine), own }.checked()
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> Snapshotable for Handle<A, K, R> {
    fn source(&self) -> Sealed {
        Source { engine: Arc::clone(&self.engine), own: None }.checked()
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> Snapshotable for BlockingHandle<A, K, R> {
    fn source(&self) -> Sealed {
        self.0.source()
    }
}
