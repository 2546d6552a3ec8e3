//! Removing the files that no version needs. Readers that have them open keep them until they close.

use std::path::{Path, PathBuf};

use super::turn::is_claimed;
use crate::base::error::{Error, Result};
use crate::format::manifest::Manifest;
use crate::format::tag::Tag;
use crate::format::{GRAPH_FILE, model_path, waiting_model_path};
use crate::job::disk::Disk;

/// It lies in a directory from before the first file of a new index until after its head.
const UNFINISHED: &str = "bim-unfinished";

/// Readies a directory that has no head for a new index. The caller holds its lock.
pub(super) fn begin_index(directory: &Path, disk: &Disk) -> Result<()> {
    let is_log = |(path, _): &(PathBuf, Tag)| path.extension().is_some_and(|ending| ending == "log");
    if !directory.join(UNFINISHED).exists() && tagged_files(directory)?.iter().any(is_log) {
        let cause = format_args!("holds the files of an index, but its {GRAPH_FILE} is missing");
        return Err(Error::input(directory.display(), cause, "restore that file, or write elsewhere"));
    }
    disk.lasting_draft(&directory.join(UNFINISHED), directory)?;
    remove_debris(directory, None, disk)
}

/// Removes all of a new index that has got no head.
pub(super) fn abandon_index(directory: &Path, disk: &Disk) -> Result<()> {
    if directory.join(GRAPH_FILE).exists() || !directory.join(UNFINISHED).exists() {
        return Ok(());
    }
    remove_debris(directory, None, disk)?;
    disk.sync_directory(directory)?;
    disk.discard(&directory.join(UNFINISHED))
}

fn tagged_files(directory: &Path) -> Result<Vec<(PathBuf, Tag)>> {
    let entries = directory.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let tagged = |entry: std::fs::DirEntry| Some((entry.path(), Tag::of_file(entry.file_name().to_str()?)?));
    Ok(entries.map_err(Error::io(directory.display(), "list it"))?.into_iter().filter_map(tagged).collect())
}

/// The caller holds the directory's lock, and has synced the head. `manifest` is `None` if that is no manifest.
pub(crate) fn remove_debris(directory: &Path, manifest: Option<&Manifest>, disk: &Disk) -> Result<()> {
    let mut needed = manifest.map(|manifest| manifest.files_of_segments(directory)).unwrap_or_default();
    needed.extend(manifest.map(|manifest| manifest.log.log(directory)));
    let is_debris = |(path, tag): &(PathBuf, Tag)| !needed.contains(path) && !is_claimed(directory, *tag);
    let mut debris: Vec<PathBuf> =
        tagged_files(directory)?.into_iter().filter(is_debris).map(|(path, _)| path).collect();
    debris.extend(Some(directory.join(UNFINISHED)).filter(|path| path.exists() && directory.join(GRAPH_FILE).exists()));
    // The first update has given these other names.
    for model in manifest.iter().flat_map(|manifest| &manifest.schema.models) {
        let path = model_path(directory, &model.name)?;
        debris.extend([waiting_model_path(&path), path].into_iter().filter(|path| path.exists()));
    }
    debris.iter().try_for_each(|path| disk.discard(path))
}
