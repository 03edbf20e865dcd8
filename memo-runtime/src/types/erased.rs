//! Keys and values without their types, so that the engine is compiled once for all of them.
//!
//! A value travels with its [`Type`], a static table of what can be done to it. Getting the type
//! back is checked, as with `dyn Any`. Unlike a `Box<dyn Any>`, a small value needs no allocation,
//! and the table can lay values out side by side.
//!
//! # Safety argument
//!
//! 1. A [`Type`] is made only by [`Type::of`], so its id, layout and functions are one type's. That
//!    type is `Send + Sync + 'static`.
//! 2. An [`Erased`] owns, and an [`ErasedRef`] borrows, one valid value of the type that it names.
//! 3. A value is read as a `T`, or given to a function of `T`s, only if its id is `T`'s.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::any::TypeId;
use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{self, NonNull};

use crate::types::outcome::Cacheable;

const WRONG_TYPE: &str = "a cache has one type of key and one type of value";

/// What the engine knows of a type.
pub(crate) struct Type {
    id: TypeId,
    layout: Layout,
    is_inline: bool,
    /// `None` if dropping does nothing.
    drop: Option<unsafe fn(*mut u8)>,
    clone: unsafe fn(*const u8, *mut u8),
}

/// The room for a value that is not boxed.
type Inline = [usize; 4];

impl Type {
    pub(crate) const fn of<T: Cacheable>() -> &'static Self {
        unsafe fn drop<T>(value: *mut u8) {
            // SAFETY: callers pass a `T` that they own and do not use again (1, 2).
            unsafe { ptr::drop_in_place(value as *mut T) }
        }
        unsafe fn clone<T: Clone>(from: *const u8, to: *mut u8) {
            // SAFETY: callers pass a valid `T`, and unused room for another (1, 2).
            unsafe { ptr::write(to as *mut T, T::clone(&*(from as *const T))) }
        }
        const {
            &Self {
                id: TypeId::of::<T>(),
                layout: Layout::new::<T>(),
                is_inline: fits_inline(Layout::new::<T>()),
                drop: if mem::needs_drop::<T>() { Some(drop::<T>) } else { None },
                clone: clone::<T>,
            }
        }
    }

    pub(crate) const fn layout(&self) -> Layout {
        self.layout
    }

    pub(crate) const fn needs_drop(&self) -> bool {
        self.drop.is_some()
    }

    #[inline]
    #[track_caller]
    fn assert_is(&self, other: &Self) {
        assert!(ptr::eq(self, other) || self.id == other.id, "{WRONG_TYPE}");
    }

    /// Drops a value. A panic is reported by its hook and goes no further: whoever frees an entry
    /// did not ask for it, and a second panic while unwinding would end the process.
    ///
    /// # Safety
    ///
    /// `value` must be a valid value of this type, which nobody uses again.
    #[inline]
    pub(crate) unsafe fn drop_quietly(&self, value: NonNull<u8>) {
        if let Some(drop) = self.drop {
            // SAFETY: the caller's.
            let _ = catch_unwind(AssertUnwindSafe(|| unsafe { drop(value.as_ptr()) }));
        }
    }
}

const fn fits_inline(layout: Layout) -> bool {
    layout.size() <= size_of::<Inline>() && layout.align() <= align_of::<Inline>()
}

/// Room for one value. Dropping it frees the room and leaves the value alone.
struct Room {
    ty: &'static Type,
    /// The value, or a pointer to it. A value may change itself through a shared reference.
    inline: UnsafeCell<MaybeUninit<Inline>>,
}

impl Room {
    #[inline]
    fn new(ty: &'static Type) -> Self {
        let room = Self { ty, inline: UnsafeCell::new(MaybeUninit::uninit()) };
        if !ty.is_inline {
            // SAFETY: `Inline` has the size and alignment for a pointer.
            unsafe { room.inline.get().cast::<NonNull<u8>>().write(allocate(ty.layout)) };
        }
        room
    }

    #[inline]
    fn address(&self) -> NonNull<u8> {
        let inline = NonNull::from(&self.inline).cast::<u8>();
        // SAFETY: `new` put a pointer there unless the value is inline.
        if self.ty.is_inline { inline } else { unsafe { inline.cast().read() } }
    }
}

fn allocate(layout: Layout) -> NonNull<u8> {
    let address = match layout.size() {
        0 => ptr::without_provenance_mut(layout.align()),
        // SAFETY: the size is not zero.
        _ => unsafe { alloc::alloc(layout) },
    };
    NonNull::new(address).unwrap_or_else(|| alloc::handle_alloc_error(layout))
}

impl Drop for Room {
    #[inline]
    fn drop(&mut self) {
        if !self.ty.is_inline && self.ty.layout.size() > 0 {
            // SAFETY: `new` allocated it with this layout.
            unsafe { alloc::dealloc(self.address().as_ptr(), self.ty.layout) };
        }
    }
}

/// An owned key or value. A panic in its `Drop` is caught.
pub struct Erased(Room);

// SAFETY: the value is `Send + Sync` (1), and the cell is written only through that value.
unsafe impl Send for Erased {}
// SAFETY: as above.
unsafe impl Sync for Erased {}

impl Erased {
    #[inline]
    pub(crate) fn new<T: Cacheable>(value: T) -> Self {
        let room = Room::new(const { Type::of::<T>() });
        // SAFETY: the room is for a `T`.
        unsafe { ptr::write(room.address().as_ptr() as *mut T, value) };
        Self(room)
    }

    #[inline]
    pub(crate) fn as_ref(&self) -> ErasedRef<'_> {
        ErasedRef { address: self.0.address(), ty: self.0.ty, borrow: PhantomData }
    }

    /// Becomes a clone of `value`. If it was `()`, a small clone is made in place: a move just after
    /// the `Clone` would have to wait for that one's writes.
    #[inline(always)]
    pub(crate) fn assign(&mut self, value: ErasedRef<'_>) {
        if !value.ty.is_inline || self.0.ty.id != TypeId::of::<()>() {
            return *self = value.to_owned();
        }
        // SAFETY: the room fits the type, and `()` uses none of it and needs no drop. If the `Clone`
        // panics, this is still a `()` (2).
        unsafe { (value.ty.clone)(value.address.as_ptr(), self.0.inline.get().cast()) };
        self.0.ty = value.ty;
    }

    /// Panics unless it is a `T`.
    pub(crate) fn downcast<T: Cacheable>(self) -> T {
        let room = self.into_room(const { Type::of::<T>() });
        // SAFETY: it is a `T` (3), and the room does not drop it.
        unsafe { ptr::read(room.address().as_ptr() as *const T) }
    }

    /// Moves the value out. Panics, and does nothing, unless it has this type.
    ///
    /// # Safety
    ///
    /// `to` must be unused room for a value of that type, that begins and ends on a word's boundary.
    /// If this returns, `self` must be forgotten.
    #[inline(always)]
    pub(crate) unsafe fn move_to(&mut self, ty: &Type, to: NonNull<u8>) {
        let (room, size) = (&mut self.0, ty.layout.size());
        room.ty.assert_is(ty);
        if !ty.is_inline {
            // SAFETY: both have room for the type. The room does not drop the value, and the caller
            // does not drop the room again.
            return unsafe {
                room.address().copy_to_nonoverlapping(to, size);
                ptr::drop_in_place(room);
            };
        }
        // A few words are copied faster one by one than by a call.
        let from = room.inline.get().cast::<MaybeUninit<usize>>();
        for word in 0..size_of::<Inline>() / size_of::<usize>() {
            if word * size_of::<usize>() < size {
                // SAFETY: as above, and both are whole words.
                unsafe { to.cast().add(word).write(from.add(word).read()) };
            }
        }
    }

    #[inline]
    fn into_room(self, expected: &Type) -> Room {
        self.0.ty.assert_is(expected);
        // SAFETY: `self` is forgotten, so the room has one owner still.
        unsafe { ptr::read(&ManuallyDrop::new(self).0) }
    }
}

impl Clone for Erased {
    fn clone(&self) -> Self {
        self.as_ref().to_owned()
    }
}

impl Drop for Erased {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: it owns the value (2).
        unsafe { self.0.ty.drop_quietly(self.0.address()) };
    }
}

/// A borrowed key or value.
#[derive(Clone, Copy)]
pub struct ErasedRef<'a> {
    address: NonNull<u8>,
    ty: &'static Type,
    borrow: PhantomData<&'a ()>,
}

// SAFETY: it is a shared reference to a value that is `Sync` (1).
unsafe impl Send for ErasedRef<'_> {}
// SAFETY: as above.
unsafe impl Sync for ErasedRef<'_> {}

impl<'a> ErasedRef<'a> {
    #[inline]
    pub(crate) fn new<T: Cacheable>(value: &'a T) -> Self {
        // SAFETY: a reference is never null.
        let address = unsafe { NonNull::new_unchecked(value as *const T as *mut u8) };
        Self { address, ty: const { Type::of::<T>() }, borrow: PhantomData }
    }

    /// # Safety
    ///
    /// `address` must hold a valid value of this type for all of `'a`.
    #[inline]
    pub(crate) unsafe fn from_raw(address: NonNull<u8>, ty: &'static Type) -> Self {
        Self { address, ty, borrow: PhantomData }
    }

    /// Panics unless it is a `T`.
    #[inline]
    pub(crate) fn downcast<T: Cacheable>(self) -> &'a T {
        self.ty.assert_is(const { Type::of::<T>() });
        // SAFETY: it is a `T` (3), borrowed for `'a` (2).
        unsafe { &*(self.address.as_ptr() as *const T) }
    }

    /// Runs the type's `Clone`.
    #[inline]
    pub(crate) fn to_owned(self) -> Erased {
        let room = Room::new(self.ty);
        // SAFETY: both are of this type. If it panics, the room is freed with nothing in it.
        unsafe { (self.ty.clone)(self.address.as_ptr(), room.address().as_ptr()) };
        Erased(room)
    }
}

/// A test of whether two values of one type are the same.
#[derive(Clone, Copy)]
pub struct Comparison {
    ty: &'static Type,
    same: unsafe fn(NonNull<u8>, NonNull<u8>) -> bool,
}

impl Comparison {
    #[inline]
    pub(crate) fn new<T: Cacheable>(same: fn(&T, &T) -> bool) -> Self {
        type Untyped = unsafe fn(NonNull<u8>, NonNull<u8>) -> bool;
        // SAFETY: a reference to a sized type is passed as a `NonNull` is; see "ABI compatibility"
        // in the docs of `fn`.
        let same = unsafe { mem::transmute::<fn(&T, &T) -> bool, Untyped>(same) };
        Self { ty: const { Type::of::<T>() }, same }
    }

    /// Panics unless both are of its type.
    #[inline]
    pub(crate) fn same(self, a: ErasedRef<'_>, b: ErasedRef<'_>) -> bool {
        self.ty.assert_is(a.ty);
        self.ty.assert_is(b.ty);
        // SAFETY: both are valid values of the function's type (2, 3).
        unsafe { (self.same)(a.address, b.address) }
    }
}
