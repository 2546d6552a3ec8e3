//! The file of a model that has only some rows. It grows in place, a few rows at a time.
//!
//! Vectors lie in numbered slots, in the order of their arrival. Each chunk of slots starts with a sector of keys, which
//! say whose the vectors are, so opening reads little. A key is written only once its vector is synced.

use std::sync::Arc;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::preamble::{FileKind, Preamble};
use super::schema::Space;
use super::sector::{SECTOR, Seal, checksum};
use super::u32_at;
use crate::base::error::Result;
use crate::base::limits::{MAX_DIM, unusable_value};
use crate::vector::codes::floats;
use crate::vector::element::Element;
use crate::vector::metric::Metric;

const PARTIAL: FileKind =
    FileKind { magic: *b"BIMPARTM", noun: "a bimetric partial model", version: 1, known_features: 0 };
pub(crate) const KEY_BYTES: usize = size_of::<Key>();
pub(crate) const CHUNK_SLOTS: u64 = (SECTOR / KEY_BYTES) as u64;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct PartialHeader {
    preamble: Preamble,
    dim: U32,
    element: u8,
    metric: u8,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Key {
    /// See [`Lineage::origin_of`](super::lineage::Lineage::origin_of).
    pub origin: U64,
    pub row: U32,
    checksum: U32,
}

impl PartialHeader {
    pub fn new(file_id: u64, dim: usize, metric: Metric) -> Self {
        let preamble = PARTIAL.preamble(0, file_id, 1);
        Self { preamble, dim: (dim as u32).into(), element: Element::F32 as u8, metric: metric as u8 }
    }
}

/// A checked header.
pub(crate) struct PartialLayout {
    pub seal: Seal,
    pub space: Space,
}

impl PartialLayout {
    pub fn read(name: &Arc<str>, first_sector: &mut [u8]) -> Result<Self> {
        let (header, seal) = PARTIAL.open::<PartialHeader>(name, first_sector.len() as u64, first_sector)?;
        let space = || {
            Some(Space {
                dim: Some(header.dim.get() as usize).filter(|dim| (1..=MAX_DIM).contains(dim))?,
                element: Element::from_number(header.element).filter(|&element| element == Element::F32)?,
                metric: Metric::from_number(header.metric)?,
            })
        };
        Ok(Self { space: space().ok_or_else(|| seal.corrupt(0, "its header is impossible"))?, seal })
    }

    /// A vector and its checksum.
    pub fn record_bytes(&self) -> usize {
        self.space.row_bytes() + 4
    }

    fn chunk_offset(&self, slot: u64) -> u64 {
        let chunk_bytes = (SECTOR as u64 + CHUNK_SLOTS * self.record_bytes() as u64).next_multiple_of(SECTOR as u64);
        SECTOR as u64 + slot / CHUNK_SLOTS * chunk_bytes
    }

    pub fn key_offset(&self, slot: u64) -> u64 {
        self.chunk_offset(slot) + slot % CHUNK_SLOTS * KEY_BYTES as u64
    }

    pub fn record_offset(&self, slot: u64) -> u64 {
        self.chunk_offset(slot) + SECTOR as u64 + slot % CHUNK_SLOTS * self.record_bytes() as u64
    }

    pub fn key(&self, slot: u64, origin: u64, row: u32) -> Key {
        let key = Key { origin: origin.into(), row: row.into(), checksum: 0.into() };
        Key { checksum: checksum(&key.as_bytes()[..KEY_BYTES - 4], self.seal.file_id, slot).into(), ..key }
    }

    /// `None` unless these bytes are a whole key of this slot.
    pub fn read_key(&self, slot: u64, bytes: &[u8]) -> Option<Key> {
        let key = Key::read_from_bytes(bytes).ok().filter(|key| key.origin != 0)?;
        (self.key(slot, key.origin.get(), key.row.get()).checksum == key.checksum).then_some(key)
    }

    pub fn push_record(&self, slot: u64, vector: &[f32], out: &mut Vec<u8>) {
        out.extend_from_slice(vector.as_bytes());
        out.extend(checksum(vector.as_bytes(), self.seal.file_id, slot).to_le_bytes());
    }

    pub fn read_record(&self, slot: u64, record: &[u8]) -> Result<Vec<f32>> {
        let stored = &record[..self.space.row_bytes()];
        let vector = floats(stored);
        let damaged = |cause| Err(self.seal.corrupt(self.record_offset(slot) / SECTOR as u64, cause));
        if checksum(stored, self.seal.file_id, slot) != u32_at(record, stored.len()) {
            return damaged("a vector's checksum is wrong");
        }
        if unusable_value(&vector).is_some() {
            damaged("a vector holds a value that is not finite")
        } else {
            Ok(vector)
        }
    }
}
