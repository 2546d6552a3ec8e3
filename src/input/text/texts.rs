//! Texts from a plain list, a column of a table, or a field of JSON Lines. Unlike ids, they are never trimmed.

use std::path::Path;

use serde_json::Value;

use super::columns::Complaint;
use super::fields::Delimiter;
use super::lines::{Lines, Text};
use super::records::Dialect;
use super::rows::{MOST_LEADING_LINES, json_field, parse_json};
use crate::base::error::{Error, Result};
use crate::input::detect::extension;
use crate::input::parts::Strings;
use crate::input::texts::{choose_text_column, find_text_column};

pub(in crate::input) fn open_texts(path: &Path, column: Option<&str>) -> Result<Strings> {
    let text = Text::open(path)?;
    match &extension(path).0[..] {
        "jsonl" | "ndjson" | "json" => json_texts(&text, column),
        "csv" => table_texts(&text, column, b','),
        "tsv" => table_texts(&text, column, b'\t'),
        // A pipe has no name to go by.
        "" if starts_with_an_object(&text)? => json_texts(&text, column),
        _ if column.is_some() => table_texts(&text, column, b','),
        _ => Ok(text.lines()?.stream(Lines::next_verbatim, Ok)),
    }
}

fn starts_with_an_object(text: &Text) -> Result<bool> {
    Ok(text.lines()?.next_line()?.is_some_and(|line| matches!(parse_json(&line), Ok(Value::Object(_)))))
}

fn json_texts(text: &Text, column: Option<&str>) -> Result<Strings> {
    let mut field = column.map(String::from);
    Ok(text.lines()?.stream(Lines::next_line, move |line| json_text(&line, &mut field)))
}

fn json_text(line: &str, field: &mut Option<String>) -> Result<String, Complaint> {
    match json_field(line, field, choose_text_column)? {
        Value::String(text) => Ok(text),
        _ => Err(("has a text that is not a string".to_owned(), r#"put it in quotes, or write "" for none"#)),
    }
}

/// How a table is read, and where its texts stand.
struct Table {
    dialect: Dialect,
    columns: usize,
    place: usize,
}

fn table_texts(text: &Text, column: Option<&str>, usual_delimiter: u8) -> Result<Strings> {
    let mut lines = text.lines()?;
    let Table { dialect, columns, place } = match by_header(&mut lines, column, usual_delimiter)? {
        Some(table) => table,
        None => {
            lines = text.lines()?;
            without_header(text.lines()?, column, usual_delimiter)?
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
fn by_header(lines: &mut Lines, column: Option<&str>, usual_delimiter: u8) -> Result<Option<Table>> {
    for _ in 0..MOST_LEADING_LINES {
        let Some(line) = lines.next_line()? else { break };
        let delimiter = Some(Delimiter::of(&line).0).filter(|&byte| byte != b' ').unwrap_or(usual_delimiter);
        let names = Delimiter(delimiter).split(&line);
        if let Some(place) = find_text_column(&names.iter().map(String::as_str).collect::<Vec<_>>(), column) {
            let dialect = Dialect { delimiter: delimiter.into(), has_quotes: true };
            return Ok(Some(Table { dialect, columns: names.len(), place }));
        }
    }
    Ok(None)
}

/// A text alone on each row, or an id and a text.
fn without_header(mut lines: Lines, column: Option<&str>, delimiter: u8) -> Result<Table> {
    if let Some(column) = column {
        return Err(Error::input(&lines.name, format_args!("has no column called {column:?}"), "check its header"));
    }
    // Collections such as MS MARCO's have tabs and no header, and a quote in them is part of the text.
    let dialect = Dialect { delimiter: delimiter.into(), has_quotes: delimiter != b'\t' };
    match dialect.next_cells(&mut lines)?.map_or(1, |cells| cells.len()) {
        columns @ (1 | 2) => Ok(Table { dialect, columns, place: columns - 1 }),
        _ => Err(Error::input(&lines.name, r#"has no column called "text""#, "name one with --text-column")),
    }
}
