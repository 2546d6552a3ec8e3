//! What may end a job early: its deadline, its cancel signal and its limit on reads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crate::base::named::named_enum;

named_enum! {
    /// Why a query ended before it was done.
    CutShort, "a reason" {
        /// Its deadline passed.
        Deadline = 1, "deadline";
        /// Its cancel signal was set.
        Cancelled = 2, "cancelled";
        /// It had read as many sectors as it may.
        ReadLimit = 3, "read-limit";
    }
}

/// The limits of one job, and how much of them it has used.
pub(crate) struct Limits<'a> {
    deadline: Option<Instant>,
    cancel: Option<&'a AtomicBool>,
    most_sectors: u64,
    /// Sectors of `most_sectors` that are kept for a later stage.
    held_back: u64,
    sectors_read: u64,
    /// While this is set, no read starts.
    cut: Option<CutShort>,
    /// Whether an earlier stage ran into the sectors that were held back.
    was_held_back: bool,
}

/// Sectors that are kept for a later stage.
#[must_use]
pub(crate) struct HeldBack(u64);

impl Default for Limits<'_> {
    fn default() -> Self {
        Self::new(None, None, None)
    }
}

impl<'a> Limits<'a> {
    pub fn new(deadline: Option<Instant>, cancel: Option<&'a AtomicBool>, most_sectors: Option<u64>) -> Self {
        let most_sectors = most_sectors.unwrap_or(u64::MAX);
        Self { deadline, cancel, most_sectors, held_back: 0, sectors_read: 0, cut: None, was_held_back: false }
    }

    pub fn sectors_read(&self) -> u64 {
        self.sectors_read
    }

    pub fn sectors_left(&self) -> u64 {
        self.most_sectors - self.held_back - self.sectors_read
    }

    /// Whether the job is neither cancelled nor past its deadline. It looks at the clock.
    pub fn has_time(&mut self) -> bool {
        if self.cancel.is_some_and(|signal| signal.load(Ordering::Relaxed)) {
            self.cut = Some(CutShort::Cancelled);
        } else if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            self.cut = Some(CutShort::Deadline);
        }
        matches!(self.cut, None | Some(CutShort::ReadLimit))
    }

    /// Counts a read, unless a limit forbids it.
    #[must_use]
    pub fn take_sectors(&mut self, sectors: u64) -> bool {
        if self.has_time() && sectors > self.sectors_left() {
            self.cut = Some(CutShort::ReadLimit);
        }
        if self.cut.is_none() {
            self.sectors_read += sectors;
        }
        self.cut.is_none()
    }

    /// Whether a limit has been met.
    pub fn is_cut(&self) -> bool {
        self.cut.is_some()
    }

    /// Keeps half of the sectors that are left until [`Self::release`].
    pub fn hold_back_half(&mut self) -> HeldBack {
        let half = self.sectors_left() / 2;
        self.held_back += half;
        HeldBack(half)
    }

    pub fn release(&mut self, HeldBack(sectors): HeldBack) {
        self.held_back -= sectors;
        self.was_held_back |= self.cut.take_if(|cut| *cut == CutShort::ReadLimit).is_some();
    }

    /// The limit that stopped the job, or one of its stages.
    pub fn cut_short(&self) -> Option<CutShort> {
        self.cut.or(self.was_held_back.then_some(CutShort::ReadLimit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stage_that_runs_out_leaves_the_held_back_sectors_and_is_reported() {
        let mut limits = Limits::new(None, None, Some(9));
        let held = limits.hold_back_half();
        assert!(limits.take_sectors(5));
        assert!(!limits.take_sectors(1));
        limits.release(held);
        assert!(limits.take_sectors(4));
        assert_eq!((limits.is_cut(), limits.cut_short()), (false, Some(CutShort::ReadLimit)));
    }
}
