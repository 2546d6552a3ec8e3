//! Rows of numbers from CSV or JSON Lines. The text is read once to check and count it, then streamed.

use std::path::Path;

use serde_json::Value;

use super::columns::{Columns, Complaint, counts_up, is_data};
use super::lines::{Lines, Text};
use crate::base::error::{Error, Result};
use crate::input::ReadOptions;
use crate::input::matrix::{Extent, Matrix, Number};

/// Titles and headers that may stand above the first row.
pub(super) const MOST_LEADING_LINES: usize = 20;

pub(super) fn parse_json(line: &str) -> Result<Value, Complaint> {
    serde_json::from_str(line).map_err(|error| match line.contains("NaN") || line.contains("Infinity") {
        true => ("has NaN or infinity".to_owned(), "every value must be finite"),
        false => (format!("is not valid JSON from column {}", error.column()), "put one whole JSON value on each line"),
    })
}

/// The line's value or, of an object, the one under `field`. The first object settles which field that is.
pub(super) fn json_field(
    line: &str,
    field: &mut Option<String>,
    choose: impl Fn(&[&str], Option<&str>) -> Result<usize, Complaint>,
) -> Result<Value, Complaint> {
    let mut object = match parse_json(line)? {
        Value::Object(object) => object,
        bare => return Ok(bare),
    };
    let keys: Vec<&str> = object.keys().map(String::as_str).collect();
    let key = keys[choose(&keys, field.as_deref())?].to_owned();
    Ok(object.remove(field.insert(key)).unwrap_or_default())
}

fn json_values(line: &str, field: &mut Option<String>) -> Result<Vec<f64>, Complaint> {
    let numbers = |value: &Value| value.as_array()?.iter().map(Value::as_f64).collect::<Option<Vec<_>>>();
    let parsed = parse_json(line)?;
    let Some(object) = parsed.as_object() else {
        return numbers(&parsed).ok_or(("is not a list of numbers".to_owned(), "put one vector on each line"));
    };
    if field.is_none() {
        let lists: Vec<&String> =
            object.iter().filter(|(_, v)| numbers(v).is_some_and(|v| !v.is_empty())).map(|(key, _)| key).collect();
        let [only] = lists[..] else {
            return Err((
                format!("has {} lists of numbers {lists:?}", lists.len()),
                "name the vector's field with --column",
            ));
        };
        *field = Some(only.clone());
    }
    let key = field.as_deref().unwrap_or_default();
    object.get(key).and_then(numbers).ok_or((format!("has no list of numbers under {key:?}"), "give every line one"))
}

enum Syntax {
    Json(Option<String>),
    Csv(Columns),
}

struct Rows {
    lines: Lines,
    syntax: Syntax,
    /// The first row, which was read to learn the syntax.
    first: Option<String>,
    /// Whether the first row is 0, 1, 2, …, as the header that pandas writes is.
    may_be_header: bool,
}

impl Rows {
    fn start(text: &Text, options: &ReadOptions) -> Result<Self> {
        let (mut lines, mut header) = (text.lines()?, None);
        for _ in 0..=MOST_LEADING_LINES {
            let (syntax, first, may_be_header) = match lines.next_record()? {
                None if header.is_some() => break,
                None => (Syntax::Json(None), None, false),
                Some(line) if line.starts_with(['[', '{']) => (Syntax::Json(options.column.clone()), Some(line), false),
                Some(line) if is_data(&line) => {
                    let columns = Columns::new(header.as_deref(), &line, options);
                    let cells = columns.delimiter.split(&line);
                    (Syntax::Csv(columns), Some(line), header.is_none() && cells.len() > 2 && counts_up(&cells))
                }
                line => {
                    header = line;
                    continue;
                }
            };
            return Ok(Self { lines, syntax, first, may_be_header });
        }
        Err(Error::input(
            &lines.name,
            "has no row of numbers near its start",
            "give CSV or JSON Lines with a vector on each line",
        ))
    }

    fn next_row(&mut self) -> Result<Option<Vec<f64>>> {
        let line = match self.first.take() {
            None => self.lines.next_record()?,
            first => first,
        };
        let values = line.map(|line| match &mut self.syntax {
            Syntax::Json(field) => json_values(&line, field),
            Syntax::Csv(columns) => columns.values(&line),
        });
        values.transpose().map_err(|(cause, remedy)| self.lines.error(cause, remedy))
    }
}

struct TextMatrix {
    text: Text,
    options: ReadOptions,
    extent: Extent,
    rows: Rows,
}

pub(in crate::input) fn open_matrix(path: &Path, options: &ReadOptions) -> Result<Box<dyn Matrix>> {
    let text = Text::open(path)?;
    let (mut rows, mut extent) = (Rows::start(&text, options)?, Extent { rows: 0, columns: 0, number: Number::F64 });
    while let Some(values) = rows.next_row()? {
        if extent.rows > 0 && values.len() != extent.columns {
            let cause = format_args!("has {} values where the first row has {}", values.len(), extent.columns);
            return Err(rows.lines.error(cause, "give every vector the same length"));
        }
        if rows.may_be_header
            && extent.rows > 0
            && (values.len() > 8 || values.iter().any(|value| value.fract() != 0.0))
        {
            let remedy = "delete it if it is a header, or write its numbers as 0.0, 1.0, 2.0";
            return Err(Error::input(&rows.lines.name, "its first row counts 0, 1, 2, … and may be a header", remedy));
        }
        (extent.rows, extent.columns) = (extent.rows + 1, values.len());
    }
    Ok(Box::new(TextMatrix { text, options: options.clone(), extent, rows }))
}

impl Matrix for TextMatrix {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        if first_row == 0 {
            self.rows = Rows::start(&self.text, &self.options)?;
        }
        for out in out.chunks_mut(self.extent.row_bytes()) {
            let values = self.rows.next_row()?.filter(|values| values.len() == self.extent.columns);
            let values =
                values.ok_or_else(|| self.rows.lines.error("changed while it was read", "run the job again"))?;
            out.copy_from_slice(zerocopy::IntoBytes::as_bytes(&values[..]));
        }
        Ok(())
    }
}
