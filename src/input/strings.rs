//! An id or a text for each row, from one file or many, in any format.

use std::path::Path;

use super::content::{Content, is_pipe};
use super::detect::{Format, detect};
use super::matrix::{Matrix, Number, Purpose, open_matrix};
use super::names::Role;
use super::parts::{expand, name_of};
use super::{ReadOptions, arrays, binary, text};
use crate::base::error::{Error, Result};
use crate::job::notes::Notes;
use crate::job::rows::Texts;
use crate::job::source::Ids;

pub(super) type Strings = Box<dyn Iterator<Item = Result<String>> + Send>;

/// Opens files, or folders of parts, as one list of ids.
///
/// Unless a column is named, a list of nothing but zeros and ones ends with an error: it is a mask.
pub fn open_ids(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Ids<'static>> {
    let mut notes = Notes::default();
    let ids = across_parts(paths, Role::Ids, options.id_column.clone(), &mut notes)?;
    let name = name_of(paths);
    let ids = if options.id_column.is_none() { unless_a_mask(name.clone(), ids) } else { ids };
    Ok(noted(&name, ids, notes))
}

/// Opens files, or folders of parts, as one list of texts.
pub fn open_texts(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Texts<'static>> {
    let mut notes = Notes::default();
    let mut columns = options.text_columns.iter().cloned();
    let mut texts = across_parts(paths, Role::Texts, columns.next(), &mut notes)?;
    for column in columns {
        let mut more_notes = Notes::default();
        let more = across_parts(paths, Role::Texts, Some(column), &mut more_notes)?;
        notes.taken.extend(more_notes.taken);
        texts = Box::new(texts.zip(more).map(|(first, second)| Ok(joined(first?, &second?))));
    }
    Ok(Texts(noted(&name_of(paths), texts, notes)))
}

fn noted(name: &str, strings: Strings, notes: Notes) -> Ids<'static> {
    let mut ids = Ids::new(name, strings);
    ids.notes = notes;
    ids
}

fn joined(first: String, second: &str) -> String {
    let gap = if first.is_empty() || second.is_empty() { "" } else { " " };
    first + gap + second
}

pub(super) fn unless_a_mask(name: String, mut ids: Strings) -> Strings {
    const FLAGS: [&str; 6] = ["0", "1", "0.0", "1.0", "false", "true"];
    let mut flags_so_far = Some(0u64);
    Box::new(std::iter::from_fn(move || {
        let Some(id) = ids.next() else {
            return flags_so_far.take().filter(|&count| count > 2).map(|_| Err(is_a_mask(&name)));
        };
        let is_flag = id.as_ref().is_ok_and(|id| FLAGS.iter().any(|flag| id.eq_ignore_ascii_case(flag)));
        flags_so_far = flags_so_far.filter(|_| is_flag).map(|count| count + 1);
        Some(id)
    }))
}

pub(super) fn is_a_mask(name: &str) -> Error {
    let cause = "holds only zeros and ones, so it is a mask and no list of ids";
    Error::input(name, cause, "list the ids or the rows themselves, as numpy.flatnonzero gives them")
}

/// Every part is opened at once for its notes, and closed again until its turn comes, since there may be thousands.
fn across_parts(paths: &[impl AsRef<Path>], role: Role, asked: Option<String>, notes: &mut Notes) -> Result<Strings> {
    let open = move |path: &Path, notes: &mut Notes| open_strings(&Content::open(path)?, role, asked.as_deref(), notes);
    let mut parts = Vec::new();
    for path in expand(paths, notes)? {
        let mut part_notes = Notes::default();
        let strings = open(&path, &mut part_notes)?;
        notes.add_part(&name_of(&[&path]), part_notes);
        let stays_open = parts.is_empty() || is_pipe(&path);
        parts.push((path, stays_open.then_some(strings)));
    }
    Ok(Box::new(parts.into_iter().flat_map(move |(path, strings)| {
        let strings = strings.map_or_else(|| open(&path, &mut Notes::default()), Ok);
        strings.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
    })))
}

pub(super) fn open_strings(content: &Content, role: Role, asked: Option<&str>, notes: &mut Notes) -> Result<Strings> {
    match (detect(content)?, role) {
        (Format::Text, Role::Ids) => text::open_ids(content, asked, notes),
        (Format::Text, Role::Texts) => text::open_texts(content, asked, notes),
        (Format::Npy, _) => binary::Npy::open(content)?.into_strings(role),
        (format @ (Format::Npz | Format::Safetensors | Format::Hdf5), _) => {
            arrays::open_strings(content, format, role, asked, notes)
        }
        #[cfg(any(feature = "parquet", feature = "arrow"))]
        (format @ (Format::Parquet | Format::Arrow), _) => {
            super::table::open_strings(content, format, role, asked, notes)
        }
        _ => numbers_as_strings(content, role, open_matrix(content, &ReadOptions::default(), Purpose::Ids, notes)?),
    }
}

pub(super) fn numbers_as_strings(content: &Content, role: Role, mut column: Box<dyn Matrix>) -> Result<Strings> {
    if role == Role::Texts {
        return Err(content.refuse("holds numbers and no texts", "save the texts as JSON Lines, CSV or Parquet"));
    }
    let extent = column.extent();
    Error::unless_equal(&content.name, "columns", 1, extent.columns as u64, "give one id on each row")?;
    let content = content.clone();
    Ok(in_batches(extent.rows, role, move |first, rows| {
        let mut values = vec![0; rows * extent.row_bytes()];
        column.read(first, &mut values)?;
        let numbered = (first..).zip(values.chunks(extent.row_bytes()));
        numbered.map(|(row, value)| number_as_id(&content, row, extent.number, value)).collect()
    }))
}

pub(super) fn number_as_id(content: &Content, row: u64, number: Number, value: &[u8]) -> Result<String> {
    number.whole(value).map(|id| id.to_string()).ok_or_else(|| {
        let cause =
            format_args!("row {row} holds {}, which is a fraction or may have been rounded", number.real(value));
        content.refuse(cause, "store ids as text or as integers")
    })
}

pub(super) fn as_text(content: &Content, row: u64, bytes: Vec<u8>) -> Result<String> {
    String::from_utf8(bytes).map_err(|_| content.refuse(format_args!("row {row} is not UTF-8"), "store it as a string"))
}

/// Strings from batches that `read` gives by their first row and their number of rows. An error is the last item.
pub(super) fn in_batches(
    rows: u64,
    role: Role,
    mut read: impl FnMut(u64, usize) -> Result<Vec<String>> + Send + 'static,
) -> Strings {
    // Few texts, since each may be long.
    let batch_rows = if role == Role::Texts { 8 } else { 1024 };
    let mut has_failed = false;
    let batches = (0..rows).step_by(batch_rows).map_while(move |first| {
        let batch = (!has_failed).then(|| read(first, (rows - first).min(batch_rows as u64) as usize))?;
        has_failed = batch.is_err();
        Some(batch.map_or_else(|error| vec![Err(error)], |strings| strings.into_iter().map(Ok).collect()))
    });
    Box::new(batches.flatten())
}
