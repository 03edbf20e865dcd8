//! The values of a table's options, as a struct with a field for each row.

use std::time::Duration;

/// What is known of an option's value.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Given<T> {
    /// The option is not set.
    #[default]
    Absent,
    /// It is set to something that is not known yet, or that no rule looks into.
    Opaque,
    /// It is set to this.
    Value(T),
}

impl<T> Given<T> {
    /// Whether the option is set at all.
    pub fn is_set(&self) -> bool {
        !matches!(self, Self::Absent)
    }

    /// The value, if it is known.
    pub fn value(self) -> Option<T> {
        match self {
            Self::Value(value) => Some(value),
            Self::Absent | Self::Opaque => None,
        }
    }
}

/// The value of any option that is set.
#[derive(Debug, Clone, Copy, PartialEq)]
#[expect(missing_docs, reason = "each is named for its type")]
pub enum Setting {
    Flag(bool),
    Duration(Duration),
    Share(f64),
    Number(u64),
    Opaque,
}

/// The type of a field.
pub(crate) trait Field {
    fn of(setting: Option<Setting>) -> Self;
    fn setting(self) -> Option<Setting>;
}

impl Field for bool {
    fn of(setting: Option<Setting>) -> Self {
        setting.is_some_and(|setting| setting != Setting::Flag(false))
    }

    fn setting(self) -> Option<Setting> {
        self.then_some(Setting::Flag(true))
    }
}

macro_rules! given {
    ($($variant:ident: $type:ty),*) => {$(
        impl Field for Given<$type> {
            fn of(setting: Option<Setting>) -> Self {
                match setting {
                    Some(Setting::$variant(value)) => Self::Value(value),
                    Some(_) => Self::Opaque,
                    None => Self::Absent,
                }
            }

            fn setting(self) -> Option<Setting> {
                self.is_set().then(|| self.value().map_or(Setting::Opaque, Setting::$variant))
            }
        }
    )*};
}
given!(Flag: bool, Duration: Duration, Share: f64, Number: u64);

/// Declares a struct of settings from a table, in the syntax of [`rows`](crate::row::rows).
macro_rules! settings {
    (@Switch) => { $crate::settings::Given<bool> };
    (@Duration) => { $crate::settings::Given<std::time::Duration> };
    (@Window) => { settings!(@Duration) };
    (@Share) => { $crate::settings::Given<f64> };
    (@Count) => { $crate::settings::Given<u64> };
    (@Capacity) => { settings!(@Count) };
    (@$other:ident) => { bool };
    ($settings:ident $($(#[$doc:meta])* $name:ident $(= $example:expr)? => $kind:ident $(, $rest:expr)*;)*) => {
        /// The options that are set. Each field is named for its option.
        #[derive(Debug, Clone, Copy, Default)]
        #[allow(missing_docs, reason = "the option reference documents each one")]
        pub struct $settings {
            $(pub $name: settings!(@$kind),)*
        }

        impl $settings {
            /// Asks for the value of each option, by its name.
            pub fn read(mut value_of: impl FnMut(&str) -> Option<$crate::settings::Setting>) -> Self {
                Self { $($name: $crate::settings::Field::of(value_of(stringify!($name)))),* }
            }

            /// The options that are set, in the order of the table.
            pub fn list(&self) -> Vec<(&'static $crate::row::Row, $crate::settings::Setting)> {
                let all = [$($crate::settings::Field::setting(self.$name)),*];
                Self::ROWS.iter().zip(all).filter_map(|(row, value)| Some((row, value?))).collect()
            }

            /// Checks every rule that can be decided from what is known.
            ///
            /// # Errors
            ///
            /// The first rule that is broken.
            pub fn check(&self) -> Result<(), $crate::rules::Violation> {
                self.violations().into_iter().next().map_or(Ok(()), Err)
            }
        }
    };
}
pub(crate) use settings;
