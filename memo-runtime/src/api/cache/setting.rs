//! What the builder's methods accept: the attribute's spellings, and Rust values.

use std::time::Duration;

use crate::engine::state::config::Jitter;
use crate::memory::policy::custom::{Eviction, EvictionPolicy};

/// A `Duration`, or text such as `"5m"`, `"1h 30m"` or `"1.5s"`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a duration",
    label = "expected a `Duration`, or a string with a unit like \"5m\""
)]
pub trait IntoDuration: private::Duration {}

/// A whole number, or `"unbounded"`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a capacity",
    label = "expected a whole number, or \"unbounded\""
)]
pub trait IntoCapacity: private::Capacity {}

/// An [`Eviction`], an [`EvictionPolicy`], or `"adaptive"`, `"lru"` or `"fifo"`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an eviction policy",
    label = "expected \"adaptive\", \"lru\", \"fifo\" or a type that implements `EvictionPolicy`"
)]
pub trait IntoEviction: private::Eviction {}

/// A share of the lifetime, or a closure that returns a `Duration`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a jitter",
    label = "expected a share like 0.1, or a closure without arguments that returns a `Duration`"
)]
pub trait IntoJitter: private::Jitter {}

#[diagnostic::do_not_recommend]
impl<T: private::Duration> IntoDuration for T {}
#[diagnostic::do_not_recommend]
impl<T: private::Capacity> IntoCapacity for T {}
#[diagnostic::do_not_recommend]
impl<T: private::Eviction> IntoEviction for T {}
#[diagnostic::do_not_recommend]
impl<T: private::Jitter> IntoJitter for T {}

/// The conversions. Each error is the end of a sentence that begins with the option's name.
pub(in crate::api) mod private {
    use memo_options::DurationError;

    pub trait Duration {
        fn read(
            self,
            parse: fn(&str) -> Result<super::Duration, DurationError>,
        ) -> Result<super::Duration, String>;
    }

    pub trait Capacity {
        fn read(self) -> Result<u64, String>;
    }

    pub trait Eviction {
        fn read(self) -> Result<super::Eviction, String>;
    }

    pub trait Jitter {
        fn read(self) -> super::Jitter;
    }
}

impl private::Duration for Duration {
    fn read(
        self,
        _: fn(&str) -> Result<Duration, memo_options::DurationError>,
    ) -> Result<Duration, String> {
        Ok(self)
    }
}

macro_rules! from_text {
    ($($type:ty),*) => {$(
        impl private::Duration for $type {
            fn read(self, parse: fn(&str) -> Result<Duration, memo_options::DurationError>) -> Result<Duration, String> {
                parse(&self).map_err(|error| error.to_string())
            }
        }

        impl private::Capacity for $type {
            fn read(self) -> Result<u64, String> {
                memo_options::parse_capacity(&self)
            }
        }

        impl private::Eviction for $type {
            fn read(self) -> Result<Eviction, String> {
                Ok(match memo_options::parse_eviction(&self)? {
                    memo_options::BuiltIn::Adaptive => Eviction::Adaptive,
                    memo_options::BuiltIn::Lru => Eviction::Lru,
                    memo_options::BuiltIn::Fifo => Eviction::Fifo,
                })
            }
        }
    )*};
}
from_text!(&str, String, &String);

macro_rules! from_number {
    ($($type:ty),*) => {$(
        impl private::Capacity for $type {
            /// A negative number is refused as zero is.
            fn read(self) -> Result<u64, String> {
                Ok(u64::try_from(self).unwrap_or(0))
            }
        }
    )*};
}
from_number!(u16, u32, u64, usize, i32, i64);

impl private::Eviction for Eviction {
    fn read(self) -> Result<Eviction, String> {
        Ok(self)
    }
}

impl<P: EvictionPolicy> private::Eviction for P {
    fn read(self) -> Result<Eviction, String> {
        Ok(Eviction::Custom(Box::new(self)))
    }
}

impl private::Jitter for f64 {
    fn read(self) -> Jitter {
        Jitter::Share(self)
    }
}

impl<F: Fn() -> Duration + Send + Sync + 'static> private::Jitter for F {
    fn read(self) -> Jitter {
        Jitter::Amount(Box::new(self))
    }
}
