//! The top of a table of numbers: its titles, its header and its first row.

use std::borrow::Cow;

use super::cells::{counts_up, is_missing, list, number};
use super::fields::Delimiter;
use super::lines::{Lines, MOST_LEADING_LINES, Skipped};
use crate::base::error::Result;
use crate::input::names::{is_id_name, quoted};

pub(super) struct Head {
    pub delimiter: Delimiter,
    pub titles: Vec<Skipped>,
    /// Empty if there is no header.
    pub names: Vec<String>,
    pub first_row: String,
    /// Whether the first row's numbers are 0, 1, 2 and so on, as those of the header that pandas writes are.
    pub may_be_header: bool,
}

impl Head {
    /// Reads up to the end of the first row, if one is near.
    pub fn find(lines: &mut Lines, id_column: Option<&str>) -> Result<Option<Self>> {
        let mut above = Vec::new();
        while above.len() <= MOST_LEADING_LINES {
            let Some(line) = lines.next_record()? else { break };
            let delimiter = delimiter_of(&line);
            let cells = delimiter.split(&line);
            let is_header = is_pandas_header(&cells, id_column);
            if is_comment(&line) || is_header || !is_row(&cells, delimiter) {
                above.push((lines.number, line));
                continue;
            }
            let names = take_header(lines, &mut above, delimiter, cells.len(), id_column)?;
            let numbers = Vec::from_iter(numbers_of(&cells));
            let may_be_header = names.is_empty() && numbers.len() > 2 && counts_up(numbers);
            return Ok(Some(Self { delimiter, titles: above, names, first_row: line, may_be_header }));
        }
        Ok(None)
    }
}

/// With no space, the mark may start an id or a spreadsheet's error.
fn is_comment(line: &str) -> bool {
    line.starts_with("# ")
}

/// An id may hold a mark that is likelier than the true delimiter.
fn delimiter_of(line: &str) -> Delimiter {
    let likeliest = Delimiter::of(line);
    let others = Delimiter::MARKS.into_iter().filter(|&mark| line.contains(mark)).map(Delimiter);
    [likeliest].into_iter().chain(others).find(|&it| is_row(&it.split(line), it)).unwrap_or(likeliest)
}

fn numbers_of<'a>(cells: &'a [Cow<'_, str>]) -> impl Iterator<Item = &'a str> {
    cells.iter().map(AsRef::as_ref).filter(|cell| number(cell).is_some())
}

/// A row with a few bad cells still is one, so that it is reported instead of skipped.
fn is_row(cells: &[Cow<'_, str>], delimiter: Delimiter) -> bool {
    let numbers = numbers_of(cells).count();
    let is_sentence = delimiter == Delimiter::SPACE && cells.len() - numbers > 1;
    cells.iter().any(|cell| list(cell).is_some()) || 2 * numbers >= cells.len().max(1) && !is_sentence
}

/// pandas numbers its columns, and leaves the cell above its index empty.
pub(super) fn is_pandas_header(cells: &[Cow<'_, str>], id_column: Option<&str>) -> bool {
    let names_ids = |cell: &Cow<'_, str>| is_id_name(cell) || Some(&**cell) == id_column && number(cell).is_none();
    let has_ids = cells.first().is_some_and(|cell| cell.is_empty()) || cells.iter().any(names_ids);
    has_ids && numbers_of(cells).next().is_some() && counts_up(numbers_of(cells))
}

/// Takes the header from the lines `above` the first row. A line that could be a broken row is refused.
fn take_header(
    lines: &Lines,
    above: &mut Vec<Skipped>,
    delimiter: Delimiter,
    width: usize,
    id_column: Option<&str>,
) -> Result<Vec<String>> {
    for (line_number, line) in above.iter().filter(|(_, line)| !is_comment(line)) {
        let cells = delimiter.split(line);
        // Empty cells at the end count here, since they may be missing values.
        let is_as_wide = cells.len() == width || line.matches(delimiter.0).count() + 1 == width;
        let is_value = |cell: &Cow<'_, str>| number(cell).is_some() || is_missing(cell) || cell.starts_with(['[', '{']);
        let has_gaps = cells.iter().any(|cell| is_missing(cell));
        let is_sentence = delimiter == Delimiter::SPACE && !has_gaps;
        if is_as_wide && cells.iter().any(is_value) && !is_sentence && !is_pandas_header(&cells, id_column) {
            let cause = format_args!("line {line_number}, {}, is neither a header nor a whole row", quoted(line));
            return Err(lines.content.refuse(cause, "fill in its values or remove it; give a header only names"));
        }
    }
    let header = above.pop_if(|(_, line)| delimiter.split(line).len() == width);
    Ok(header.map_or(Vec::new(), |(_, line)| delimiter.split(&line).into_iter().map(Cow::into_owned).collect()))
}
