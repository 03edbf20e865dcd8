//! The parts of the expansion that depend on this crate's features, which the attribute cannot see.

/// Picks code by whether there is the `store` feature.
#[cfg(feature = "store")]
#[doc(hidden)]
#[macro_export]
macro_rules! __if_store {
    ({ $($with:tt)* } else { $($without:tt)* }) => { $($with)* };
}

#[cfg(not(feature = "store"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __if_store {
    ({ $($with:tt)* } else { $($without:tt)* }) => { $($without)* };
}

/// Prepares a builder for the admin routes.
#[cfg(feature = "admin")]
#[doc(hidden)]
#[macro_export]
macro_rules! __inspectable {
    ($builder:ident) => {{
        use $crate::__private::answers::*;
        let mut builder = $builder;
        let (key, value) =
            ($crate::__private::key_of(&builder), $crate::__private::value_of(&builder));
        $crate::__private::inspectable(
            &mut builder,
            (&&&key).identity(),
            (&&key).reader(),
            (&&&key).shower(),
            (&&&value).shower(),
        );
        builder
    }};
}

#[cfg(not(feature = "admin"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __inspectable {
    ($builder:ident) => {
        $builder
    };
}

/// Prepares a builder for snapshots.
#[cfg(feature = "snapshot")]
#[doc(hidden)]
#[macro_export]
macro_rules! __savable {
    ($builder:ident, $tagging:literal) => {{
        use $crate::__private::answers::*;
        let mut builder = $builder;
        let (key, value) =
            ($crate::__private::key_of(&builder), $crate::__private::value_of(&builder));
        $crate::__private::savable(
            &mut builder,
            (&&&key).identity(),
            (&&key).codec(),
            (&&value).codec(),
            (&&value).equality(),
            $tagging,
        );
        builder
    }};
}

#[cfg(not(feature = "snapshot"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __savable {
    ($builder:ident, $tagging:literal) => {
        $builder
    };
}
