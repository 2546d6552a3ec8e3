//! Guided search: a walk whose sense of direction is refitted after every round of expensive calls.

use super::correction::Correction;
use super::estimator::{Aim, Estimator};
use super::scoring::Search;
use super::sweep::Sweep;
use super::votes::{BALLOT, NOBODY, Votes};
use super::walk::Knowledge;
use crate::metric::{Nearest, Ranked, inverse_length, keep_nearest};
use crate::{Metric, Result};

/// The proxy's best rows that are scored before the first fit.
const OPENING: usize = 24;
/// The proxy's best rows that are read before it.
const FIRST_STAGE: usize = 64;
/// A round scores this share of the calls so far, so the fits together take linear time.
const ROUND_SHARE: usize = 10;
const LEAST_ROUND: usize = 10;
/// In rounds: the candidates that are read before a round is chosen from them.
const SHORTLIST: usize = 3;
/// A sweep with the fit costs one unit of effort for so many calls, and finds so many codes for each.
const CALLS_PER_EFFORT: usize = 4;
const FOUND_PER_CALL: usize = 3;
/// One scored row in so many has its links followed; and one in so many its neighbours found in other segments.
const FOLLOWED: usize = 2;
const CROSSED: usize = 10;

#[derive(Default)]
pub(super) struct GuidedScratch {
    correction: Correction,
    /// For each segment: the prediction as it applies to codes, and its value at each kept code.
    estimators: Vec<Estimator>,
    estimates: Vec<Vec<f32>>,
    shortlist: Nearest,
    votes: Votes,
    vector: Vec<f32>,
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
        guide.votes.ballots.clear();
        guide.vector.resize(dim, 0.0);
        guide.estimators.resize_with(self.walk.segments.len(), Estimator::default);
        guide.estimates.resize_with(self.walk.segments.len(), Vec::new);
        let mut next_review = 0;
        while self.may_go_on() && !self.scored.is_empty() {
            let usual = (self.scored.len() / ROUND_SHARE).max(LEAST_ROUND);
            let round = self.options.batch.unwrap_or(usual).min(self.calls_left());
            self.learn(guide)?;
            self.follow_scored(guide).await?;
            let candidates = &self.walk.state.candidates;
            let open = (0..candidates.count()).rev().filter(|&number| candidates[number].may_be_scored());
            let is_running_dry = open.take(4 * round).count() < 4 * round;
            if is_running_dry {
                (0..self.walk.state.candidates.count()).try_for_each(|number| self.walk.follow_links(number))?;
            }
            // The fit drifts, so now and then the clusters get another look.
            if self.scored.len() >= next_review || is_running_dry {
                next_review = self.scored.len() + self.scored.len() / 2;
                self.sweep_again(guide, round).await?;
            }
            guide.votes.count(&guide.correction.misses, self.walk.state.candidates.count());
            let batch = self.choose(guide, round).await?;
            if guide.shortlist.is_empty() {
                // A filter has cut the walk off. The proxy's ranking gets the rest of the budget.
                return self.rerank().await;
            }
            self.score(&batch).await?;
        }
        Ok(())
    }

    /// Notes the neighbours of the rows that were scored last. Those of the better rows become candidates.
    async fn follow_scored(&mut self, guide: &mut GuidedScratch) -> Result<()> {
        let mut ranked = self.scored.clone();
        let [followed, crossed] =
            [FOLLOWED, CROSSED].map(|share| *ranked.select_nth_unstable((self.scored.len() - 1) / share).1);
        for &scored in &self.scored[guide.votes.ballots.len()..] {
            let (number, mut ballot) = (scored.item(), [NOBODY; BALLOT]);
            if scored <= crossed && self.walk.segments.len() > 1 {
                let neighbours = self.walk.neighbours_across(&mut self.port, number).await?;
                ballot.iter_mut().zip(neighbours).for_each(|(place, neighbour)| *place = neighbour);
            } else {
                if scored <= followed {
                    self.walk.follow_links(number)?;
                }
                let segment = self.walk.segment_of(number);
                for (place, link) in ballot.iter_mut().zip(self.walk.node(number)?.links()) {
                    *place = self.walk.state.candidates.find(segment, link).unwrap_or(NOBODY);
                }
            }
            guide.votes.ballots.push(ballot);
        }
        Ok(())
    }

    /// Makes candidates of the rows that the fit likes best, wherever they lie.
    async fn sweep_again(&mut self, guide: &mut GuidedScratch, round: usize) -> Result<()> {
        let (calls, walk) = (self.scored.len() + round, &mut self.walk);
        for (estimator, segment) in guide.estimators.iter_mut().zip(walk.segments) {
            // From disk, a sweep would read more than it saves.
            if segment.graph.codes.is_some() {
                let (effort, count) = (walk.share_of(segment, calls / CALLS_PER_EFFORT), calls * FOUND_PER_CALL);
                let sweep = Sweep { segment, filter: walk.filter, effort, count };
                walk.state.sweeper.run(&mut self.port, walk.simd, estimator, sweep).await?;
                walk.meet_swept(segment)?;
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
                self.walk.simd,
                &guide.vector,
                self.walk.state.candidates[scored.item()].distance,
                scored.distance(),
            );
        }
        guide.correction.fit(self.walk.simd);
        for (estimator, segment) in guide.estimators.iter_mut().zip(self.walk.segments) {
            let (slope, shift) = (guide.correction.slope, &guide.correction.direction[..]);
            let aim = Aim { slope, shift, ..Aim::at(self.walk.probe.values, segment.graph.layout.metric) };
            estimator.aim(self.walk.simd, &segment.graph.codebook, aim);
        }
        Ok(())
    }

    /// The `round` candidates with the best prediction. A few more are read first, to make theirs exact.
    async fn choose(&mut self, guide: &mut GuidedScratch, round: usize) -> Result<Vec<u32>> {
        let walk = &self.walk;
        for ((segment, estimator), estimates) in
            walk.segments.iter().zip(&mut guide.estimators).zip(&mut guide.estimates)
        {
            estimator.sweep_into(walk.simd, &segment.graph.codebook, walk.kept_codes(segment), estimates);
        }
        guide.shortlist.reset(SHORTLIST * round);
        for number in (0..walk.state.candidates.count()).filter(|&number| walk.state.candidates[number].may_be_scored())
        {
            let predicted = self.predict(guide, number)?;
            guide.shortlist.offer(predicted);
        }
        let shortlist: Vec<u32> = guide.shortlist.sorted().into_iter().map(Ranked::item).collect();
        self.walk.read(&mut self.port, &shortlist).await?;

        let candidates = &self.walk.state.candidates;
        let ready = shortlist.into_iter().filter(|&number| candidates[number].is_read() && candidates[number].passes);
        let mut ready = ready.map(|number| self.predict(guide, number)).collect::<Result<Vec<_>>>()?;
        keep_nearest(&mut ready, round);
        ready.sort_unstable();
        Ok(ready.into_iter().map(Ranked::item).collect())
    }

    #[inline(always)]
    fn predict(&self, guide: &GuidedScratch, number: u32) -> Result<Ranked> {
        let (candidate, correction) = (&self.walk.state.candidates[number], &guide.correction);
        let fitted = match candidate.knowledge {
            Knowledge::Linked => f32::MAX,
            Knowledge::Estimated => guide.estimates[candidate.segment as usize][candidate.slot as usize],
            Knowledge::Read => {
                let (layout, vector) = (&self.walk.segment_of(number).graph.layout, self.walk.node(number)?.vector);
                let (dot, squared) = self.walk.simd.dot_and_norm(&correction.direction, layout.element, vector);
                let shift = if layout.metric == Metric::Cosine { dot * inverse_length(squared) } else { dot };
                correction.slope * candidate.distance + shift
            }
        };
        Ok(Ranked::new(fitted + guide.votes.on(number), number))
    }
}
