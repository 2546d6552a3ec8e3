//! Guided search: a walk whose sense of direction is refitted after every round of expensive calls.

use super::correction::Correction;
use super::scoring::Search;
use super::walk::Knowledge;
use crate::codes::Estimator;
use crate::metric::{Ranked, inverse_length, keep_nearest};
use crate::{Metric, Result};

/// The proxy's best rows that are scored before the first fit.
const OPENING: usize = 24;
/// The proxy's best rows that are read before it.
const FIRST_STAGE: usize = 64;
/// A round scores this share of the calls so far, so the fits together take linear time.
const ROUND_SHARE: usize = 10;
const LEAST_ROUND: usize = 10;
/// Candidates that stay in the running between reviews.
const LEAST_POOL: usize = 1500;
/// The share of a row's miss that its nearest neighbour inherits, and the rank at which that has halved.
const VOTE: f32 = 0.25;
const VOTE_HALVING: f32 = 20.0;
const VOTING_LINKS: usize = 64;

#[derive(Default)]
pub(super) struct GuidedScratch {
    correction: Correction,
    /// For each segment: the correction's direction, on codes.
    estimators: Vec<Estimator>,
    /// The prediction and the number of each candidate that is still in the running.
    pool: Vec<Ranked>,
    /// Candidates below this number have been offered to the pool.
    pooled: u32,
    /// For each candidate, what its scored neighbours add to its prediction.
    votes: Vec<f32>,
    vector: Vec<f32>,
    places: Vec<usize>,
    slots: Vec<u32>,
}

impl Search<'_, '_> {
    pub async fn guided(&mut self, guide: &mut GuidedScratch) -> Result<()> {
        let hits = self.options.expected_hits();
        let opening = self.options.batch.unwrap_or(0).max(hits + hits / 2).max(OPENING);
        let best = self.proxy_best(self.budget.min(opening.max(FIRST_STAGE))).await?;
        self.score(&best[..opening.min(best.len())]).await?;
        self.walk.follow_on_request();

        let dim = self.walk.segments[0].graph.layout.dim;
        guide.correction.reset(dim);
        guide.vector.resize(dim, 0.0);
        guide.estimators.resize_with(self.walk.segments.len(), Estimator::default);
        let mut next_review = 0;
        while self.may_go_on() && !self.scored.is_empty() {
            let usual = (self.scored.len() / ROUND_SHARE).max(LEAST_ROUND);
            let round = self.options.batch.unwrap_or(usual).min(self.calls_left());
            self.learn(guide)?;
            let is_running_dry = next_review > 0 && guide.pool.len() < 4 * round;
            self.follow_best(is_running_dry)?;
            self.count_votes(guide)?;
            // The fit drifts, so now and then the candidates that were dropped get another look.
            if self.scored.len() >= next_review || is_running_dry {
                next_review = self.scored.len() * 5 / 3;
                guide.pool.clear();
                guide.pooled = 0;
            }
            let batch = self.choose(guide, round).await?;
            if guide.pool.is_empty() {
                // A filter has cut the walk off. The proxy's ranking gets the rest of the budget.
                return self.rerank().await;
            }
            self.score(&batch).await?;
        }
        Ok(())
    }

    /// Makes candidates of the neighbours of the best scored rows or, failing those, of `every` node read.
    fn follow_best(&mut self, every: bool) -> Result<()> {
        let mut best = self.scored.clone();
        keep_nearest(&mut best, self.scored.len() * 2 / 3 + LEAST_ROUND);
        let others = 0..if every { self.walk.state.candidates.count() } else { 0 };
        best.into_iter().map(Ranked::item).chain(others).try_for_each(|number| self.walk.follow_links(number))
    }

    /// What a linear fit misses at a row, it tends to miss at the row's nearest neighbours too.
    fn count_votes(&mut self, guide: &mut GuidedScratch) -> Result<()> {
        guide.votes.clear();
        guide.votes.resize(self.walk.state.candidates.count() as usize, 0.0);
        for (scored, miss) in self.scored.iter().zip(&guide.correction.misses) {
            let (segment, node) = (self.walk.segment_of(scored.item()), self.walk.node(scored.item())?);
            for (rank, link) in node.links().take(VOTING_LINKS).enumerate() {
                if let Some(neighbour) = self.walk.state.candidates.find(segment, link) {
                    guide.votes[neighbour as usize] += miss * VOTE / (1.0 + rank as f32 / VOTE_HALVING);
                }
            }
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

    /// The `round` candidates with the best prediction. A few more are read first, to make theirs exact.
    async fn choose(&mut self, guide: &mut GuidedScratch, round: usize) -> Result<Vec<u32>> {
        let candidates = &self.walk.state.candidates;
        guide.pool.extend((guide.pooled..candidates.count()).map(|number| Ranked::new(0.0, number)));
        guide.pooled = candidates.count();
        guide.pool.retain(|entry| candidates[entry.item()].may_be_scored());
        self.predict(guide, 0)?;
        keep_nearest(&mut guide.pool, LEAST_POOL.max(16 * round));

        let size = guide.pool.len().min(2 * round);
        if size < guide.pool.len() {
            guide.pool.select_nth_unstable(size);
        }
        guide.pool.rotate_left(size);
        let from = guide.pool.len() - size;
        let shortlist: Vec<u32> = guide.pool[from..].iter().map(|entry| entry.item()).collect();
        self.walk.read(&mut self.port, &shortlist).await?;
        self.predict(guide, from)?;

        let candidates = &self.walk.state.candidates;
        let is_ready = |entry: &Ranked| candidates[entry.item()].is_read() && candidates[entry.item()].passes;
        let mut ready: Vec<Ranked> = guide.pool.iter().copied().filter(is_ready).collect();
        keep_nearest(&mut ready, round);
        ready.sort_unstable();
        Ok(ready.into_iter().map(Ranked::item).collect())
    }

    /// Renews the predictions of the pool from place `from` on.
    fn predict(&self, guide: &mut GuidedScratch, from: usize) -> Result<()> {
        let GuidedScratch { correction, estimators, pool, votes, places, slots, .. } = guide;
        let (walk, candidates) = (&self.walk, &self.walk.state.candidates);
        let predicted = |number: u32, shift: f32| {
            Ranked::new(
                correction.slope * candidates[number].distance + shift + votes.get(number as usize).unwrap_or(&0.0),
                number,
            )
        };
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
