//! Formats that store numbers as they lie in memory.

mod big_ann;
mod npy;
mod texmex;

use std::fs::File;
use std::path::{Path, PathBuf};

pub(super) use big_ann::{open_big_ann, open_truth_distances};
pub(super) use npy::{open_npy, open_npy_ids};
pub(super) use texmex::open_texmex;

use super::matrix::{Extent, Matrix, swap_byte_order};
use crate::base::error::{Error, Result};
use crate::job::disk::read_exact_at;

pub(super) struct InputFile {
    file: File,
    pub path: PathBuf,
    pub len: u64,
}

impl InputFile {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).map_err(Error::io(path.display(), "open it"))?;
        let len = file.metadata().map_err(Error::io(path.display(), "open it"))?.len();
        Ok(Self { file, path: path.to_owned(), len })
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        read_exact_at(&self.file, &self.path, offset, out)
    }

    /// As many of the first `most` bytes as there are.
    pub fn start(&self, most: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.len.min(most as u64) as usize];
        self.read(0, &mut bytes).map(|()| bytes)
    }
}

/// Values with nothing between them.
struct Packed {
    file: InputFile,
    offset: u64,
    extent: Extent,
    by_columns: bool,
    big_endian: bool,
}

impl Packed {
    fn by_rows(file: InputFile, offset: u64, extent: Extent) -> Self {
        Self { file, offset, extent, by_columns: false, big_endian: false }
    }
}

impl Matrix for Packed {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        let (size, row_bytes) = (self.extent.number.size(), self.extent.row_bytes());
        if self.by_columns {
            let mut values = vec![0; out.len() / self.extent.columns];
            for column in 0..self.extent.columns {
                self.file
                    .read(self.offset + (column as u64 * self.extent.rows + first_row) * size as u64, &mut values)?;
                for (row, value) in out.chunks_mut(row_bytes).zip(values.chunks(size)) {
                    row[column * size..][..size].copy_from_slice(value);
                }
            }
        } else {
            self.file.read(self.offset + first_row * row_bytes as u64, out)?;
        }
        if self.big_endian {
            swap_byte_order(out, self.extent.number);
        }
        Ok(())
    }
}
