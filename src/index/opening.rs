//! Opening the newest version of an index, and finding out whether there is a newer one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use zerocopy::IntoBytes;

use super::Index;
use super::driver::{run_briefly_on, run_on};
use super::head::{Head, current_id};
use super::location::{Locate, Place};
use super::models::{not_among, open_model, read_layout, usable_models};
use super::snapshot::{SegmentFiles, Snapshot, read_log_from};
use crate::base::error::{Error, Result};
use crate::format::GRAPH_FILE;
use crate::format::graph::GraphLayout;
use crate::format::lineage::Lineage;
use crate::format::log::LogPlace;
use crate::format::sector::Seal;
use crate::segment::Segment;
use crate::segment::graph::Graph;
use crate::segment::home::Home;
use crate::segment::model::Model;
use crate::segment::numbering::{Numbering, Tombstones};
use crate::segment::set::Segments;
use crate::storage::files::Files;
use crate::storage::source::{Blocking, Io, Source};
#[cfg(feature = "object-store")]
use crate::storage::waiting::block_on;
#[cfg(feature = "build")]
use {
    super::{Shared, partial::PartialModel},
    crate::format::{model_path, partial_model_path},
};

/// The version that a handle was opened at.
#[derive(Clone)]
pub(super) struct Origin {
    directory: PathBuf,
    io: Io,
    head_id: u64,
    /// `None` for an index that is as it was built.
    log: Option<LogPlace>,
    pub version: u64,
    #[cfg_attr(not(feature = "build"), expect(dead_code, reason = "only partial models need it"))]
    lineage: Lineage,
    /// If it is in a bucket. The directory then only names that.
    #[cfg(feature = "object-store")]
    pub published: Option<Arc<super::published::Published>>,
}

impl Origin {
    #[cfg(feature = "build")]
    fn has_partial_model(&self, name: &str) -> Result<bool> {
        let path = partial_model_path(&model_path(&self.directory, name)?);
        #[cfg(feature = "object-store")]
        if let Some(published) = &self.published {
            return Ok(published.source(&path).is_ok());
        }
        Ok(path.exists())
    }

    fn is_current(&self) -> bool {
        let has_not_grown = |place: LogPlace| {
            let tail = read_log_from(&place.log.log(&self.directory), place.last_record).unwrap_or_default();
            place.after_last(&tail).is_some_and(|rest| place.next_record(rest).is_none())
        };
        self.log.is_none_or(has_not_grown) && current_id(&self.directory) == Some(self.head_id)
    }
}

/// A version whose headers have been read.
pub(super) enum Opened {
    AsBuilt(Head, Box<GraphLayout>, Vec<(Model, Source)>),
    Updated(Head, Box<Snapshot>),
}

impl Index {
    /// Opens the index in a directory or a bucket, at its newest version. Only entry regions, codes and the log are read.
    pub fn open(location: impl Locate) -> Result<Self> {
        Self::open_with(location, Io::Auto)
    }

    /// Like [`open`](Self::open), with a choice of how the files of a directory are read.
    pub fn open_with(location: impl Locate, io: Io) -> Result<Self> {
        match location.locate().resolved()? {
            Place::Directory(directory) => Loader { directory: &directory, io, earlier: None }.load(),
            #[cfg(feature = "object-store")]
            Place::Bucket(bucket) => block_on(Self::open_bucket(&bucket, None)),
        }
    }

    /// Opens an index from the bytes of its `graph.bim`, wherever the host keeps them. It must be as it was built.
    pub fn from_source(source: Source) -> Result<Self> {
        Ok(Self::new(Segments::of_one(load_graph(&source)?, None)?, Files::only(source), None))
    }

    /// A handle to the newest version, with the same model. This one keeps its own version.
    ///
    /// It takes two small reads or one request if nothing has changed, and otherwise loads only the segments that are new.
    pub fn refreshed(&self) -> Result<Self> {
        #[cfg(feature = "object-store")]
        if let Some(published) = self.published() {
            return block_on(self.refreshed_from(&published.bucket));
        }
        let Some(origin) = &self.0.origin else {
            return Err(Error::setting("this handle has no one directory; refresh or open each of its parts"));
        };
        let loader = Loader { directory: &origin.directory, io: origin.io, earlier: Some(&self.0.segments) };
        #[cfg(feature = "build")]
        if let Some(model) = &self.0.partial {
            let newest = if origin.is_current() { self.clone() } else { loader.load()? };
            return newest.with_whole_or_partial(&model.name, Some(model));
        }
        let first = self.0.segments.first();
        let Some(model) = first.model() else {
            return if origin.is_current() { Ok(self.clone()) } else { loader.load() };
        };
        let has_same_model = || {
            let attached = open_model(&origin.directory, &model.name, first.layout(), Io::Pread);
            attached.is_ok_and(|(attached, _)| attached.seal.file_id == model.layout.seal.file_id)
        };
        if origin.is_current() && (origin.log.is_some() || has_same_model()) {
            return Ok(self.clone());
        }
        loader.load()?.with_model(&model.name)
    }

    /// A handle to the same index that searches with the model attached under `name`.
    pub fn with_model(&self, name: &str) -> Result<Self> {
        #[cfg(feature = "build")]
        if let Some(origin) = &self.0.origin
            && origin.has_partial_model(name)?
        {
            return self.with_growing_model(name);
        }
        self.with_whole_model(name)
    }

    fn with_whole_model(&self, name: &str) -> Result<Self> {
        let mut models = self.0.segments.iter().map(|segment| find_model(segment, name)).collect::<Result<Vec<_>>>()?;
        if let Some((model, source)) = models.iter_mut().find(|(model, _)| model.layout.map.is_some()) {
            *model = run_briefly_on(source, async |mut port| model.clone().with_map(&mut port).await)?;
        }
        self.with_models(models, self.0.origin.clone())
    }
}

#[cfg(feature = "build")]
impl Index {
    /// Like [`with_model`](Self::with_model), for [`search_with_embedder`](Self::search_with_embedder). If there is
    /// no such model, the first vectors that are kept start a partial one, under the index's metric.
    pub fn with_growing_model(&self, name: &str) -> Result<Self> {
        self.with_whole_or_partial(name, None)
    }

    /// `earlier` is not read again, if it still serves.
    fn with_whole_or_partial(&self, name: &str, earlier: Option<&Arc<PartialModel>>) -> Result<Self> {
        let origin = match (self.with_whole_model(name), &self.0.origin) {
            (Err(Error::Input { .. }), Some(origin)) if self.0.files.has_remote() => {
                let cause = format_args!("has no whole model called {name:?}, and a partial one works only on a disk");
                return Err(Error::input(origin.directory.display(), cause, "copy the index to a directory"));
            }
            (Err(Error::Input { .. }), Some(origin)) => origin,
            (Err(Error::Input { .. }), None) => {
                return Err(Error::setting("joined indexes cannot have a partial model; search each alone"));
            }
            (outcome, _) => return outcome,
        };
        let metric = self.0.segments.first().layout().metric;
        let partial = match earlier.filter(|model| model.lineage == origin.lineage) {
            Some(model) => model.clone(),
            None => Arc::new(PartialModel::open(&origin.directory, name, origin.lineage, metric)?),
        };
        let mut files = Files::default();
        let segments = self.0.segments.iter().map(|it| it.without_model().moved(&self.0.files, &mut files)).collect();
        let shared = Shared::new(Segments::new(segments, self.rows())?, files, Some(origin.clone()));
        Ok(Self(Arc::new(Shared { partial: Some(partial), ..shared })))
    }
}

fn find_model(segment: &Segment, name: &str) -> Result<(Model, Source)> {
    let Some(home) = &segment.home else {
        return Err(Error::setting(format_args!("this {GRAPH_FILE} has no directory; use `with_model_source`")));
    };
    let held = home.models.iter().find(|(model, _)| *model.name == *name).cloned();
    if !home.may_gain_models {
        let names = home.models.iter().map(|(model, _)| model.name.to_string());
        return held.ok_or_else(|| not_among(&home.directory, name, names.collect()));
    }
    let attached = open_model(&home.directory, name, segment.layout(), home.io).and_then(|(layout, source)| {
        layout.check_made_for(segment.layout()).map(|()| (Model::new(name, layout), source))
    });
    let is_replaced = || current_id(&home.directory) != Some(segment.graph.seal.file_id);
    attached.or_else(|error| held.filter(|_| is_replaced()).ok_or(error))
}

fn load_graph(source: &Source) -> Result<Graph> {
    run_on(source, async |mut port| Graph::load(&mut port, &source.name, source.len).await)
}

pub(super) struct Loader<'a> {
    pub directory: &'a Path,
    pub io: Io,
    /// What is in RAM of these is not read again.
    pub earlier: Option<&'a Segments>,
}

impl Loader<'_> {
    /// Every file is opened before any is loaded, which may take long enough for a writer to remove some.
    fn load(&self) -> Result<Index> {
        self.finish(Head::settled(self.directory, self.io, |head| self.open(head))?)
    }

    pub fn open(&self, head: &Head) -> Result<Opened> {
        let Self { directory, io, .. } = *self;
        if head.is_manifest {
            return Ok(Opened::Updated(head.clone(), Box::new(Snapshot::open(directory, head, io)?)));
        }
        // A model that cannot be opened is reported when it is asked for.
        let models = usable_models(directory, head, io).into_iter().flatten().flatten().collect();
        head.check_current(directory)?;
        Ok(Opened::AsBuilt(head.clone(), Box::new(read_layout(head.source.clone())?.0), models))
    }

    pub fn finish(&self, opened: Opened) -> Result<Index> {
        match opened {
            Opened::AsBuilt(head, layout, models) => self.load_as_built(head, &layout, models),
            Opened::Updated(head, snapshot) => self.load_updated(&head, *snapshot),
        }
    }

    fn origin(&self, head: &Head, log: Option<LogPlace>, version: u64, lineage: Lineage) -> Option<Origin> {
        Some(Origin {
            directory: self.directory.to_owned(),
            io: self.io,
            head_id: head.file_id,
            log,
            version,
            lineage,
            #[cfg(feature = "object-store")]
            published: head.published.clone(),
        })
    }

    fn home(&self, may_gain_models: bool, models: Vec<(Model, Source)>) -> Option<Home> {
        Some(Home { directory: self.directory.to_owned(), io: self.io, may_gain_models, models })
    }

    pub fn already_loaded(&self, layout: &GraphLayout) -> Option<&Arc<Graph>> {
        let mut loaded = self.earlier.into_iter().flat_map(Segments::linked).map(|segment| &segment.graph);
        loaded.find(|graph| graph.layout.header.as_bytes() == layout.header.as_bytes())
    }

    fn load_as_built(&self, head: Head, layout: &GraphLayout, models: Vec<(Model, Source)>) -> Result<Index> {
        let graph = self.already_loaded(layout).cloned().map_or_else(|| load_graph(&head.source).map(Arc::new), Ok)?;
        let segments = Segments::of_one(graph, self.home(!head.is_in_bucket(), models))?;
        let origin = self.origin(&head, None, 0, Lineage::of_built(head.file_id, segments.numbers()));
        Ok(Index::new(segments, Files::only(head.source.clone()), origin))
    }

    fn load_updated(&self, head: &Head, snapshot: Snapshot) -> Result<Index> {
        let mut files = Files::default();
        let mut segments = Vec::new();
        for stored in &snapshot.segments {
            let graph = self.graph_of(stored, &snapshot)?;
            let mut segment =
                Segment::new(graph, files.add(stored.source.clone()), self.home(false, stored.models.clone()));
            segment.numbering = stored.numbering.clone();
            segments.push(segment);
        }
        // An index has at least one segment, to say what its rows are like.
        if segments.is_empty() || !snapshot.logged_rows().is_empty() {
            segments.push(self.logged_segment(head, &snapshot, &mut files)?);
        }
        let dead = snapshot.dead();
        segments.iter_mut().for_each(|segment| segment.dead = Tombstones::among(&segment.numbering, &dead));
        let origin = self.origin(head, Some(snapshot.log.place), snapshot.version(), snapshot.manifest.lineage);
        Ok(Index::new(Segments::new(segments, snapshot.next_row())?, files, origin))
    }

    fn graph_of(&self, stored: &SegmentFiles, snapshot: &Snapshot) -> Result<Arc<Graph>> {
        let projection = &snapshot.manifest.schema.projection;
        match self.already_loaded(&stored.layout).filter(|graph| graph.projection == *projection) {
            Some(graph) => Ok(graph.clone()),
            None => Ok(Arc::new(Graph { projection: projection.clone(), ..load_graph(&stored.source)? })),
        }
    }

    /// It reads from no file, and gets the manifest's so as to have one like any other.
    fn logged_segment(&self, head: &Head, snapshot: &Snapshot, files: &mut Files<Blocking>) -> Result<Segment> {
        let Snapshot { manifest, log, .. } = snapshot;
        let mut rows = log.change.inserted.clone();
        let seal = Seal { name: head.source.name.clone(), file_id: 0 };
        let layout = manifest.schema.layout_of_logged(rows.count).map_err(|field| seal.corrupt(1, field))?;
        let models = manifest.schema.models.iter().zip(std::mem::take(&mut rows.models));
        let models = models.map(|(model, stored)| (Model::of_logged(model, &seal, &stored), head.source.clone()));
        let home = self.home(false, models.collect());
        let graph = Graph::unlinked(seal, layout, manifest.schema.projection.clone());
        let mut segment = Segment::new(Arc::new(graph), files.add(head.source.clone()), home);
        segment.numbering = Numbering::of_range(snapshot.logged_rows());
        segment.logged = Some(Arc::new(rows));
        Ok(segment)
    }
}
