//! Where a job and its driver meet.
//!
//! A job is a future that the compiler turns into a state machine. It leaves requests in a mailbox and
//! returns `Pending`; the driver puts the replies there and polls it again. The job takes replies in the
//! order in which it asked, so the order in which they arrive cannot change its result.

use std::collections::VecDeque;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::files::Files;
use super::read::{FileId, Read, Ticket};
use super::trip::{Arrival, Journey, Trip};
use crate::base::error::ScorerError;

/// Bytes of buffers that are kept for the next reads.
const SPARE_BYTES: usize = 128 << 10;

/// The bytes of a read, or how many came before its error.
type Reply = Result<Vec<u8>, (usize, io::Error)>;

#[derive(Default)]
pub(crate) struct Mailbox(Mutex<Mail>);

impl Mailbox {
    pub fn open(&self) -> MutexGuard<'_, Mail> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub(crate) struct Mail {
    /// Asked for, and not yet collected by the driver.
    pub reads: Vec<Read>,
    pub rows_to_score: Option<Vec<u32>>,
    pub scores: Option<Result<Vec<f32>, ScorerError>>,
    /// Set by the driver: whether any of its files is remote.
    pub is_remote: bool,
    pub(super) journey: Journey,
    /// One for each read that the job has not taken, oldest first; `None` until it arrives.
    replies: VecDeque<Option<Reply>>,
    /// The serial number of the first of `replies`.
    oldest: u64,
    spare_buffers: Vec<Vec<u8>>,
    /// Their capacity, which is at most [`SPARE_BYTES`].
    spare_bytes: usize,
}

impl Mail {
    /// A job leaves some behind if it fails.
    pub(super) fn forget_reads(&mut self) {
        self.oldest += self.replies.len() as u64;
        self.replies.clear();
        self.reads.clear();
    }

    pub(super) fn start_afresh(&mut self) {
        self.forget_reads();
        self.journey = Journey::default();
    }

    /// Takes the reads of remote files out of `reads`, if there are any.
    pub fn set_out<S>(&mut self, files: &Files<S>) -> Option<Trip> {
        if !self.is_remote {
            return None;
        }
        let reads: Vec<Read> = self.reads.extract_if(.., |read| files[read.ticket.file].remote.is_some()).collect();
        (!reads.is_empty()).then(|| self.journey.set_out(files, reads))
    }

    /// Returns whether it has brought the read that the job waits for.
    pub fn unload(&mut self, Arrival { reads, cargo }: Arrival) -> bool {
        self.journey.cargo.add(cargo);
        let mut is_ready = false;
        reads.into_iter().for_each(|read| is_ready |= self.deliver(read));
        is_ready
    }

    pub(super) fn ask(&mut self, file: FileId, offset: u64, len: usize) {
        let mut buffer = self.spare_buffers.pop().unwrap_or_default();
        self.spare_bytes -= buffer.capacity();
        buffer.resize(len, 0);
        let ticket = Ticket { job: 0, serial: self.oldest + self.replies.len() as u64, file };
        self.replies.push_back(None);
        self.reads.push(Read::new(ticket, offset, buffer));
    }

    /// Returns whether this is the read that the job waits for.
    pub fn deliver(&mut self, read: Read) -> bool {
        let Some(age) = read.ticket.serial.checked_sub(self.oldest) else { return false };
        if let Some(reply) = self.replies.get_mut(age as usize) {
            *reply = Some(read.finish());
        }
        age == 0
    }

    /// The reply to the oldest read, if it has arrived.
    pub(super) fn take_oldest(&mut self) -> Option<Reply> {
        let reply = self.replies.front_mut()?.take()?;
        self.replies.pop_front();
        self.oldest += 1;
        Some(reply)
    }

    pub(super) fn recycle(&mut self, buffer: Vec<u8>) {
        if self.spare_bytes + buffer.capacity() <= SPARE_BYTES {
            self.spare_bytes += buffer.capacity();
            self.spare_buffers.push(buffer);
        }
    }
}
