//! How recently and how often a key was used, in 16 bits.

/// The eviction policy's time, which insertions advance. It wraps at 11 bits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Tick(pub(super) u16);

impl Tick {
    pub(super) const MASK: u16 = (1 << 11) - 1;
    /// Ticks in a turnover: as many insertions as the shard has entries.
    pub(super) const PER_TURNOVER: usize = 16;
    /// Counts halve every 2^8 ticks, which is 16 turnovers.
    const HALF_LIFE_BITS: u16 = 8;

    #[inline]
    pub(super) fn plus(self, ticks: u16) -> Self {
        Self((self.0 + ticks) & Self::MASK)
    }

    #[inline]
    pub(super) fn since(self, earlier: Self) -> u16 {
        self.0.wrapping_sub(earlier.0) & Self::MASK
    }
}

/// The tick of the last use (11 bits), whether there was a hit since the policy last
/// looked (1 bit), and in how many ticks it was used (4 bits).
///
/// Counting ticks and not hits makes a burst of hits count once, as it should: a burst
/// says little about the next one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Usage(pub(super) u16);

const TOUCHED: u16 = 1 << 4;
const MAX_COUNT: u16 = TOUCHED - 1;

impl Usage {
    #[inline]
    pub(super) fn new(last: Tick, count: u16) -> Self {
        Self(last.0 << 5 | count.min(MAX_COUNT))
    }

    #[inline]
    pub(super) fn last(self) -> Tick {
        Tick(self.0 >> 5)
    }

    /// The count, halved for each half-life that has ended since the last use.
    #[inline]
    pub(super) fn count(self, now: Tick) -> u16 {
        let period = |tick: Tick| tick.0 >> Tick::HALF_LIFE_BITS;
        let halvings = period(now).wrapping_sub(period(self.last())) & period(Tick(Tick::MASK));
        (self.0 & MAX_COUNT) >> halvings
    }

    #[inline]
    pub(super) fn is_touched(self) -> bool {
        self.0 & TOUCHED != 0
    }

    #[inline]
    pub(super) fn is_touched_at(self, now: Tick) -> bool {
        self.0 >> 4 == now.0 << 1 | 1
    }

    #[inline]
    pub(super) fn touched(self, now: Tick) -> Self {
        Self(Self::new(now, self.count(now) + u16::from(self.last() != now)).0 | TOUCHED)
    }

    #[inline]
    pub(super) fn with_touched(self, touched: bool) -> Self {
        Self(self.0 & !TOUCHED | if touched { TOUCHED } else { 0 })
    }

    /// Half the count, rounded up.
    pub(super) fn halved(self) -> Self {
        Self::new(self.last(), (self.0 & MAX_COUNT).div_ceil(2))
    }
}
