//! NumPy's `.npy`: a Python dictionary that describes the array, then its values.

use byteorder::{BigEndian, ByteOrder, LittleEndian};

use super::Dense;
use crate::base::error::Result;
use crate::base::limits::MAX_TEXT_BYTES;
use crate::input::ReadOptions;
use crate::input::content::Content;
use crate::input::detect::misnamed;
use crate::input::file::InputFile;
use crate::input::matrix::{Extent, Matrix, Number};
use crate::input::names::Role;
use crate::input::strings::{Strings, in_batches, is_a_mask, numbers_as_strings};
use crate::vector::element::Element;

const MAX_HEADER: usize = 1 << 16;

/// An array of which only the header has been read.
pub(in crate::input) struct Npy {
    content: Content,
    offset: u64,
    descr: String,
    pub shape: Vec<u64>,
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

impl Npy {
    pub fn open(content: &Content) -> Result<Self> {
        let header = parse_header(&content.start(MAX_HEADER)?);
        let (offset, descr, shape, by_columns) =
            header.ok_or_else(|| misnamed(content, "has no valid .npy header", "save it again"))?;
        Ok(Self { content: content.clone(), offset, descr, shape, by_columns })
    }

    /// The letter of the type, and its size.
    fn kind(&self) -> Option<(char, usize)> {
        let mut rest = self.descr.trim_start_matches(['<', '>', '|', '=']).chars();
        Some((rest.next()?, rest.as_str().parse().ok()?))
    }

    fn is_big_endian(&self) -> bool {
        self.descr.starts_with('>')
    }

    fn refuse<T>(&self, cause: impl std::fmt::Display, remedy: &str) -> Result<T> {
        Err(self.content.refuse(cause, remedy))
    }

    /// The file, once its size agrees with the header.
    fn checked(&self, file: InputFile, value_bytes: usize) -> Result<InputFile> {
        let needed = self.shape.iter().try_fold(value_bytes as u64, |bytes, &size| bytes.checked_mul(size));
        let held = file.len.saturating_sub(self.offset);
        if needed == Some(held) {
            return Ok(file);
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

    fn dense(&self, extent: Extent) -> Result<Box<dyn Matrix>> {
        let by_columns = self.by_columns && extent.rows > 1 && extent.columns > 1;
        let file = if by_columns { InputFile::random(&self.content) } else { InputFile::sequential(&self.content) };
        let file = self.checked(file?, extent.number.size())?;
        let dense = Dense::in_strips(file, self.offset, extent, if by_columns { 1 } else { extent.columns });
        Ok(Box::new(Dense { big_endian: self.is_big_endian(), ..dense }))
    }

    pub fn into_matrix(self, options: &ReadOptions) -> Result<Box<dyn Matrix>> {
        let number = self.number(options)?;
        let (rows, columns) = match self.shape[..] {
            [columns] => (1, columns),
            [rows, columns] => (rows, columns),
            _ => {
                return self
                    .refuse(format_args!("has {} axes", self.shape.len()), "reshape it to one row for each vector");
            }
        };
        self.dense(Extent { rows, columns: usize::try_from(columns).unwrap_or(usize::MAX), number })
    }

    /// One column of whole numbers or of fixed-width strings.
    pub fn into_strings(self, role: Role) -> Result<Strings> {
        let (&[rows] | &[rows, 1]) = &self.shape[..] else {
            return self.refuse(format_args!("has the shape {:?}", self.shape), "save a 1-D array");
        };
        let (is_unicode, row_bytes) = match self.kind() {
            Some(('U', width @ 1..=MAX_TEXT_BYTES)) => (true, 4 * width),
            Some(('S', width @ 1..=MAX_TEXT_BYTES)) => (false, width),
            Some(('b', 1)) => return Err(is_a_mask(&self.content.name)),
            _ if self.descr == "|O" => return self.refuse("holds pickled objects", "save it with dtype=str"),
            _ => {
                let column = self.dense(Extent { rows, columns: 1, number: self.number(&ReadOptions::default())? })?;
                return numbers_as_strings(&self.content, role, column);
            }
        };
        let file = self.checked(InputFile::sequential(&self.content)?, row_bytes)?;
        let mut stored = vec![0; row_bytes];
        let mut read_row = move |row: u64| {
            file.read(self.offset + row * row_bytes as u64, &mut stored)?;
            let code = if self.is_big_endian() { BigEndian::read_u32 } else { LittleEndian::read_u32 };
            let text: Option<String> = match is_unicode {
                true => stored.chunks(4).map(|bytes| char::from_u32(code(bytes))).collect(),
                false => String::from_utf8(stored.clone()).ok(),
            };
            let not_text = || self.refuse(format_args!("row {row} is not valid text"), "save it as Unicode strings");
            text.map_or_else(not_text, |text| Ok(text.trim_end_matches('\0').to_owned()))
        };
        Ok(in_batches(rows, role, move |first, count| (first..).take(count).map(&mut read_row).collect()))
    }
}
