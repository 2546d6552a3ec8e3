//! Checksummed sectors, and tables of fixed-size records laid out in them.

use std::sync::Arc;

use super::u32_at;
use crate::base::error::{Error, Result};

pub(crate) const SECTOR: usize = 4096;
pub(crate) const PAYLOAD: usize = SECTOR - 4;

/// Covers the file and the place too, so a good sector in the wrong place fails.
pub(crate) fn checksum(payload: &[u8], file_id: u64, sector: u64) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(payload);
    hasher.update(&(u128::from(sector) << 64 | u128::from(file_id)).to_le_bytes());
    hasher.finalize()
}

/// Whether whole sectors are those that belong at this place of this file.
#[cfg(feature = "object-store")]
pub(crate) fn is_sound(bytes: &[u8], file_id: u64, first_sector: u64) -> bool {
    let mut sectors = bytes.as_chunks::<SECTOR>().0.iter().zip(first_sector..);
    sectors.all(|(sector, number)| checksum(&sector[..PAYLOAD], file_id, number) == u32_at(sector, PAYLOAD))
}

/// What is needed to check the sectors of one file, and to name it in errors.
#[derive(Clone)]
pub(crate) struct Seal {
    pub name: Arc<str>,
    pub file_id: u64,
}

impl Seal {
    /// Checks whole sectors and moves their payloads together at the front.
    pub fn check_and_strip(&self, first_sector: u64, bytes: &mut [u8]) -> Result<()> {
        for (index, sector) in (0..bytes.len() / SECTOR).zip(first_sector..) {
            let start = index * SECTOR;
            if checksum(&bytes[start..][..PAYLOAD], self.file_id, sector) != u32_at(bytes, start + PAYLOAD) {
                return Err(self.corrupt(sector, "its checksum is wrong"));
            }
            if index > 0 {
                bytes.copy_within(start..start + PAYLOAD, index * PAYLOAD);
            }
        }
        Ok(())
    }

    pub fn corrupt(&self, sector: u64, cause: impl std::fmt::Display) -> Error {
        Error::corrupt(&self.name, sector, cause)
    }
}

/// Records of one size, in blocks of whole sectors. No record crosses from one block into the next.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Table {
    pub first_sector: u64,
    pub records: u64,
    pub record_bytes: usize,
    pub per_block: usize,
    pub block_sectors: usize,
}

impl Table {
    pub fn new(first_sector: u64, records: u64, record_bytes: usize) -> Self {
        let (per_block, block_sectors) = ((PAYLOAD / record_bytes).max(1), record_bytes.div_ceil(PAYLOAD));
        Self { first_sector, records, record_bytes, per_block, block_sectors }
    }

    /// A plain run of bytes.
    pub fn bytes(first_sector: u64, len: usize) -> Self {
        Self::new(first_sector, len as u64, 1)
    }

    pub fn blocks(&self) -> u64 {
        self.records.div_ceil(self.per_block as u64)
    }

    pub fn block_of(&self, record: u64) -> u64 {
        record / self.per_block as u64
    }

    pub fn block_sector(&self, block: u64) -> u64 {
        self.first_sector + block * self.block_sectors as u64
    }

    pub fn sector_of(&self, record: u64) -> u64 {
        self.block_sector(self.block_of(record))
    }

    pub fn records_in(&self, block: u64) -> std::ops::Range<u64> {
        let first = block * self.per_block as u64;
        first..self.records.min(first + self.per_block as u64)
    }

    /// The number and the bytes of each record in a block's payload.
    pub fn records_of<'a>(&self, block: u64, payload: &'a [u8]) -> impl Iterator<Item = (u64, &'a [u8])> + use<'a> {
        self.records_in(block).zip(payload.chunks(self.record_bytes))
    }

    pub fn block_bytes(&self) -> usize {
        self.block_sectors * PAYLOAD
    }

    pub fn end(&self) -> u64 {
        self.block_sector(self.blocks())
    }
}
