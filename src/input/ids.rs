//! Ids, and sets of rows given by their ids.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use super::binary::{InputFile, open_npy_ids};
use super::detect::{Format, detect, is_stream};
use super::matrix::{Matrix, Purpose, open_matrix};
use super::parts::{Strings, across_parts, in_batches, name_of};
use super::text::is_id_name;
use super::{ReadOptions, text};
use crate::base::error::{Error, Result};
use crate::index::Index;
use crate::job::source::Ids;
use roaring::RoaringBitmap;

/// Ids that are decoded from a binary file at a time.
pub(super) const DECODED_IDS: usize = 1024;
/// Ids that are read, or looked up, at a time.
const BATCH: usize = 1 << 16;

/// Opens files, or folders of parts, as one list of ids.
pub fn open_ids(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Ids<'static>> {
    let options = options.clone();
    Ok(Ids::new(&name_of(paths), across_parts(paths, move |path| open_file(path, &options))?))
}

fn open_file(path: &Path, options: &ReadOptions) -> Result<Strings> {
    match detect(path)? {
        Format::Text => text::open_ids(path, options.id_column.as_deref()),
        Format::Npy => open_npy_ids(path),
        #[cfg(feature = "parquet")]
        Format::Parquet => super::parquet::open_ids(path, options.id_column.as_deref()),
        #[cfg(feature = "hdf5")]
        Format::Hdf5 => super::hdf5::open_ids(path, options.id_column.as_deref()),
        _ => numbers_as_ids(path, open_matrix(path, options, Purpose::Ids)?),
    }
}

/// The place of the ids among `names`: the one asked for, the first with a name such as `id`, or the only one.
pub(super) fn choose_id_column(names: &[&str], asked: Option<&str>) -> Result<usize, (String, &'static str)> {
    let first_that = |holds: &dyn Fn(&str) -> bool| names.iter().position(|name| holds(name));
    let found = match asked {
        Some(asked) => first_that(&|name| name == asked),
        None => first_that(&|name| name.trim_start_matches('_').eq_ignore_ascii_case("id"))
            .or_else(|| first_that(&is_id_name))
            .or((names.len() == 1).then_some(0)),
    };
    found.ok_or_else(|| (format!("has no {:?} among {names:?}", asked.unwrap_or("id")), "name one with --id-column"))
}

pub(super) fn numbers_as_ids(path: &Path, mut column: Box<dyn Matrix>) -> Result<Strings> {
    let (name, extent) = (path.display().to_string(), column.extent());
    Error::unless_equal(&name, "columns", 1, extent.columns as u64, "give one id on each row")?;
    Ok(in_batches(extent.rows, DECODED_IDS, move |first, rows| {
        let mut values = vec![0; rows * extent.row_bytes()];
        column.read(first, &mut values)?;
        let ids = values.chunks(extent.row_bytes()).map(|value| Some(extent.number.whole(value)?.to_string()));
        ids.collect::<Option<_>>()
            .ok_or_else(|| Error::input(&name, "holds fractions", "ids are text or whole numbers"))
    }))
}

/// The rows that a file lists.
#[derive(Debug)]
#[non_exhaustive]
pub struct RowSet {
    /// The rows, for a [`Filter`](crate::Filter).
    pub rows: RoaringBitmap,
    /// How many of the file's ids the index does not have.
    pub unknown: u64,
    /// The first of those.
    pub first_unknown: Option<String>,
}

/// Reads a list of ids, or a serialised Roaring bitmap of rows.
pub fn read_row_set(path: impl AsRef<Path>, index: &Index) -> Result<RowSet> {
    let path = path.as_ref();
    let mut set = RowSet { rows: RoaringBitmap::new(), unknown: 0, first_unknown: None };
    if !is_stream(path) && path.is_file() && is_roaring(&InputFile::open(path)?.start(16)?) {
        let file = File::open(path).map_err(Error::io(path.display(), "open it"))?;
        let damaged =
            |cause| Error::input(path.display(), format_args!("is a damaged Roaring bitmap: {cause}"), "save it again");
        set.rows = RoaringBitmap::deserialize_from(BufReader::new(file)).map_err(damaged)?;
        return Ok(set);
    }
    let mut ids = open_ids(&[path], &ReadOptions::default())?;
    loop {
        let batch = ids.by_ref().take(BATCH).collect::<Result<Vec<String>>>()?;
        if batch.is_empty() {
            return Ok(set);
        }
        let mut is_known = vec![false; batch.len()];
        for (place, row) in index.find(&batch.iter().map(String::as_str).collect::<Vec<_>>())? {
            is_known[place] = true;
            set.rows.insert(row);
        }
        for (id, _) in batch.into_iter().zip(is_known).filter(|(_, is_known)| !is_known) {
            set.unknown += 1;
            set.first_unknown.get_or_insert(id);
        }
    }
}

/// Both of the format's cookies happen to be printable, so a byte that text lacks must follow.
fn is_roaring(start: &[u8]) -> bool {
    start.starts_with(b":0\0\0") || start.starts_with(b";0") && start.contains(&0)
}
