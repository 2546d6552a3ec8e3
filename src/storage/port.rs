//! How a job asks for sectors and scores, without doing any I/O itself.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::task::Poll;
use std::time::Instant;

use super::limits::Limits;
use super::mailbox::Mailbox;
use super::read::FileId;
use super::remote::{Failure, Fetched};
use crate::base::error::{Error, Result};
use crate::format::sector::{SECTOR, Seal, Table};

/// Adjacent blocks are fetched by one read, up to this size.
const MERGED_SECTORS: usize = 32;
/// Sectors that one pass over a table keeps in flight, of a disk and of remote files.
const SECTORS_IN_FLIGHT: usize = 256;
const REMOTE_SECTORS_IN_FLIGHT: usize = 4096;

/// One file, as a job names it: where to ask for its sectors, and how to check them.
#[derive(Clone, Copy)]
pub(crate) struct FileRef<'a> {
    pub id: FileId,
    pub seal: &'a Seal,
}

impl<'a> FileRef<'a> {
    /// The file of a job that reads no other.
    pub fn only(seal: &'a Seal) -> Self {
        Self { id: FileId::FIRST, seal }
    }
}

/// A job's end of its [`Mailbox`].
pub(crate) struct Port<'a> {
    mailbox: &'a Mailbox,
    pub limits: Limits<'a>,
}

impl<'a> Port<'a> {
    pub fn new(mailbox: &'a Mailbox) -> Self {
        mailbox.open().start_afresh();
        Self { mailbox, limits: Limits::default() }
    }

    /// Starts a read, unless a limit forbids it.
    #[must_use]
    pub fn request(&mut self, file: FileId, first_sector: u64, sectors: usize) -> bool {
        let is_allowed = self.limits.take_sectors(sectors as u64);
        if is_allowed {
            self.mailbox.open().ask(file, first_sector * SECTOR as u64, sectors * SECTOR);
        }
        is_allowed
    }

    /// Whether a read may take a round trip, so that it pays to [`Self::hint`].
    pub fn is_remote(&self) -> bool {
        self.mailbox.open().is_remote
    }

    /// Says that these sectors may be read later. They come along with the next round trip, if there is one.
    pub fn hint(&mut self, file: FileId, sectors: Range<u64>) {
        self.mailbox.open().journey.hints.push((file, sectors.start * SECTOR as u64..sectors.end * SECTOR as u64));
    }

    /// A round trip that has not ended by then fails.
    pub fn end_trips_at(&mut self, deadline: Option<Instant>) {
        self.mailbox.open().journey.deadline = deadline;
    }

    /// Gives up the reads that are under way and the hints, so that the job can go on with something else.
    pub fn abandon_reads(&mut self) {
        let mut mail = self.mailbox.open();
        mail.forget_reads();
        mail.journey.hints.clear();
    }

    /// Frees what the job's round trips have brought, and says what they cost. `None` if no file is remote.
    pub fn end_journey(&mut self) -> Option<Fetched> {
        let mut mail = self.mailbox.open();
        mail.is_remote.then(|| std::mem::take(&mut mail.journey).fetched)
    }

    /// The bytes of the oldest read, unchecked.
    pub async fn receive_raw(&mut self, name: &str, first_sector: u64) -> Result<Vec<u8>> {
        let reply = poll_fn(|_| self.mailbox.open().take_oldest().map_or(Poll::Pending, Poll::Ready));
        reply.await.map_err(|(filled, cause)| match cause.downcast::<Failure>() {
            Ok(failure) => failure.of(name),
            Err(cause) => Error::Read { file: name.to_owned(), sector: first_sector + (filled / SECTOR) as u64, cause },
        })
    }

    /// The checked payloads of the oldest read.
    pub async fn receive(&mut self, seal: &Seal, first_sector: u64) -> Result<Vec<u8>> {
        let mut bytes = self.receive_raw(&seal.name, first_sector).await?;
        seal.check_and_strip(first_sector, &mut bytes)?;
        Ok(bytes)
    }

    /// Takes back a buffer that [`Self::receive`] gave, for a later read.
    pub fn recycle(&mut self, buffer: Vec<u8>) {
        self.mailbox.open().recycle(buffer);
    }

    /// Hands `each` the number and the payload of every block in `runs`, in order, until a limit cuts it short.
    pub async fn blocks(
        &mut self,
        file: FileRef<'_>,
        table: &Table,
        runs: &[Range<u64>],
        mut each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let runs: Vec<Run> = runs.iter().map(|blocks| Run { table: 0, blocks: blocks.clone() }).collect();
        self.blocks_across(&[(file, table)], &runs, |_, block, payload| each(block, payload)).await
    }

    /// The same for several tables, which are read side by side. `each` first gets the table's index.
    pub async fn blocks_across(
        &mut self,
        tables: &[(FileRef<'_>, &Table)],
        runs: &[Run],
        mut each: impl FnMut(usize, u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut runs = runs.iter();
        let mut rest = Run { table: 0, blocks: 0..0 };
        let mut pending = VecDeque::new();
        let mut pending_sectors = 0;
        let most_pending = if self.is_remote() { REMOTE_SECTORS_IN_FLIGHT } else { SECTORS_IN_FLIGHT };
        loop {
            while pending_sectors < most_pending {
                if rest.blocks.is_empty() {
                    let Some(next) = runs.next() else { break };
                    rest = next.clone();
                    continue;
                }
                let (file, table) = tables[rest.table];
                let sectors_allowed = self.limits.sectors_left().min(MERGED_SECTORS as u64);
                let longest = (sectors_allowed / table.block_sectors as u64).max(1);
                let blocks = rest.blocks.start..rest.blocks.end.min(rest.blocks.start + longest);
                let sectors = (blocks.end - blocks.start) as usize * table.block_sectors;
                if !self.request(file.id, table.block_sector(blocks.start), sectors) {
                    break;
                }
                rest.blocks.start = blocks.end;
                pending_sectors += sectors;
                pending.push_back(Run { table: rest.table, blocks });
            }
            let Some(part) = pending.pop_front() else { return Ok(()) };
            let (file, table) = tables[part.table];
            let bytes = self.receive(file.seal, table.block_sector(part.blocks.start)).await?;
            pending_sectors -= bytes.len() / SECTOR;
            for (block, payload) in part.blocks.zip(bytes.chunks(table.block_bytes())) {
                each(part.table, block, payload)?;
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

    /// Hands `each` the index in `records` and the bytes of each record, in the order of the table.
    pub async fn gather(
        &mut self,
        file: FileRef<'_>,
        table: &Table,
        records: &[impl Copy + Into<u64>],
        each: impl FnMut(usize, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let records: Vec<(usize, u64)> = records.iter().map(|&record| (0, record.into())).collect();
        self.gather_across(&[(file, table)], &records, each).await
    }

    /// The same for several tables, which are read side by side. Each record comes with its table's index.
    pub async fn gather_across(
        &mut self,
        tables: &[(FileRef<'_>, &Table)],
        records: &[(usize, u64)],
        mut each: impl FnMut(usize, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut wanted: Vec<((usize, u64), usize)> = records.iter().copied().zip(0..).collect();
        wanted.sort_unstable();
        let runs = runs_across(wanted.iter().map(|&((table, record), _)| (table, tables[table].1.block_of(record))));
        let mut next = 0;
        self.blocks_across(tables, &runs, |number, block, payload| {
            let table = tables[number].1;
            let held = table.records_in(block);
            while let Some(&((_, record), index)) = wanted.get(next).filter(|(it, _)| *it < (number, held.end)) {
                each(index, &payload[(record - held.start) as usize * table.record_bytes..][..table.record_bytes])?;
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

/// Adjacent blocks of one of several tables.
#[derive(Clone)]
pub(crate) struct Run {
    table: usize,
    blocks: Range<u64>,
}

/// Each block comes after its table's index. They ascend and may repeat.
pub(crate) fn runs_across(blocks: impl Iterator<Item = (usize, u64)>) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for (table, block) in blocks {
        match runs.last_mut() {
            Some(run) if run.table == table && block <= run.blocks.end => run.blocks.end = block + 1,
            _ => runs.push(Run { table, blocks: block..block + 1 }),
        }
    }
    runs
}

/// `blocks` ascend and may repeat.
pub(crate) fn merge_into_runs(blocks: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
    runs_across(blocks.map(|block| (0, block))).into_iter().map(|run| run.blocks).collect()
}
