//! An entry as it lies in a page: a header, the key, the outcome, and in some caches its measures.
//!
//! # Safety argument
//!
//! 1. [`Shape::of`] computes every offset from the key's and the value's own layouts. Each part
//!    begins and ends on a word's boundary.
//! 2. [`Shape::write`] fills all that the header's kind calls for, with values of the shape's types.
//! 3. An [`Entry`] is made only for a place that was written so, and is not dropped meanwhile.

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::any::TypeId;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{self, NonNull};

use crate::memory::header::{Header, Kind};
use crate::rt::runtimes::Visitor;
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef, Type};
use crate::types::outcome::{Cacheable, ErrorCopy};
use crate::types::time::Nanos;

/// An outcome that is to be stored.
pub(crate) struct Record {
    pub(crate) outcome: Cached,
    pub(crate) measures: Measures,
}

#[derive(Clone, Copy)]
pub(crate) struct Measures {
    /// A copy from a store holds here the time at which the store's entry expires.
    pub(crate) lifetime: Nanos,
    pub(crate) weight: u64,
}

/// An error takes the place of the value. Boxing it keeps that place one word wide.
type BoxedError = Box<ErrorCopy>;

/// Where the parts of a cache's entries lie.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    /// Of the pair of the key and the value.
    id: TypeId,
    key: &'static Type,
    value: &'static Type,
    key_at: usize,
    outcome_at: usize,
    measures_at: Option<usize>,
    /// Its size is the distance between entries.
    layout: Layout,
}

const fn append(layout: Layout, field: Layout) -> (Layout, usize) {
    match layout.extend(field) {
        Ok(extended) => extended,
        Err(_) => panic!("an entry is too large"),
    }
}

impl Shape {
    pub(crate) const fn of<K: Cacheable, V: Cacheable>() -> Self {
        let (key, value, error) = (Type::of::<K>(), Type::of::<V>(), Layout::new::<BoxedError>());
        let (layout, key_at) = append(Layout::new::<Header>(), key.layout());
        let (layout, _) = append(layout, Layout::new::<[BoxedError; 0]>());
        let (mut layout, outcome_at) = append(layout, value.layout());
        if value.layout().size() < error.size() {
            let rest = error.size() - value.layout().size();
            let Ok(rest) = Layout::from_size_align(rest, 1) else { unreachable!() };
            layout = append(layout, rest).0;
        }
        let (id, layout) = (TypeId::of::<(K, V)>(), layout.pad_to_align());
        Self { id, key, value, key_at, outcome_at, measures_at: None, layout }
    }

    /// For a cache whose entries differ in weight, or in a lifetime that is needed again.
    pub(crate) fn with_measures(self) -> Self {
        let (layout, at) = append(self.layout, Layout::new::<Measures>());
        Self { measures_at: Some(at), layout: layout.pad_to_align(), ..self }
    }

    /// Whether dropping a key or a value runs any code.
    #[inline]
    pub(crate) fn needs_drop(&self) -> bool {
        self.key.needs_drop() || self.value.needs_drop()
    }

    #[inline]
    pub(super) fn layout(&self) -> Layout {
        self.layout
    }

    /// Fills a place with the key and the record, which it takes from where they are: each move would
    /// be a copy. It panics on a key or a value of another type, and may then leak the key.
    ///
    /// # Safety
    ///
    /// `place` must have this shape's layout, and nobody may refer to it.
    #[inline(always)]
    pub(super) unsafe fn write(
        &self,
        place: NonNull<u8>,
        header: impl FnOnce(Kind) -> Header,
        key: &mut Option<Erased>,
        record: &mut Option<Record>,
    ) {
        let (Some(own_key), Some(Record { outcome, measures })) = (&mut *key, &mut *record) else {
            unreachable!("an entry is stored once")
        };
        // SAFETY: each part has room at its offset (1), and what is moved out is forgotten before
        // anything can panic.
        unsafe {
            own_key.move_to(self.key, place.add(self.key_at));
            mem::forget(key.take());
            let to = place.add(self.outcome_at);
            let kind = match outcome {
                Cached::Value(value) => {
                    value.move_to(self.value, to);
                    Kind::Value
                }
                Cached::Absent => Kind::Absent,
                Cached::Error(error) => {
                    to.cast::<BoxedError>().write(Box::new(ptr::read(error)));
                    Kind::Error
                }
            };
            if let Some(at) = self.measures_at {
                place.add(at).cast().write(*measures);
            }
            mem::forget(record.take());
            place.cast().write(header(kind));
        }
    }
}

/// A borrowed entry.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    place: NonNull<u8>,
    shape: &'a Shape,
}

impl<'a> Entry<'a> {
    /// # Safety
    ///
    /// The shape must have written `place`, which must not be dropped or written during `'a`.
    #[inline]
    pub(super) unsafe fn new(place: NonNull<u8>, shape: &'a Shape) -> Self {
        Self { place, shape }
    }

    #[inline]
    pub(crate) fn header(self) -> &'a Header {
        // SAFETY: the header comes first (1, 3).
        unsafe { self.place.cast().as_ref() }
    }

    #[inline]
    pub(crate) fn key(self) -> ErasedRef<'a> {
        // SAFETY: every entry has a key (2, 3).
        unsafe { ErasedRef::from_raw(self.place.add(self.shape.key_at), self.shape.key) }
    }

    #[inline]
    pub(crate) fn value(self) -> Option<ErasedRef<'a>> {
        // SAFETY: the kind says that a value was written (2, 3).
        let value = || unsafe { ErasedRef::from_raw(self.outcome(), self.shape.value) };
        (self.header().kind() == Kind::Value).then(value)
    }

    /// The key and the value, if it holds a value and those are their types.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn typed<K: Cacheable, V: Cacheable>(self) -> Option<(&'a K, &'a V)> {
        let Self { place, shape } = self;
        if shape.id != const { TypeId::of::<(K, V)>() } || self.header().kind() != Kind::Value {
            return None;
        }
        // SAFETY: the shape is that of these types, so it has these offsets (1), and the kind
        // says that a value was written (2, 3).
        unsafe {
            let key = place.add(const { Shape::of::<K, V>().key_at }).as_ptr();
            let value = place.add(const { Shape::of::<K, V>().outcome_at }).as_ptr();
            Some((&*(key as *const K), &*(value as *const V)))
        }
    }

    /// `None` in a cache where every entry weighs 1 and has the cache's lifetime.
    #[inline]
    pub(crate) fn measures(self) -> Option<Measures> {
        // SAFETY: a shape with measures writes them (2, 3).
        self.shape.measures_at.map(|at| unsafe { self.place.add(at).cast().read() })
    }

    #[inline]
    pub(crate) fn weight(self) -> u64 {
        self.measures().map_or(1, |measures| measures.weight)
    }

    /// Runs the value's `Clone`, so it must not be called under a lock.
    pub(crate) fn copy(self) -> Cached {
        match (self.value(), self.header().kind()) {
            (Some(value), _) => Cached::Value(value.to_owned()),
            (None, Kind::Error) => {
                // SAFETY: the kind says that an error was written (2, 3).
                Cached::Error((**unsafe { self.outcome().cast::<BoxedError>().as_ref() }).clone())
            }
            (None, _) => Cached::Absent,
        }
    }

    #[inline]
    pub(super) fn needs_drop(self) -> bool {
        self.shape.needs_drop() || self.header().kind() == Kind::Error
    }

    /// Drops the key and the outcome, inside the runtime that loaded them, and catches any panic.
    ///
    /// # Safety
    ///
    /// Nobody may use either of them now or later.
    pub(super) unsafe fn drop_in_place(self, visitor: &mut Visitor) {
        // SAFETY: the kind says what was written (2), and the caller gives it up.
        visitor.run(self.header().runtime(), || unsafe {
            self.shape.key.drop_quietly(self.place.add(self.shape.key_at));
            match self.header().kind() {
                Kind::Value => self.shape.value.drop_quietly(self.outcome()),
                Kind::Absent => {}
                Kind::Error => {
                    let error = self.outcome().cast::<BoxedError>().read();
                    let _ = catch_unwind(AssertUnwindSafe(|| drop(error)));
                }
            }
        });
    }

    #[inline]
    fn outcome(self) -> NonNull<u8> {
        // SAFETY: the offset is within the entry (1).
        unsafe { self.place.add(self.shape.outcome_at) }
    }
}
