//! Formats that store numbers as they lie in memory.

mod big_ann;
mod npy;
mod texmex;

pub(super) use big_ann::{open_big_ann, open_truth_distances};
pub(super) use npy::Npy;
pub(super) use texmex::open_texmex;

use super::file::InputFile;
use super::matrix::{Extent, Matrix, swap_byte_order};
use crate::base::error::Result;

/// Values with nothing between them. They lie in strips, each with some columns of every row.
pub(super) struct Dense {
    file: InputFile,
    offset: u64,
    extent: Extent,
    strip_columns: usize,
    big_endian: bool,
}

impl Dense {
    pub fn by_rows(file: InputFile, offset: u64, extent: Extent) -> Self {
        Self::in_strips(file, offset, extent, extent.columns)
    }

    pub fn in_strips(file: InputFile, offset: u64, extent: Extent, strip_columns: usize) -> Self {
        Self { file, offset, extent, strip_columns, big_endian: false }
    }
}

impl Matrix for Dense {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        let Extent { rows: all_rows, columns, number } = self.extent;
        let row_bytes = self.extent.row_bytes();
        if self.strip_columns >= columns {
            self.file.read(self.offset + first_row * row_bytes as u64, out)?;
        } else {
            let mut strip = Vec::new();
            for column in (0..columns).step_by(self.strip_columns) {
                let before = column * number.size();
                let width = self.strip_columns.min(columns - column) * number.size();
                strip.resize(out.len() / row_bytes * width, 0);
                self.file.read(self.offset + before as u64 * all_rows + first_row * width as u64, &mut strip)?;
                for (row, values) in out.chunks_mut(row_bytes).zip(strip.chunks(width)) {
                    row[before..][..width].copy_from_slice(values);
                }
            }
        }
        if self.big_endian {
            swap_byte_order(out, number);
        }
        Ok(())
    }
}
