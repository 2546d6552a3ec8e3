//! Where expensive distances come from.

use super::query::check_vector;
use super::walk::Walk;
use super::walk::candidates::{Candidate, CandidateId};
use crate::base::error::{Error, Result};
use crate::segment::{Segment, model};
use crate::vector::metric::{Metric, Probe};

#[derive(Clone, Copy)]
pub(super) enum Oracle<'a> {
    /// The vectors of an attached model, compared with this query.
    Model(Probe<'a>),
    /// The host's callback.
    Scorer,
    /// The index's own vectors.
    Proxy,
}

impl<'a> Oracle<'a> {
    pub fn choose(segment: &Segment, expensive: Option<&'a [f32]>, has_scorer: bool) -> Result<Self> {
        match (expensive, has_scorer) {
            (None, false) => Ok(Self::Proxy),
            (None, true) => Ok(Self::Scorer),
            (Some(_), true) => {
                Err(Error::setting("the query has both an expensive vector and a scorer; give one of them"))
            }
            (Some(vector), false) => {
                let model = &segment.needed_model()?.layout;
                check_vector(&model.seal.name, model.dim, vector)?;
                Ok(Self::Model(Probe::new(vector, model.metric)))
            }
        }
    }

    /// `None` for a scorer, of whose metric nothing is known.
    pub fn metric(&self, proxy: Metric) -> Option<Metric> {
        match self {
            Self::Model(probe) => Some(probe.metric),
            Self::Scorer => None,
            Self::Proxy => Some(proxy),
        }
    }

    /// Whether enough is known of a candidate to score it. If not, reading its node makes it so.
    pub fn can_score(&self, candidate: &Candidate) -> bool {
        match self {
            Self::Proxy => candidate.is_read(),
            Self::Model(_) | Self::Scorer => candidate.row().is_some(),
        }
    }

    /// One round trip. `None` for a row that a limit kept from being read.
    pub async fn distances(&self, walk: &mut Walk<'_>, batch: &[CandidateId]) -> Result<Vec<Option<f64>>> {
        let candidates = &walk.chart.candidates;
        match *self {
            Self::Proxy => Ok(batch.iter().map(|&id| candidates[id].distance()).collect()),
            Self::Scorer => {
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
