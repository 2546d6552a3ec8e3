//! The fields that every file starts with.

use std::sync::Arc;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::sector::{SECTOR, Seal};
use crate::base::error::{Error, Result};

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Preamble {
    pub magic: [u8; 8],
    pub version: U32,
    /// A reader refuses a file that sets one of these which it does not know.
    pub required_features: U32,
    /// A reader may ignore these.
    pub optional_features: U32,
    pub reserved: U32,
    pub file_id: U64,
    pub sectors: U64,
}

/// One kind of file.
pub(crate) struct FileKind {
    pub magic: [u8; 8],
    pub noun: &'static str,
    /// The version that is written. Every earlier one is read too.
    pub version: u32,
    pub known_features: u32,
}

impl FileKind {
    /// Checks the first sector of a file of `len` bytes, and reads the header that it starts with.
    pub fn open<H: FromBytes>(&self, name: &Arc<str>, len: u64, first_sector: &mut [u8]) -> Result<(H, Seal)> {
        let cut = |sector, cause: &dyn std::fmt::Display| Error::corrupt(name, sector, cause);
        let (preamble, _) = Preamble::read_from_prefix(first_sector).map_err(|_| cut(0, &"it is cut short"))?;
        if preamble.magic != self.magic {
            return Err(cut(0, &format_args!("it does not start as {} does", self.noun)));
        }
        let seal = Seal { name: name.clone(), file_id: preamble.file_id.get() };
        seal.check_and_strip(0, first_sector)?;
        let unsupported = |needs| Err(Error::Unsupported { file: name.to_string(), needs });
        if !(1..=self.version).contains(&preamble.version.get()) {
            return unsupported(format!("format version {}", preamble.version));
        }
        let unknown = preamble.required_features.get() & !self.known_features;
        if unknown != 0 {
            return unsupported(format!("format features {unknown:#x}"));
        }
        let (sectors, present) = (preamble.sectors.get(), len / SECTOR as u64);
        if sectors.checked_mul(SECTOR as u64) != Some(len) {
            let cause = format_args!("the file has {len} bytes where its header says {sectors} sectors of {SECTOR}");
            return Err(cut(present.min(sectors), &cause));
        }
        let (header, _) = H::read_from_prefix(first_sector).map_err(|_| cut(0, &"it is cut short"))?;
        Ok((header, seal))
    }

    #[cfg(feature = "build")]
    pub fn preamble(&self, required_features: u32, file_id: u64, sectors: u64) -> Preamble {
        Preamble {
            magic: self.magic,
            version: self.version.into(),
            required_features: required_features.into(),
            optional_features: 0.into(),
            reserved: 0.into(),
            file_id: file_id.into(),
            sectors: sectors.into(),
        }
    }
}
