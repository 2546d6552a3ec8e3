//! Vectors from one file or many, in any format.

use std::path::{Path, PathBuf};

use super::ReadOptions;
use super::content::{Content, is_pipe};
use super::matrix::{Extent, Matrix, Number, Purpose, open_matrix};
use super::parts::{expand, name_of};
use crate::base::error::{Error, Result};
use crate::job::notes::Notes;
use crate::job::source::{Shape, VectorSource};
use crate::vector::element::Element;

struct Part {
    path: PathBuf,
    /// Of a pipe, which cannot be opened again.
    held: Option<Content>,
    name: String,
    first_row: u64,
    extent: Extent,
}

struct Files {
    name: String,
    options: ReadOptions,
    shape: Shape,
    notes: Notes,
    parts: Vec<Part>,
    /// Only one part is open at a time, since there may be thousands.
    open: Option<(usize, Box<dyn Matrix>)>,
    doubles: Vec<u8>,
}

/// Opens files, or folders of parts, as one set of vectors. `-` is standard input.
///
/// Binary files are checked against their headers and then streamed. `f64` values are read as `f32`.
pub fn open_vectors(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Box<dyn VectorSource>> {
    let mut notes = Notes::default();
    let mut parts = Vec::new();
    let mut open = None;
    let mut shape = None::<Shape>;
    for path in expand(paths, &mut notes)? {
        let content = Content::open(&path)?;
        let name = content.name.to_string();
        let mut part_notes = Notes::default();
        let matrix = open_matrix(&content, options, Purpose::Vectors, &mut part_notes)?;
        let extent = matrix.extent();
        if extent.rows == 0 && extent.columns == 0 {
            continue;
        }
        let own = Shape::new(extent.rows, extent.columns, element_of(&name, extent.number)?).check(&name)?;
        let all = shape.get_or_insert(Shape { rows: 0, ..own });
        Error::unless_equal(&name, "dimensions", all.dim as u64, own.dim as u64, "give parts of one set")?;
        if own.element != all.element {
            let cause = format_args!("holds {} values where earlier parts hold {}", own.element, all.element);
            return Err(Error::input(&name, cause, "give parts of one set"));
        }
        open = Some((parts.len(), matrix));
        notes.add_part(&name, part_notes);
        parts.push(Part { held: is_pipe(&path).then_some(content), path, name, first_row: all.rows, extent });
        all.rows += own.rows;
    }
    let name = name_of(paths);
    let shape =
        shape.ok_or_else(|| Error::input(&name, "holds no vectors", "give a file with at least one"))?.check(&name)?;
    Ok(Box::new(Files { name, options: options.clone(), shape, notes, parts, open, doubles: Vec::new() }))
}

fn element_of(name: &str, number: Number) -> Result<Element> {
    match number {
        Number::Stored(element) => Ok(element),
        Number::F64 => Ok(Element::F32),
        Number::Integer { bytes, .. } => {
            let cause = format!("holds {}-bit integers, as lists of rows or ids do, and not vectors", 8 * bytes);
            Err(Error::input(name, cause, "if they are vectors, save them as float32"))
        }
    }
}

impl Files {
    fn part_of(&self, row: u64) -> usize {
        self.parts.partition_point(|part| part.first_row <= row).saturating_sub(1)
    }
}

impl VectorSource for Files {
    fn name(&self) -> &str {
        &self.name
    }

    fn shape(&self) -> Shape {
        self.shape
    }

    fn notes(&self) -> Notes {
        self.notes.clone()
    }

    fn locate(&self, row: u64) -> (&str, u64) {
        let part = &self.parts[self.part_of(row)];
        (&part.name, row - part.first_row)
    }

    fn read(&mut self, mut first_row: u64, mut out: &mut [u8]) -> Result<()> {
        let row_bytes = self.shape.row_bytes();
        if !out.len().is_multiple_of(row_bytes)
            || first_row.saturating_add((out.len() / row_bytes) as u64) > self.shape.rows
        {
            return Err(Error::setting("a read must cover whole rows that exist"));
        }
        while !out.is_empty() {
            let number = self.part_of(first_row);
            let part = &self.parts[number];
            let matrix = match self.open.take() {
                Some((open, matrix)) if open == number => matrix,
                _ => {
                    let content = part.held.clone().map_or_else(|| Content::open(&part.path), Ok)?;
                    open_matrix(&content, &self.options, Purpose::Vectors, &mut Notes::default())?
                }
            };
            if matrix.extent() != part.extent {
                return Err(Error::input(&part.name, "changed while it was read", "run the job again"));
            }
            let (_, matrix) = self.open.insert((number, matrix));
            let rows = ((out.len() / row_bytes) as u64).min(part.first_row + part.extent.rows - first_row) as usize;
            let (now, later) = out.split_at_mut(rows * row_bytes);
            if part.extent.number == Number::F64 {
                self.doubles.resize(2 * now.len(), 0);
                matrix.read(first_row - part.first_row, &mut self.doubles)?;
                for (single, &double) in now.as_chunks_mut().0.iter_mut().zip(self.doubles.as_chunks().0) {
                    *single = (f64::from_le_bytes(double) as f32).to_le_bytes();
                }
            } else {
                matrix.read(first_row - part.first_row, now)?;
            }
            (first_row, out) = (first_row + rows as u64, later);
        }
        Ok(())
    }
}
