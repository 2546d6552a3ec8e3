//! One read on its way through storage, and the rules for trying it again.

use std::io;
use std::time::{Duration, Instant};

/// How long storage may bring no bytes before a read fails, unless it says otherwise.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
/// Attempts in a row that follow each other with no pause.
const EAGER_ATTEMPTS: u32 = 16;
const LONGEST_PAUSE: Duration = Duration::from_millis(5);

/// The number of a file among those that one job may read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileId(pub(super) u32);

impl FileId {
    pub const FIRST: Self = Self(0);
}

/// Who is waiting for a read.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ticket {
    /// The driver's number for the job.
    pub job: usize,
    /// The job's number for the read.
    pub serial: u64,
    pub file: FileId,
}

/// A request to fill a buffer from an offset of a [`Storage`](crate::Storage).
#[derive(Debug)]
pub struct Read {
    pub(crate) ticket: Ticket,
    pub(crate) start: u64,
    buffer: Vec<u8>,
    filled: usize,
    /// Attempts since bytes last came, and when they ceased to be eager.
    idle_attempts: u32,
    waiting_since: Option<Instant>,
    error: Option<io::Error>,
}

impl Read {
    pub(crate) fn new(ticket: Ticket, start: u64, buffer: Vec<u8>) -> Self {
        Self { ticket, start, buffer, filled: 0, idle_attempts: 0, waiting_since: None, error: None }
    }

    /// Where in the storage [`buffer`](Self::buffer) starts.
    pub fn offset(&self) -> u64 {
        self.start + self.filled as u64
    }

    /// The bytes still to fill.
    pub fn buffer(&mut self) -> &mut [u8] {
        &mut self.buffer[self.filled..]
    }

    /// The same, as a range of the storage.
    pub(crate) fn lacking(&self) -> std::ops::Range<u64> {
        self.offset()..self.start + self.buffer.len() as u64
    }

    /// Reports how many bytes of the buffer were filled, or why none were.
    pub fn complete(&mut self, outcome: io::Result<usize>) {
        match outcome {
            Ok(0) => self.fail(io::Error::new(io::ErrorKind::UnexpectedEof, "the file ends before it")),
            Ok(count) if count > self.buffer().len() => self.fail(io::Error::other("storage overran the buffer")),
            Ok(count) => {
                self.filled += count;
                self.idle_attempts = 0;
                self.waiting_since = None;
            }
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
            Err(error) => self.fail(error),
        }
    }

    /// Completes the read from `bytes`, which hold what lies at its offset.
    pub(crate) fn complete_from(&mut self, mut bytes: &[u8]) {
        let outcome = io::Read::read(&mut bytes, self.buffer());
        self.complete(outcome);
    }

    fn fail(&mut self, error: io::Error) {
        self.error = Some(error);
    }

    /// Call once after each attempt.
    pub(crate) fn needs_another_attempt(&mut self, patience: impl FnOnce() -> Duration) -> bool {
        if self.error.is_some() || self.filled == self.buffer.len() {
            return false;
        }
        self.idle_attempts = self.idle_attempts.saturating_add(1);
        if self.idle_attempts > EAGER_ATTEMPTS {
            let patience = patience();
            if self.waiting_since.get_or_insert_with(Instant::now).elapsed() >= patience {
                self.fail(io::Error::new(io::ErrorKind::TimedOut, format!("no bytes came in {patience:?}")));
            }
        }
        self.error.is_none()
    }

    /// How long to wait before the next attempt: a share of the wait so far, so that little time is lost.
    pub(crate) fn pause(&self) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| (since.elapsed() / 4).min(LONGEST_PAUSE))
    }

    /// The bytes, or how many were read before the error.
    pub(crate) fn finish(self) -> Result<Vec<u8>, (usize, io::Error)> {
        self.error.map_or(Ok(self.buffer), |error| Err((self.filled, error)))
    }
}
