//! Rows' texts. Those of neighbouring rows are compressed together, as a *pack*.

use std::ops::Range;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::base::limits::MAX_TEXT_BYTES;

/// A pack ends with the text that takes it to this size. Prose then compresses to about a sector.
pub(crate) const FULL_PACK_BYTES: usize = 8192;
const LENGTH_BYTES: usize = size_of::<u32>();
const MAX_PACK_BYTES: usize = FULL_PACK_BYTES + LENGTH_BYTES + MAX_TEXT_BYTES;
/// Compression can make random bytes a little longer.
pub(crate) const MAX_STORED_PACK_BYTES: u64 = 2 * MAX_TEXT_BYTES as u64;

/// Where a row's text lies.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct TextPlace {
    pub pack_start: U64,
    pub pack_bytes: U32,
    /// How many texts come before it in the pack.
    pub rank: U16,
}

impl TextPlace {
    /// The bytes of its pack. `None` if a section of `section_bytes` cannot hold such a pack.
    pub fn pack(&self, section_bytes: u64) -> Option<Range<u64>> {
        let start = self.pack_start.get();
        let len = Some(self.pack_bytes.get().into()).filter(|len| (1..=MAX_STORED_PACK_BYTES).contains(len))?;
        start.checked_add(len).filter(|&end| end <= section_bytes).map(|end| start..end)
    }
}

/// A pack that is being filled.
#[cfg(feature = "build")]
#[derive(Default)]
pub(crate) struct Pack {
    plain: Vec<u8>,
    pub texts: u16,
}

#[cfg(feature = "build")]
impl Pack {
    /// It must not be full.
    pub fn push(&mut self, text: &str) {
        self.plain.extend_from_slice(&(text.len() as u32).to_le_bytes());
        self.plain.extend_from_slice(text.as_bytes());
        self.texts += 1;
    }

    pub fn plain_bytes(&self) -> usize {
        self.plain.len()
    }

    pub fn is_full(&self) -> bool {
        self.plain.len() >= FULL_PACK_BYTES
    }

    pub fn compress(&self) -> Vec<u8> {
        const LEVEL: u8 = 6;
        miniz_oxide::deflate::compress_to_vec(&self.plain, LEVEL)
    }
}

/// The texts of a stored pack. `None` if it is damaged.
pub(crate) fn unpack(stored: &[u8]) -> Option<Vec<String>> {
    let plain = miniz_oxide::inflate::decompress_to_vec_with_limit(stored, MAX_PACK_BYTES).ok()?;
    let mut texts = Vec::new();
    let mut rest = &plain[..];
    while !rest.is_empty() {
        let (len, after_len) = rest.split_first_chunk::<LENGTH_BYTES>()?;
        let (text, after_text) = after_len.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        texts.push(std::str::from_utf8(text).ok()?.to_owned());
        rest = after_text;
    }
    Some(texts)
}
