//! NumPy's `.npy`: a Python dictionary that describes the array, then its values.

use std::path::Path;

use byteorder::{BigEndian, ByteOrder, LittleEndian};

use super::{InputFile, Packed};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_ID_BYTES;
use crate::input::ReadOptions;
use crate::input::detect::misnamed;
use crate::input::matrix::{Extent, Matrix, Number};
use crate::input::parts::Strings;
use crate::vector::element::Element;

const MAX_HEADER: usize = 1 << 16;

struct Array {
    file: InputFile,
    offset: u64,
    descr: String,
    shape: Vec<u64>,
    by_columns: bool,
}

/// What follows `'key':` in the dictionary.
fn entry<'a>(dictionary: &'a str, key: &str) -> Option<&'a str> {
    let (_, rest) = dictionary.split_once(key)?;
    Some(rest.strip_prefix(['\'', '"'])?.trim_start().strip_prefix(':')?.trim_start())
}

fn parse_header(start: &[u8]) -> Option<(u64, String, Vec<u64>, bool)> {
    let (len, from) = match start.strip_prefix(b"\x93NUMPY")?.first()? {
        1 => (usize::from(LittleEndian::read_u16(start.get(8..10)?)), 10),
        2 | 3 => (LittleEndian::read_u32(start.get(8..12)?) as usize, 12),
        _ => return None,
    };
    let dictionary = String::from_utf8_lossy(start.get(from..)?.get(..len)?);
    let descr = entry(&dictionary, "descr")?
        .strip_prefix(['\'', '"'])
        .map_or(Some("records"), |rest| rest.split(['\'', '"']).next())?;
    let (sizes, _) = entry(&dictionary, "shape")?.strip_prefix('(')?.split_once(')')?;
    // Python 2 wrote an L after long integers.
    let sizes = sizes.split(',').map(|size| size.trim().trim_end_matches('L')).filter(|size| !size.is_empty());
    let shape = sizes.map(|size| size.parse().ok()).collect::<Option<_>>()?;
    Some(((from + len) as u64, descr.to_owned(), shape, entry(&dictionary, "fortran_order")?.starts_with("True")))
}

impl Array {
    fn open(path: &Path) -> Result<Self> {
        let file = InputFile::open(path)?;
        let header = parse_header(&file.start(MAX_HEADER)?);
        let (offset, descr, shape, by_columns) =
            header.ok_or_else(|| misnamed(path, "has no valid .npy header", "save it again"))?;
        Ok(Self { file, offset, descr, shape, by_columns })
    }

    /// The letter of the type, and its size.
    fn kind(&self) -> Option<(char, usize)> {
        let mut rest = self.descr.trim_start_matches(['<', '>', '|', '=']).chars();
        Some((rest.next()?, rest.as_str().parse().ok()?))
    }

    fn refuse<T>(&self, cause: impl std::fmt::Display, remedy: &str) -> Result<T> {
        Err(Error::input(self.file.path.display(), cause, remedy))
    }

    fn check_size(&self, value_bytes: usize) -> Result<()> {
        let (needed, held) = (
            self.shape.iter().try_fold(value_bytes as u64, |n, &size| n.checked_mul(size)),
            self.file.len - self.offset,
        );
        if needed == Some(held) {
            return Ok(());
        }
        self.refuse(
            format_args!("its header says {:?} values of {value_bytes} bytes, but {held} bytes follow", self.shape),
            "save it again, as one array",
        )
    }

    fn number(&self, options: &ReadOptions) -> Result<Number> {
        let number = match self.kind() {
            Some(('f', size)) => Number::float(size),
            Some((sign @ ('i' | 'u'), size)) => {
                Number::integer(size, sign == 'i').filter(|_| size != 2 || options.element != Some(Element::Bf16))
            }
            _ => None,
        };
        // NumPy has no bf16, so such arrays are saved as raw or integer pairs of bytes.
        let could_be_bf16 = matches!(self.kind(), Some(('V' | 'i' | 'u', 2)));
        match number {
            Some(number) => Ok(number),
            None if could_be_bf16 && options.element == Some(Element::Bf16) => Ok(Number::Stored(Element::Bf16)),
            None if could_be_bf16 => self.refuse("holds raw 2-byte values", "pass --dtype bf16 if that is their type"),
            None => self.refuse(
                format_args!("holds {:?}, which are not plain numbers", self.descr),
                "save a 2-D array of float32",
            ),
        }
    }
}

pub(in crate::input) fn open_npy(path: &Path, options: &ReadOptions) -> Result<Box<dyn Matrix>> {
    let array = Array::open(path)?;
    let number = array.number(options)?;
    let (rows, columns) = match array.shape[..] {
        [columns] => (1, columns),
        [rows, columns] => (rows, columns),
        _ => {
            return array
                .refuse(format_args!("has {} axes", array.shape.len()), "reshape it to one row for each vector");
        }
    };
    array.check_size(number.size())?;
    let extent = Extent { rows, columns: usize::try_from(columns).unwrap_or(usize::MAX), number };
    let (by_columns, big_endian) = (array.by_columns && rows > 1, array.descr.starts_with('>'));
    Ok(Box::new(Packed { file: array.file, offset: array.offset, extent, by_columns, big_endian }))
}

/// One column of whole numbers or of fixed-width strings.
pub(in crate::input) fn open_npy_ids(path: &Path) -> Result<Strings> {
    let array = Array::open(path)?;
    let (&[rows] | &[rows, 1]) = &array.shape[..] else {
        return array.refuse(format_args!("has the shape {:?}", array.shape), "save the ids as a 1-D array");
    };
    let big_endian = array.descr.starts_with('>');
    let Some((kind @ ('U' | 'S'), width @ 1..=MAX_ID_BYTES)) = array.kind() else {
        let extent = Extent { rows, columns: 1, number: array.number(&ReadOptions::default())? };
        array.check_size(extent.number.size())?;
        let column = Packed { big_endian, ..Packed::by_rows(array.file, array.offset, extent) };
        return crate::input::ids::numbers_as_ids(path, Box::new(column));
    };
    let mut stored = vec![0; if kind == 'U' { 4 * width } else { width }];
    array.check_size(stored.len())?;
    Ok(Box::new((0..rows).map(move |row| {
        array.file.read(array.offset + row * stored.len() as u64, &mut stored)?;
        let letter =
            |bytes| char::from_u32(if big_endian { BigEndian::read_u32(bytes) } else { LittleEndian::read_u32(bytes) });
        let text =
            if kind == 'U' { stored.chunks(4).map(letter).collect() } else { String::from_utf8(stored.clone()).ok() };
        let not_text = || array.refuse(format_args!("row {row} is not valid text"), "save the ids as Unicode strings");
        text.map_or_else(not_text, |text: String| Ok(text.trim_end_matches('\0').to_owned()))
    })))
}
