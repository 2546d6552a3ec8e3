//! Ids from a plain list, a column of a table, or a field of JSON Lines.

use std::path::Path;

use serde_json::Value;

use super::columns::Complaint;
use super::fields::{Delimiter, is_id_name};
use super::lines::{Lines, Text};
use super::rows::{MOST_LEADING_LINES, json_field};
use crate::base::error::{Error, Result};
use crate::input::detect::extension;
use crate::input::ids::choose_id_column;
use crate::input::parts::Strings;

pub(in crate::input) fn open_ids(path: &Path, column: Option<&str>) -> Result<Strings> {
    let (text, mut column) = (Text::open(path)?, column.map(String::from));
    let mut lines = text.lines()?;
    match &extension(path).0[..] {
        "jsonl" | "ndjson" | "json" => Ok(lines.stream(Lines::next_line, move |line| json_id(&line, &mut column))),
        "csv" | "tsv" => table_ids(&text, column.as_deref()),
        _ => {
            // In a plain list, only a first line such as "id" is known to be a header.
            if !lines.next_line()?.is_some_and(|first| matches!(&first.trim().to_lowercase()[..], "id" | "ids" | "_id"))
            {
                lines = text.lines()?;
            }
            Ok(lines.stream(Lines::next_line, |line| Ok(line.trim().to_owned())))
        }
    }
}

fn json_id(line: &str, field: &mut Option<String>) -> Result<String, Complaint> {
    match json_field(line, field, choose_id_column)? {
        Value::String(id) => Ok(id),
        Value::Number(id) if !id.is_f64() => Ok(id.to_string()),
        _ => Err(("has an id that is neither a string nor a 64-bit integer".to_owned(), "put it in quotes")),
    }
}

fn table_ids(text: &Text, column: Option<&str>) -> Result<Strings> {
    let cell = |delimiter: Delimiter, place: usize| {
        move |line: String| {
            // A single column has no delimiter, and its cells may hold spaces.
            let cells = if delimiter.0 == b' ' { Delimiter(b'\t') } else { delimiter }.split(&line);
            cells.into_iter().nth(place).ok_or((format!("has no column {}", place + 1), "give every row an id"))
        }
    };
    let (mut lines, mut first_delimiter) = (text.lines()?, None);
    for _ in 0..MOST_LEADING_LINES {
        let Some(line) = lines.next_record()? else { break };
        let delimiter = Delimiter::of(&line);
        first_delimiter.get_or_insert(delimiter);
        let names = if delimiter.0 == b' ' { Delimiter(b'\t') } else { delimiter }.split(&line);
        // Below the first line, a cell such as "key" is more likely a value than a name.
        let is_wanted = |name: &String| {
            column.map_or(is_id_name(name) && (lines.number == 1 || name.to_lowercase().ends_with("id")), |column| {
                name == column
            })
        };
        if let Some(place) = names.iter().position(is_wanted) {
            return Ok(lines.stream(Lines::next_record, cell(delimiter, place)));
        }
    }
    match column {
        Some(column) => {
            Err(Error::input(&lines.name, format_args!("has no column called {column:?}"), "check its header"))
        }
        None => Ok(text.lines()?.stream(Lines::next_record, cell(first_delimiter.unwrap_or(Delimiter(b' ')), 0))),
    }
}
