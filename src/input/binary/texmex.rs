//! The TEXMEX layout: each row is its dimension, then its values.

use byteorder::{ByteOrder, LittleEndian};

use crate::base::error::Result;
use crate::input::content::Content;
use crate::input::detect::misnamed;
use crate::input::file::InputFile;
use crate::input::matrix::{Extent, Matrix, Number};

struct Texmex {
    file: InputFile,
    extent: Extent,
    stored: Vec<u8>,
}

pub(in crate::input) fn open_texmex(content: &Content, number: Number) -> Result<Box<dyn Matrix>> {
    let file = InputFile::sequential(content)?;
    let columns = content.start(4)?.first_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes));
    let stride = 4 + u64::from(columns) * number.size() as u64;
    if !file.len.is_multiple_of(stride) {
        let cause = format_args!("its {} bytes are not whole rows of {columns} values", file.len);
        return Err(misnamed(content, cause, "it is cut short, or its rows differ in length; export it again"));
    }
    let extent = Extent { rows: file.len / stride, columns: columns as usize, number };
    Ok(Box::new(Texmex { file, extent, stored: Vec::new() }))
}

impl Matrix for Texmex {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        let (columns, row_bytes) = (self.extent.columns, self.extent.row_bytes());
        self.stored.resize(out.len() / row_bytes * (4 + row_bytes), 0);
        self.file.read(first_row * (4 + row_bytes as u64), &mut self.stored)?;
        for ((row, stored), out) in (first_row..).zip(self.stored.chunks(4 + row_bytes)).zip(out.chunks_mut(row_bytes))
        {
            let found = LittleEndian::read_u32(stored);
            if found as usize != columns {
                let cause = format_args!("row {row} has {found} values where the first has {columns}");
                return Err(self.file.content.refuse(cause, "check that its name gives the right type"));
            }
            out.copy_from_slice(&stored[4..]);
        }
        Ok(())
    }
}
