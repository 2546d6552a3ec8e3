//! A table of numbers, which every format reduces to.

use std::path::Path;

use super::detect::{Format, detect};
use super::{ReadOptions, binary, text};
use crate::base::error::{Error, Result};
use crate::vector::element::Element;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Number {
    Stored(Element),
    F64,
    /// Of 2, 4 or 8 bytes.
    Integer {
        bytes: usize,
        signed: bool,
    },
}

impl Number {
    pub const I32: Self = Self::Integer { bytes: 4, signed: true };

    pub fn integer(bytes: usize, signed: bool) -> Option<Self> {
        match bytes {
            1 => Some(Self::Stored(if signed { Element::I8 } else { Element::U8 })),
            2 | 4 | 8 => Some(Self::Integer { bytes, signed }),
            _ => None,
        }
    }

    pub fn float(bytes: usize) -> Option<Self> {
        match bytes {
            2 => Some(Self::Stored(Element::F16)),
            4 => Some(Self::Stored(Element::F32)),
            8 => Some(Self::F64),
            _ => None,
        }
    }

    pub fn size(self) -> usize {
        match self {
            Self::Stored(element) => element.size(),
            Self::F64 => 8,
            Self::Integer { bytes, .. } => bytes,
        }
    }

    /// One little-endian value, if it is a whole number.
    pub fn whole(self, value: &[u8]) -> Option<i128> {
        let Self::Integer { bytes, signed } = self else {
            return Some(self.real(value)).filter(|real| real.fract() == 0.0).map(|real| real as i128);
        };
        let mut wide = [if signed && value[bytes - 1] >= 0x80 { 0xff } else { 0 }; 16];
        wide[..bytes].copy_from_slice(value);
        Some(i128::from_le_bytes(wide))
    }

    pub fn real(self, value: &[u8]) -> f64 {
        match self {
            Self::Stored(element) => element.value(value).into(),
            Self::F64 => f64::from_le_bytes(value.try_into().unwrap_or_default()),
            Self::Integer { .. } => self.whole(value).unwrap_or_default() as f64,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Extent {
    pub rows: u64,
    /// Zero if there are no rows to tell it.
    pub columns: usize,
    pub number: Number,
}

impl Extent {
    pub fn row_bytes(&self) -> usize {
        self.columns * self.number.size()
    }
}

pub(super) trait Matrix: Send {
    fn extent(&self) -> Extent;
    /// Fills `out` with whole little-endian rows. `first_row` is 0, or where the last read ended.
    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()>;
}

/// What a table is wanted for, which decides the default among several in one file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Vectors,
    Neighbours,
    Ids,
}

pub(super) fn open_matrix(path: &Path, options: &ReadOptions, purpose: Purpose) -> Result<Box<dyn Matrix>> {
    match detect(path)? {
        Format::BigAnn(number) => binary::open_big_ann(path, number, options, purpose),
        Format::Texmex(number) => binary::open_texmex(path, number),
        Format::Npy => binary::open_npy(path, options),
        Format::Text => text::open_matrix(path, options),
        #[cfg(feature = "parquet")]
        Format::Parquet => super::parquet::open_matrix(path, options, purpose),
        #[cfg(feature = "hdf5")]
        Format::Hdf5 => super::hdf5::open_matrix(path, options, purpose),
        #[allow(unreachable_patterns, reason = "reached when a format's feature is off")]
        _ => Err(Error::input(
            path.display(),
            "this build cannot read its format",
            "enable the `parquet` and `hdf5` features",
        )),
    }
}

pub(super) fn swap_byte_order(values: &mut [u8], number: Number) {
    values.chunks_mut(number.size()).for_each(<[u8]>::reverse);
}

/// Runs another crate's parser, which may panic on a damaged file.
#[cfg(any(feature = "parquet", feature = "hdf5"))]
pub(super) fn guarded<T, E: std::fmt::Display>(name: &str, parse: impl FnOnce() -> Result<T, E>) -> Result<T> {
    let damaged =
        |cause: &dyn std::fmt::Display| Error::input(name, format_args!("cannot be read: {cause}"), "export it again");
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(parse)) {
        Ok(parsed) => parsed.map_err(|cause| damaged(&cause)),
        Err(_) => Err(damaged(&"it is damaged")),
    }
}
