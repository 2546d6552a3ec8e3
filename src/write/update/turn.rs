//! How writers keep out of each other's way: one commits at a time, and a compaction claims its files.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::base::error::{Error, Result};
use crate::format::tag::Tag;
use crate::job::lock::Lock;
use crate::job::progress::Meter;

const FIRST_PAUSE: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// How long a writer waits for others.
pub(super) struct Patience<'a> {
    /// `None` is for ever.
    deadline: Option<Instant>,
    pause: Duration,
    meter: &'a Meter,
}

impl<'a> Patience<'a> {
    pub fn new(wait: Duration, meter: &'a Meter) -> Self {
        Self { deadline: Instant::now().checked_add(wait), pause: FIRST_PAUSE, meter }
    }

    /// Tries again for as long as something is locked.
    pub fn until_unlocked<T>(&mut self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            match attempt() {
                Err(Error::Locked { .. }) if self.deadline.is_none_or(|deadline| Instant::now() < deadline) => {}
                outcome => return outcome,
            }
            self.meter.check_not_stopped()?;
            std::thread::sleep(self.pause);
            self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        }
    }

    /// Whoever is next holds a second lock meanwhile, so that a writer that commits without pause cannot jump ahead.
    pub fn take_turn(&mut self, directory: &Path) -> Result<Lock> {
        let _next = self.until_unlocked(|| Lock::next_in_line(directory))?;
        self.pause = FIRST_PAUSE;
        self.until_unlocked(|| Lock::on_index(directory))
    }
}

/// While it is held, nobody else compacts that segment or removes a file with that tag. It is taken only in a turn.
pub(super) fn claim(directory: &Path, tag: Tag) -> Result<Lock> {
    Lock::at(tag.path(directory, "lock"), directory)
}

/// A claim whose holder has died is removed.
pub(super) fn is_claimed(directory: &Path, tag: Tag) -> bool {
    tag.path(directory, "lock").exists() && claim(directory, tag).is_err()
}
