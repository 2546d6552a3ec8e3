//! Tables that are stored by column: what Parquet and Arrow have in common.

#[cfg(feature = "arrow")]
mod arrow;
#[cfg(feature = "parquet")]
mod parquet;
mod strings;
mod vectors;

pub(super) use strings::open_strings;
pub(super) use vectors::open_matrix;

use super::content::Content;
use super::detect::{Format, not_built_in};
use super::file::InputFile;
use super::matrix::Number;
use super::names::quoted;
use super::packing::most_unpacked;
use crate::base::error::{Error, Result};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Number(Number),
    Text,
    Uuid,
    /// What is not read here.
    Other,
}

#[derive(Clone)]
struct Field {
    name: String,
    /// Whether each row has a list of values, and not one.
    is_list: bool,
    kind: Kind,
}

impl Field {
    fn number(&self) -> Option<Number> {
        if let Kind::Number(number) = self.kind { Some(number) } else { None }
    }

    /// A struct's name will do for a field in it.
    fn is_called(&self, name: &str) -> bool {
        self.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    fn null_at(&self, content: &Content, row: u64) -> Error {
        let cause = format_args!("row {row} of column {} is empty or has a null", quoted(&self.name));
        content.refuse(cause, "drop or fill that row")
    }
}

/// One column, read from its first row on.
trait Column: Send {
    /// Hands `each` the values of the next `rows` rows, and returns how many each row has.
    /// Numbers are little-endian, and may come several at a time.
    fn read(&mut self, rows: usize, each: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<Vec<usize>>;
}

/// Opens the column at a place of [`Table::fields`].
type OpenColumn = Box<dyn Fn(usize) -> Box<dyn Column> + Send>;

struct Table {
    content: Content,
    rows: u64,
    fields: Vec<Field>,
    /// What any one reading of it may give.
    most_bytes: u64,
    column: OpenColumn,
}

impl Table {
    fn open(content: &Content, format: Format) -> Result<Self> {
        let file = InputFile::random(content)?;
        let most_bytes = most_unpacked(file.len);
        let (rows, fields, column) = match format {
            #[cfg(feature = "parquet")]
            Format::Parquet => parquet::open(file)?,
            #[cfg(feature = "arrow")]
            Format::Arrow => arrow::open(file)?,
            _ => return Err(not_built_in(content)),
        };
        Ok(Self { content: content.clone(), rows, fields, most_bytes, column })
    }

    fn places(&self, suits: impl Fn(&Field) -> bool) -> Vec<usize> {
        (0..self.fields.len()).filter(|&place| suits(&self.fields[place])).collect()
    }

    fn names(&self, places: &[usize]) -> Vec<&str> {
        places.iter().map(|&place| self.fields[place].name.as_str()).collect()
    }
}
