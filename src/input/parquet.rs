//! Parquet: one column at a time, a page at a time.

use std::fs::File;
use std::path::Path;

use parquet::basic::{ConvertedType, LogicalType, Type};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{AsBytes, DataType};
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor};

use super::ReadOptions;
use super::detect::misnamed;
use super::ids::{DECODED_IDS, choose_id_column};
use super::matrix::{Extent, Matrix, Number, Purpose, guarded};
use super::parts::{Strings, in_batches};
use super::texts::choose_text_column;
use crate::base::error::{Error, Result};
use crate::vector::element::Element;

fn name_of(column: &ColumnDescriptor) -> &str {
    column.path().parts().first().map_or("", String::as_str)
}

fn number_of(column: &ColumnDescriptor) -> Option<Number> {
    let unsigned = matches!(column.converted_type(), ConvertedType::UINT_32 | ConvertedType::UINT_64);
    match (column.physical_type(), column.converted_type()) {
        (Type::FLOAT, _) => Number::float(4),
        (Type::DOUBLE, _) => Number::float(8),
        (Type::FIXED_LEN_BYTE_ARRAY, _) if column.logical_type_ref() == Some(&LogicalType::Float16) => Number::float(2),
        (Type::INT32, ConvertedType::INT_8) => Some(Number::Stored(Element::I8)),
        (Type::INT32, ConvertedType::UINT_8) => Some(Number::Stored(Element::U8)),
        (Type::INT32, _) => Number::integer(4, !unsigned),
        (Type::INT64, _) => Number::integer(8, !unsigned),
        _ => None,
    }
}

/// One column, read across row groups.
struct Column {
    name: String,
    file: SerializedFileReader<File>,
    place: usize,
    descriptor: ColumnDescPtr,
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

fn read_typed<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    rows: usize,
    levels: &mut Levels,
    each: &mut impl FnMut(&[u8]),
) -> Result<usize, ParquetError> {
    let mut values = Vec::new();
    let (rows, ..) =
        reader.read_records(rows, Some(&mut levels.definitions), Some(&mut levels.repetitions), &mut values)?;
    values.iter().for_each(|value| each(value.as_bytes()));
    Ok(rows)
}

impl Column {
    /// `choose` picks among the columns that `suits` accepts, by their names.
    fn open(
        path: &Path,
        suits: impl Fn(&ColumnDescriptor) -> bool,
        choose: impl FnOnce(&[&str]) -> Result<usize>,
    ) -> Result<Self> {
        let name = path.display().to_string();
        if super::binary::InputFile::open(path)?.start(4)? != b"PAR1" {
            return Err(misnamed(path, "has no Parquet signature", "export it again"));
        }
        let file = File::open(path).map_err(Error::io(&name, "open it"))?;
        let file = guarded(&name, || SerializedFileReader::new(file))?;
        let columns = file.metadata().file_metadata().schema_descr().columns();
        let suitable: Vec<usize> = (0..columns.len()).filter(|&place| suits(&columns[place])).collect();
        let place = suitable[choose(&suitable.iter().map(|&place| name_of(&columns[place])).collect::<Vec<_>>())?];
        Ok(Self { name, descriptor: columns[place].clone(), file, place, next_group: 0, reader: None, row: 0 })
    }

    fn rows(&self) -> u64 {
        self.file.metadata().file_metadata().num_rows().max(0).cast_unsigned()
    }

    /// Hands `each` the values of the next `rows` rows, and returns how many each row has.
    fn read(&mut self, rows: usize, mut each: impl FnMut(&[u8])) -> Result<Vec<usize>> {
        let (mut levels, mut left) = (Levels::default(), rows);
        guarded(&self.name, || {
            while left > 0 {
                let read = match &mut self.reader {
                    Some(ColumnReader::FloatColumnReader(reader)) => read_typed(reader, left, &mut levels, &mut each)?,
                    Some(ColumnReader::DoubleColumnReader(reader)) => read_typed(reader, left, &mut levels, &mut each)?,
                    Some(ColumnReader::Int32ColumnReader(reader)) => read_typed(reader, left, &mut levels, &mut each)?,
                    Some(ColumnReader::Int64ColumnReader(reader)) => read_typed(reader, left, &mut levels, &mut each)?,
                    Some(ColumnReader::ByteArrayColumnReader(reader)) => {
                        read_typed(reader, left, &mut levels, &mut each)?
                    }
                    Some(ColumnReader::FixedLenByteArrayColumnReader(reader)) => {
                        read_typed(reader, left, &mut levels, &mut each)?
                    }
                    _ => 0,
                };
                left -= read;
                if read == 0 && self.next_group == self.file.num_row_groups() {
                    return Err(ParquetError::EOF("it has fewer rows than it says".to_owned()));
                } else if read == 0 {
                    self.reader = Some(self.file.get_row_group(self.next_group)?.get_column_reader(self.place)?);
                    self.next_group += 1;
                }
            }
            Ok(())
        })?;
        let lengths: Vec<usize> = match self.descriptor.max_rep_level() {
            0 => vec![1; rows],
            _ => levels.repetitions.chunk_by(|_, next| *next > 0).map(<[i16]>::len).collect(),
        };
        if let Some(missing) = levels.definitions.iter().position(|&level| level < self.descriptor.max_def_level()) {
            let earlier_rows = match levels.repetitions.get(1..=missing) {
                Some(repetitions) => repetitions.iter().filter(|&&level| level == 0).count(),
                None => missing,
            };
            let row = self.row + earlier_rows as u64;
            let cause = format_args!("row {row} of column {:?} is empty or has a null", name_of(&self.descriptor));
            return Err(Error::input(&self.name, cause, "drop or fill that row"));
        }
        self.row += rows as u64;
        Ok(lengths)
    }
}

struct Lists {
    column: Column,
    extent: Extent,
}

pub(super) fn open_matrix(path: &Path, options: &ReadOptions, purpose: Purpose) -> Result<Box<dyn Matrix>> {
    let suits = |column: &ColumnDescriptor| {
        let holds_rows = |number| matches!(number, Number::Integer { .. }) == (purpose == Purpose::Neighbours);
        column.max_rep_level() == 1 && number_of(column).is_some_and(holds_rows)
    };
    let mut column = Column::open(path, suits, |names| match (&options.column, names) {
        (None, [_]) => Ok(0),
        (_, []) => {
            Err(Error::input(path.display(), "has no column of lists of numbers", "store each vector as a list"))
        }
        (asked, _) => names.iter().position(|name| Some(*name) == asked.as_deref()).ok_or_else(|| {
            Error::input(
                path.display(),
                format_args!("has lists of numbers in {names:?}"),
                "name one of them with --column",
            )
        }),
    })?;
    let (rows, number) = (column.rows(), number_of(&column.descriptor).unwrap_or(Number::F64));
    let columns = column.read(rows.min(1) as usize, |_| ())?.first().copied().unwrap_or(0);
    Ok(Box::new(Lists { column, extent: Extent { rows, columns, number } }))
}

impl Matrix for Lists {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        let (column, rows, expected) = (&mut self.column, out.len() / self.extent.row_bytes(), self.extent.columns);
        if first_row == 0 {
            (column.next_group, column.reader, column.row) = (0, None, 0);
        }
        // Bytes are stored as 32-bit integers, whose first byte is the value.
        let mut slots = out.chunks_mut(self.extent.number.size());
        let lengths = column
            .read(rows, |value| slots.next().into_iter().flatten().zip(value).for_each(|(out, byte)| *out = *byte))?;
        match (first_row..).zip(lengths).find(|&(_, length)| length != expected) {
            None => Ok(()),
            Some((row, length)) => {
                let cause = format_args!("row {row} has {length} values where the first has {expected}");
                Err(Error::input(&column.name, cause, "give every vector the same length"))
            }
        }
    }
}

pub(super) fn open_ids(path: &Path, asked: Option<&str>) -> Result<Strings> {
    let suits = |column: &ColumnDescriptor| {
        column.max_rep_level() == 0 && matches!(column.physical_type(), Type::BYTE_ARRAY | Type::INT32 | Type::INT64)
    };
    let choose = |names: &[&str]| {
        choose_id_column(names, asked).map_err(|(cause, remedy)| Error::input(path.display(), cause, remedy))
    };
    let mut column = Column::open(path, suits, choose)?;
    let number = number_of(&column.descriptor);
    Ok(in_batches(column.rows(), DECODED_IDS, move |_, rows| {
        let mut ids = Vec::new();
        column.read(rows, |value| {
            ids.push(match number {
                Some(number) => number.whole(&value[..number.size()]).map(|id| id.to_string()),
                None => String::from_utf8(value.to_vec()).ok(),
            });
        })?;
        let not_text = || Error::input(&column.name, "has an id that is not UTF-8", "store the ids as strings");
        ids.into_iter().collect::<Option<_>>().ok_or_else(not_text)
    }))
}

pub(super) fn open_texts(path: &Path, asked: Option<&str>) -> Result<Strings> {
    /// Few, since each may be long.
    const DECODED_TEXTS: usize = 8;
    let suits = |column: &ColumnDescriptor| column.max_rep_level() == 0 && column.physical_type() == Type::BYTE_ARRAY;
    let choose = |names: &[&str]| {
        choose_text_column(names, asked).map_err(|(cause, remedy)| Error::input(path.display(), cause, remedy))
    };
    let mut column = Column::open(path, suits, choose)?;
    Ok(in_batches(column.rows(), DECODED_TEXTS, move |first, rows| {
        let mut values = Vec::new();
        column.read(rows, |value| values.push(value.to_vec()))?;
        let not_text =
            |row| Error::input(&column.name, format_args!("row {row} is not UTF-8"), "store texts as strings");
        (first..).zip(values).map(|(row, value)| String::from_utf8(value).map_err(|_| not_text(row))).collect()
    }))
}
