//! Values of any type, each made once.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use once_cell::sync::OnceCell;

use crate::rt::sync::lock_std;

type Cell = Arc<dyn Any + Send + Sync>;

/// Holds one value for each key, marker type and value type.
pub(crate) struct TypeMap<K>(Mutex<BTreeMap<(K, TypeId, TypeId), Cell>>);

impl<K: Ord> TypeMap<K> {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    /// Runs `make` outside the map's lock, so that it may use the map too.
    pub(crate) fn get_or_init<T>(&self, key: K, marker: TypeId, make: impl FnOnce() -> T) -> T
    where
        T: Clone + Send + Sync + 'static,
    {
        let cell = Arc::clone(
            lock_std(&self.0)
                .entry((key, marker, TypeId::of::<T>()))
                .or_insert_with(|| Arc::new(OnceCell::<T>::new())),
        );
        let cell: &OnceCell<T> = cell.downcast_ref().expect("a cell is filed under its type");
        cell.get_or_init(make).clone()
    }
}
