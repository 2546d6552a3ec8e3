//! Ids from a plain list, a column of a table, a field of JSON, or the words of word vectors.

use std::borrow::Cow;

use super::cells::list;
use super::fields::Delimiter;
use super::head::Head;
use super::json;
use super::lines::{Lines, MOST_LEADING_LINES, warn_of_titles};
use super::words::Words;
use crate::base::error::Result;
use crate::input::content::Content;
use crate::input::names::{Role, id_rank, is_id_name, quoted};
use crate::input::strings::Strings;
use crate::job::notes::Notes;

pub(in crate::input) fn open_ids(content: &Content, column: Option<&str>, notes: &mut Notes) -> Result<Strings> {
    if json::is_json(content)? {
        return json::open_strings(content, Role::Ids, column, notes);
    }
    // An id such as `Apollo 11 1969` has the form of a word and its values, but no fractions.
    if let Some(mut words) = Words::open(content)?.filter(|words| words.has_fractions || words.has_header()) {
        notes.took("the word on each line");
        return Ok(Box::new(std::iter::from_fn(move || words.next_row().transpose()).map(|row| Ok(row?.0))));
    }
    let is_table = matches!(&*content.file_name.extension, "csv" | "tsv");
    if (is_table || column.is_some())
        && let Some(ids) = by_header(content, column, notes)?
    {
        return Ok(ids);
    }
    match (is_table, column) {
        (true, None) => first_column(content, notes),
        (true, Some(column)) => by_number(content, column, notes),
        (false, _) => plain_list(content, notes),
    }
}

/// Only a first line such as "id" is known to be a header.
fn plain_list(content: &Content, notes: &mut Notes) -> Result<Strings> {
    let mut lines = Lines::open(content)?;
    match lines.next_line()?.filter(|first| matches!(&first.trim().to_lowercase()[..], "id" | "ids" | "_id")) {
        Some(header) => notes.took(format_args!("the lines below {}", quoted(&header))),
        None => lines = Lines::open(content)?,
    }
    Ok(lines.stream(Lines::next_line, |line| Ok(line.trim().to_owned())))
}

fn cells_at(lines: Lines, delimiter: Delimiter, place: usize) -> Strings {
    lines.stream(Lines::next_record, move |line| {
        let cell = delimiter.split(&line).into_iter().nth(place).map(Cow::into_owned);
        cell.ok_or((format!("has no column {}", place + 1), "give every row an id"))
    })
}

fn by_header(content: &Content, column: Option<&str>, notes: &mut Notes) -> Result<Option<Strings>> {
    if column.is_some_and(|column| column.parse::<usize>().is_ok()) {
        return Ok(None);
    }
    let is_table = matches!(&*content.file_name.extension, "csv" | "tsv");
    let mut lines = Lines::open(content)?;
    let mut titles = Vec::new();
    while titles.len() < MOST_LEADING_LINES {
        // A plain list has no quoting.
        let Some(line) = if is_table { lines.next_record() } else { lines.next_line() }? else { break };
        let delimiter = Delimiter::of_strings(&line);
        let names = delimiter.split(&line);
        // Below the first line, a cell such as "key" is more likely a value than a name.
        let is_name = |&place: &usize| {
            let is_sure = id_rank(&names[place]) < Some(2) && names[place].to_lowercase().ends_with("id");
            column.is_some() || titles.is_empty() || is_sure
        };
        if let Some(place) = Role::Ids.find(&names, column).filter(is_name).filter(|_| is_table || names.len() > 1) {
            warn_of_titles(content, &titles, notes);
            notes.took(format_args!("column {}", quoted(&names[place])));
            let has_rival = names.iter().filter(|name| is_id_name(name)).count() > 1;
            if has_rival && column.is_none() && id_rank(&names[place]) != Some(0) {
                notes.warn(
                    &content.name,
                    format_args!("several columns may be the ids, and {} is taken", quoted(&names[place])),
                );
            }
            return Ok(Some(cells_at(lines, delimiter, place)));
        }
        titles.push((lines.number, line));
    }
    Ok(None)
}

/// `column` is a number: the name that pandas gives a column, or else a place from 1.
fn by_number(content: &Content, column: &str, notes: &mut Notes) -> Result<Strings> {
    let missing = || content.refuse(format_args!("has no column called {column:?}"), "check its header");
    let number: usize = column.parse().map_err(|_| missing())?;
    let mut lines = Lines::open(content)?;
    let first = lines.next_record()?.unwrap_or_default();
    let delimiter = Delimiter::of_strings(&first);
    let names = delimiter.split(&first);
    notes.took(format_args!("column {}", quoted(column)));
    if number == 0 || super::head::is_pandas_header(&names, None) {
        return Ok(cells_at(lines, delimiter, Role::Ids.find(&names, Some(column)).ok_or_else(missing)?));
    }
    Ok(cells_at(Lines::open(content)?, delimiter, number - 1))
}

/// Of a table in which no name is that of ids.
fn first_column(content: &Content, notes: &mut Notes) -> Result<Strings> {
    let first = Lines::open(content)?.next_record()?.unwrap_or_default();
    let delimiter = Delimiter::of_strings(&first);
    let cells = delimiter.split(&first);
    if cells.len() < 2 {
        return Ok(cells_at(Lines::open(content)?, delimiter, 0));
    }
    let holds_vectors = |head: &Head| {
        let cells = head.delimiter.split(&head.first_row);
        head.titles.is_empty()
            && !head.names.is_empty()
            && (cells.len() > 2 || cells.iter().any(|cell| list(cell).is_some()))
    };
    let mut lines = Lines::open(content)?;
    if Head::find(&mut Lines::open(content)?, None).ok().flatten().is_some_and(|head| holds_vectors(&head)) {
        lines.next_record()?;
        notes.took(format_args!("column {}", quoted(&cells[0])));
    } else if cells[0].is_empty() {
        let cause = "has a column with no name, as pandas writes its index, and no column called id";
        return Err(content.refuse(cause, "save the ids alone, with index=False and header=False"));
    } else {
        notes.took(format_args!("the first of {} columns, with no header", cells.len()));
    }
    Ok(cells_at(lines, delimiter, 0))
}
