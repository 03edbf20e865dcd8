//! What the engine may do with a loader's errors.
//!
//! Each ability is a function that was made where its bounds were known to hold. So the
//! engine itself asks nothing of the error type, not even `'static`.

use std::any::Any;
use std::fmt::Display;
use std::sync::Arc;

use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::error::{LoadTimeout, SharedError};
use crate::types::outcome::{ErrorCopy, Loaded};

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

/// Makes what other callers get of an error, with the help of a function that gives an `R`.
type Sharing<E, R> = (Hook<E, R>, fn(&Hook<E, R>, &E) -> ErrorCopy);

/// An error that is shared as its text, with the means to make an error of that.
struct Described<E> {
    error: SharedError,
    convert: fn(SharedError) -> E,
}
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
    copy: Option<Sharing<E, E>>,
    describe: Option<Sharing<E, String>>,
    /// Whether every waiter gets the text, and not only one that has queued for too long.
    shares_text: bool,
    restore: Option<fn(&ErrorCopy) -> E>,
    pub(crate) timeout: Option<fn(LoadTimeout) -> E>,
    carry: Option<Carry<E>>,
}

impl<E> Default for ErrorRules<E> {
    fn default() -> Self {
        Self {
            negative_if: None,
            copy: None,
            describe: None,
            shares_text: false,
            restore: None,
            timeout: None,
            carry: None,
        }
    }
}

impl<E> Clone for ErrorRules<E> {
    fn clone(&self) -> Self {
        let (copy, describe) = (self.copy.clone(), self.describe.clone());
        Self { negative_if: self.negative_if.clone(), copy, describe, ..*self }
    }
}

impl<E: 'static> ErrorRules<E> {
    /// Lets these rules copy the errors that other rules have shared.
    pub(crate) fn restoring(mut self) -> Self {
        self.restore = Some(|shared| {
            if let Some(Described { error, convert }) = shared.downcast_ref::<Described<E>>() {
                return convert(error.clone());
            }
            let shared: &Copyable<E> = shared.downcast_ref().expect("a cache has one error type");
            shared.copy.call(&shared.error)
        });
        self
    }

    pub(crate) fn sharing(mut self, copy: Hook<E, E>) -> Self
    where
        E: Send + Sync,
    {
        self.shares_text = false;
        self.copy = Some((copy, |copy, error| {
            Arc::new(Copyable { error: copy.call(error), copy: copy.clone() })
        }));
        self.restoring()
    }

    pub(crate) fn sharing_text(self) -> Self
    where
        E: Display + From<SharedError>,
    {
        Self { copy: None, shares_text: true, ..self.describing(E::to_string) }
    }

    /// Lets a caller that has queued for too long take the text of another's error.
    pub(crate) fn describing(mut self, text: fn(&E) -> String) -> Self
    where
        E: From<SharedError>,
    {
        self.describe = Some((Hook::Plain(text), |text, error| {
            let error = SharedError { text: text.call(error).into() };
            Arc::new(Described { error, convert: E::from })
        }));
        self.restoring()
    }

    /// [`ErrorRules::describing`] for the standard types, which a builder can tell without a bound.
    pub(crate) fn describing_standard(mut self) -> Self {
        fn try_as<E: Display + From<SharedError> + 'static>(rules: &mut dyn Any) {
            if let Some(rules) = rules.downcast_mut::<ErrorRules<E>>() {
                *rules = std::mem::take(rules).describing(E::to_string);
            }
        }
        try_as::<std::io::Error>(&mut self);
        try_as::<Box<dyn std::error::Error>>(&mut self);
        try_as::<Box<dyn std::error::Error + Send + Sync>>(&mut self);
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
        self.copy.is_some() || self.shares_text
    }

    pub(crate) fn share(&self, error: &E) -> Option<ErrorCopy> {
        let copied = self.copy.as_ref().map(|(copy, share)| share(copy, error));
        copied.or_else(|| self.shares_text.then(|| self.describe(error))?)
    }

    fn describe(&self, error: &E) -> Option<ErrorCopy> {
        self.describe.as_ref().map(|(text, describe)| describe(text, error))
    }

    /// The error that a timeout stands for.
    pub(crate) fn timed_out(&self, timeout: LoadTimeout) -> E {
        self.timeout.expect("`load_timeout` comes with its conversion")(timeout)
    }

    /// Gives the error of an answer its type back.
    pub(crate) fn open(&self, answer: Answer) -> Loaded<Erased, E> {
        match answer {
            Answer::Cached(Cached::Value(value)) => Ok(Some(value)),
            Answer::Cached(Cached::Absent) => Ok(None),
            Answer::Cached(Cached::Error(error)) => {
                Err(self.restore.expect("whoever shares errors can restore them")(&error))
            }
            Answer::Carried(error) => Err(self.carry.expect(CAN_CARRY).1(error)),
            Answer::TimedOut(timeout) => Err(self.timed_out(timeout)),
        }
    }
}

impl<E: 'static> ErrorRules<E> {
    /// Hides the type of a task's error.
    #[inline(never)]
    pub(crate) fn attach<T>(&self, result: Result<T, E>) -> Result<T, Box<dyn LoadError>> {
        result.map_err(|error| Box::new(Failed { error, rules: self.clone() }) as Box<_>)
    }

    #[inline(never)]
    pub(crate) fn attach_to_timeout(&self, timeout: LoadTimeout) -> Box<dyn LoadError> {
        Box::new(Failed { error: self.timed_out(timeout), rules: self.clone() })
    }
}

/// What the engine has for a caller that did not get its outcome from its own body.
pub(crate) enum Answer {
    Cached(Cached),
    /// The error of the call's detached load.
    Carried(CarriedError),
    /// The call has waited for `load_timeout`.
    TimedOut(LoadTimeout),
}

/// A load's error, as the engine sees it. The methods run the user's closures.
pub(crate) trait LoadError {
    /// Whether `negative_if` picks it. `None` without that option.
    fn is_negative(&self) -> Option<bool>;
    /// A copy for other callers, if it can be copied.
    fn share(&self) -> Option<ErrorCopy>;
    /// Its text, if an error can be made of that.
    fn describe(&self) -> Option<ErrorCopy>;
    /// Readies it to be sent from a detached load to its caller.
    fn carry(self: Box<Self>) -> CarriedError;
}

pub(crate) struct Failed<E> {
    pub(crate) error: E,
    pub(crate) rules: ErrorRules<E>,
}

impl<E> LoadError for Failed<E> {
    fn is_negative(&self) -> Option<bool> {
        self.rules.negative_if.as_ref().map(|picks| picks.call(&self.error))
    }

    fn share(&self) -> Option<ErrorCopy> {
        self.rules.share(&self.error)
    }

    fn describe(&self) -> Option<ErrorCopy> {
        self.rules.describe(&self.error)
    }

    fn carry(self: Box<Self>) -> CarriedError {
        self.rules.carry.expect(CAN_CARRY).0(self.error)
    }
}
