//! Texts from a plain list, a column of a table, or a field of JSON. Unlike ids, they are never trimmed.

use super::fields::Delimiter;
use super::json;
use super::lines::{Lines, MOST_LEADING_LINES, warn_of_titles};
use super::records::Dialect;
use crate::base::error::Result;
use crate::input::content::Content;
use crate::input::names::{Role, quoted};
use crate::input::strings::Strings;
use crate::job::notes::Notes;

pub(in crate::input) fn open_texts(content: &Content, column: Option<&str>, notes: &mut Notes) -> Result<Strings> {
    match &*content.file_name.extension {
        "jsonl" | "ndjson" | "json" => json::open_strings(content, Role::Texts, column, notes),
        "csv" => table_texts(content, column, ',', notes),
        "tsv" => table_texts(content, column, '\t', notes),
        "" if json::is_json(content)? => json::open_strings(content, Role::Texts, column, notes),
        _ if column.is_some() => table_texts(content, column, ',', notes),
        _ => Ok(Lines::open(content)?.stream(Lines::next_verbatim, Ok)),
    }
}

/// How a table is read, and where its texts stand.
struct Table {
    dialect: Dialect,
    columns: usize,
    place: usize,
}

fn table_texts(content: &Content, column: Option<&str>, usual_delimiter: char, notes: &mut Notes) -> Result<Strings> {
    let mut lines = Lines::open(content)?;
    let Table { dialect, columns, place } = match by_header(&mut lines, column, usual_delimiter, notes)? {
        Some(table) => table,
        None => {
            lines = Lines::open(content)?;
            let table = without_header(Lines::open(content)?, column, usual_delimiter)?;
            notes.took("the last column, with no header");
            table
        }
    };
    let text_of = move |mut cells: Vec<String>| {
        if cells.len() < columns || cells[columns..].iter().any(|cell| !cell.is_empty()) {
            let cause = format!("has {} cells where the first row has {columns}", cells.len());
            return Err((cause, "put quotes around a text that holds the delimiter"));
        }
        Ok(cells.swap_remove(place))
    };
    Ok(lines.stream(move |lines| dialect.next_cells(lines), text_of))
}

/// Reads up to the end of the header, if there is one.
fn by_header(
    lines: &mut Lines,
    column: Option<&str>,
    usual_delimiter: char,
    notes: &mut Notes,
) -> Result<Option<Table>> {
    let mut titles = Vec::new();
    while titles.len() < MOST_LEADING_LINES {
        let Some(line) = lines.next_line()? else { break };
        let delimiter = Some(Delimiter::of(&line).0).filter(|&mark| mark != ' ').unwrap_or(usual_delimiter);
        let names = Delimiter(delimiter).split(&line);
        if let Some(place) = Role::Texts.find(&names, column) {
            warn_of_titles(&lines.content, &titles, notes);
            notes.took(format_args!("column {}", quoted(&names[place])));
            return Ok(Some(Table { dialect: Dialect { delimiter, has_quotes: true }, columns: names.len(), place }));
        }
        titles.push((lines.number, line));
    }
    Ok(None)
}

/// A text alone on each row, or an id and a text.
fn without_header(mut lines: Lines, column: Option<&str>, delimiter: char) -> Result<Table> {
    if let Some(column) = column {
        return Err(lines.content.refuse(format_args!("has no column called {column:?}"), "check its header"));
    }
    // Collections such as MS MARCO's have tabs and no header, and a quote in them is part of the text.
    let dialect = Dialect { delimiter, has_quotes: delimiter != '\t' };
    match dialect.next_cells(&mut lines)?.map_or(1, |cells| cells.len()) {
        columns @ (1 | 2) => Ok(Table { dialect, columns, place: columns - 1 }),
        _ => Err(lines.content.refuse(r#"has no column called "text""#, "name one with --text-column")),
    }
}
