//! Which cells of a CSV line are the vector, and how its numbers are written.

use super::fields::{Delimiter, is_id_name};
use crate::input::ReadOptions;

/// A cause and a remedy.
pub(super) type Complaint = (String, &'static str);

fn number(cell: &str) -> Option<f64> {
    cell.parse().or_else(|_| cell.replace('\u{2212}', "-").replacen(',', ".", 1).parse()).ok()
}

fn list(cell: &str) -> Option<Vec<f64>> {
    let inner = cell.strip_prefix('[')?.strip_suffix(']')?;
    inner.split([',', ' ', '\n']).filter(|value| !value.is_empty()).map(|value| value.parse().ok()).collect()
}

/// Whether a line is a row of values, and not a title or a header. A row with a few bad cells still is one,
/// so that it is reported instead of skipped.
pub(super) fn is_data(line: &str) -> bool {
    let (delimiter, is_comment) = (Delimiter::of(line), line.starts_with('#'));
    let cells = delimiter.split(line);
    let numbers = cells.iter().filter(|cell| number(cell).is_some()).count();
    let is_sentence = delimiter.0 == b' ' && cells.len() - numbers > 1;
    // pandas numbers its columns, and leaves the cell above its index empty.
    let is_pandas_header = cells.len() > 1 && cells[0].is_empty() && counts_up(&cells[1..]);
    let has_values = cells.iter().any(|cell| list(cell).is_some()) || 2 * numbers >= cells.len().max(1);
    has_values && !is_comment && !is_sentence && !is_pandas_header
}

pub(super) fn counts_up(cells: &[String]) -> bool {
    cells.iter().enumerate().all(|(place, cell)| *cell == place.to_string())
}

pub(super) struct Columns {
    pub delimiter: Delimiter,
    width: usize,
    /// The one cell that holds the whole vector in brackets.
    listed: Option<usize>,
    id: Option<usize>,
    /// Set when nothing but the text in the first row says that the first column holds ids.
    id_is_guessed: bool,
    decimal_mark: Option<char>,
}

impl Columns {
    pub fn new(header: Option<&str>, first_row: &str, options: &ReadOptions) -> Self {
        let delimiter = Delimiter::of(first_row);
        let cells = delimiter.split(first_row);
        let names =
            header.map(|header| delimiter.split(header)).filter(|names| names.len() == cells.len()).unwrap_or_default();
        let named = |wanted: &Option<String>| names.iter().position(|name| Some(name) == wanted.as_ref());
        let listed = named(&options.column).or_else(|| cells.iter().position(|cell| list(cell).is_some()));
        let id =
            named(&options.id_column).or_else(|| names.iter().position(|name| name.is_empty() || is_id_name(name)));
        let id_is_guessed = id.is_none() && cells.len() > 1 && number(&cells[0]).is_none();
        Self {
            delimiter,
            width: cells.len(),
            listed,
            id: id.or(id_is_guessed.then_some(0)),
            id_is_guessed,
            decimal_mark: None,
        }
    }

    pub fn values(&mut self, line: &str) -> Result<Vec<f64>, Complaint> {
        let cells = self.delimiter.split(line);
        if let Some(place) = self.listed {
            let values = cells.get(place).and_then(|cell| list(cell));
            return values.ok_or((format!("has no list of numbers in column {}", place + 1), "write it as [1, 2, 3]"));
        }
        if cells.len() != self.width {
            return Err((
                format!("has {} cells where the first row has {}", cells.len(), self.width),
                "make the rows alike",
            ));
        }
        if self.id_is_guessed && number(&cells[0]).is_some() {
            let cause = "starts with a number, but the first row starts with text".to_owned();
            return Err((cause, "mend the first row, or add a header that calls the first column id"));
        }
        let id = self.id;
        cells.iter().enumerate().filter(|(place, _)| Some(*place) != id).map(|(_, cell)| self.value(cell)).collect()
    }

    fn value(&mut self, cell: &str) -> Result<f64, Complaint> {
        let shown = || cell.chars().take(40).collect::<String>();
        let value =
            number(cell).ok_or_else(|| (format!("has {:?} where a number should be", shown()), "mend or remove it"))?;
        let Some(mark) = cell.chars().find(|c| matches!(c, '.' | ',')) else { return Ok(value) };
        // Only a semicolon between cells says that a comma is a decimal mark and does not group thousands.
        if mark == ',' && self.delimiter.0 != b';' || *self.decimal_mark.get_or_insert(mark) != mark {
            let cause = format!("has {:?}, where the {mark:?} may mark decimals or thousands", shown());
            return Err((cause, "write every number with a decimal point and no grouping"));
        }
        Ok(value)
    }
}
