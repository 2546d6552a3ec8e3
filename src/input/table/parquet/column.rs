//! One column, read across row groups.

use std::sync::Arc;

use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::{AsBytes, DataType};
use parquet::file::reader::FileReader;
use parquet::schema::types::ColumnDescPtr;

use super::ParquetFile;
use super::pages::CheckedPages;
use crate::base::error::Result;
use crate::input::table::{Column, Field};

pub(super) struct ParquetColumn {
    file: Arc<ParquetFile>,
    place: usize,
    field: Field,
    next_group: usize,
    reader: Option<ColumnReader>,
    /// The row after the last one read.
    row: u64,
}

/// For each value read: whether it is there, and whether it starts a row.
#[derive(Default)]
struct Levels {
    definitions: Vec<i16>,
    repetitions: Vec<i16>,
}

type Each<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

impl ParquetColumn {
    pub fn new(file: Arc<ParquetFile>, place: usize, field: Field) -> Self {
        Self { file, place, field, next_group: 0, reader: None, row: 0 }
    }

    fn descriptor(&self) -> ColumnDescPtr {
        self.file.reader.metadata().file_metadata().schema_descr().column(self.place)
    }

    fn open_next_group(&mut self) -> Result<ColumnReader> {
        let ParquetFile { content, reader, most_bytes } = &*self.file;
        if self.next_group == reader.num_row_groups() {
            return Err(content.damaged("it has fewer rows than it says"));
        }
        let pages = content.guarded(|| reader.get_row_group(self.next_group)?.get_column_page_reader(self.place))?;
        self.next_group += 1;
        Ok(get_column_reader(self.descriptor(), Box::new(CheckedPages::new(pages, &self.descriptor(), *most_bytes))))
    }

    /// Up to `rows` rows of one group. Returns how many there were.
    fn read_some(&self, reader: &mut ColumnReader, rows: usize, levels: &mut Levels, each: Each<'_>) -> Result<usize> {
        match reader {
            ColumnReader::FloatColumnReader(reader) => self.read_typed(reader, rows, levels, each),
            ColumnReader::DoubleColumnReader(reader) => self.read_typed(reader, rows, levels, each),
            ColumnReader::Int32ColumnReader(reader) => self.read_typed(reader, rows, levels, each),
            ColumnReader::Int64ColumnReader(reader) => self.read_typed(reader, rows, levels, each),
            ColumnReader::ByteArrayColumnReader(reader) => self.read_typed(reader, rows, levels, each),
            ColumnReader::FixedLenByteArrayColumnReader(reader) => self.read_typed(reader, rows, levels, each),
            _ => Ok(0),
        }
    }

    fn read_typed<T: DataType>(
        &self,
        reader: &mut ColumnReaderImpl<T>,
        rows: usize,
        Levels { definitions, repetitions }: &mut Levels,
        each: Each<'_>,
    ) -> Result<usize> {
        let mut values = Vec::new();
        let content = &self.file.content;
        let (rows, ..) =
            content.guarded(|| reader.read_records(rows, Some(definitions), Some(repetitions), &mut values))?;
        // Bytes are stored as 32-bit integers, whose first byte is the value.
        let size = self.field.number().map_or(usize::MAX, |number| number.size());
        values.iter().map(AsBytes::as_bytes).try_for_each(|value| each(&value[..size.min(value.len())]))?;
        Ok(rows)
    }
}

impl Column for ParquetColumn {
    fn read(&mut self, rows: usize, each: Each<'_>) -> Result<Vec<usize>> {
        let mut levels = Levels::default();
        let mut left = rows;
        while left > 0 {
            let mut reader = self.reader.take().map_or_else(|| self.open_next_group(), Ok)?;
            let read = self.read_some(&mut reader, left, &mut levels, each)?;
            self.reader = (read > 0).then_some(reader);
            left = left.saturating_sub(read);
        }
        let defined = self.descriptor().max_def_level();
        if let Some(missing) = levels.definitions.iter().position(|&level| level != defined) {
            let earlier_rows = match levels.repetitions.get(1..=missing) {
                Some(repetitions) => repetitions.iter().filter(|&&level| level == 0).count(),
                None => missing,
            };
            return Err(self.field.null_at(&self.file.content, self.row + earlier_rows as u64));
        }
        self.row += rows as u64;
        Ok(match self.field.is_list {
            true => levels.repetitions.chunk_by(|_, next| *next != 0).map(<[i16]>::len).collect(),
            false => vec![1; rows],
        })
    }
}
