//! Predicting a candidate's expensive distance from whatever is known of it.

use super::fit::Fit;
use super::votes::Votes;
use crate::base::error::Result;
use crate::search::estimator::Estimator;
use crate::search::estimator::products::Products;
use crate::search::ledger::Score;
use crate::search::scope::Scope;
use crate::search::walk::Walk;
use crate::search::walk::candidates::{CandidateId, Knowledge, UNKNOWN_DISTANCE};
use crate::segment::Segment;
use crate::segment::set::PerSegment;
use crate::vector::kernels::Simd;
use crate::vector::metric::{Metric, inverse_length};
use crate::vector::ranking::Near;

/// The fit, as it applies to one segment's codes.
#[derive(Default)]
struct OnCodes {
    /// For sweeps.
    estimator: Estimator,
    /// Of the fit's direction with each code that the walk has kept.
    products: Products,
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
        self.on_codes.reset(scope.segments, |on_codes, segment| {
            if segment.logged.is_none() {
                on_codes.estimator.aim(scope.simd, &segment.graph, &scope.probe);
            }
            on_codes.products.reset();
        });
        self.vector.resize(dim, 0.0);
    }

    /// Refits, by so many steps. It has had the rows of the first `known` scores before.
    pub fn learn(&mut self, walk: &Walk<'_>, scores: &[Score], known: usize, steps: usize) -> Result<()> {
        let Scope { simd, probe, .. } = walk.scope;
        for score in &scores[known..] {
            let element = walk.segment_of(score.item()).layout().element;
            let stored = walk.node(score.item())?.vector;
            let scale = probe.metric.scale_of(simd, element, stored).min(f32::MAX.into());
            simd.decode(element, stored, scale as f32, &mut self.vector);
            self.fit.observe(simd, &self.vector, walk.chart.candidates[score.item()].best_guess());
        }
        self.fit.update(simd, &scores.iter().map(|score| score.distance()).collect::<Vec<_>>(), steps);
        Ok(())
    }

    /// For a sweep toward the rows that the fit likes best.
    pub fn tilted_estimator(&mut self, simd: Simd, segment: &Segment) -> &mut Estimator {
        // Dividing the fit by its slope changes no order.
        let shift: Vec<f32> =
            self.fit.direction.iter().map(|&value| (f64::from(value) / self.fit.slope) as f32).collect();
        let estimator = &mut self.on_codes[segment.id].estimator;
        estimator.tilt(simd, &segment.graph, &shift);
        estimator
    }

    /// Readies the predictions for every candidate that there is now.
    pub fn prepare(&mut self, walk: &Walk<'_>) {
        self.votes.count(&self.fit.misses, walk.chart.candidates.count());
        for segment in walk.scope.segments.linked() {
            let kept = &walk.chart.kept[segment.id];
            let products = &mut self.on_codes[segment.id].products;
            products.update(walk.scope.simd, &segment.graph, &self.fit.direction, kept.codes(), kept.positions());
        }
    }

    /// From the code where there is one, since going through every vector in every round would take most of the time.
    #[inline(always)]
    pub fn predict_roughly(&self, walk: &Walk<'_>, id: CandidateId) -> Result<Near<CandidateId>> {
        let candidate = &walk.chart.candidates[id];
        match candidate.knowledge {
            Knowledge::Linked | Knowledge::AwaitingEstimate => Ok(Near::new(UNKNOWN_DISTANCE, id)),
            Knowledge::Estimated { code, .. } | Knowledge::Read { code: Some(code), .. } => {
                Ok(self.with_product(walk, id, self.on_codes[candidate.segment].products.of(code.0)))
            }
            Knowledge::Read { code: None, .. } => self.predict(walk, id),
        }
    }

    /// For a candidate that has been read.
    pub fn predict(&self, walk: &Walk<'_>, id: CandidateId) -> Result<Near<CandidateId>> {
        Ok(self.with_product(walk, id, self.exact_product(walk, id)?))
    }

    #[inline(always)]
    fn with_product(&self, walk: &Walk<'_>, id: CandidateId, product: f64) -> Near<CandidateId> {
        let proxy = walk.chart.candidates[id].best_guess();
        Near::new(self.fit.slope * proxy + product + f64::from(self.votes.on(id)), id)
    }

    fn exact_product(&self, walk: &Walk<'_>, id: CandidateId) -> Result<f64> {
        let layout = walk.segment_of(id).layout();
        let stored = walk.node(id)?.vector;
        let simd = walk.scope.simd;
        if layout.metric != Metric::Cosine {
            return Ok(simd.wide_dot(&self.fit.direction, layout.element, stored));
        }
        let [dot, squared] = simd.wide_dot_and_norm(&self.fit.direction, layout.element, stored);
        Ok(dot * inverse_length(squared))
    }
}
