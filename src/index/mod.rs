//! The handle that hosts hold, and the drivers that run the search core over storage.

#[cfg(feature = "async")]
mod asynchronous;
mod blocking;
pub(crate) mod driver;
pub(crate) mod head;
pub(crate) mod info;
pub(crate) mod location;
pub(crate) mod models;
mod opening;
#[cfg(feature = "build")]
pub(crate) mod parallel;
#[cfg(feature = "build")]
pub(crate) mod partial;
#[cfg(feature = "object-store")]
pub(crate) mod published;
pub(crate) mod ranker;
#[cfg(feature = "object-store")]
mod remote;
pub(crate) mod scorer;
pub(crate) mod snapshot;

use std::sync::{Arc, Mutex, PoisonError};

use crate::base::error::{Error, Result};
use crate::base::limits::MAX_ROWS;
use crate::segment::model::Model;
use crate::segment::set::Segments;
use crate::storage::files::Files;
use crate::storage::source::{Blocking, Source};
use driver::Workspace;
use info::Info;
use models::ModelInfo;
use opening::Origin;

/// One version of an index, or of several joined ones, with or without an expensive model.
///
/// It is `Send + Sync`, cheap to clone, and needs no runtime. `S` is its storage: [`Blocking`], or a host's
/// `AsyncStorage`. The [crate's front page](crate) has an example.
pub struct Index<S = Blocking>(Arc<Shared<S>>);

struct Shared<S> {
    segments: Segments,
    /// What the segments read from.
    files: Files<S>,
    /// `None` for a host's storage, and for joined indexes.
    origin: Option<Origin>,
    /// The model, if it has only some rows. The segments then have none.
    #[cfg(feature = "build")]
    partial: Option<Arc<partial::PartialModel>>,
    /// Rings and buffers that no query is using.
    idle: Mutex<Vec<Workspace>>,
}

impl<S> Shared<S> {
    fn new(segments: Segments, files: Files<S>, origin: Option<Origin>) -> Self {
        Self {
            segments,
            files,
            origin,
            #[cfg(feature = "build")]
            partial: None,
            idle: Mutex::default(),
        }
    }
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
    fn new(segments: Segments, files: Files<S>, origin: Option<Origin>) -> Self {
        Self(Arc::new(Shared::new(segments, files, origin)))
    }

    /// The same graphs with one model for each.
    fn with_models(&self, models: Vec<(Model, Source<S>)>, origin: Option<Origin>) -> Result<Self> {
        if self.0.segments.count() != models.len() {
            return Err(Error::setting("a joined index needs a model for each segment; select them before joining"));
        }
        let mut files = Files::default();
        let mut segments = Vec::new();
        for (segment, (model, source)) in self.0.segments.iter().zip(models) {
            let segment = segment.without_model().moved(&self.0.files, &mut files);
            segments.push(segment.with_model(model, files.add(source))?);
        }
        Ok(Self::new(Segments::new(segments, self.rows())?, files, origin))
    }

    /// Several indexes as one, sharing each query's budget. Rows count on from one to the next.
    ///
    /// They must agree in dimension and metric, and so must their models.
    pub fn join(parts: &[Self]) -> Result<Self> {
        if let [only] = parts {
            return Ok(only.clone());
        }
        let mut files = Files::default();
        let mut segments = Vec::new();
        let mut rows: u32 = 0;
        for part in parts {
            #[cfg(feature = "build")]
            if part.0.partial.is_some() {
                return Err(Error::setting("an index with a partial model cannot be joined; search it alone"));
            }
            let Some(end) = rows.checked_add(part.rows()) else {
                let name = &part.0.segments.first().graph.seal.name;
                return Err(Error::input(name, format_args!("takes the rows past {MAX_ROWS}"), "join fewer segments"));
            };
            for segment in &part.0.segments {
                let mut segment = segment.moved(&part.0.files, &mut files);
                segment.numbering = segment.numbering.after(rows);
                segments.push(segment);
            }
            rows = end;
        }
        Ok(Self::new(Segments::new(segments, rows)?, files, None))
    }

    /// The number of rows that it has ever had, so that every row's number is less than this.
    pub fn rows(&self) -> u32 {
        self.0.segments.numbers()
    }

    /// The number of rows that have not been deleted.
    pub fn live_rows(&self) -> u32 {
        self.0.segments.live_rows()
    }

    /// Whether there is such a row, and it has not been deleted.
    pub fn is_live(&self, row: u32) -> bool {
        self.0.segments.is_live(row)
    }

    /// The number of commits that have changed it since it was built. Zero for joined indexes.
    pub fn version(&self) -> u64 {
        self.0.origin.as_ref().map_or(0, |origin| origin.version)
    }

    /// The dimension of the proxy vectors.
    pub fn dim(&self) -> usize {
        self.0.segments.first().layout().dim
    }

    /// Sizes and parameters, for each segment. The rows of a log count as one.
    pub fn info(&self) -> Vec<Info> {
        self.0.segments.iter().map(|segment| Info::of_segment(segment, self.version())).collect()
    }

    /// The expensive model that this handle searches with.
    pub fn model(&self) -> Option<ModelInfo> {
        #[cfg(feature = "build")]
        if let Some(info) = self.partial_model_info() {
            return Some(info);
        }
        self.0.segments.first().model().map(|model| ModelInfo::new(&model.name, &model.layout, true))
    }

    fn take_workspace(&self) -> Workspace {
        let idle = self.0.idle.lock().unwrap_or_else(PoisonError::into_inner).pop();
        idle.filter(Workspace::is_of_this_process).unwrap_or_default()
    }

    fn put_back(&self, workspace: Workspace) {
        self.0.idle.lock().unwrap_or_else(PoisonError::into_inner).push(workspace);
    }
}
