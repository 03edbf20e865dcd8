//! What the engine may do with a loader's errors.
//!
//! Each ability is a function that was made where its bounds were known to hold. So the
//! engine itself asks nothing of the error type, not even `'static`.

use std::any::Any;
use std::sync::Arc;

use crate::types::error::LoadTimeout;
use crate::types::outcome::{Cached, Loaded, SharedError};

/// An error on its way from a detached load to that load's caller.
pub(crate) type CarriedError = Box<dyn Any + Send>;

/// A user's function of an error. The attribute's need no allocation.
pub(crate) enum Hook<E, R> {
    Plain(fn(&E) -> R),
    Closure(Arc<dyn Fn(&E) -> R + Send + Sync>),
}

impl<E, R> Hook<E, R> {
    fn call(&self, error: &E) -> R {
        match self {
            Self::Plain(hook) => hook(error),
            Self::Closure(hook) => hook(error),
        }
    }
}

impl<E, R> Clone for Hook<E, R> {
    fn clone(&self) -> Self {
        match self {
            Self::Plain(hook) => Self::Plain(*hook),
            Self::Closure(hook) => Self::Closure(Arc::clone(hook)),
        }
    }
}

type Share<E> = (Hook<E, E>, fn(&Hook<E, E>, &E) -> SharedError);
type Carry<E> = (fn(E) -> CarriedError, fn(CarriedError) -> E);

const CAN_CARRY: &str = "`detach` comes with the means to send an error";

/// A shared error, with the means to copy it.
struct Copyable<E> {
    error: E,
    copy: Hook<E, E>,
}

/// The options that depend on the error type.
pub struct ErrorRules<E> {
    pub(crate) negative_if: Option<Hook<E, bool>>,
    share: Option<Share<E>>,
    restore: Option<fn(&SharedError) -> E>,
    pub(crate) timeout: Option<fn(LoadTimeout) -> E>,
    carry: Option<Carry<E>>,
}

impl<E> Default for ErrorRules<E> {
    fn default() -> Self {
        Self { negative_if: None, share: None, restore: None, timeout: None, carry: None }
    }
}

impl<E> Clone for ErrorRules<E> {
    fn clone(&self) -> Self {
        Self { negative_if: self.negative_if.clone(), share: self.share.clone(), ..*self }
    }
}

impl<E: 'static> ErrorRules<E> {
    /// Lets these rules copy the errors that other rules have shared.
    pub(crate) fn restoring(mut self) -> Self {
        self.restore = Some(|shared| {
            let shared: &Copyable<E> = shared.downcast_ref().expect("a cache has one error type");
            shared.copy.call(&shared.error)
        });
        self
    }

    pub(crate) fn sharing(mut self, copy: Hook<E, E>) -> Self
    where
        E: Send + Sync,
    {
        self.share = Some((copy, |copy, error| {
            Arc::new(Copyable { error: copy.call(error), copy: copy.clone() })
        }));
        self.restoring()
    }

    pub(crate) fn carrying(mut self) -> Self
    where
        E: Send,
    {
        self.carry = Some((
            |error| Box::new(error),
            |error| *error.downcast().expect("a load has one error type"),
        ));
        self
    }
}

impl<E> ErrorRules<E> {
    pub(crate) fn can_share(&self) -> bool {
        self.share.is_some()
    }

    pub(crate) fn share(&self, error: &E) -> Option<SharedError> {
        self.share.as_ref().map(|(copy, share)| share(copy, error))
    }

    /// Whether `negative_if` picks this error.
    pub(crate) fn means_gone(&self, error: &E) -> bool {
        self.negative_if.as_ref().is_some_and(|picks| picks.call(error))
    }

    pub(crate) fn pack(&self, error: E) -> CarriedError {
        self.carry.expect(CAN_CARRY).0(error)
    }

    pub(crate) fn unpack(&self, error: CarriedError) -> E {
        self.carry.expect(CAN_CARRY).1(error)
    }

    pub(crate) fn restore<V>(&self, cached: Cached<V>) -> Loaded<V, E> {
        match cached {
            Cached::Value(value) => Ok(Some(value)),
            Cached::Absent => Ok(None),
            Cached::Error(error) => Err(self.restore_error(&error)),
        }
    }

    pub(crate) fn restore_error(&self, error: &SharedError) -> E {
        self.restore.expect("whoever shares errors can restore them")(error)
    }
}
