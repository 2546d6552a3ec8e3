//! What a writer knows of an index, whether that has been updated, is as it was built, or is not there yet.

use std::path::{Path, PathBuf};

use roaring::RoaringBitmap;

use crate::base::error::{Error, Result};
use crate::format::address::LocalRow;
use crate::format::graph::HAS_TEXTS;
use crate::format::lineage::Lineage;
use crate::format::log::Log;
use crate::format::manifest::{Listed, Manifest};
use crate::format::schema::{NamedModel, Recipe, Schema, Space};
use crate::format::tag::Tag;
use crate::index::driver::{Workspace, run_briefly_on};
use crate::index::head::Head;
use crate::index::models::{read_layout, usable_models};
use crate::index::snapshot::{SegmentFiles, Snapshot, read_log_from};
use crate::job::resources::Resources;
use crate::job::source::VectorSource;
use crate::segment::graph::read_projection;
use crate::segment::ids;
use crate::segment::numbering::Numbering;
use crate::storage::files::Files;
use crate::storage::port::{FileRef, Port};
use crate::storage::source::{Blocking, Io};
use crate::write::build::estimate;
use crate::write::build::options::BuildOptions;

pub(in crate::write) struct State {
    /// For an index that has no manifest yet, what it would be with one.
    pub snapshot: Snapshot,
    /// The head, if it is a manifest.
    written: Option<Head>,
    /// The graph file of each segment, and the ring that reads them.
    graphs: Files<Blocking>,
    workspace: Workspace,
}

fn first_manifest(schema: Schema, segments: Vec<Listed>) -> Manifest {
    let next_row = segments.iter().map(|segment| segment.rows.len() as u32).sum();
    let built_id = segments.first().map_or(0, |segment| segment.file_id);
    let lineage = Lineage { built_id, built_rows: next_row, updated_id: Tag::new().0 };
    let dead = RoaringBitmap::new();
    Manifest { version: 0, next_row, log: Tag::new(), least_version: 0, schema, segments, dead, lineage }
}

impl State {
    fn new(snapshot: Snapshot, written: Option<Head>) -> Self {
        let mut graphs = Files::default();
        for segment in &snapshot.segments {
            graphs.add(segment.source.clone());
        }
        Self { snapshot, written, graphs, workspace: Workspace::default() }
    }

    pub fn read(directory: &Path) -> Result<Self> {
        Self::of_head(directory, Head::open(directory, Io::Auto)?)
    }

    pub fn of_head(directory: &Path, head: Head) -> Result<Self> {
        if head.is_manifest {
            return Ok(Self::new(Snapshot::open(directory, &head, Io::Auto)?, Some(head)));
        }
        let models = usable_models(directory, &head, Io::Auto)?.into_iter().collect::<Result<Vec<_>>>()?;
        let (layout, seal, source) = read_layout(head.source)?;
        let named = models.iter().map(|(model, _)| NamedModel {
            name: model.name.to_string(),
            tag: Tag::new(),
            space: Space::of_model(&model.layout),
        });
        let schema = Schema {
            proxy: Space::of_graph(&layout),
            has_ids: layout.has_ids(),
            has_texts: layout.has(HAS_TEXTS),
            projection: run_briefly_on(&source, async |mut port| {
                read_projection(&mut port, FileRef::only(&seal), &layout).await
            })?,
            models: named.collect(),
            recipe: Recipe::of_graph(&layout),
        };
        if layout.rows == 0 {
            return Ok(Self::unwritten(first_manifest(schema, Vec::new()), Vec::new()));
        }
        let mut rows = RoaringBitmap::new();
        rows.insert_range(0..layout.rows);
        let listed = Listed { tag: Tag::new(), file_id: seal.file_id, rows };
        let files = SegmentFiles { numbering: Numbering::of_range(0..layout.rows), layout, seal, source, models };
        Ok(Self::unwritten(first_manifest(schema, vec![listed]), vec![files]))
    }

    /// An index that is yet to be made, for rows like `vectors`.
    pub fn for_first(vectors: &dyn VectorSource, options: &BuildOptions, resources: &Resources) -> Result<Self> {
        if options.derive.is_some() || options.reader_memory.is_some() {
            return Err(Error::setting(
                "a derived proxy and a reader's memory are fitted to the rows; start with a build",
            ));
        }
        estimate(vectors, false, options, resources)?;
        let shape = vectors.shape();
        let schema = Schema {
            proxy: Space { dim: shape.dim, element: shape.element, metric: options.metric },
            has_ids: false,
            has_texts: false,
            projection: None,
            models: Vec::new(),
            recipe: Recipe::of_options(options),
        };
        Ok(Self::unwritten(first_manifest(schema, Vec::new()), Vec::new()))
    }

    fn unwritten(manifest: Manifest, segments: Vec<SegmentFiles>) -> Self {
        Self::new(Snapshot { log: Log::empty(&manifest), manifest, segments }, None)
    }

    pub fn is_written(&self) -> bool {
        self.written.is_some()
    }

    /// Whether the directory's head is this state's manifest.
    pub fn is_current(&self, directory: &Path) -> bool {
        self.written.as_ref().is_some_and(|head| head.is_current(directory))
    }

    /// Takes in what others have committed. Returns false if the index must be read anew.
    pub fn catch_up(&mut self, directory: &Path) -> Result<bool> {
        if !self.is_current(directory) || !self.workspace.is_of_this_process() {
            return Ok(false);
        }
        let Snapshot { manifest, log, .. } = &mut self.snapshot;
        let path = manifest.log.log(directory);
        let tail = read_log_from(&path, log.place.last_record)?;
        let Some(rest) = log.place.after_last(&tail) else { return Ok(false) };
        log.take(&path.display().to_string(), rest, manifest).map(|()| true)
    }

    /// Each file of an index as it was built, and the name that the first manifest gives it.
    pub fn new_names(&self, directory: &Path) -> Vec<(PathBuf, PathBuf)> {
        let Snapshot { manifest, segments, .. } = &self.snapshot;
        let files = manifest.files_of_segments(directory);
        let sources = segments.iter().flat_map(SegmentFiles::sources);
        let in_directory = |name: &str| directory.join(Path::new(name).file_name().unwrap_or_default());
        sources.map(|source| in_directory(&source.name)).zip(files).filter(|_| !self.is_written()).collect()
    }

    pub fn is_live(&self, row: u32) -> bool {
        let Snapshot { manifest, log, .. } = &self.snapshot;
        let is_stored =
            self.snapshot.logged_rows().contains(&row) || manifest.segments.iter().any(|it| it.rows.contains(row));
        is_stored && !manifest.dead.contains(row) && !log.change.deleted.contains(row)
    }

    /// The live rows that have one of `wanted` as their id, each with the id's index.
    pub fn find(&mut self, wanted: &[&str]) -> Result<Vec<(usize, u32)>> {
        let Self { snapshot, graphs, workspace, .. } = self;
        let mut found = Vec::new();
        if snapshot.manifest.schema.has_ids {
            let logged = ids::find_among(&snapshot.log.change.inserted.ids, wanted).into_iter();
            found.extend(logged.map(|(index, LocalRow(local))| (index, snapshot.manifest.next_row + local)));
            workspace.run(graphs, None, async |mut port: Port<'_>| {
                for (segment, id) in snapshot.segments.iter().zip(graphs.ids()) {
                    let stored =
                        ids::find(&mut port, FileRef { id, seal: &segment.seal }, &segment.layout, wanted).await?;
                    found.extend(
                        stored.into_iter().filter_map(|(index, it)| Some((index, segment.numbering.number(it)?))),
                    );
                }
                Ok(())
            })?;
        } else {
            found.extend(wanted.iter().enumerate().filter_map(|(index, id)| Some((index, id.parse::<u32>().ok()?))));
        }
        found.retain(|&(_, row)| self.is_live(row));
        Ok(found)
    }
}
