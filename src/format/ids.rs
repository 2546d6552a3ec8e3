//! Where the text of an id lies, and how an id leads back to its row.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::u32_at;

/// Half of what a lookup sector can hold, so that none overflows by chance.
pub(crate) const IDS_PER_LOOKUP_SECTOR: u64 = 255;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct IdPlace {
    pub sector: U32,
    pub offset: U16,
    pub len: U16,
}

impl IdPlace {
    pub fn text<'a>(&self, payload: &'a [u8]) -> Option<&'a str> {
        std::str::from_utf8(payload.get(self.offset.get().into()..)?.get(..self.len.get().into())?).ok()
    }
}

/// The id that a node carries. It is empty if the id is too long for the slot, and `None` if the slot is damaged.
pub(crate) fn id_in_slot(slot: &[u8]) -> Option<&str> {
    let Some((&len, text)) = slot.split_first() else { return Some("") };
    std::str::from_utf8(text.get(..len.into())?).ok()
}

/// `slot` is zero.
#[cfg(feature = "build")]
pub(crate) fn fill_slot(slot: &mut [u8], id: &[u8]) {
    if id.len() < slot.len() {
        slot[0] = id.len() as u8;
        slot[1..][..id.len()].copy_from_slice(id);
    }
}

/// FNV-1a, then a mix that spreads similar ids over the high bits.
pub(crate) fn id_hash(id: &str) -> u64 {
    let hash =
        id.bytes().fold(0xcbf2_9ce4_8422_2325, |hash: u64, b| (hash ^ u64::from(b)).wrapping_mul(0x100_0000_01b3));
    let hash = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Which of `count` equal ranges a hash falls in.
pub(crate) fn hash_range(hash: u64, count: u64) -> u64 {
    ((u128::from(hash) * u128::from(count)) >> 64) as u64
}

/// The tag and the row of each id in a lookup sector. `None` if the count exceeds the sector.
pub(crate) fn lookup_entries(payload: &[u8]) -> Option<impl Iterator<Item = (u32, u32)>> {
    let entries = payload[4..].as_chunks::<8>().0.get(..u32_at(payload, 0) as usize)?;
    Some(entries.iter().map(|entry| (u32_at(entry, 0), u32_at(entry, 4))))
}
