//! One read on its way through storage, and the rules for trying it again.

use std::io;

/// Attempts in a row that may bring no bytes before a read fails.
const PATIENCE: u32 = 1000;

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
    idle_attempts: u32,
    error: Option<io::Error>,
}

impl Read {
    pub(crate) fn new(ticket: Ticket, start: u64, buffer: Vec<u8>) -> Self {
        Self { ticket, start, buffer, filled: 0, idle_attempts: 0, error: None }
    }

    /// Where in the storage [`buffer`](Self::buffer) starts.
    pub fn offset(&self) -> u64 {
        self.start + self.filled as u64
    }

    /// The bytes still to fill.
    pub fn buffer(&mut self) -> &mut [u8] {
        &mut self.buffer[self.filled..]
    }

    /// Reports how many bytes of the buffer were filled, or why none were.
    pub fn complete(&mut self, outcome: io::Result<usize>) {
        match outcome {
            Ok(0) => self.fail(io::Error::new(io::ErrorKind::UnexpectedEof, "the file ends before it")),
            Ok(count) if count > self.buffer().len() => self.fail(io::Error::other("storage overran the buffer")),
            Ok(count) => {
                self.filled += count;
                self.idle_attempts = 0;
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
    pub(crate) fn needs_another_attempt(&mut self) -> bool {
        if self.error.is_some() || self.filled == self.buffer.len() {
            return false;
        }
        self.idle_attempts += 1;
        if self.idle_attempts > PATIENCE {
            self.fail(io::Error::new(io::ErrorKind::TimedOut, format!("no bytes came in {PATIENCE} attempts")));
        }
        self.error.is_none()
    }

    /// The bytes, or how many were read before the error.
    pub(crate) fn finish(self) -> Result<Vec<u8>, (usize, io::Error)> {
        self.error.map_or(Ok(self.buffer), |error| Err((self.filled, error)))
    }
}
