//! Guided search: a walk whose sense of direction is refitted after every round of expensive calls.

use super::correction::{Correction, knob};
use super::scoring::Search;
use super::walk::Knowledge;
use crate::codes::Estimator;
use crate::metric::{Ranked, inverse_length, keep_nearest};
use crate::{Metric, Result};

#[derive(Default)]
pub(super) struct GuidedScratch {
    correction: Correction,
    /// For each segment: the correction's direction, on codes.
    estimators: Vec<Estimator>,
    /// The prediction and the number of each candidate that is still in the running.
    pool: Vec<Ranked>,
    /// Candidates below this number have been offered to the pool.
    pooled: u32,
    vector: Vec<f32>,
    places: Vec<usize>,
    slots: Vec<u32>,
}

impl Search<'_, '_> {
    pub async fn guided(&mut self, guide: &mut GuidedScratch) -> Result<()> {
        let hits = self.options.expected_hits();
        let opening = self.options.batch.unwrap_or(0).max(hits + hits / 2).max(knob("OPEN", 24.0) as usize);
        let best = self.proxy_best(self.budget.min(opening.max(knob("FIRST", 100.0) as usize))).await?;
        self.score(&best[..opening.min(best.len())]).await?;

        let dim = self.walk.segments[0].graph.layout.dim;
        guide.correction.reset(dim);
        guide.vector.resize(dim, 0.0);
        guide.estimators.resize_with(self.walk.segments.len(), Estimator::default);
        guide.pool.clear();
        guide.pooled = 0;
        while self.may_go_on() && !self.scored.is_empty() {
            let round = self
                .options
                .batch
                .unwrap_or((self.scored.len() / knob("DIV", 8.0) as usize).max(knob("MINR", 12.0) as usize))
                .min(self.calls_left());
            self.learn(guide)?;
            let batch = self.choose(guide, round).await?;
            if batch.len() < round && guide.pooled == self.walk.state.candidates.count() && guide.pool.len() < round {
                // A filter has cut the walk off. The proxy's ranking gets the rest of the budget.
                return self.rerank().await;
            }
            self.score(&batch).await?;
        }
        Ok(())
    }

    fn learn(&mut self, guide: &mut GuidedScratch) -> Result<()> {
        for scored in &self.scored[guide.correction.observations()..] {
            let (layout, node) = (&self.walk.segment_of(scored.item()).graph.layout, self.walk.node(scored.item())?);
            let (_, squared) = self.walk.simd.dot_and_norm(&guide.vector, layout.element, node.vector);
            let scale = if layout.metric == Metric::Cosine { inverse_length(squared) } else { 1.0 };
            self.walk.simd.decode(layout.element, node.vector, scale, &mut guide.vector);
            guide.correction.observe(
                &guide.vector,
                self.walk.state.candidates[scored.item()].distance,
                scored.distance(),
            );
        }
        guide.correction.fit(self.walk.simd);
        for (estimator, segment) in guide.estimators.iter_mut().zip(self.walk.segments) {
            estimator.aim_along(self.walk.simd, &segment.graph.codebook, &guide.correction.direction, 1.0);
        }
        Ok(())
    }

    /// The `round` candidates with the best prediction. They are read first, which makes their predictions
    /// exact and brings their neighbours into the pool.
    async fn choose(&mut self, guide: &mut GuidedScratch, round: usize) -> Result<Vec<u32>> {
        guide.pool.retain(|entry| self.walk.state.candidates[entry.item()].may_be_scored());
        self.predict(guide, 0)?;
        self.admit_newcomers(guide)?;
        let shortlist = (round as f32 * knob("SHORT", 1.5)) as usize;
        for _ in 0..knob("WAVES", 1.0) as usize {
            let size = guide.pool.len().min(shortlist);
            if size < guide.pool.len() {
                guide.pool.select_nth_unstable(size);
            }
            let numbers: Vec<u32> = guide.pool.drain(..size).map(Ranked::item).collect();
            self.walk.read(&mut self.port, &numbers).await?;
            let from = guide.pool.len();
            guide.pool.extend(numbers.iter().map(|&number| Ranked::new(0.0, number)));
            self.predict(guide, from)?;
            self.admit_newcomers(guide)?;
        }
        keep_nearest(&mut guide.pool, (knob("POOL", 2000.0) as usize).max(32 * round));
        let candidates = &self.walk.state.candidates;
        let is_ready = |entry: &Ranked| candidates[entry.item()].is_read() && candidates[entry.item()].passes;
        let mut ready: Vec<Ranked> = guide.pool.iter().copied().filter(is_ready).collect();
        keep_nearest(&mut ready, round);
        ready.sort_unstable();
        Ok(ready.into_iter().map(Ranked::item).collect())
    }

    fn admit_newcomers(&self, guide: &mut GuidedScratch) -> Result<()> {
        let (candidates, from) = (&self.walk.state.candidates, guide.pool.len());
        let newcomers = (guide.pooled..candidates.count()).filter(|&number| candidates[number].may_be_scored());
        guide.pool.extend(newcomers.map(|number| Ranked::new(0.0, number)));
        guide.pooled = candidates.count();
        self.predict(guide, from)
    }

    /// Renews the predictions of the pool from place `from` on.
    fn predict(&self, guide: &mut GuidedScratch, from: usize) -> Result<()> {
        let GuidedScratch { correction, estimators, pool, places, slots, .. } = guide;
        let (walk, candidates) = (&self.walk, &self.walk.state.candidates);
        let predicted =
            |number: u32, shift: f32| Ranked::new(correction.slope * candidates[number].distance + shift, number);
        for (segment, estimator) in walk.segments.iter().zip(estimators) {
            let layout = &segment.graph.layout;
            places.clear();
            slots.clear();
            for (place, entry) in pool.iter_mut().enumerate().skip(from) {
                let (number, candidate) = (entry.item(), &candidates[entry.item()]);
                match candidate.knowledge {
                    _ if candidate.segment as usize != segment.number => {}
                    Knowledge::Linked => *entry = Ranked::new(f32::MAX, number),
                    Knowledge::Estimated => {
                        places.push(place);
                        slots.push(candidate.slot);
                    }
                    Knowledge::Read => {
                        let (dot, squared) =
                            walk.simd.dot_and_norm(&correction.direction, layout.element, walk.node(number)?.vector);
                        *entry = predicted(
                            number,
                            if layout.metric == Metric::Cosine { dot * inverse_length(squared) } else { dot },
                        );
                    }
                }
            }
            estimator.scan(walk.simd, &segment.graph.codebook, walk.codes(segment.number), slots, |at, _, shift| {
                pool[places[at]] = predicted(pool[places[at]].item(), shift);
            });
        }
        Ok(())
    }
}
