//! `cache = ..`: an annotated function on a hand-built [`Cache`].

use super::returns::Returns;
use crate::api::cache::Cache;
use crate::engine::state::EngineRef;
use crate::types::error_rules::ErrorRules;
use crate::types::outcome::{Cacheable, Outcome};

/// Takes `&expression`, through any references and smart pointers.
#[inline]
pub fn instance<K, V, E>(cache: &Cache<K, V, E>) -> &Cache<K, V, E> {
    cache
}

/// The engine for a load, which no longer borrows from the arguments.
pub fn keep(engine: EngineRef<'_>) -> EngineRef<'static> {
    EngineRef::Shared(engine.to_arc())
}

/// The cache's own rules for errors.
#[inline]
pub fn rules_of<K, V, E>(cache: &Cache<K, V, E>) -> ErrorRules<E> {
    cache.errors.clone()
}

/// Panics if the cache would have to keep errors that these rules cannot copy.
pub fn checked_rules<R: Outcome<V, E>, K: Cacheable, V: Cacheable, E>(
    _: Returns<R, V, E>,
    cache: &Cache<K, V, E>,
    rules: ErrorRules<E>,
) -> impl Fn() -> ErrorRules<E> + use<R, K, V, E> {
    cache.check_errors_can_be_cached::<R>(&rules);
    let rules = Box::new(rules);
    move || ErrorRules::clone(&rules)
}
