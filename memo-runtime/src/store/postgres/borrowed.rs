//! A connection from a pool. The pool checks only that one is not closed, so one that has hung, or
//! leads to a former primary, is taken out of it here.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use deadpool_postgres::{Object, Pool};

use super::{translate, translate_pool};
use crate::clock::{self, MILLISECOND, NEVER, Nanos};
use crate::{Error, ErrorKind};

/// A request that is dropped after this long may have been given up for dead.
const SLOW: Nanos = 250 * MILLISECOND;

const IS_HELD: &str = "it is held until this is dropped";

pub(super) struct Borrowed {
    client: Option<Object>,
    /// If it is dropped after this time, it does not go back.
    suspect_from: AtomicU64,
}

impl Borrowed {
    pub(super) async fn from(pool: &Pool) -> Result<Self, Error> {
        let client = Some(pool.get().await.map_err(translate_pool)?);
        Ok(Self { client, suspect_from: AtomicU64::new(clock::exact() + SLOW) })
    }

    /// Takes note of how its request ended.
    pub(super) fn ended<T>(&self, result: Result<T, tokio_postgres::Error>) -> Result<T, Error> {
        let result = result.map_err(translate);
        let is_unwell = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable);
        self.suspect_from.store(if is_unwell { 0 } else { NEVER }, Relaxed);
        result
    }
}

impl Deref for Borrowed {
    type Target = Object;

    fn deref(&self) -> &Object {
        self.client.as_ref().expect(IS_HELD)
    }
}

impl DerefMut for Borrowed {
    fn deref_mut(&mut self) -> &mut Object {
        self.client.as_mut().expect(IS_HELD)
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        if *self.suspect_from.get_mut() <= clock::exact() {
            self.client.take().map(Object::take);
        }
    }
}
