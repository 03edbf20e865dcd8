//! The unpublished root package: it owns `tests/` and `examples/`, and runs the Rust snippets
//! of the README and the docs as doc tests.

macro_rules! pages {
    ($($module:ident: $path:literal),* $(,)?) => {$(
        #[cfg(doctest)]
        #[doc = include_str!($path)]
        mod $module {}
    )*};
}

pages! {
    readme: "../README.md",
    from_cached: "../docs/from-cached.md",
    invalidation: "../docs/invalidation.md",
    once: "../docs/once.md",
    operations: "../docs/operations.md",
    stores: "../docs/stores.md",
    testing: "../docs/testing.md",
}
