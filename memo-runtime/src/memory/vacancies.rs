//! Which slots of which pages are live, retired or vacant.

use crate::memory::index::SlotId;

#[derive(Default, Clone, Copy)]
struct Page {
    /// Slots that are in the index.
    live: u64,
    /// Slots that hold an item, live or retired.
    taken: u64,
}

pub(super) struct Vacancies {
    /// Slots in a page, as a power of two, at most 64.
    page_bits: u32,
    pages: Vec<Page>,
    /// The pages that have a vacant slot. The last is filled first.
    roomy: Vec<u32>,
}

impl Vacancies {
    pub(super) fn new(page_bits: u32) -> Self {
        Self { page_bits, pages: Vec::new(), roomy: Vec::new() }
    }

    pub(super) fn pages(&self) -> usize {
        self.pages.len()
    }

    /// The slot that [`Vacancies::occupy`] takes next, which may be on a new page.
    #[inline]
    pub(super) fn next(&self) -> SlotId {
        let (page, offset) = match self.roomy.last() {
            Some(&page) => (page as usize, self.pages[page as usize].taken.trailing_ones()),
            None => (self.pages.len(), 0),
        };
        // The top page is left out, so that `SlotId::MAX` can stand for no slot.
        assert!(
            page < (SlotId::MAX >> self.page_bits) as usize,
            "a shard holds under 2^32 entries"
        );
        (page as SlotId) << self.page_bits | offset
    }

    #[inline]
    pub(super) fn occupy(&mut self, slot: SlotId) {
        let (number, bit) = self.locate(slot);
        if number == self.pages.len() {
            self.pages.push(Page::default());
            self.roomy.push(number as u32);
        }
        let full = self.full();
        let page = &mut self.pages[number];
        page.live |= bit;
        page.taken |= bit;
        if page.taken == full {
            self.roomy.pop();
        }
    }

    #[inline]
    pub(super) fn retire(&mut self, slot: SlotId) {
        let (number, bit) = self.locate(slot);
        self.pages[number].live &= !bit;
    }

    /// Frees a retired slot, and tells whether its page is now empty.
    #[inline]
    pub(super) fn vacate(&mut self, slot: SlotId) -> bool {
        let (number, bit) = self.locate(slot);
        if self.pages[number].taken == self.full() {
            self.roomy.push(number as u32);
        }
        self.pages[number].taken &= !bit;
        self.pages[number].taken == 0
    }

    #[inline]
    pub(super) fn is_live(&self, slot: SlotId) -> bool {
        let (number, bit) = self.locate(slot);
        self.pages.get(number).is_some_and(|page| page.live & bit != 0)
    }

    /// The slots of a page that are live now.
    pub(super) fn live_on(&self, page: usize) -> impl Iterator<Item = SlotId> + use<> {
        let first = (page as SlotId) << self.page_bits;
        let mut live = self.pages[page].live;
        std::iter::from_fn(move || {
            let offset = (live != 0).then(|| live.trailing_zeros())?;
            live &= live - 1;
            Some(first | offset)
        })
    }

    pub(super) fn live(&self) -> impl Iterator<Item = SlotId> {
        (0..self.pages.len()).flat_map(|page| self.live_on(page))
    }

    #[inline]
    fn locate(&self, slot: SlotId) -> (usize, u64) {
        ((slot >> self.page_bits) as usize, 1 << (slot & ((1 << self.page_bits) - 1)))
    }

    #[inline]
    fn full(&self) -> u64 {
        u64::MAX >> (64 - (1 << self.page_bits))
    }
}
