//! Rows of numbers from text. It is read once to check and count it, and then streamed.

use super::columns::Columns;
use super::head::Head;
use super::json::Records;
use super::lines::{Lines, warn_of_titles};
use super::oddities::Oddities;
use super::words::Words;
use crate::base::error::{Error, Result};
use crate::input::content::Content;
use crate::input::matrix::{Extent, Matrix, Number};
use crate::input::names::quoted;
use crate::input::{Complaint, ReadOptions};
use crate::job::notes::Notes;

enum Rows {
    Json(Records),
    Words(Words),
    Table(Table),
}

struct Table {
    lines: Lines,
    columns: Columns,
    /// It was read to learn the columns.
    first_row: Option<String>,
    may_be_header: bool,
    /// The first line with no cells that lies between two rows.
    gap: Option<u64>,
}

impl Table {
    fn open(content: &Content, options: &ReadOptions, notes: &mut Notes) -> Result<Self> {
        let mut lines = Lines::open(content)?;
        let head = Head::find(&mut lines, options.id_column.as_deref())?.ok_or_else(|| {
            content.refuse("has no row of numbers near its start", "give CSV or JSON with a vector on each row")
        })?;
        warn_of_titles(content, &head.titles, notes);
        let columns = Columns::new(content, &head, options, notes);
        let gap = lines.last_empty_row.take().filter(|&line| line + 1 == lines.number);
        Ok(Self { lines, columns, first_row: Some(head.first_row), may_be_header: head.may_be_header, gap })
    }

    fn next_row(&mut self) -> Result<Option<Vec<f64>>> {
        let Some(line) = self.first_row.take().map_or_else(|| self.lines.next_record(), |row| Ok(Some(row)))? else {
            return Ok(None);
        };
        self.gap = self.gap.or(self.lines.last_empty_row);
        self.columns.values(&line).map(Some).map_err(|(cause, remedy)| self.lines.error(cause, remedy))
    }

    fn warn(&self, oddities: &Oddities, notes: &mut Notes) {
        let file = &self.lines.content.name;
        for name in oddities.keys().into_iter().filter_map(|place| self.columns.name_of_value(place)).map(quoted) {
            let remedy = format_args!("if it holds ids, pass --id-column {name}");
            notes.warn(
                file,
                format_args!("column {name} looks like keys or labels, and is read as a dimension; {remedy}"),
            );
        }
        if oddities.ends_with_totals() {
            notes.warn(
                file,
                "its last row is the sum of the others, and is read as a vector; remove it if it is a total",
            );
        }
        if let Some(line) = self.gap {
            notes.warn(file, format_args!("rows of empty cells, such as line {line}, are skipped and get no number"));
        }
    }
}

impl Rows {
    fn open(content: &Content, options: &ReadOptions, notes: &mut Notes) -> Result<Self> {
        let records = Records::of_vectors(content, options.column.as_deref())?;
        // A word may be a bracket, but an array may be one line of any length.
        if !records.as_ref().is_some_and(Records::is_array)
            && let Some(words) = Words::open(content)?
        {
            notes.took("the numbers after each word");
            return Ok(Self::Words(words));
        }
        match records {
            Some(records) => Ok(Self::Json(records)),
            None => Table::open(content, options, notes).map(Self::Table),
        }
    }

    fn next_row(&mut self) -> Result<Option<Vec<f64>>> {
        match self {
            Self::Json(records) => records.next_vector(),
            Self::Words(words) => Ok(words.next_row()?.map(|(_, values)| values)),
            Self::Table(table) => table.next_row(),
        }
    }

    /// Of the row last read.
    fn error(&self, (cause, remedy): Complaint) -> Error {
        match self {
            Self::Json(records) => records.error((cause, remedy)),
            Self::Words(Words { lines, .. }) | Self::Table(Table { lines, .. }) => lines.error(cause, remedy),
        }
    }

    fn column_name(&self) -> Option<&str> {
        match self {
            Self::Json(records) => records.field.as_deref(),
            Self::Words(_) => None,
            Self::Table(table) => table.columns.list_name(),
        }
    }
}

struct TextMatrix {
    content: Content,
    options: ReadOptions,
    extent: Extent,
    rows: Rows,
}

pub(in crate::input) fn open_matrix(
    content: &Content,
    options: &ReadOptions,
    notes: &mut Notes,
) -> Result<Box<dyn Matrix>> {
    let mut rows = Rows::open(content, options, notes)?;
    let may_have_header = matches!(&rows, Rows::Table(table) if table.may_be_header);
    let mut extent = Extent { rows: 0, columns: 0, number: Number::F64 };
    let mut oddities = Oddities::default();
    while let Some(values) = rows.next_row()? {
        if extent.rows > 0 && values.len() != extent.columns {
            let cause = format!("has {} values where the first row has {}", values.len(), extent.columns);
            return Err(rows.error((cause, "give every vector the same length")));
        }
        if may_have_header && extent.rows > 0 && (values.len() > 8 || values.iter().any(|value| value.fract() != 0.0)) {
            let remedy = "if it is one, delete it or name its ids with --id-column; if not, write 0.0, 1.0, 2.0";
            return Err(content.refuse("its first row counts 0, 1, 2, … and may be a header", remedy));
        }
        oddities.see(&values);
        extent.rows += 1;
        extent.columns = values.len();
    }
    match &rows {
        Rows::Table(table) => table.warn(&oddities, notes),
        _ => rows.column_name().iter().for_each(|field| notes.took(format_args!("field {}", quoted(field)))),
    }
    Ok(Box::new(TextMatrix { content: content.clone(), options: options.clone(), extent, rows }))
}

impl Matrix for TextMatrix {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        if first_row == 0 {
            self.rows = Rows::open(&self.content, &self.options, &mut Notes::default())?;
        }
        for out in out.chunks_mut(self.extent.row_bytes()) {
            let values = self.rows.next_row()?.filter(|values| values.len() == self.extent.columns);
            let values = values.ok_or_else(|| self.content.refuse("changed while it was read", "run the job again"))?;
            out.copy_from_slice(zerocopy::IntoBytes::as_bytes(&values[..]));
        }
        Ok(())
    }

    fn column_name(&self) -> Option<&str> {
        self.rows.column_name()
    }
}
