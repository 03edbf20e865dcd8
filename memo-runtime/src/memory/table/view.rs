//! The way from a hash to a slot, and from a slot to its place in a page.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};

use crate::memory::index::{Index, SlotId};
use crate::memory::table::entry::Shape;
use crate::memory::vacancies::{page_of, place_of};
use crate::rt::sync::atomic::{AtomicPtr, Ordering};

/// How a table's entries are laid out in pages.
#[derive(Clone, Copy)]
pub(super) struct Paging {
    /// Fewer for entries that are large.
    pub(super) slots: usize,
    stride: usize,
    page: Layout,
}

impl Paging {
    pub(super) fn of(shape: &Shape) -> Self {
        let stride = shape.layout().size();
        let slots = match stride {
            0..=128 => 64,
            129..=1024 => 16,
            _ => 4,
        };
        let size = stride.checked_mul(slots);
        let page = size.and_then(|size| Layout::from_size_align(size, shape.layout().align()).ok());
        Self { slots, stride, page: page.expect("an entry is too large") }
    }
}

/// A shard's index and its list of pages. Growing or shrinking either makes a new view.
pub(super) struct View {
    pub(super) index: Index,
    /// The first slot of each page, or null. Views share the pages, and none owns them.
    pages: Box<[AtomicPtr<u8>]>,
}

/// The pages of a view, as its writer reads them.
#[derive(Clone, Copy)]
pub(super) struct Pages<'v> {
    pages: &'v [AtomicPtr<u8>],
    stride: usize,
    size: usize,
}

impl Pages<'_> {
    /// Where a slot lies. It panics unless there is such a slot, on a page that exists.
    #[inline]
    pub(super) fn place(self, slot: SlotId) -> NonNull<u8> {
        let page = NonNull::new(self.pages[page_of(slot)].load(Ordering::Relaxed));
        let offset = place_of(slot) * self.stride;
        let page = page.filter(|_| offset < self.size).expect("there is such a slot");
        // SAFETY: the offset is within the page.
        unsafe { page.add(offset) }
    }
}

impl View {
    /// An empty index, with room for this many entries and pages, and the pages of `old`.
    pub(super) fn new(paging: &Paging, entries: usize, pages: usize, old: Option<&Self>) -> Self {
        let (index, old) = (Index::with_room(entries), old.map_or(&[][..], |old| &old.pages));
        // Enough for a full index, so that one rebuild grows both.
        let pages = pages.max(old.len()).max(index.room() / paging.slots + 1).next_power_of_two();
        let page = |at: usize| old.get(at).map_or(ptr::null_mut(), |to| to.load(Ordering::Relaxed));
        Self { index, pages: (0..pages).map(|at| AtomicPtr::new(page(at))).collect() }
    }

    /// How many pages it has room for.
    #[inline]
    pub(super) fn page_room(&self) -> usize {
        self.pages.len()
    }

    #[inline]
    pub(super) fn pages(&self, paging: &Paging) -> Pages<'_> {
        Pages { pages: &self.pages, stride: paging.stride, size: paging.page.size() }
    }

    /// Where a slot lies, for a reader.
    ///
    /// # Safety
    ///
    /// The slot must have been in this view's index, and not been freed since.
    #[inline]
    pub(super) unsafe fn place(&self, paging: &Paging, slot: SlotId) -> NonNull<u8> {
        let page = self.pages[page_of(slot)].load(Ordering::Acquire);
        // SAFETY: such a slot lies on a page that exists.
        unsafe { NonNull::new_unchecked(page.add(place_of(slot) * paging.stride)) }
    }

    /// Allocates a page that does not exist. It is zeroed, so that every slot on a page has a valid
    /// header.
    pub(super) fn add_page(&self, paging: &Paging, page: usize) {
        // SAFETY: an entry has a header, so the size is not zero.
        let new = unsafe { alloc::alloc_zeroed(paging.page) };
        if new.is_null() {
            alloc::handle_alloc_error(paging.page);
        }
        self.pages[page].store(new, Ordering::Release);
    }

    /// Frees a page, if it exists.
    ///
    /// # Safety
    ///
    /// Nobody may refer to the page, now or through another view later.
    pub(super) unsafe fn free_page(&self, paging: &Paging, page: usize) {
        let page = self.pages[page].swap(ptr::null_mut(), Ordering::Relaxed);
        if !page.is_null() {
            // SAFETY: `add_page` allocated it with this layout.
            unsafe { alloc::dealloc(page, paging.page) };
        }
    }
}
