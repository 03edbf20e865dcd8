//! Counts readers in and out, so that a writer can tell when all earlier ones have left.
//!
//! This is the scheme of Linux's sleepable RCU. A reader counts itself in one of two
//! phases, on a cache line that other running threads rarely share. Once each phase has
//! been seen empty after some moment, no reader from before that moment remains. Writers
//! steer new readers away from a busy phase so that it drains, and never wait.
//!
//! The counts double as the hit statistics, which therefore cost nothing more.

use std::cell::Cell;
use std::sync::LazyLock;

use crate::rt::sync::atomic::{AtomicU64, AtomicUsize, Ordering, fence};
use crate::rt::sync::{Padded, lock_std};

#[derive(Default)]
#[repr(align(64))]
struct Stripe {
    entered: [AtomicU64; 2],
    left_with_hit: [AtomicU64; 2],
    left_without: [AtomicU64; 2],
    special_hits: [AtomicU64; 2],
}

/// The hits that are also counted by themselves.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SpecialHit {
    Stale,
    Negative,
}

pub(super) struct Readers {
    stripes: Box<[Stripe]>,
    phase: Padded<AtomicUsize>,
}

/// A reader that has been counted in, and is counted out when this is dropped.
pub(super) struct Visit<'a> {
    stripe: &'a Stripe,
    phase: usize,
    hit: bool,
}

impl Readers {
    pub(super) fn new() -> Self {
        let stripes = (0..*STRIPES).map(|_| Stripe::default()).collect();
        Self { stripes, phase: Padded::default() }
    }

    /// A `SeqCst` load after this sees whatever a writer stored before a call of
    /// [`Readers::drained`] that missed this reader.
    #[inline]
    pub(super) fn enter(&self) -> Visit<'_> {
        let stripe = self.stripes.get(STRIPE.get()).unwrap_or_else(|| self.take_seat());
        let phase = self.phase.0.load(Ordering::Relaxed) & 1;
        stripe.entered[phase].fetch_add(1, Ordering::SeqCst);
        Visit { stripe, phase, hit: false }
    }

    #[cold]
    fn take_seat(&self) -> &Stripe {
        STRIPE.set(SEAT.try_with(|seat| seat.0).unwrap_or(0));
        &self.stripes[STRIPE.get()]
    }

    /// For each phase, whether all its readers from before this call have left.
    pub(super) fn drained(&self) -> [bool; 2] {
        fence(Ordering::SeqCst);
        let mut drained = [true; 2];
        for stripe in &self.stripes {
            for (phase, drained) in drained.iter_mut().enumerate() {
                // Exits are read first, so a reader that comes and goes between the loads
                // cannot stand in for one that has stayed.
                let left = stripe.left_with_hit[phase].load(Ordering::Acquire)
                    + stripe.left_without[phase].load(Ordering::Acquire);
                *drained &= left == stripe.entered[phase].load(Ordering::SeqCst);
            }
        }
        let current = self.phase.0.load(Ordering::Relaxed) & 1;
        if !drained[current] && drained[current ^ 1] {
            self.phase.0.store(current ^ 1, Ordering::Relaxed);
        }
        drained
    }

    pub(super) fn hits(&self) -> u64 {
        let counts = self.stripes.iter().flat_map(|stripe| &stripe.left_with_hit);
        counts.map(|count| count.load(Ordering::Relaxed)).sum()
    }

    pub(super) fn special_hits(&self, kind: SpecialHit) -> u64 {
        let counts = self.stripes.iter().map(|stripe| &stripe.special_hits[kind as usize]);
        counts.map(|count| count.load(Ordering::Relaxed)).sum()
    }
}

impl Visit<'_> {
    #[inline]
    pub(super) fn count_hit(&mut self, special: Option<SpecialHit>) {
        self.hit = true;
        if let Some(kind) = special {
            self.stripe.special_hits[kind as usize].fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        let left = if self.hit { &self.stripe.left_with_hit } else { &self.stripe.left_without };
        left[self.phase].fetch_add(1, Ordering::Release);
    }
}

/// Stripes in each cache. Schedule tests have one, which all their threads share.
static STRIPES: LazyLock<usize> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    if cfg!(test) { 1 } else { (2 * cores).clamp(4, MAX_STRIPES) }
});
const MAX_STRIPES: usize = 128;

/// How many living threads use each stripe.
static SEATED: std::sync::Mutex<[u32; MAX_STRIPES]> = std::sync::Mutex::new([0; MAX_STRIPES]);

/// A thread's stripe: the least used one when it first reads.
struct Seat(usize);

std::thread_local! {
    /// A copy of the seat that needs no check to read. Out of range until it is taken.
    static STRIPE: Cell<usize> = const { Cell::new(usize::MAX) };
    static SEAT: Seat = {
        let mut seated = lock_std(&SEATED);
        let stripe = (0..*STRIPES).min_by_key(|&stripe| seated[stripe]).unwrap_or(0);
        seated[stripe] += 1;
        Seat(stripe)
    };
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock_std(&SEATED)[self.0] -= 1;
    }
}
