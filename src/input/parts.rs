//! A set that is split over many files.

use std::path::{Path, PathBuf};

use super::detect::{Format, by_name};
use crate::base::error::{Error, Result};

const MAX_DEPTH: usize = 8;

/// An id or a text for each row.
pub(super) type Strings = Box<dyn Iterator<Item = Result<String>> + Send>;

/// The strings of all parts. The first is opened at once, and each other when its turn comes.
pub(super) fn across_parts(
    paths: &[impl AsRef<Path>],
    open: impl Fn(&Path) -> Result<Strings> + Send + 'static,
) -> Result<Strings> {
    let mut files = expand(paths)?.into_iter();
    let first = files.next().map(|file| open(&file)).transpose()?;
    let later = files.map(move |file| open(&file).unwrap_or_else(|error| Box::new(std::iter::once(Err(error)))));
    Ok(Box::new(first.into_iter().chain(later).flatten()))
}

/// Strings from batches that `read` gives by their first row and their number of rows.
pub(super) fn in_batches(
    rows: u64,
    batch_rows: usize,
    mut read: impl FnMut(u64, usize) -> Result<Vec<String>> + Send + 'static,
) -> Strings {
    Box::new((0..rows).step_by(batch_rows).flat_map(move |first| {
        match read(first, (rows - first).min(batch_rows as u64) as usize) {
            Ok(strings) => strings.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        }
    }))
}

/// The paths in order, with each folder replaced by the parts in it.
pub(super) fn expand(paths: &[impl AsRef<Path>]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths.iter().map(AsRef::as_ref) {
        if !path.is_dir() {
            files.push(path.to_owned());
            continue;
        }
        let mut parts = Vec::new();
        collect(path, MAX_DEPTH, &mut parts)?;
        // Beside binary parts, a text file is a note or a manifest.
        if parts.iter().any(|part| by_name(part) != Some(Format::Text)) {
            parts.retain(|part| by_name(part) != Some(Format::Text));
        }
        if parts.is_empty() || parts.iter().any(|part| by_name(part) != by_name(&parts[0])) {
            return Err(Error::input(
                path.display(),
                "is not a folder of parts in one known format",
                "name the files themselves",
            ));
        }
        parts.sort_by_cached_key(|part| natural_key(&part.to_string_lossy()));
        files.append(&mut parts);
    }
    if files.is_empty() { Err(Error::setting("give at least one input file")) } else { Ok(files) }
}

fn collect(folder: &Path, depth: usize, parts: &mut Vec<PathBuf>) -> Result<()> {
    for entry in folder.read_dir().map_err(Error::io(folder.display(), "list it"))? {
        let entry = entry.map_err(Error::io(folder.display(), "list it"))?;
        // Spark and its like mark what is not data with a leading dot or underscore.
        if entry.file_name().to_string_lossy().starts_with(['.', '_']) {
            continue;
        }
        match entry.path() {
            path if path.is_dir() && depth > 0 => collect(&path, depth - 1, parts)?,
            path => parts.extend(by_name(&path).map(|_| path)),
        }
    }
    Ok(())
}

/// Orders `part-2` before `part-10`.
fn natural_key(name: &str) -> Vec<(usize, Vec<u8>)> {
    let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { 0 }, run.to_vec())).collect()
}

/// What errors call a whole set.
pub(super) fn name_of(paths: &[impl AsRef<Path>]) -> String {
    match paths {
        [only] if only.as_ref() == Path::new("-") => "standard input".to_owned(),
        [only] => only.as_ref().display().to_string(),
        [first, ..] => format!("{} and {} more", first.as_ref().display(), paths.len() - 1),
        [] => String::new(),
    }
}
