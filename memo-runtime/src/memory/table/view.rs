//! The way from a hash to a slot, and from a slot to its place in a page.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};

use crate::memory::index::{Index, SlotId};
use crate::memory::table::entry::Shape;
use crate::rt::sync::atomic::{AtomicPtr, Ordering};

/// How a table's entries are laid out in pages.
#[derive(Clone, Copy)]
pub(super) struct Paging {
    /// Slots in a page, as a power of two: fewer for entries that are large.
    pub(super) bits: u32,
    mask: SlotId,
    stride: usize,
    page: Layout,
}

impl Paging {
    pub(super) fn of(shape: &Shape) -> Self {
        let stride = shape.layout().size();
        let bits = match stride {
            0..=128 => 6,
            129..=1024 => 4,
            _ => 2,
        };
        let size = stride.checked_mul(1 << bits);
        let page = size.and_then(|size| Layout::from_size_align(size, shape.layout().align()).ok());
        Self { bits, mask: (1 << bits) - 1, stride, page: page.expect("an entry is too large") }
    }
}

/// A shard's index and its list of pages. Growing or shrinking either makes a new view.
pub(super) struct View {
    pub(super) index: Index,
    /// The first slot of each page, or null. Views share the pages, and none owns them.
    pages: Box<[AtomicPtr<u8>]>,
}

impl View {
    /// An empty index, with room for this many entries and pages, and the pages of `old`.
    pub(super) fn new(paging: &Paging, entries: usize, pages: usize, old: Option<&Self>) -> Self {
        let (index, old) = (Index::with_room(entries), old.map_or(&[][..], |old| &old.pages));
        // Enough for a full index, so that one rebuild grows both.
        let pages = pages.max(old.len()).max((index.room() >> paging.bits) + 1).next_power_of_two();
        let page = |at: usize| old.get(at).map_or(ptr::null_mut(), |to| to.load(Ordering::Relaxed));
        Self { index, pages: (0..pages).map(|at| AtomicPtr::new(page(at))).collect() }
    }

    #[inline]
    pub(super) fn pages(&self) -> usize {
        self.pages.len()
    }

    /// Where a slot lies. It panics if the slot's page does not exist.
    #[inline]
    pub(super) fn place(&self, paging: &Paging, slot: SlotId) -> NonNull<u8> {
        let page = self.pages[(slot >> paging.bits) as usize].load(Ordering::Acquire);
        let page = NonNull::new(page).expect("the slot has a page");
        // SAFETY: a page has room for every offset under the mask.
        unsafe { page.add((slot & paging.mask) as usize * paging.stride) }
    }

    #[inline]
    pub(super) fn locate(&self, paging: &Paging, slot: SlotId) -> (SlotId, NonNull<u8>) {
        (slot, self.place(paging, slot))
    }

    /// Allocates the slot's page unless it exists. A new page is zeroed, so that every slot on a
    /// page has a valid header.
    #[inline]
    pub(super) fn add_page(&self, paging: &Paging, slot: SlotId) {
        let page = &self.pages[(slot >> paging.bits) as usize];
        if page.load(Ordering::Relaxed).is_null() {
            // SAFETY: an entry has a header, so the size is not zero.
            let new = unsafe { alloc::alloc_zeroed(paging.page) };
            if new.is_null() {
                alloc::handle_alloc_error(paging.page);
            }
            page.store(new, Ordering::Release);
        }
    }

    /// Frees the slot's page, if it exists.
    ///
    /// # Safety
    ///
    /// Nobody may refer to the page, now or through another view later.
    pub(super) unsafe fn free_page(&self, paging: &Paging, slot: SlotId) {
        let page = &self.pages[(slot >> paging.bits) as usize];
        let page = page.swap(ptr::null_mut(), Ordering::Relaxed);
        if !page.is_null() {
            // SAFETY: `add_page` allocated it with this layout.
            unsafe { alloc::dealloc(page, paging.page) };
        }
    }
}
