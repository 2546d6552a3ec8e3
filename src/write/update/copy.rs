//! Backing up one version of an index, while others write to it.

use std::path::{Path, PathBuf};

use super::debris::{abandon_index, begin_index, remove_debris};
use super::store::{write_manifest, write_whole};
use crate::base::error::{Error, Result};
use crate::format::manifest::Manifest;
use crate::format::sector::{PAYLOAD, SECTOR, Seal, Table};
use crate::format::{GRAPH_FILE, model_path, partial_model_path};
use crate::index::driver::run_on;
use crate::index::head::Head;
use crate::index::info::Info;
use crate::index::models::usable_models;
use crate::index::partial::{self, Census, Store};
use crate::index::snapshot::{Snapshot, read_log};
use crate::job::lock::Lock;
use crate::job::output::Output;
use crate::job::resources::Resources;
use crate::storage::port::FileRef;
use crate::storage::source::{Io, Source};

/// One version, open to be read.
struct Original {
    /// Each with its place in the copy. A head that is among them comes last.
    files: Vec<(Source, Seal, PathBuf)>,
    /// With the bytes of its log, if the index has been updated.
    manifest: Option<(Manifest, Vec<u8>)>,
    /// The partial models, each with its live rows.
    partial: Vec<(Store, Vec<u32>)>,
}

/// Copies the newest version of an index to a directory that holds none, checking every sector.
///
/// It needs no write access to `from`, and holds up no writer. The copy is an index only once it is whole.
pub fn copy(from: impl AsRef<Path>, to: impl AsRef<Path>, resources: &Resources) -> Result<Info> {
    let (from, to) = (from.as_ref(), to.as_ref());
    let original = Head::settled(from, Io::Auto, |head| Original::open(from, head, to))?;
    check_vacant(to)?;
    resources.disk.check_room(to, original.files.iter().map(|(source, ..)| source.len).sum())?;
    resources.disk.create_directory(to)?;
    let _lock = Lock::on_index_if_possible(to)?;
    check_vacant(to)?;
    begin_index(to, &resources.disk)?;
    let outcome = original.write(to, resources);
    if outcome.is_err() && check_vacant(to).is_ok() {
        // What stays is removed or replaced by the next attempt.
        let _ = original.files.iter().try_for_each(|(.., path)| resources.disk.discard(path));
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

impl Original {
    fn open(from: &Path, head: &Head, to: &Path) -> Result<Self> {
        let mut files = Vec::new();
        let Census { lineage, live } = Census::of_head(from, head)?;
        let with_rows = |store: Store| {
            let rows = store.rows_among(|row| live.contains(row));
            (store, rows)
        };
        let partial = partial::open_all(from, lineage)?.into_iter().map(with_rows).collect();
        if !head.is_manifest {
            for opened in usable_models(from, head, Io::Auto)? {
                let (model, source) = opened?;
                files.push((source, model.layout.seal, model_path(to, &model.name)?));
            }
            let seal = Seal { name: head.source.name.clone(), file_id: head.file_id };
            files.push((head.source.clone(), seal, to.join(GRAPH_FILE)));
            return head.check_current(from).map(|()| Self { files, manifest: None, partial });
        }
        let Snapshot { mut manifest, segments, .. } = Snapshot::open(from, head, Io::Auto)?;
        let mut paths = manifest.files_of_segments(to).into_iter();
        for segment in segments {
            let models = segment.models.into_iter().map(|(model, source)| (source, model.layout.seal));
            let all = [(segment.source, segment.seal)].into_iter().chain(models);
            files.extend(all.zip(&mut paths).map(|((source, seal), path)| (source, seal, path)));
        }
        let (log, log_bytes) = read_log(from, &manifest)?;
        manifest.least_version = manifest.version + log.commits;
        Ok(Self { files, manifest: Some((manifest, log_bytes)), partial })
    }

    fn write(&self, to: &Path, resources: &Resources) -> Result<()> {
        let disk = &resources.disk;
        let meter = resources.meter("copying");
        for (store, rows) in &self.partial {
            store.write_copy(disk, &partial_model_path(&model_path(to, &store.name())?), rows, &meter)?;
        }
        let sectors = |source: &Source| source.len / SECTOR as u64;
        let total = self.files.iter().map(|(source, ..)| sectors(source)).sum();
        for (source, seal, path) in &self.files {
            let whole = Table::new(0, sectors(source), PAYLOAD);
            let output = Output::new(disk.draft(path)?, seal.file_id);
            let mut writer = output.table(whole);
            let pass_on = |_, payload: &[u8]| writer.push(payload).and_then(|()| meter.advance(1, total));
            run_on(source, async |mut port| port.scan(FileRef::only(seal), &whole, pass_on).await)?;
            writer.finish()?;
            output.publish()?;
        }
        let Some((manifest, log)) = &self.manifest else { return Ok(()) };
        write_whole(&manifest.log.log(to), log, disk)?;
        write_manifest(to, manifest, disk)
    }
}
