//! Which slots of which pages are live, retired or vacant.

use crate::memory::index::SlotId;

/// A slot's number is its page's, followed by this many bits for its place on the page. Pages of
/// large entries leave some of those numbers unused.
const PLACE_BITS: u32 = 6;
pub(super) const MAX_PLACES: usize = 1 << PLACE_BITS;

#[inline]
pub(super) fn page_of(slot: SlotId) -> usize {
    (slot >> PLACE_BITS) as usize
}

#[inline]
pub(super) fn place_of(slot: SlotId) -> usize {
    slot as usize % MAX_PLACES
}

#[inline]
fn bit_of(slot: SlotId) -> u64 {
    1 << place_of(slot)
}

#[derive(Default, Clone, Copy)]
struct Page {
    /// Slots that are in the index.
    live: u64,
    /// Slots that hold an entry, live or retired.
    taken: u64,
}

pub(super) struct Vacancies {
    /// A bit for each slot of a page.
    full: u64,
    pages: Vec<Page>,
    /// The pages that have a vacant slot. The last is filled first.
    roomy: Vec<u32>,
}

impl Vacancies {
    /// A page has 1 to 64 slots.
    pub(super) fn new(slots_in_page: usize) -> Self {
        Self { full: u64::MAX >> (64 - slots_in_page), pages: Vec::new(), roomy: Vec::new() }
    }

    pub(super) fn pages(&self) -> usize {
        self.pages.len()
    }

    /// The slot that [`Vacancies::occupy`] takes next, and whether its page is empty.
    #[inline]
    pub(super) fn next(&mut self) -> (SlotId, bool) {
        let page = self.roomy.last().copied().unwrap_or_else(|| self.add_page());
        let taken = self.pages[page as usize].taken;
        (page << PLACE_BITS | taken.trailing_ones(), taken == 0)
    }

    #[cold]
    fn add_page(&mut self) -> u32 {
        let page = self.pages.len();
        // The top page is left out, so that `SlotId::MAX` can stand for no slot.
        assert!(page < page_of(SlotId::MAX), "a shard has under 2^26 pages");
        self.pages.push(Page::default());
        self.roomy.push(page as u32);
        page as u32
    }

    #[inline]
    pub(super) fn occupy(&mut self, slot: SlotId) {
        let page = &mut self.pages[page_of(slot)];
        page.live |= bit_of(slot);
        page.taken |= bit_of(slot);
        if page.taken == self.full {
            self.roomy.pop();
        }
    }

    /// Panics unless the slot is live.
    #[inline]
    pub(super) fn retire(&mut self, slot: SlotId) {
        let page = &mut self.pages[page_of(slot)];
        assert!(page.live & bit_of(slot) != 0, "the slot is not live");
        page.live ^= bit_of(slot);
    }

    /// Frees a retired slot, and tells whether its page is now empty.
    #[inline]
    pub(super) fn vacate(&mut self, slot: SlotId) -> bool {
        let page = &mut self.pages[page_of(slot)];
        if page.taken == self.full {
            self.roomy.push(page_of(slot) as u32);
        }
        page.taken &= !bit_of(slot);
        page.taken == 0
    }

    #[inline]
    pub(super) fn is_live(&self, slot: SlotId) -> bool {
        self.pages.get(page_of(slot)).is_some_and(|page| page.live & bit_of(slot) != 0)
    }

    /// The slots of a page that are live now.
    pub(super) fn live_on(&self, page: usize) -> impl Iterator<Item = SlotId> + use<> {
        let first = (page as SlotId) << PLACE_BITS;
        let mut live = self.pages[page].live;
        std::iter::from_fn(move || {
            let place = (live != 0).then(|| live.trailing_zeros())?;
            live &= live - 1;
            Some(first | place)
        })
    }

    pub(super) fn live(&self) -> impl Iterator<Item = SlotId> {
        (0..self.pages.len()).flat_map(|page| self.live_on(page))
    }
}
