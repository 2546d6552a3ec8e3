//! Where expensive distances come from.

use super::query::check_vector;
use super::walk::Walk;
use super::walk::candidates::{Candidate, CandidateId};
use crate::base::error::{Error, Result};
use crate::segment::{Segment, model};
use crate::vector::metric::{Metric, Probe};
use crate::vector::query_map::QueryMap;

/// What answers a query's requests for scores.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Callback {
    #[default]
    None,
    Scorer,
    /// Its values are places, which mean nothing outside their own request.
    Ranker,
    /// It compares the query's expensive vector with vectors that are in no segment.
    #[cfg(feature = "build")]
    PartialModel(Metric),
}

/// What a driver knows of one query's expensive metric.
#[derive(Clone, Copy, Default)]
pub(crate) struct Expense<'a> {
    pub callback: Callback,
    /// With an embedder, whether a row is scored without a call. A row that is so once stays so.
    pub is_free: Option<&'a (dyn Fn(u32) -> bool + Sync)>,
    /// That of a partial model.
    pub map: Option<&'a QueryMap>,
}

impl From<Callback> for Expense<'_> {
    fn from(callback: Callback) -> Self {
        Self { callback, ..Self::default() }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Oracle<'a> {
    /// The vectors of an attached model, compared with this query.
    Model(Probe<'a>),
    /// The driver's callback, and the query's vector if that is what it compares rows with.
    Scorer(Option<Probe<'a>>),
    /// The index's own vectors.
    Proxy,
}

impl<'a> Oracle<'a> {
    pub fn choose(segment: &Segment, expensive: Option<&'a [f32]>, callback: Callback) -> Result<Self> {
        match (expensive, callback) {
            (None, Callback::None) => Ok(Self::Proxy),
            (None, _) => Ok(Self::Scorer(None)),
            (Some(_), Callback::Scorer | Callback::Ranker) => {
                Err(Error::setting("the query has both an expensive vector and a scorer; give one of them"))
            }
            #[cfg(feature = "build")]
            (Some(vector), Callback::PartialModel(metric)) => Ok(Self::Scorer(Some(Probe::new(vector, metric)))),
            (Some(vector), Callback::None) => {
                let model = &segment.needed_model()?.layout;
                check_vector(&model.seal.name, model.dim, vector)?;
                Ok(Self::Model(Probe::new(vector, model.metric)))
            }
        }
    }

    /// The query's expensive vector.
    pub fn probe(&self) -> Option<Probe<'a>> {
        match *self {
            Self::Model(probe) => Some(probe),
            Self::Scorer(probe) => probe,
            Self::Proxy => None,
        }
    }

    /// `None` for a host's scorer, of whose metric nothing is known.
    pub fn metric(&self, proxy: Metric) -> Option<Metric> {
        if matches!(self, Self::Proxy) { Some(proxy) } else { self.probe().map(|probe| probe.metric) }
    }

    /// Whether enough is known of a candidate to score it. If not, reading its node makes it so.
    pub fn can_score(&self, candidate: &Candidate) -> bool {
        match self {
            Self::Proxy => candidate.is_read(),
            Self::Model(_) | Self::Scorer(_) => candidate.row().is_some(),
        }
    }

    /// One round trip. `None` for a row that a limit kept from being read.
    pub async fn distances(&self, walk: &mut Walk<'_>, batch: &[CandidateId]) -> Result<Vec<Option<f64>>> {
        let candidates = &walk.chart.candidates;
        match *self {
            Self::Proxy => Ok(batch.iter().map(|&id| candidates[id].distance()).collect()),
            Self::Scorer(_) => {
                let rows: Vec<u32> = batch.iter().filter_map(|&id| Some(candidates[id].row()?.0)).collect();
                let reply = walk.port.score(rows.clone()).await?;
                check_reply(&rows, &reply).map_err(|cause| Error::Scorer(cause.into()))?;
                Ok(reply.into_iter().map(|distance| Some(distance.into())).collect())
            }
            Self::Model(probe) => {
                let places: Vec<_> =
                    batch.iter().map(|&id| (candidates[id].segment, candidates[id].position)).collect();
                model::distances(&mut walk.port, walk.scope.segments, probe, &places).await
            }
        }
    }
}

fn check_reply(rows: &[u32], distances: &[f32]) -> Result<(), String> {
    if distances.len() != rows.len() {
        return Err(format!("it gave {} values for {} rows; it must give one for each", distances.len(), rows.len()));
    }
    match rows.iter().zip(distances).find(|(_, distance)| !distance.is_finite()) {
        Some((row, distance)) => Err(format!("it gave {distance} for row {row}; every value must be finite")),
        None => Ok(()),
    }
}
