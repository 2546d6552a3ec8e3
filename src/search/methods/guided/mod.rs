//! Guided search: a walk whose sense of direction is refitted after every round of expensive calls.

mod fit;
mod predictor;
mod regression;
mod schedule;
mod targets;
mod votes;

use super::{Next, Strategy};
use crate::base::error::Result;
use crate::search::first_stage::proxy_best;
use crate::search::ledger::{Ledger, Score};
use crate::search::scope::Scope;
use crate::search::sweep::Sweep;
use crate::search::walk::candidates::CandidateId;
use crate::search::walk::crossing::neighbours_across;
use crate::search::walk::{Toward, Walk};
use crate::vector::ranking::{Near, Nearest, sort_nearest};
use predictor::Predictor;

/// In rounds: the candidates that are read before a round is chosen from them.
const SHORTLIST: usize = 3;
/// In rounds: with fewer unscored candidates than this, the search looks everywhere for more.
const RESERVE: usize = 4;
/// A sweep with the fit costs one unit of effort for so many calls, and finds so many codes for each.
const CALLS_PER_EFFORT: usize = 4;
const FOUND_PER_CALL: usize = 3;
/// One scored row in so many has its links followed; and one in so many its neighbours found in other segments.
const FOLLOWED: usize = 2;
const CROSSED: usize = 10;
/// With codes on disk a query holds every code that it has met, and a nearly exact first stage meets far more than
/// the rest of the search. Later rounds find what this one misses.
const OPENING_RECALL_ON_DISK: f64 = 0.9;

/// Guided search's memory, kept from one query to the next.
#[derive(Default)]
pub(in crate::search) struct Memory(Predictor);

pub(super) struct Guided<'a> {
    predictor: &'a mut Predictor,
    has_opened: bool,
    /// In the order of the calls.
    scores: Vec<Score>,
    /// How many of them the predictor has had.
    learned: usize,
    /// The number of calls at which a sweep is due.
    next_sweep: usize,
}

impl Strategy for Guided<'_> {
    async fn propose(&mut self, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<Next> {
        if !std::mem::replace(&mut self.has_opened, true) {
            return opening(walk, ledger).await.map(Next::Score);
        }
        if self.scores.is_empty() {
            return Ok(Next::Finish);
        }
        walk.follow_on_request();
        let round = schedule::round(ledger.options, self.scores.len()).min(ledger.calls_left());
        self.predictor.learn(walk, &self.scores[self.learned..])?;
        self.note_neighbours(walk).await?;
        self.learned = self.scores.len();
        self.find_more_candidates(walk, round).await?;
        self.choose(walk, round).await
    }

    fn take(&mut self, scores: &[Score]) {
        self.scores.extend(scores);
    }
}

/// The proxy's best rows, which are scored before the first fit.
async fn opening(walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<Vec<CandidateId>> {
    let count = schedule::opening(ledger.options);
    let mut options = ledger.options.clone();
    if !walk.scope.segments.have_codes_in_ram() {
        options.recall.get_or_insert(OPENING_RECALL_ON_DISK);
    }
    let mut best = proxy_best(walk, &options, count.max(schedule::LEAST_FIRST_STAGE).min(ledger.budget())).await?;
    best.truncate(count);
    Ok(best)
}

impl<'a> Guided<'a> {
    pub fn new(Memory(predictor): &'a mut Memory, scope: &Scope<'_>) -> Self {
        predictor.reset(scope);
        Self { predictor, has_opened: false, scores: Vec::new(), learned: 0, next_sweep: 0 }
    }

    /// Gives each newly scored row its ballot. The neighbours of the better rows become candidates.
    async fn note_neighbours(&mut self, walk: &mut Walk<'_>) -> Result<()> {
        let mut ranked = self.scores.clone();
        let mut last_of_best = |share: usize| *ranked.select_nth_unstable((self.scores.len() - 1) / share).1;
        let last_followed = last_of_best(FOLLOWED);
        let last_crossed = last_of_best(CROSSED);
        for &score in &self.scores[self.learned..] {
            let id = score.item();
            if score <= last_crossed && walk.scope.segments.count() > 1 {
                self.predictor.votes.add_ballot(neighbours_across(walk, id).await?.into_iter().map(Some));
                continue;
            }
            if score <= last_followed {
                walk.follow_links(id)?;
            }
            let segment = walk.segment_of(id);
            self.predictor
                .votes
                .add_ballot(walk.node(id)?.links().map(|link| walk.chart.candidates.find(segment, link)));
        }
        Ok(())
    }

    async fn find_more_candidates(&mut self, walk: &mut Walk<'_>, round: usize) -> Result<()> {
        // The latest candidates are the likeliest to be unscored.
        let unscored = walk.chart.candidates.iter().rev().filter(|(_, candidate)| candidate.may_be_scored());
        let is_running_dry = unscored.take(RESERVE * round).count() < RESERVE * round;
        if is_running_dry {
            (0..walk.chart.candidates.next_id().0).try_for_each(|id| walk.follow_links(CandidateId(id)))?;
        }
        if is_running_dry || self.scores.len() >= self.next_sweep {
            self.next_sweep = schedule::next_sweep(self.scores.len());
            self.sweep_with_fit(walk, self.scores.len() + round).await?;
        }
        Ok(())
    }

    /// Makes candidates of the rows that the fit likes best, wherever they lie.
    async fn sweep_with_fit(&mut self, walk: &mut Walk<'_>, calls: usize) -> Result<()> {
        for segment in walk.scope.segments.linked() {
            // From disk, a sweep would read more than it saves.
            if segment.graph.codes.is_some() {
                let sweep = Sweep { segment, effort: calls / CALLS_PER_EFFORT, count: calls * FOUND_PER_CALL };
                walk.sweep(Toward::Other(self.predictor.tilted_estimator(walk.scope.simd, segment)), sweep).await?;
            }
        }
        Ok(())
    }

    /// The `round` candidates with the best prediction. A few more are read first, to make theirs exact.
    async fn choose(&mut self, walk: &mut Walk<'_>, round: usize) -> Result<Next> {
        self.predictor.prepare(walk);
        let mut shortlist = Nearest::new(SHORTLIST * round);
        for (id, _) in walk.chart.candidates.iter().filter(|(_, candidate)| candidate.may_be_scored()) {
            shortlist.offer(self.predictor.predict_roughly(walk, id)?);
        }
        if shortlist.kept().is_empty() {
            return Ok(Next::Stranded);
        }
        let mut shortlist: Vec<CandidateId> = shortlist.sorted().into_iter().map(Near::item).collect();
        walk.read(&shortlist).await?;

        let candidates = &walk.chart.candidates;
        shortlist.retain(|&id| candidates[id].is_read() && candidates[id].is_known_to_pass());
        let mut ready = shortlist.into_iter().map(|id| self.predictor.predict(walk, id)).collect::<Result<Vec<_>>>()?;
        sort_nearest(&mut ready, round);
        Ok(Next::Score(ready.into_iter().map(Near::item).collect()))
    }
}
