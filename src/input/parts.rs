//! A set that is split over many files.

use std::path::{Path, PathBuf};

use super::detect::{FileName, Format};
use super::names::listing;
use crate::base::error::{Error, Result};
use crate::job::notes::Notes;

const MAX_DEPTH: usize = 8;
/// Words by which a data set's files tell what they are for.
const SPLITS: [&str; 9] = ["train", "test", "validation", "valid", "val", "dev", "base", "query", "queries"];

/// The paths in order, with each folder replaced by the parts in it.
pub(super) fn expand(paths: &[impl AsRef<Path>], notes: &mut Notes) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths.iter().map(AsRef::as_ref) {
        if path.is_dir() { files.extend(parts_in(path, notes)?) } else { files.push(path.to_owned()) }
    }
    if files.is_empty() { Err(Error::setting("give at least one input file")) } else { Ok(files) }
}

fn parts_in(folder: &Path, notes: &mut Notes) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    collect(folder, MAX_DEPTH, &mut files)?;
    files.sort_by_cached_key(|file| natural_key(&file.to_string_lossy()));
    let format_of = |file: &PathBuf| FileName::of(file).format().filter(|_| !is_hugging_face_cache(file));
    // Beside binary parts, a text file is a note or a manifest.
    let has_binary_parts = files.iter().filter_map(format_of).any(|format| format != Format::Text);
    let is_part = |file: &PathBuf| format_of(file).is_some_and(|format| format != Format::Text || !has_binary_parts);
    let (parts, others): (Vec<_>, Vec<_>) = files.into_iter().partition(is_part);
    if parts.is_empty() || parts.iter().any(|part| format_of(part) != format_of(&parts[0])) {
        let cause = "is not a folder of parts in one known format";
        return Err(Error::input(folder.display(), cause, "name the files themselves"));
    }

    let relative = |files: &[PathBuf]| -> Vec<String> {
        files.iter().map(|file| file.strip_prefix(folder).unwrap_or(file).display().to_string()).collect()
    };
    if !others.is_empty() {
        notes.warn(
            folder.display(),
            format_args!("{} left out, as no parts: {}", others.len(), listing(&relative(&others))),
        );
    }
    if let splits @ [_, _, ..] = &splits_among(&relative(&parts))[..] {
        let splits = listing(splits);
        notes.warn(
            folder.display(),
            format_args!("the splits {splits} are read as one set; to take one, name its files"),
        );
    }
    Ok(parts)
}

/// `datasets` keeps the results of earlier steps beside a set's parts.
fn is_hugging_face_cache(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with("cache-") && name.ends_with(".arrow")
}

/// The splits that some names have and others lack.
fn splits_among(names: &[String]) -> Vec<&'static str> {
    let has_word =
        |name: &String, word: &str| name.split(|c: char| !c.is_alphabetic()).any(|it| it.eq_ignore_ascii_case(word));
    let tells_apart =
        |split: &&str| (1..names.len()).contains(&names.iter().filter(|name| has_word(name, split)).count());
    SPLITS.into_iter().filter(tells_apart).collect()
}

fn collect(folder: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in folder.read_dir().map_err(Error::io(folder.display(), "list it"))? {
        let entry = entry.map_err(Error::io(folder.display(), "list it"))?;
        // Spark and its like mark what is not data with a leading dot or underscore.
        if entry.file_name().to_string_lossy().starts_with(['.', '_']) {
            continue;
        }
        match entry.path() {
            path if path.is_dir() && depth > 0 => collect(&path, depth - 1, files)?,
            path => files.push(path),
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
