//! The handle that hosts hold, and the drivers that run the search core over storage.

#[cfg(feature = "async")]
mod asynchronous;
mod blocking;
pub(crate) mod driver;
mod info;
pub(crate) mod models;
mod scorer;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

pub use info::Info;
pub use models::{ModelInfo, list_models};
#[cfg(feature = "async")]
pub use scorer::AsyncScorer;
pub use scorer::Scorer;

use crate::format::graph::PROJECTED_PROXY;
use crate::format::model::ModelLayout;
use crate::limits::MAX_ROWS;
use crate::search::{Graph, Segment};
use crate::{Blocking, Error, GraphKind, Io, Result, Source};
use driver::Workspace;

/// An open index: one graph or several joined ones, with or without an expensive model.
///
/// It is `Send + Sync`, cheap to clone, and starts no thread. `S` is its storage: [`Blocking`], or a host's
/// `AsyncStorage`. The [crate's front page](crate) has an example.
pub struct Index<S = Blocking>(Arc<Shared<S>>);

struct Shared<S> {
    segments: Vec<Segment>,
    /// For each segment, its graph file and then its model's file.
    sources: Vec<Option<Source<S>>>,
    /// For each segment that was opened by its directory.
    homes: Vec<Option<(PathBuf, Io)>>,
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
        formatter.debug_list().entries(self.0.sources.iter().flatten().map(|source| &source.name)).finish()
    }
}

impl<S> Index<S> {
    fn from_parts(segments: Vec<Segment>, sources: Vec<Option<Source<S>>>, homes: Vec<Option<(PathBuf, Io)>>) -> Self {
        Self(Arc::new(Shared { segments, sources, homes, idle: Mutex::default() }))
    }

    fn of_one(graph: Graph, source: Source<S>, home: Option<(PathBuf, Io)>) -> Self {
        let segment = Segment { graph: Arc::new(graph), model: None, first: 0, number: 0 };
        Self::from_parts(vec![segment], vec![Some(source), None], vec![home])
    }

    /// The same graphs with one model for each.
    fn with_models(&self, models: Vec<(ModelLayout, Source<S>)>) -> Result<Self> {
        let (mut segments, mut sources) = (self.0.segments.clone(), self.0.sources.clone());
        if segments.len() != models.len() {
            return Err(Error::setting("a joined index needs a model for each segment; select them before joining"));
        }
        for (segment, (model, source)) in segments.iter_mut().zip(models) {
            model.check_made_for(&segment.graph.layout)?;
            segment.model = Some(model);
            sources[2 * segment.number + 1] = Some(source);
        }
        segments.iter().try_for_each(|segment| check_alike(&segments[0], segment))?;
        Ok(Self::from_parts(segments, sources, self.0.homes.clone()))
    }

    /// Several indexes as one, sharing each query's budget. Rows count on from one to the next.
    ///
    /// They must agree in dimension and metric, and so must their models.
    pub fn join(parts: &[Self]) -> Result<Self> {
        let mut segments: Vec<Segment> = parts.iter().flat_map(|part| part.0.segments.clone()).collect();
        let Some(leader) = segments.first().cloned() else {
            return Err(Error::setting("give at least one index to join"));
        };
        let (mut rows, several) = (0, segments.len() > 1);
        for (number, segment) in segments.iter_mut().enumerate() {
            let (layout, name) = (&segment.graph.layout, &segment.graph.seal.name);
            check_alike(&leader, segment)?;
            if several && (layout.kind == GraphKind::CoverTree || layout.has(PROJECTED_PROXY)) {
                return Err(Error::input(name, "a cover tree or a PCA proxy cannot be joined", "search it alone"));
            }
            (segment.number, segment.first) = (number, rows as u32);
            rows += u64::from(layout.rows);
            if rows > MAX_ROWS {
                return Err(Error::input(name, format_args!("takes the rows past {MAX_ROWS}"), "join fewer segments"));
            }
        }
        let sources = parts.iter().flat_map(|part| part.0.sources.clone()).collect();
        Ok(Self::from_parts(segments, sources, parts.iter().flat_map(|part| part.0.homes.clone()).collect()))
    }

    /// The number of rows, in all segments.
    pub fn rows(&self) -> u32 {
        self.0.segments.last().map_or(0, |segment| segment.range().end)
    }

    /// The dimension of the proxy vectors.
    pub fn dim(&self) -> usize {
        self.0.segments[0].graph.layout.dim
    }

    /// Sizes and parameters, for each segment.
    pub fn info(&self) -> Vec<Info> {
        self.0.segments.iter().map(|segment| Info::new(&segment.graph.layout)).collect()
    }

    /// The expensive model that this handle searches with.
    pub fn model(&self) -> Option<ModelInfo> {
        self.0.segments[0].model.as_ref().map(|model| ModelInfo::new(&model.seal.name, model, true))
    }

    fn take_workspace(&self) -> Workspace {
        let idle = self.0.idle.lock().unwrap_or_else(PoisonError::into_inner).pop();
        idle.filter(Workspace::is_of_this_process).unwrap_or_default()
    }

    fn put_back(&self, workspace: Workspace) {
        self.0.idle.lock().unwrap_or_else(PoisonError::into_inner).push(workspace);
    }
}

fn check_alike(leader: &Segment, segment: &Segment) -> Result<()> {
    let describe = |segment: &Segment| {
        let layout = &segment.graph.layout;
        let derived = segment.graph.projection.as_ref().map(|p| format!(" derived from {}", p.source_dim));
        let model = segment.model.as_ref().map(|model| format!("a model of {} under {}", model.dim, model.metric));
        let (derived, model) = (derived.unwrap_or_default(), model.as_deref().unwrap_or("no model"));
        format!("{} dimensions{derived} under {} and {model}", layout.dim, layout.metric)
    };
    let (expected, found) = (describe(leader), describe(segment));
    if expected == found {
        return Ok(());
    }
    let cause = format_args!("has {found}, and the first segment has {expected}");
    Err(Error::input(&segment.graph.seal.name, cause, "join only segments that agree"))
}
