//! A reference of any type, whose type is checked without a virtual call.
//!
//! `dyn Any` asks its vtable for the type on every downcast, which made a hit half as slow again.
//!
//! # Safety argument
//!
//! An `Erased` is made only from a `&'static T` and the id of `(M, T)`, and is never changed.
//! Equal ids mean types that differ at most in lifetimes. `T` is `'static` on both sides and
//! `M` is never touched, so the pointer is read as the type that it was made from.

#![allow(unsafe_code)]

use std::any::TypeId;
use std::sync::atomic::{AtomicPtr, Ordering};

pub(super) struct Erased {
    id: TypeId,
    /// Never written: the atomic only makes the pointer `Send` and `Sync`, as `&T` is.
    pointer: AtomicPtr<()>,
}

impl Erased {
    /// Files `value` under the marker type `M`.
    pub(super) fn new<M, T: Sync + 'static>(value: &'static T) -> Self {
        Self {
            id: typeid::of::<(M, T)>(),
            pointer: AtomicPtr::new(std::ptr::from_ref(value).cast_mut().cast()),
        }
    }

    /// The value, if it has this type and was filed under this marker.
    #[inline]
    pub(super) fn get<M, T: Sync + 'static>(&self) -> Option<&'static T> {
        // SAFETY: the ids are equal, so this is the `&'static T` that `new` was given.
        (self.id == typeid::of::<(M, T)>())
            .then(|| unsafe { &*self.pointer.load(Ordering::Relaxed).cast::<T>() })
    }
}
