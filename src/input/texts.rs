//! Rows' texts.

use std::path::Path;

use super::detect::{Format, detect};
use super::parts::{Strings, across_parts, name_of};
use super::{ReadOptions, text};
use crate::base::error::{Error, Result};
use crate::job::rows::Texts;

/// What a column of texts is called, the likeliest first.
const TEXT_NAMES: [&str; 7] = ["text", "contents", "content", "page_content", "passage", "document", "body"];

/// Opens files, or folders of parts, as one list of texts.
pub fn open_texts(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Texts<'static>> {
    let open = |column: Option<String>| across_parts(paths, move |path| open_file(path, column.as_deref()));
    let mut columns = options.text_columns.iter().cloned();
    let mut texts = open(columns.next())?;
    for column in columns {
        texts = Box::new(texts.zip(open(Some(column))?).map(|(first, second)| Ok(joined(first?, &second?))));
    }
    Ok(Texts::new(&name_of(paths), texts))
}

fn joined(first: String, second: &str) -> String {
    let gap = if first.is_empty() || second.is_empty() { "" } else { " " };
    first + gap + second
}

fn open_file(path: &Path, column: Option<&str>) -> Result<Strings> {
    match detect(path)? {
        Format::Text => text::open_texts(path, column),
        #[cfg(feature = "parquet")]
        Format::Parquet => super::parquet::open_texts(path, column),
        _ => Err(Error::input(path.display(), "is no format for texts", "save them as JSON Lines, CSV or Parquet")),
    }
}

/// The place of the texts among `names`: the one asked for, or the one with a name such as `text`.
pub(super) fn find_text_column(names: &[&str], asked: Option<&str>) -> Option<usize> {
    match asked {
        Some(asked) => names.iter().position(|name| *name == asked),
        None => TEXT_NAMES.iter().find_map(|usual| names.iter().position(|name| name.eq_ignore_ascii_case(usual))),
    }
}

/// The same, or the cause and the remedy. A lone column of another name will not do, since it may be the ids.
pub(super) fn choose_text_column(names: &[&str], asked: Option<&str>) -> Result<usize, (String, &'static str)> {
    find_text_column(names, asked).ok_or_else(|| {
        (format!("has no {:?} among {names:?}", asked.unwrap_or(TEXT_NAMES[0])), "name one with --text-column")
    })
}
