//! Copying one version of an index, while others write to it.

#[cfg(feature = "object-store")]
mod mirror;
mod original;
#[cfg(feature = "object-store")]
mod publish;

use std::path::Path;

use super::debris::{abandon_index, begin_index, remove_debris};
use super::store::{write_manifest, write_whole};
use crate::base::error::{Error, Result};
use crate::format::GRAPH_FILE;
use crate::index::info::Info;
use crate::index::location::{Locate, Place};
use crate::job::lock::Lock;
use crate::job::resources::Resources;
use crate::storage::source::Io;
use original::{Original, SectorFile};

/// Copies the newest version of an index, checking every sector.
///
/// It needs no write access to `from`, and holds up no writer. The copy is an index only once it is whole. Either
/// side may be in object storage, and then only the files that `to` lacks are sent:
///
/// - In a bucket it replaces any version in one step. Of two copies at once, one fails with [`Error::Overtaken`].
/// - A directory must hold no index, unless that came from a bucket, `from` is one, and nothing has changed it since.
pub fn copy(from: impl Locate, to: impl Locate, resources: &Resources) -> Result<Info> {
    let (from, to) = (from.locate().resolved()?, to.locate().resolved()?);
    let original = from.settled(Io::Auto, Original::open)?;
    match to {
        #[cfg(feature = "object-store")]
        Place::Bucket(bucket) => publish::publish(original, &bucket, resources),
        #[cfg(feature = "object-store")]
        Place::Directory(directory) if original.head.is_in_bucket() => mirror::mirror(&original, &directory, resources),
        Place::Directory(directory) => copy_to_vacant(&original, &directory, resources),
    }
}

fn copy_to_vacant(original: &Original, to: &Path, resources: &Resources) -> Result<Info> {
    check_vacant(to)?;
    resources.disk.check_room(to, original.files.iter().map(|file| file.source.len).sum())?;
    resources.disk.create_directory(to)?;
    let _lock = Lock::on_index_if_possible(to)?;
    check_vacant(to)?;
    begin_index(to, &resources.disk)?;
    let outcome = write(original, to, resources);
    if outcome.is_err() && check_vacant(to).is_ok() {
        // What stays is removed or replaced by the next attempt.
        let _ = original.files.iter().try_for_each(|file| resources.disk.discard(&to.join(&file.name)));
        let _ = abandon_index(to, &resources.disk);
    }
    outcome?;
    remove_debris(to, original.manifest.as_ref().map(|(manifest, _)| manifest), &resources.disk)?;
    Info::read(to)
}

fn check_vacant(directory: &Path) -> Result<()> {
    if directory.join(GRAPH_FILE).exists() {
        return Err(Error::input(directory.display(), "holds an index already", "copy to a new directory"));
    }
    Ok(())
}

fn write(original: &Original, to: &Path, resources: &Resources) -> Result<()> {
    let disk = &resources.disk;
    let meter = resources.meter("copying");
    original.partial.iter().try_for_each(|model| model.write_copy(to, disk, &meter))?;
    let total = original.files.iter().map(SectorFile::sectors).sum();
    original.files.iter().try_for_each(|file| file.write_copy(&to.join(&file.name), disk, &meter, total))?;
    let Some((manifest, log)) = &original.manifest else { return Ok(()) };
    write_whole(&manifest.log.log(to), log, disk)?;
    write_manifest(to, manifest, disk)
}
