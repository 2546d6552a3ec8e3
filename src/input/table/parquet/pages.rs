//! The `parquet` crate allocates whatever a page's header asks for. These wrappers look at the sizes first.

use std::io::{self, Read};

use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::{ChunkReader, Length};
use parquet::schema::types::ColumnDescriptor;

use super::claims;
use crate::format::u32_at;
use crate::input::content::Stream;
use crate::input::file::InputFile;
use crate::input::packing::{Swollen, most_unpacked};

/// The length of the metadata, and the signature.
const FOOTER_BYTES: u64 = 8;

fn malformed(cause: &str) -> ParquetError {
    ParquetError::General(cause.to_owned())
}

fn external(cause: impl std::error::Error + Send + Sync + 'static) -> ParquetError {
    ParquetError::External(Box::new(cause))
}

/// Bytes that fail once they are read, if they are no acceptable header.
pub(super) struct Header {
    bytes: Stream,
    flaw: Option<io::Error>,
}

impl Read for Header {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.flaw.take().map_or_else(|| self.bytes.read(out), Err)
    }
}

pub(super) struct CheckedFile(pub InputFile);

impl Length for CheckedFile {
    fn len(&self) -> u64 {
        self.0.len
    }
}

impl ChunkReader for CheckedFile {
    type T = Header;

    /// It is called for the file's last bytes, for each page's header, and for a page's body, which is then not read.
    fn get_read(&self, start: u64) -> Result<Header> {
        let rest = self.0.content.part(start, self.0.len.saturating_sub(start), None).map_err(external)?;
        let flaw = match claims::page_sizes(&rest.start(32).map_err(external)?) {
            _ if self.0.len - start <= FOOTER_BYTES => None,
            None => Some(io::Error::other("a page has no header")),
            Some([unpacked, stored]) => {
                (unpacked > most_unpacked(stored.min(self.0.len))).then(|| io::Error::other(Swollen))
            }
        };
        Ok(Header { bytes: rest.stream().map_err(external)?, flaw })
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        Ok(self.0.bytes(start, length as u64).map_err(external)?.into())
    }
}

impl CheckedFile {
    /// The crate recurses through a schema, so one that is too deep would overflow the stack.
    pub fn check_schema(&self) -> Result<()> {
        const MOST_DEPTH: usize = 100;
        let length_at = self.0.len.saturating_sub(FOOTER_BYTES);
        let len = u64::from(u32_at(&self.get_bytes(length_at, 4)?, 0));
        match claims::schema_depth(&self.get_bytes(length_at.saturating_sub(len), len as usize)?) {
            Some(..=MOST_DEPTH) => Ok(()),
            Some(_) => Err(malformed("its columns are nested too deeply")),
            None => Err(malformed("its footer has no schema")),
        }
    }
}

/// A run of equal values takes a few bytes however long it is, so the values are counted.
pub(super) struct CheckedPages {
    pages: Box<dyn PageReader>,
    values_left: u64,
    /// How many of the two kinds of level the column has.
    level_kinds: usize,
}

impl CheckedPages {
    pub fn new(pages: Box<dyn PageReader>, column: &ColumnDescriptor, most_bytes: u64) -> Self {
        // A value and its two levels take at least this much once they are read.
        const VALUE_BYTES: u64 = 8;
        let level_kinds = usize::from(column.max_def_level() > 0) + usize::from(column.max_rep_level() > 0);
        Self { pages, values_left: most_bytes / VALUE_BYTES, level_kinds }
    }

    /// What follows a page's levels.
    fn values_of<'a>(&self, page: &'a Page) -> Option<&'a [u8]> {
        match page {
            Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len, .. } => {
                buf.get(*def_levels_byte_len as usize..)?.get(*rep_levels_byte_len as usize..)
            }
            _ => (0..self.level_kinds).try_fold(&page.buffer()[..], |bytes, _| {
                let (len, rest) = bytes.split_first_chunk()?;
                rest.get(u32::from_le_bytes(*len) as usize..)
            }),
        }
    }
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let Some(page) = self.pages.get_next_page()? else { return Ok(None) };
        let values = u64::from(page.num_values());
        if page.is_dictionary_page() && values > page.buffer().len() as u64 {
            return Err(malformed("a dictionary has more values than bytes"));
        }
        self.values_left = self.values_left.checked_sub(values).ok_or_else(|| external(Swollen))?;
        let runs = match page.encoding() {
            Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
            Encoding::DELTA_BYTE_ARRAY => 2,
            _ => return Ok(Some(page)),
        };
        if !self.values_of(&page).is_some_and(|bytes| claims::has_lengths(bytes, runs, values)) {
            return Err(malformed("a page has more lengths than values"));
        }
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
