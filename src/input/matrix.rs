//! A table of numbers, which every format reduces to.

use super::content::Content;
use super::detect::{Format, detect};
use super::{ReadOptions, arrays, binary, text};
use crate::base::error::Result;
use crate::job::notes::Notes;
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

    pub fn is_float(self) -> bool {
        !matches!(self, Self::Integer { .. } | Self::Stored(Element::I8 | Element::U8))
    }

    /// One little-endian value, if it is a whole number. A float so large that it may have been rounded is none.
    pub fn whole(self, value: &[u8]) -> Option<i128> {
        let Self::Integer { bytes, signed } = self else {
            let exact_bits = match self {
                Self::Stored(Element::F16) => 11,
                Self::Stored(Element::F32) => f32::MANTISSA_DIGITS,
                Self::F64 => f64::MANTISSA_DIGITS,
                _ => 8,
            };
            let real = self.real(value);
            return (real.fract() == 0.0 && real.abs() < (1u64 << exact_bits) as f64).then_some(real as i128);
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
    /// The name of the one column or field that holds it.
    fn column_name(&self) -> Option<&str> {
        None
    }
}

/// What a table is wanted for, which decides the default among several in one file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Vectors,
    Neighbours,
    Ids,
}

pub(super) fn open_matrix(
    content: &Content,
    options: &ReadOptions,
    purpose: Purpose,
    notes: &mut Notes,
) -> Result<Box<dyn Matrix>> {
    match detect(content)? {
        Format::BigAnn(number) => binary::open_big_ann(content, number, options, purpose),
        Format::Texmex(number) => binary::open_texmex(content, number),
        Format::Npy => binary::Npy::open(content)?.into_matrix(options),
        Format::Text => text::open_matrix(content, options, notes),
        format @ (Format::Npz | Format::Safetensors | Format::Hdf5) => {
            arrays::open_matrix(content, format, options, purpose, notes)
        }
        #[cfg(any(feature = "parquet", feature = "arrow"))]
        format @ (Format::Parquet | Format::Arrow) => {
            super::table::open_matrix(content, format, options, purpose, notes)
        }
        #[allow(unreachable_patterns, reason = "reached when a format's feature is off")]
        _ => Err(super::detect::not_built_in(content)),
    }
}

pub(super) fn swap_byte_order(values: &mut [u8], number: Number) {
    values.chunks_mut(number.size()).for_each(<[u8]>::reverse);
}
