//! One version of an index, open to be copied.

use std::path::{Path, PathBuf};

use crate::base::error::Result;
use crate::format::manifest::Manifest;
use crate::format::sector::{PAYLOAD, SECTOR, Seal, Table};
use crate::format::{GRAPH_FILE, model_path, partial_model_path};
use crate::index::driver::run_on;
use crate::index::head::Head;
use crate::index::models::usable_models;
use crate::index::partial::{self, Census, Store};
use crate::index::snapshot::{SegmentFiles, Snapshot, read_log};
use crate::job::disk::Disk;
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::storage::port::FileRef;
use crate::storage::source::{Io, Source};

pub(super) struct Original {
    #[cfg_attr(not(feature = "object-store"), expect(dead_code, reason = "only a bucket's is used again"))]
    pub head: Head,
    /// A head that is among them comes last.
    pub files: Vec<SectorFile>,
    /// With the bytes of its log, if the index has been updated.
    pub manifest: Option<(Manifest, Vec<u8>)>,
    pub partial: Vec<PartialFile>,
}

/// A graph, or a whole model.
pub(super) struct SectorFile {
    /// The one that it has in a copy.
    pub name: PathBuf,
    pub source: Source,
    pub seal: Seal,
}

pub(super) struct PartialFile {
    pub name: PathBuf,
    pub store: Store,
    pub live_rows: Vec<u32>,
}

impl Original {
    pub fn open(from: &Path, head: &Head) -> Result<Self> {
        let Census { lineage, live } = Census::of_head(from, head)?;
        let with_rows = |store: Store| {
            let name = partial_model_path(&model_path("".as_ref(), &store.name())?);
            Ok(PartialFile { name, live_rows: store.rows_among(|row| live.contains(row)), store })
        };
        let partial = partial::open_beside(from, head, lineage)?.into_iter().map(with_rows).collect::<Result<_>>()?;
        if !head.is_manifest {
            let mut files = Vec::new();
            for opened in usable_models(from, head, Io::Auto)? {
                let (model, source) = opened?;
                files.push(SectorFile { name: model_path("".as_ref(), &model.name)?, source, seal: model.layout.seal });
            }
            let seal = Seal { name: head.source.name.clone(), file_id: head.file_id };
            files.push(SectorFile { name: GRAPH_FILE.into(), source: head.source.clone(), seal });
            return head.check_current(from).map(|()| Self { head: head.clone(), files, manifest: None, partial });
        }
        let snapshot = Snapshot::open(from, head, Io::Auto)?;
        let files = SectorFile::all_of(&snapshot);
        let mut manifest = snapshot.manifest;
        let (log, log_bytes) = read_log(from, head, &manifest)?;
        manifest.least_version = manifest.version + log.commits;
        Ok(Self { head: head.clone(), files, manifest: Some((manifest, log_bytes)), partial })
    }
}

impl SectorFile {
    /// With the names that its manifest gives them.
    pub fn all_of(snapshot: &Snapshot) -> Vec<Self> {
        let of_segment = |SegmentFiles { source, seal, models, .. }: &SegmentFiles| {
            let models = models.iter().map(|(model, source)| (source.clone(), model.layout.seal.clone()));
            [(source.clone(), seal.clone())].into_iter().chain(models).collect::<Vec<_>>()
        };
        let names = snapshot.manifest.files_of_segments("".as_ref());
        let files = snapshot.segments.iter().flat_map(of_segment).zip(names);
        files.map(|((source, seal), name)| Self { name, source, seal }).collect()
    }

    pub fn sectors(&self) -> u64 {
        self.source.len / SECTOR as u64
    }

    fn whole(&self) -> Table {
        Table::new(0, self.sectors(), PAYLOAD)
    }

    /// Hands `each` the number and the checked payload of every sector.
    pub fn scan(&self, each: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        run_on(&self.source, async |mut port| port.scan(FileRef::only(&self.seal), &self.whole(), each).await)
    }

    /// The meter counts sectors, of which there are `total`.
    pub fn write_copy(&self, path: &Path, disk: &Disk, meter: &Meter, total: u64) -> Result<()> {
        let output = Output::new(disk.draft(path)?, self.seal.file_id);
        let mut writer = output.table(self.whole());
        self.scan(|_, payload| writer.push(payload).and_then(|()| meter.advance(1, total)))?;
        writer.finish()?;
        output.publish()
    }

    /// Its hash tells the file from any other, since it holds the file's id and much of what the build found.
    #[cfg(feature = "object-store")]
    pub fn first_sector(&self) -> Result<Vec<u8>> {
        let Source { name, len, .. } = &self.source;
        crate::index::driver::run_briefly_on(&self.source, async |mut port| {
            crate::segment::graph::read_first_sector(&mut port, name, *len).await
        })
    }
}

impl PartialFile {
    pub fn write_copy(&self, directory: &Path, disk: &Disk, meter: &Meter) -> Result<()> {
        self.store.write_copy(disk, &directory.join(&self.name), &self.live_rows, meter)
    }
}
