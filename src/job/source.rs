//! Where a job's vectors and ids come from.

use zerocopy::{Immutable, IntoBytes};

use super::notes::Notes;
use super::progress::Meter;
use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_DIM, MAX_ID_BYTES, MAX_ROWS, VALUE_REMEDY, unusable_value};
use crate::vector::element::Element;
use crate::vector::kernels::Simd;

/// Bytes of input, once decoded to `f32`, that a job holds at a time.
const CHUNK_BYTES: usize = 1 << 20;

/// The size and type of a set of vectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Shape {
    /// The number of vectors.
    pub rows: u64,
    /// The values in each.
    pub dim: usize,
    /// Their type.
    pub element: Element,
}

impl Shape {
    /// A shape from its parts.
    pub fn new(rows: u64, dim: usize, element: Element) -> Self {
        Self { rows, dim, element }
    }

    /// Bytes of one vector.
    pub fn row_bytes(&self) -> usize {
        self.dim * self.element.size()
    }

    pub(crate) fn check(self, name: &str) -> Result<Self> {
        if !(1..=MAX_DIM).contains(&self.dim) {
            let remedy = format_args!("a vector has from 1 to {MAX_DIM}");
            return Err(Error::input(name, format_args!("has {} dimensions", self.dim), remedy));
        }
        if self.rows > MAX_ROWS {
            let remedy = format_args!("split it into sets of at most {MAX_ROWS}");
            return Err(Error::input(name, format_args!("has {} rows", self.rows), remedy));
        }
        Ok(self)
    }
}

/// Vectors that can be read from start to end, more than once.
pub trait VectorSource: Send {
    /// What errors call it.
    fn name(&self) -> &str;

    /// Its size and type, which must not change.
    fn shape(&self) -> Shape;

    /// Fills `out` with whole little-endian rows. `first_row` is 0, or where the last read ended.
    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()>;

    /// The file that holds a row, and the row's number in that file.
    fn locate(&self, row: u64) -> (&str, u64) {
        (self.name(), row)
    }

    /// How its files were read.
    fn notes(&self) -> Notes {
        Notes::default()
    }
}

/// Vectors that lie in memory, one after another.
pub struct InMemory<'a> {
    bytes: &'a [u8],
    shape: Shape,
}

impl<'a> InMemory<'a> {
    /// `f32` vectors of `dim` values each.
    pub fn new(values: &'a [f32], dim: usize) -> Result<Self> {
        Self::of(values, dim, Element::F32)
    }

    /// Vectors of any element type, from values of that type or from their bytes.
    pub fn of<T: IntoBytes + Immutable>(values: &'a [T], dim: usize, element: Element) -> Result<Self> {
        let (bytes, name) = (values.as_bytes(), "the vectors");
        let row_bytes = Shape::new(0, dim, element).check(name)?.row_bytes();
        if !bytes.len().is_multiple_of(row_bytes) {
            let cause = format_args!("{} bytes are not whole rows of {dim} {element} values", bytes.len());
            return Err(Error::input(name, cause, "check the dimension"));
        }
        Ok(Self { bytes, shape: Shape::new((bytes.len() / row_bytes) as u64, dim, element) })
    }
}

impl VectorSource for InMemory<'_> {
    fn name(&self) -> &str {
        "the vectors"
    }

    fn shape(&self) -> Shape {
        self.shape
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        let rest = self
            .bytes
            .get((first_row as usize).saturating_mul(self.shape.row_bytes())..)
            .and_then(|rest| rest.get(..out.len()));
        rest.map(|rows| out.copy_from_slice(rows)).ok_or_else(|| Error::setting("a read goes past the last row"))
    }
}

/// The id of each row, in order.
pub struct Ids<'a> {
    pub(crate) name: String,
    pub(crate) notes: Notes,
    ids: Box<dyn Iterator<Item = Result<String>> + Send + 'a>,
}

impl<'a> Ids<'a> {
    /// Errors call these ids `name`.
    pub fn new(name: &str, ids: impl IntoIterator<Item = Result<String>, IntoIter: Send + 'a>) -> Self {
        Self { name: name.to_owned(), notes: Notes::default(), ids: Box::new(ids.into_iter()) }
    }

    /// What errors call them.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How their files were read.
    pub fn notes(&self) -> &Notes {
        &self.notes
    }

    /// Hands `each` the row and the id of so many rows, and checks that there is a usable id for each and no more.
    pub(crate) fn for_each_of(self, rows: u64, mut each: impl FnMut(u64, &str) -> Result<()>) -> Result<()> {
        let mut count = 0;
        for id in self.ids {
            let id = id?;
            if id.is_empty() || id.len() > MAX_ID_BYTES {
                let cause = format_args!("the id of row {count} has {} bytes", id.len());
                return Err(Error::input(self.name, cause, format_args!("an id has from 1 to {MAX_ID_BYTES}")));
            }
            if count < rows {
                each(count, &id)?;
            }
            count += 1;
        }
        Error::unless_equal(&self.name, "ids", rows, count, "give one id for each vector")
    }
}

pub(crate) fn repeated_id(name: &str, [first, second]: [u32; 2], id: &str) -> Error {
    Error::input(name, format_args!("rows {first} and {second} both have the id {id:?}"), "make every id unique")
}

impl Iterator for Ids<'_> {
    type Item = Result<String>;

    fn next(&mut self) -> Option<Result<String>> {
        self.ids.next()
    }
}

/// Some rows of a source, as they are stored and as `f32`.
pub(crate) struct Chunk<'a> {
    pub first_row: u64,
    pub bytes: &'a [u8],
    pub values: &'a [f32],
}

/// Reads a whole source, and refuses values that are not usable numbers.
pub(crate) fn for_each_chunk(
    source: &mut dyn VectorSource,
    meter: &Meter,
    mut each: impl FnMut(Chunk<'_>) -> Result<()>,
) -> Result<()> {
    let shape = source.shape().check(source.name())?;
    let (chunk_rows, mut bytes, mut values) = (CHUNK_BYTES / (4 * shape.dim), Vec::new(), Vec::new());
    for first_row in (0..shape.rows).step_by(chunk_rows) {
        let rows = (shape.rows - first_row).min(chunk_rows as u64) as usize;
        bytes.resize(rows * shape.row_bytes(), 0);
        values.resize(rows * shape.dim, 0.0);
        source.read(first_row, &mut bytes)?;
        Simd::best().decode(shape.element, &bytes, 1.0, &mut values);
        check_values(source, first_row, &values)?;
        each(Chunk { first_row, bytes: &bytes, values: &values })?;
        meter.advance(rows, shape.rows)?;
    }
    Ok(())
}

/// `values` are those of the source's rows from `first_row` on.
pub(crate) fn check_values(source: &dyn VectorSource, first_row: u64, values: &[f32]) -> Result<()> {
    let Some((place, value)) = unusable_value(values) else { return Ok(()) };
    let dim = source.shape().dim;
    let (file, row) = source.locate(first_row + (place / dim) as u64);
    Err(Error::input(file, format_args!("row {row} has {value} in column {}", place % dim), VALUE_REMEDY))
}

/// Every value of a source as `f32`, row after row. For queries and other small sets.
pub fn read_all(source: &mut dyn VectorSource) -> Result<Vec<f32>> {
    let mut all = Vec::new();
    for_each_chunk(source, &Meter::silent(), |chunk| {
        all.extend_from_slice(chunk.values);
        Ok(())
    })?;
    Ok(all)
}
