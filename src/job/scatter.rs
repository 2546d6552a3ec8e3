//! Puts records in the order of their numbers, through a scratch file when they do not fit in memory.

use std::path::Path;

use super::disk::Disk;
use super::resources::{BASE_MEMORY, Resources};
use super::spool::{MIN_CHUNK, Spool, SpoolWriter};
use crate::base::error::Result;

pub(crate) struct Scatter {
    records: u64,
    record_bytes: usize,
    /// Records that fit in memory at once.
    run: u64,
    resident: Vec<u8>,
    spool: Option<SpoolWriter>,
}

impl Scatter {
    /// What one may use, if nothing else that is large is held meanwhile.
    pub fn memory_for(records: u64, record_bytes: usize, resources: &Resources) -> Result<u64> {
        let share = |memory: u64| Some(memory.checked_sub(BASE_MEMORY)? * 3 / 4);
        resources.fit(|memory| share(memory).filter(|&share| Self::fits(records, record_bytes, share)))
    }

    /// Whether `memory` can hold one run of records, and also a buffer for every run.
    pub fn fits(records: u64, record_bytes: usize, memory: u64) -> bool {
        let run = memory / record_bytes as u64;
        run > 0 && records.div_ceil(run) * MIN_CHUNK as u64 <= memory
    }

    pub fn new(disk: &Disk, path: &Path, records: u64, record_bytes: usize, memory: u64) -> Result<Self> {
        let run = (memory / record_bytes as u64).max(1);
        let (resident, spool) = match records.div_ceil(run) as usize {
            0 | 1 => (vec![0; records as usize * record_bytes], None),
            runs => (Vec::new(), Some(SpoolWriter::new(disk.draft(path)?, runs, memory / 2))),
        };
        Ok(Self { records, record_bytes, run, resident, spool })
    }

    pub fn put(&mut self, number: u32, record: &[u8]) -> Result<()> {
        let Some(spool) = &mut self.spool else {
            self.resident[number as usize * self.record_bytes..][..self.record_bytes].copy_from_slice(record);
            return Ok(());
        };
        let stream = (u64::from(number) / self.run) as usize;
        spool.push_u32(stream, number)?;
        spool.push(stream, record)
    }

    pub fn finish(self) -> Result<Ordered> {
        let Self { records, record_bytes, run, resident, spool } = self;
        let spool = spool.map(SpoolWriter::into_temporary).transpose()?;
        Ok(Ordered { records, record_bytes, run, resident, spool, next: 0 })
    }
}

pub(crate) struct Ordered {
    records: u64,
    record_bytes: usize,
    run: u64,
    resident: Vec<u8>,
    spool: Option<Spool>,
    next: u64,
}

impl Ordered {
    /// The next record; zeros if none was put under its number.
    pub fn next_record(&mut self) -> Result<&[u8]> {
        let place = (self.next % self.run) as usize;
        if let (0, Some(spool)) = (place, &self.spool) {
            self.resident.clear();
            self.resident.resize(self.run.min(self.records - self.next) as usize * self.record_bytes, 0);
            let mut stream = spool.stream((self.next / self.run) as usize);
            while stream.has_more() {
                let place = (u64::from(stream.u32()?) - self.next) as usize;
                stream.read(&mut self.resident[place * self.record_bytes..][..self.record_bytes])?;
            }
        }
        self.next += 1;
        Ok(&self.resident[place * self.record_bytes..][..self.record_bytes])
    }
}
