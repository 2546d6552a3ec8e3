//! Predicting a candidate's expensive distance from whatever is known of it.

use super::fit::Fit;
use super::votes::Votes;
use crate::base::error::Result;
use crate::search::estimator::{Aim, Estimator};
use crate::search::ledger::Score;
use crate::search::scope::Scope;
use crate::search::walk::Walk;
use crate::search::walk::candidates::{CandidateId, Knowledge, UNKNOWN_DISTANCE};
use crate::segment::SegmentId;
use crate::segment::set::PerSegment;
use crate::vector::metric::{Metric, inverse_length};
use crate::vector::ranking::Ranked;

/// The fit, as it applies to one segment's codes.
#[derive(Default)]
struct OnCodes {
    estimator: Estimator,
    /// Its value at each code that the walk has kept.
    values: Vec<f32>,
}

#[derive(Default)]
pub(super) struct Predictor {
    fit: Fit,
    pub votes: Votes,
    on_codes: PerSegment<OnCodes>,
    vector: Vec<f32>,
}

impl Predictor {
    pub fn reset(&mut self, scope: &Scope<'_>) {
        let dim = scope.probe.values.len();
        self.fit.reset(dim);
        self.votes.reset();
        self.on_codes.reset(scope.segments, |_, _| {});
        self.vector.resize(dim, 0.0);
    }

    /// Refits, with the scores that it has not had yet.
    pub fn learn(&mut self, walk: &Walk<'_>, scores: &[Score]) -> Result<()> {
        let Scope { simd, probe, segments, .. } = walk.scope;
        for score in scores {
            let element = walk.segment_of(score.item()).layout().element;
            let stored = walk.node(score.item())?.vector;
            let (_, squared) = simd.dot_and_norm(&self.vector, element, stored);
            let scale = if probe.metric == Metric::Cosine { inverse_length(squared) } else { 1.0 };
            simd.decode(element, stored, scale, &mut self.vector);
            self.fit.observe(simd, &self.vector, walk.chart.candidates[score.item()].best_guess(), score.distance());
        }
        self.fit.update(simd);
        let aim = Aim { slope: self.fit.slope, shift: &self.fit.direction, ..Aim::at(probe.values, probe.metric) };
        for segment in segments {
            self.on_codes[segment.id].estimator.aim(simd, &segment.graph.codebook, aim);
        }
        Ok(())
    }

    /// For a sweep toward the rows that the fit likes best.
    pub fn estimator(&mut self, segment: SegmentId) -> &mut Estimator {
        &mut self.on_codes[segment].estimator
    }

    /// Readies [`Self::predict`] for every candidate that there is now.
    pub fn prepare(&mut self, walk: &Walk<'_>) {
        self.votes.count(&self.fit.misses, walk.chart.candidates.count());
        for segment in walk.scope.segments {
            let OnCodes { estimator, values } = &mut self.on_codes[segment.id];
            estimator.sweep_into(walk.scope.simd, &segment.graph.codebook, walk.chart.kept[segment.id].codes(), values);
        }
    }

    #[inline(always)]
    pub fn predict(&self, walk: &Walk<'_>, id: CandidateId) -> Result<Ranked<CandidateId>> {
        let candidate = &walk.chart.candidates[id];
        let fitted = match candidate.knowledge {
            Knowledge::Linked | Knowledge::AwaitingEstimate => UNKNOWN_DISTANCE,
            Knowledge::Estimated { code, .. } => self.on_codes[candidate.segment].values[code.0 as usize],
            Knowledge::Read { distance, .. } => {
                let layout = walk.segment_of(id).layout();
                let stored = walk.node(id)?.vector;
                let (dot, squared) = walk.scope.simd.dot_and_norm(&self.fit.direction, layout.element, stored);
                let shift = if layout.metric == Metric::Cosine { dot * inverse_length(squared) } else { dot };
                self.fit.slope * distance + shift
            }
        };
        Ok(Ranked::new(fitted + self.votes.on(id), id))
    }
}
