//! The `parquet` crate allocates whatever a page's header asks for. These wrappers look at the sizes first.

use bytes::Bytes;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::{ChunkReader, Length};

use crate::input::content::Stream;
use crate::input::file::InputFile;
use crate::input::packing::{Swollen, most_unpacked};

fn external(cause: impl std::error::Error + Send + Sync + 'static) -> ParquetError {
    ParquetError::External(Box::new(cause))
}

pub(super) struct CheckedFile(pub InputFile);

impl Length for CheckedFile {
    fn len(&self) -> u64 {
        self.0.len
    }
}

impl ChunkReader for CheckedFile {
    type T = Stream;

    /// It is called for the file's last bytes, and for each page's header.
    fn get_read(&self, start: u64) -> Result<Stream> {
        const FOOTER_BYTES: u64 = 8;
        let rest = self.0.content.part(start, self.0.len.saturating_sub(start), None).map_err(external)?;
        if self.0.len - start > FOOTER_BYTES {
            let sizes = page_sizes(&rest.start(32).map_err(external)?);
            let (unpacked, stored) = sizes.ok_or_else(|| ParquetError::General("a page has no header".to_owned()))?;
            if unpacked > most_unpacked(stored.min(self.0.len)) {
                return Err(external(Swollen));
            }
        }
        rest.stream().map_err(external)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        Ok(self.0.bytes(start, length as u64).map_err(external)?.into())
    }
}

/// A page's header starts with its type, its unpacked size and its stored size, in Thrift's compact form.
fn page_sizes(mut header: &[u8]) -> Option<(u64, u64)> {
    const NEXT_FIELD_IS_I32: &[u8] = &[0x15];
    let mut field = || {
        header = header.strip_prefix(NEXT_FIELD_IS_I32)?;
        Some(varint(&mut header)? >> 1)
    };
    field()?;
    Some((field()?, field()?))
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let len = bytes.iter().take(9).position(|byte| byte & 0x80 == 0)? + 1;
    let digits = bytes.split_off(..len)?;
    Some(digits.iter().rev().fold(0, |value, digit| value << 7 | u64::from(digit & 0x7f)))
}

/// A run of equal values takes a few bytes however long it is, so the values are counted.
pub(super) struct CheckedPages {
    pages: Box<dyn PageReader>,
    values_left: u64,
}

impl CheckedPages {
    pub fn new(pages: Box<dyn PageReader>, most_bytes: u64) -> Self {
        // A value and its two levels take at least this much once they are read.
        const VALUE_BYTES: u64 = 8;
        Self { pages, values_left: most_bytes / VALUE_BYTES }
    }
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let Some(page) = self.pages.get_next_page()? else { return Ok(None) };
        let values = u64::from(page.num_values());
        if page.is_dictionary_page() && values > page.buffer().len() as u64 {
            return Err(ParquetError::General("a dictionary has more values than bytes".to_owned()));
        }
        self.values_left = self.values_left.checked_sub(values).ok_or_else(|| external(Swollen))?;
        Ok(Some(page))
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.pages.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        self.pages.at_record_boundary()
    }
}

impl Iterator for CheckedPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        self.get_next_page().transpose()
    }
}
