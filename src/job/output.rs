//! Writing the sectors of an index file.

use std::fs::File;
use std::path::Path;

use super::disk::{Draft, read_exact_at};
use crate::base::error::{Error, Result};
use crate::format::sector::{PAYLOAD, SECTOR, Seal, Table, checksum};
use crate::storage::Storage;
use crate::storage::positional::read_at;
use crate::storage::read::Read;
use crate::storage::source::Source;

/// Sealed bytes that are gathered before a write.
const WRITE_BYTES: usize = 512 << 10;

pub(crate) struct Output {
    draft: Draft,
    seal: Seal,
}

impl Output {
    pub fn new(draft: Draft, file_id: u64) -> Self {
        Self { seal: Seal { name: draft.path.display().to_string().into(), file_id }, draft }
    }

    pub fn table(&self, table: Table) -> TableWriter<'_> {
        self.table_from(table, 0)
    }

    /// Writers of different blocks can work side by side.
    pub fn table_from(&self, table: Table, block: u64) -> TableWriter<'_> {
        let next_sector = table.block_sector(block);
        TableWriter { output: self, table, block: Vec::new(), sealed: Vec::new(), next_sector }
    }

    pub fn write_bytes(&self, table: Table, bytes: &[u8]) -> Result<()> {
        let mut writer = self.table(table);
        bytes.chunks(table.per_block * table.record_bytes).try_for_each(|block| writer.push_block(block))?;
        writer.finish()
    }

    /// Reads back the records with these ascending numbers from a finished table.
    pub fn gather(&self, table: &Table, records: &[u32]) -> Result<Vec<u8>> {
        let mut found = Vec::with_capacity(records.len() * table.record_bytes);
        let mut block = vec![0; table.block_sectors * SECTOR];
        for records in records.chunk_by(|&a, &b| table.block_of(a.into()) == table.block_of(b.into())) {
            let sector = table.sector_of(records[0].into());
            read_exact_at(&self.draft.file, &self.draft.path, sector * SECTOR as u64, &mut block)?;
            self.seal.check_and_strip(sector, &mut block)?;
            for &record in records {
                found.extend_from_slice(
                    &block[record as usize % table.per_block * table.record_bytes..][..table.record_bytes],
                );
            }
        }
        Ok(found)
    }

    pub fn path(&self) -> &Path {
        &self.draft.path
    }

    /// What has been written so far, for a reader.
    pub fn as_source(&self) -> Result<Source> {
        let file = self.draft.file.try_clone().map_err(Error::io(&self.seal.name, "read it"))?;
        let len = file.metadata().map_err(Error::io(&self.seal.name, "read it"))?.len();
        Ok(Source::new(&self.seal.name, len, Cached(file)))
    }

    pub fn sync(&self) -> Result<()> {
        self.draft.sync()
    }

    pub fn write_header(&self, header: &[u8]) -> Result<()> {
        self.write_bytes(Table::bytes(0, header.len()), header)
    }

    /// For a file that has more than sectors.
    pub fn into_draft(self) -> Draft {
        self.draft
    }

    pub fn publish(self) -> Result<()> {
        self.draft.publish()
    }
}

/// A file that is read through the page cache, where what was just written still lies.
struct Cached(File);

impl Storage for Cached {
    fn read(&self, batch: &mut [Read]) {
        for read in batch {
            let offset = read.offset();
            let outcome = read_at(&self.0, read.buffer(), offset);
            read.complete(outcome);
        }
    }
}

pub(crate) struct TableWriter<'a> {
    output: &'a Output,
    table: Table,
    block: Vec<u8>,
    sealed: Vec<u8>,
    next_sector: u64,
}

impl TableWriter<'_> {
    pub fn push(&mut self, record: &[u8]) -> Result<()> {
        self.block.extend_from_slice(record);
        if self.block.len() == self.table.per_block * self.table.record_bytes { self.end_block() } else { Ok(()) }
    }

    /// A whole block at once; what it lacks is filled with zeros.
    pub fn push_block(&mut self, block: &[u8]) -> Result<()> {
        self.block.extend_from_slice(block);
        self.end_block()
    }

    fn end_block(&mut self) -> Result<()> {
        self.block.resize(self.table.block_bytes(), 0);
        for payload in self.block.chunks(PAYLOAD) {
            self.sealed.extend_from_slice(payload);
            self.sealed.extend_from_slice(&checksum(payload, self.output.seal.file_id, self.next_sector).to_le_bytes());
            self.next_sector += 1;
        }
        self.block.clear();
        if self.sealed.len() >= WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        self.output.draft.write_at(self.next_sector * SECTOR as u64 - self.sealed.len() as u64, &self.sealed)?;
        self.sealed.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        if !self.block.is_empty() {
            self.end_block()?;
        }
        if self.sealed.is_empty() { Ok(()) } else { self.flush() }
    }
}
