//! The handle that hosts hold, and the drivers that run the search core over storage.

#[cfg(feature = "async")]
mod asynchronous;
mod blocking;
pub(crate) mod driver;
pub(crate) mod info;
pub(crate) mod models;
#[cfg(feature = "build")]
pub(crate) mod parallel;
pub(crate) mod scorer;

use std::sync::{Arc, Mutex, PoisonError};

use crate::base::error::{Error, Result};
use crate::format::model::ModelLayout;
use crate::segment::graph::Graph;
use crate::segment::set::Segments;
use crate::segment::{Home, Segment};
use crate::storage::files::Files;
use crate::storage::source::{Blocking, Source};
use driver::Workspace;
use info::Info;
use models::ModelInfo;

/// An open index: one graph or several joined ones, with or without an expensive model.
///
/// It is `Send + Sync`, cheap to clone, and starts no thread. `S` is its storage: [`Blocking`], or a host's
/// `AsyncStorage`. The [crate's front page](crate) has an example.
pub struct Index<S = Blocking>(Arc<Shared<S>>);

struct Shared<S> {
    segments: Segments,
    /// What the segments read from.
    files: Files<S>,
    /// Rings and buffers that no query is using.
    idle: Mutex<Vec<Workspace>>,
}

impl<S> Clone for Index<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S> std::fmt::Debug for Index<S> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_list().entries(self.0.files.iter().map(|source| &source.name)).finish()
    }
}

impl<S> Index<S> {
    fn new(segments: Vec<Segment>, files: Files<S>) -> Result<Self> {
        Ok(Self(Arc::new(Shared { segments: Segments::new(segments)?, files, idle: Mutex::default() })))
    }

    fn of_one(graph: Graph, source: Source<S>, home: Option<Home>) -> Result<Self> {
        Self::new(vec![Segment::alone(graph, home)], Files::only(source))
    }

    /// The same graphs with one model for each.
    fn with_models(&self, models: Vec<(ModelLayout, Source<S>)>) -> Result<Self> {
        if self.0.segments.count() != models.len() {
            return Err(Error::setting("a joined index needs a model for each segment; select them before joining"));
        }
        let mut files = Files::default();
        let mut segments = Vec::new();
        for (segment, (model, source)) in self.0.segments.iter().zip(models) {
            let segment = segment.without_model().moved(&self.0.files, &mut files);
            segments.push(segment.with_model(model, files.add(source))?);
        }
        Self::new(segments, files)
    }

    /// Several indexes as one, sharing each query's budget. Rows count on from one to the next.
    ///
    /// They must agree in dimension and metric, and so must their models.
    pub fn join(parts: &[Self]) -> Result<Self> {
        let mut files = Files::default();
        let mut segments = Vec::new();
        for part in parts {
            segments.extend(part.0.segments.iter().map(|segment| segment.moved(&part.0.files, &mut files)));
        }
        Self::new(segments, files)
    }

    /// The number of rows, in all segments.
    pub fn rows(&self) -> u32 {
        self.0.segments.rows()
    }

    /// The dimension of the proxy vectors.
    pub fn dim(&self) -> usize {
        self.0.segments.first().layout().dim
    }

    /// Sizes and parameters, for each segment.
    pub fn info(&self) -> Vec<Info> {
        self.0.segments.iter().map(|segment| Info::new(segment.layout())).collect()
    }

    /// The expensive model that this handle searches with.
    pub fn model(&self) -> Option<ModelInfo> {
        self.0.segments.first().model().map(|model| ModelInfo::new(&model.layout.seal.name, &model.layout, true))
    }

    fn take_workspace(&self) -> Workspace {
        let idle = self.0.idle.lock().unwrap_or_else(PoisonError::into_inner).pop();
        idle.filter(Workspace::is_of_this_process).unwrap_or_default()
    }

    fn put_back(&self, workspace: Workspace) {
        self.0.idle.lock().unwrap_or_else(PoisonError::into_inner).push(workspace);
    }
}
