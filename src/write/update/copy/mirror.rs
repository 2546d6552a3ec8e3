//! Copying from a bucket into a directory, which may hold an earlier such copy.
//!
//! That is brought up to date in one step, as by a commit. A small file notes what was copied, so that changes which were
//! made in the directory are never lost.

use std::fs;
use std::path::Path;

use xxhash_rust::xxh3::{Xxh3, xxh3_64};
use zerocopy::IntoBytes;

use super::copy_to_vacant;
use super::original::{Original, SectorFile};
use crate::base::error::{Error, Result};
use crate::format::GRAPH_FILE;
use crate::format::log::{Log, mark};
use crate::format::manifest::Manifest;
use crate::format::tag::Tag;
use crate::index::info::Info;
use crate::index::snapshot::Snapshot;
use crate::job::disk::Disk;
use crate::job::lock::Lock;
use crate::job::resources::Resources;
use crate::write::update::debris::remove_debris;
use crate::write::update::state::State;
use crate::write::update::store::{Store, write_manifest, write_whole};

/// It has the fingerprints of the versions that a copy may replace.
const NOTE: &str = "bim-copied";

/// A version as a manifest would list it.
struct Version {
    state: State,
    /// Each with the hash of its first sector.
    files: Vec<(SectorFile, u64)>,
    /// It is the same under any names.
    fingerprint: u64,
}

impl Version {
    fn new(state: State) -> Result<Self> {
        let snapshot = &state.snapshot;
        let with_identity = |file: SectorFile| file.first_sector().map(|sector| (file, xxh3_64(&sector)));
        let files = SectorFile::all_of(snapshot).into_iter().map(with_identity).collect::<Result<Vec<_>>>()?;
        let mut hash = Xxh3::with_seed(snapshot.version());
        files.iter().for_each(|(_, identity)| hash.update(identity.as_bytes()));
        snapshot.manifest.schema.models.iter().for_each(|model| hash.update(xxh3_64(model.name.as_bytes()).as_bytes()));
        snapshot.dead().iter().for_each(|row| hash.update(row.as_bytes()));
        let logged = &snapshot.log.change.inserted;
        logged.models.iter().chain([&logged.proxy]).for_each(|vectors| hash.update(vectors));
        logged.ids.iter().chain(&logged.texts).for_each(|string| hash.update(xxh3_64(string.as_bytes()).as_bytes()));
        Ok(Self { fingerprint: hash.digest(), files, state })
    }
}

pub(super) fn mirror(original: &Original, to: &Path, resources: &Resources) -> Result<Info> {
    let disk = &resources.disk;
    let new = Version::new(State::of_head("".as_ref(), original.head.clone())?)?;
    if !to.join(GRAPH_FILE).exists() {
        let info = copy_to_vacant(original, to, resources)?;
        return write_whole(&to.join(NOTE), new.fingerprint.as_bytes(), disk).map(|()| info);
    }
    let _lock = Lock::on_index(to)?;
    let old = Version::new(Store { directory: to, resources }.read()?)?;
    let noted = fs::read(to.join(NOTE)).unwrap_or_default();
    if old.fingerprint != new.fingerprint && !noted.as_chunks().0.contains(&old.fingerprint.to_ne_bytes()) {
        let cause = "holds an index that did not come from a bucket, or that has been changed since";
        return Err(Error::input(to.display(), cause, "copy to a new directory"));
    }
    write_whole(&to.join(NOTE), [old.fingerprint, new.fingerprint].as_bytes(), disk)?;
    // One that is here may have gained rows that were paid for.
    let mut lacking = original.partial.iter().filter(|model| !to.join(&model.name).exists());
    lacking.try_for_each(|model| model.write_copy(to, disk, &resources.meter("copying")))?;
    if old.fingerprint != new.fingerprint {
        replace(&old, &new, to, resources)?;
    }
    Info::read(to)
}

fn replace(old: &Version, new: &Version, to: &Path, resources: &Resources) -> Result<()> {
    let disk = &resources.disk;
    let held_as = |identity: u64| old.files.iter().find(|held| held.1 == identity).map(|(file, _)| file);
    let lacking = || new.files.iter().filter(|(_, identity)| held_as(*identity).is_none()).map(|(file, _)| file);
    disk.check_room(to, lacking().map(|file| file.source.len).sum())?;
    let (meter, total) = (resources.meter("copying"), lacking().map(SectorFile::sectors).sum());
    for (file, identity) in &new.files {
        let path = to.join(&file.name);
        match held_as(*identity) {
            Some(held) if held.name == file.name => {}
            Some(held) => disk.link(Path::new(&*held.source.name), &path)?,
            None => file.write_copy(&path, disk, &meter, total)?,
        }
    }
    let manifest = write_log_anew(&new.state.snapshot, to, disk)?;
    write_manifest(to, &manifest, disk)?;
    remove_debris(to, Some(&manifest), disk)?;
    // Those of an index as it was built, whose models the new version may lack.
    let mut built = old.state.new_names(to).into_iter().map(|(built, _)| built);
    built.try_for_each(|path| if path.ends_with(GRAPH_FILE) { Ok(()) } else { disk.discard(&path) })
}

/// The old version may have a log of the same name, so the commits go into a new one, as one record.
fn write_log_anew(snapshot: &Snapshot, to: &Path, disk: &Disk) -> Result<Manifest> {
    let Snapshot { manifest, log, .. } = snapshot;
    let version = manifest.version + log.commits.saturating_sub(1);
    let manifest = Manifest { log: Tag::new(), version, least_version: snapshot.version(), ..manifest.clone() };
    let mut bytes = mark(manifest.log, 0).to_vec();
    if log.commits > 0 {
        bytes.extend(Log::empty(&manifest).place.record_of(&log.change));
        bytes.extend(mark(manifest.log, bytes.len() as u64));
    }
    write_whole(&manifest.log.log(to), &bytes, disk).map(|()| manifest)
}
