//! A data set of numbers, read so that no chunk is unpacked twice in a pass.

use std::ops::Range;

use hdf5_reader::{ByteOrder, Dataset, Datatype};

use super::raw;
use crate::base::error::{Error, Result};
use crate::input::binary::Dense;
use crate::input::content::Content;
use crate::input::file::Spool;
use crate::input::matrix::{Extent, Matrix, Number, swap_byte_order};
use crate::vector::element::Element;

/// Of unpacked chunks.
pub(super) const CACHED_BYTES: usize = 4 << 20;
/// Where a float's datatype message gives the bits of its exponent.
const EXPONENT_BITS_AT: usize = 13;

pub(super) struct Numbers {
    content: Content,
    set: Dataset,
    extent: Extent,
    big_endian: bool,
    /// The rows and the columns of a chunk, if a *band*, the chunks that lie side by side, is too large for the cache.
    tall_chunk: Option<[u64; 2]>,
    /// Such a band in a temporary file, and its number.
    band: Option<(u64, Dense)>,
}

impl Numbers {
    /// `set` has one or two axes.
    pub fn new(content: &Content, set: Dataset) -> Result<Self> {
        let has_wide_exponent =
            || content.guarded(|| set.raw_datatype()).is_ok_and(|it| it.get(EXPONENT_BITS_AT) == Some(&8));
        let number = match *set.dtype() {
            Datatype::FloatingPoint { size: 2, byte_order } if has_wide_exponent() => {
                Some((Number::Stored(Element::Bf16), byte_order))
            }
            Datatype::FloatingPoint { size, byte_order } => Number::float(size.into()).zip(Some(byte_order)),
            Datatype::FixedPoint { size, signed, byte_order } => {
                Number::integer(size.into(), signed).zip(Some(byte_order))
            }
            _ => None,
        };
        let (number, order) = number
            .ok_or_else(|| content.refuse("its data set does not hold plain numbers", "name another with --column"))?;
        let columns = set.shape().get(1).map_or(1, |&columns| usize::try_from(columns).unwrap_or(usize::MAX));
        let extent = Extent { rows: set.shape()[0], columns, number };
        let tall_chunk = set.chunks().and_then(|chunk| {
            let rows = u64::from(*chunk.first()?);
            let band_bytes = rows.saturating_mul(columns as u64).saturating_mul(number.size() as u64);
            (band_bytes > CACHED_BYTES as u64 / 2)
                .then(|| [rows, chunk.get(1).map_or(1, |&columns| columns.max(1).into())])
        });
        Ok(Self {
            content: content.clone(),
            set,
            extent,
            big_endian: order == ByteOrder::BigEndian,
            tall_chunk,
            band: None,
        })
    }

    fn block(&self, rows: Range<u64>, columns: Range<u64>) -> Result<Vec<u8>> {
        let expected = (rows.end - rows.start) * (columns.end - columns.start) * self.extent.number.size() as u64;
        let mut bytes = self.content.guarded(|| match self.extent.number.size() {
            1 => raw::read::<[u8; 1]>(&self.set, rows, columns).map(Vec::into_flattened),
            2 => raw::read::<[u8; 2]>(&self.set, rows, columns).map(Vec::into_flattened),
            4 => raw::read::<[u8; 4]>(&self.set, rows, columns).map(Vec::into_flattened),
            _ => raw::read::<[u8; 8]>(&self.set, rows, columns).map(Vec::into_flattened),
        })?;
        Error::unless_equal(&self.content.name, "bytes in some rows", expected, bytes.len() as u64, "export it again")?;
        if self.big_endian {
            swap_byte_order(&mut bytes, self.extent.number);
        }
        Ok(bytes)
    }

    fn spooled(&self, rows: Range<u64>, chunk_columns: u64) -> Result<Dense> {
        let mut spool = Spool::new()?;
        let columns = self.extent.columns as u64;
        for column in (0..columns).step_by(chunk_columns as usize) {
            spool.push(&self.block(rows.clone(), column..columns.min(column + chunk_columns))?)?;
        }
        let extent = Extent { rows: rows.end - rows.start, ..self.extent };
        Ok(Dense::in_strips(spool.finish(&self.content)?, 0, extent, chunk_columns as usize))
    }
}

impl Matrix for Numbers {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, mut first_row: u64, mut out: &mut [u8]) -> Result<()> {
        let row_bytes = self.extent.row_bytes();
        let end_row = first_row + (out.len() / row_bytes) as u64;
        let Some([chunk_rows, chunk_columns]) = self.tall_chunk else {
            out.copy_from_slice(&self.block(first_row..end_row, 0..self.extent.columns as u64)?);
            return Ok(());
        };
        while first_row < end_row {
            let number = first_row / chunk_rows;
            let rows = number * chunk_rows..self.extent.rows.min((number + 1) * chunk_rows);
            let mut band = match self.band.take() {
                Some((held, band)) if held == number => band,
                _ => self.spooled(rows.clone(), chunk_columns)?,
            };
            let (now, later) = out.split_at_mut((end_row.min(rows.end) - first_row) as usize * row_bytes);
            band.read(first_row - rows.start, now)?;
            self.band = Some((number, band));
            first_row = rows.end;
            out = later;
        }
        Ok(())
    }
}
