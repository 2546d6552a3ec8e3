//! The line between a job and its driver.
//!
//! A job is a future that the compiler turns into a state machine. It leaves requests in a mailbox and
//! returns `Pending`; the driver puts the replies there and polls it again. The job takes replies in the
//! order in which it asked, so the order in which they arrive cannot change its result.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Poll;
use std::time::Instant;

use super::CutShort;
use crate::format::sector::{SECTOR, Seal, Table};
use crate::storage::{Read, Ticket};
use crate::{Error, Result, ScorerError};

/// Adjacent blocks are fetched by one read, up to this size.
const MERGED_SECTORS: usize = 32;
/// Sectors that one pass over a table keeps in flight.
const SECTORS_IN_FLIGHT: usize = 256;
/// Bytes of buffers that are kept for the next reads.
const SPARE_BYTES: usize = 128 << 10;

/// The bytes of a read, or how many came before its error.
type Reply = Result<Vec<u8>, (usize, io::Error)>;

#[derive(Default)]
pub(crate) struct Mailbox(Mutex<Mail>);

#[derive(Default)]
pub(crate) struct Mail {
    pub reads: Vec<Read>,
    pub rows_to_score: Option<Vec<u32>>,
    pub scores: Option<Result<Vec<f32>, ScorerError>>,
    /// A place for each read not yet taken, starting with `oldest`.
    replies: VecDeque<Option<Reply>>,
    oldest: u64,
    spare: Vec<Vec<u8>>,
    spare_bytes: usize,
}

impl Mailbox {
    pub fn open(&self) -> MutexGuard<'_, Mail> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether this is the read that the job waits for.
    pub fn deliver(&self, read: Read) -> bool {
        let mut mail = self.open();
        // An earlier job that failed may have left reads behind.
        let Some(place) = read.ticket.serial.checked_sub(mail.oldest) else { return false };
        if let Some(reply) = mail.replies.get_mut(place as usize) {
            *reply = Some(read.finish());
        }
        place == 0
    }
}

/// One file, as a job names it.
#[derive(Clone, Copy)]
pub(crate) struct FileRef<'a> {
    pub number: usize,
    pub seal: &'a Seal,
}

pub(crate) struct Port<'a> {
    mailbox: &'a Mailbox,
    pub reads: u64,
    pub read_limit: u64,
    pub deadline: Option<Instant>,
    pub cancel: Option<&'a AtomicBool>,
    pub cut: Option<CutShort>,
}

impl<'a> Port<'a> {
    pub fn new(mailbox: &'a Mailbox) -> Self {
        let mut mail = mailbox.open();
        mail.oldest += mail.replies.len() as u64;
        mail.replies.clear();
        mail.reads.clear();
        Self { mailbox, reads: 0, read_limit: u64::MAX, deadline: None, cancel: None, cut: None }
    }

    /// Whether the job is neither cancelled nor past its deadline.
    pub fn has_time(&mut self) -> bool {
        if self.cancel.is_some_and(|signal| signal.load(Ordering::Relaxed)) {
            self.cut = Some(CutShort::Cancelled);
        } else if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            self.cut = Some(CutShort::Deadline);
        }
        matches!(self.cut, None | Some(CutShort::ReadLimit))
    }

    /// Starts a read, unless a limit forbids it.
    #[must_use]
    pub fn request(&mut self, file: usize, first_sector: u64, sectors: usize) -> bool {
        if self.has_time() && self.reads + sectors as u64 > self.read_limit {
            self.cut = Some(CutShort::ReadLimit);
        }
        if self.cut.is_some() {
            return false;
        }
        self.reads += sectors as u64;
        let mut mail = self.mailbox.open();
        let mut buffer = mail.spare.pop().unwrap_or_default();
        mail.spare_bytes -= buffer.capacity();
        buffer.resize(sectors * SECTOR, 0);
        let ticket = Ticket { job: 0, serial: mail.oldest + mail.replies.len() as u64, file };
        mail.replies.push_back(None);
        mail.reads.push(Read::new(ticket, first_sector * SECTOR as u64, buffer));
        true
    }

    /// The bytes of the oldest read, unchecked.
    pub async fn receive_raw(&mut self, name: &str, first_sector: u64) -> Result<Vec<u8>> {
        let reply = poll_fn(|_| {
            let mut mail = self.mailbox.open();
            let Some(reply) = mail.replies.front_mut().and_then(Option::take) else { return Poll::Pending };
            mail.replies.pop_front();
            mail.oldest += 1;
            Poll::Ready(reply)
        });
        reply.await.map_err(|(filled, cause)| {
            let sector = first_sector + (filled / SECTOR) as u64;
            Error::Read { file: name.to_owned(), sector, cause }
        })
    }

    /// The checked payloads of the oldest read.
    pub async fn receive(&mut self, seal: &Seal, first_sector: u64) -> Result<Vec<u8>> {
        let mut bytes = self.receive_raw(&seal.name, first_sector).await?;
        seal.unwrap(first_sector, &mut bytes)?;
        Ok(bytes)
    }

    pub fn recycle(&mut self, buffer: Vec<u8>) {
        let mut mail = self.mailbox.open();
        if mail.spare_bytes + buffer.capacity() <= SPARE_BYTES {
            mail.spare_bytes += buffer.capacity();
            mail.spare.push(buffer);
        }
    }

    /// Hands `each` the number and the payload of every block in `runs`, in order, until a limit cuts it short.
    pub async fn blocks(
        &mut self,
        file: FileRef<'_>,
        table: &Table,
        runs: &[Range<u64>],
        mut each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let longest = (MERGED_SECTORS / table.block_sectors).max(1) as u64;
        let (mut runs, mut run) = (runs.iter(), 0..0);
        let (mut pending, mut pending_sectors) = (VecDeque::new(), 0);
        loop {
            while pending_sectors < SECTORS_IN_FLIGHT {
                if run.is_empty() {
                    let Some(next) = runs.next() else { break };
                    run = next.clone();
                    continue;
                }
                let affordable = self.read_limit.saturating_sub(self.reads) / table.block_sectors as u64;
                let part = run.start..run.end.min(run.start + longest.min(affordable.max(1)));
                let sectors = (part.end - part.start) as usize * table.block_sectors;
                if !self.request(file.number, table.block_sector(part.start), sectors) {
                    break;
                }
                run.start = part.end;
                pending_sectors += sectors;
                pending.push_back(part);
            }
            let Some(part) = pending.pop_front() else { return Ok(()) };
            let bytes = self.receive(file.seal, table.block_sector(part.start)).await?;
            pending_sectors -= bytes.len() / SECTOR;
            for (block, payload) in part.zip(bytes.chunks(table.block_bytes())) {
                each(block, payload)?;
            }
            self.recycle(bytes);
        }
    }

    /// Hands `each` the first record's number and the records of every block of `table`.
    pub async fn scan(
        &mut self,
        file: FileRef<'_>,
        table: &Table,
        mut each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let whole = 0..table.blocks();
        self.blocks(file, table, std::slice::from_ref(&whole), |block, payload| {
            let records = table.records_in(block);
            each(records.start, &payload[..(records.end - records.start) as usize * table.record_bytes])
        })
        .await
    }

    /// Hands `each` the place in `records` and the bytes of each record, in the order of the table.
    pub async fn gather(
        &mut self,
        file: FileRef<'_>,
        table: &Table,
        records: &[u32],
        mut each: impl FnMut(usize, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut wanted: Vec<(u64, usize)> = records.iter().map(|&record| u64::from(record)).zip(0..).collect();
        wanted.sort_unstable();
        let runs = merge_into_runs(wanted.iter().map(|&(record, _)| table.block_of(record)));
        let mut next = 0;
        self.blocks(file, table, &runs, |block, payload| {
            let held = table.records_in(block);
            while let Some(&(record, place)) = wanted.get(next).filter(|(record, _)| held.contains(record)) {
                each(place, &payload[(record - held.start) as usize * table.record_bytes..][..table.record_bytes])?;
                next += 1;
            }
            Ok(())
        })
        .await
    }

    /// The scorer's reply, unchecked.
    pub async fn score(&mut self, rows: Vec<u32>) -> Result<Vec<f32>> {
        self.mailbox.open().rows_to_score = Some(rows);
        poll_fn(|_| self.mailbox.open().scores.take().map_or(Poll::Pending, Poll::Ready)).await.map_err(Error::Scorer)
    }
}

/// `blocks` ascend and may repeat.
pub(super) fn merge_into_runs(blocks: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for block in blocks {
        match runs.last_mut() {
            Some(run) if block <= run.end => run.end = block + 1,
            _ => runs.push(block..block + 1),
        }
    }
    runs
}
