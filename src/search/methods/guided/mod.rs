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
use crate::search::options::SearchOptions;
use crate::search::scope::Scope;
use crate::search::sweep::Sweep;
use crate::search::walk::candidates::{Candidate, CandidateId};
use crate::search::walk::crossing::neighbours_across;
use crate::search::walk::{Toward, Walk};
use crate::vector::ranking::{Near, Nearest, sort_nearest};
use predictor::Predictor;
pub(in crate::search) use schedule::Pace;

/// In rounds: with fewer unscored candidates than this, the search looks everywhere for more.
const RESERVE: usize = 4;
/// One scored row in so many has its neighbours found in other segments.
const CROSSED: usize = 10;
/// With codes on disk a query holds every code that it has met, and a nearly exact first stage meets far more than
/// the rest of the search. Later rounds find what this one misses.
const OPENING_RECALL_ON_DISK: f64 = 0.9;
/// In openings: with a smaller budget, later rounds cannot make up for a rough first stage.
const LEAST_TO_MAKE_UP: usize = 4;

/// Guided search's memory, kept from one query to the next.
#[derive(Default)]
pub(in crate::search) struct Memory(Predictor);

pub(super) struct Guided<'a> {
    predictor: &'a mut Predictor,
    pace: Pace,
    has_opened: bool,
    /// In the order in which the rows were first scored. A ranker's are revised between rounds.
    pub scores: Vec<Score>,
    /// How many of them the predictor has had.
    learned: usize,
    /// The number of calls at which a sweep is due.
    next_sweep: usize,
    /// If the model is remote, the number of calls that the rows in hand are meant for.
    supplied_until: usize,
}

impl Strategy for Guided<'_> {
    async fn propose(&mut self, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<Next> {
        let planned = ledger.planned_batch().filter(|_| ledger.may_call());
        if !std::mem::replace(&mut self.has_opened, true) {
            let count = schedule::opening(ledger.options, planned).min(ledger.budget());
            return self.opening(walk, ledger.options, count, ledger.reach()).await.map(Next::Score);
        }
        if self.scores.is_empty() {
            return Ok(Next::Finish);
        }
        let round = self.pace.round(ledger.options, self.scores.len(), planned).min(ledger.rows_left());
        let may_call = ledger.may_call();
        self.learn(walk, round).await?;
        self.restock(walk, round, ledger.budget())?;
        let chosen = self.choose(walk, round, |candidate| may_call || ledger.is_free(candidate)).await?;
        Ok(chosen.map_or(if may_call { Next::Stranded } else { Next::Finish }, Next::Score))
    }

    fn take(&mut self, scores: &[Score]) {
        self.scores.extend(scores);
    }
}

impl<'a> Guided<'a> {
    pub fn new(Memory(predictor): &'a mut Memory, scope: &Scope<'_>, pace: Pace) -> Self {
        predictor.reset(scope);
        Self { predictor, pace, has_opened: false, scores: Vec::new(), learned: 0, next_sweep: 0, supplied_until: 0 }
    }

    /// The proxy's best `count` rows, which are scored before the first fit. At most `reach` will be scored in all.
    pub async fn opening(
        &self,
        walk: &mut Walk<'_>,
        options: &SearchOptions,
        count: usize,
        reach: usize,
    ) -> Result<Vec<CandidateId>> {
        let pace = if reach >= LEAST_TO_MAKE_UP * count { self.pace } else { Pace::USUAL };
        let on_disk = (!walk.scope.segments.have_codes_in_ram()).then_some(OPENING_RECALL_ON_DISK);
        let options = SearchOptions { recall: options.recall.or(on_disk).or(pace.opening_recall), ..options.clone() };
        let mut best = proxy_best(walk, &options, count.max(pace.first_stage).min(reach)).await?;
        best.truncate(count);
        Ok(best)
    }

    /// Learns from the scores, and finds candidates for a round of this size.
    pub async fn learn(&mut self, walk: &mut Walk<'_>, round: usize) -> Result<()> {
        walk.follow_on_request();
        self.predictor.learn(walk, &self.scores, self.learned, self.pace.steps)?;
        self.note_neighbours(walk).await?;
        self.learned = self.scores.len();
        self.find_more_candidates(walk, round).await?;
        self.predictor.prepare(walk);
        Ok(())
    }

    /// From a remote model, a few trips each bring the candidates for several rounds.
    fn restock(&mut self, walk: &mut Walk<'_>, round: usize, budget: usize) -> Result<()> {
        let Some(haul) = walk.haul.as_ref().filter(|haul| haul.with_model) else { return Ok(()) };
        let calls = self.scores.len();
        let is_ready = |it: &Candidate| it.may_be_scored() && haul.holds(walk.scope.segments, it);
        let has_enough = walk.chart.candidates.iter().filter(|(_, it)| is_ready(it)).take(round).count() == round;
        if has_enough && calls + round <= self.supplied_until.max(schedule::supplied_at_first(budget)) {
            return Ok(());
        }
        self.supplied_until = schedule::supplied_by_trip(calls + round, budget, haul.trips);
        let count = schedule::to_fetch(self.supplied_until - calls);
        let best = self.shortlist(walk, count, |_| true)?;
        walk.order(best.into_iter());
        Ok(())
    }

    /// Gives each newly scored row its ballot. The neighbours of the better rows become candidates.
    async fn note_neighbours(&mut self, walk: &mut Walk<'_>) -> Result<()> {
        let mut ranked = self.scores.clone();
        let mut last_of_best = |share: usize| *ranked.select_nth_unstable((self.scores.len() - 1) / share).1;
        let last_followed = last_of_best(self.pace.followed);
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
            self.next_sweep = self.pace.next_sweep(self.scores.len());
            self.sweep_with_fit(walk, self.scores.len() + round).await?;
        }
        Ok(())
    }

    /// Makes candidates of the rows that the fit likes best, wherever they lie.
    async fn sweep_with_fit(&mut self, walk: &mut Walk<'_>, calls: usize) -> Result<()> {
        for segment in walk.scope.segments.linked() {
            // From disk, a sweep would read more than it saves.
            if segment.graph.codes.is_some() {
                let Pace { calls_per_effort, found_per_call, .. } = self.pace;
                let sweep = Sweep { segment, effort: calls / calls_per_effort, count: calls * found_per_call };
                walk.sweep(Toward::Other(self.predictor.tilted_estimator(walk.scope.simd, segment)), sweep).await?;
            }
        }
        Ok(())
    }

    /// So many unscored candidates, by their rough prediction.
    fn shortlist(
        &self,
        walk: &Walk<'_>,
        count: usize,
        admits: impl Fn(&Candidate) -> bool,
    ) -> Result<Vec<CandidateId>> {
        let mut shortlist = Nearest::new(count);
        for (id, candidate) in walk.chart.candidates.iter().filter(|(_, it)| it.may_be_scored()) {
            let predicted = self.predictor.predict_roughly(walk, id)?;
            if predicted.distance() <= shortlist.bound() && admits(candidate) {
                shortlist.offer(predicted);
            }
        }
        Ok(shortlist.sorted().into_iter().map(Near::item).collect())
    }

    /// The `round` candidates with the best prediction. A few more are read first, to make theirs exact.
    /// `None` if it `admits` no candidate.
    pub async fn choose(
        &mut self,
        walk: &mut Walk<'_>,
        round: usize,
        admits: impl Fn(&Candidate) -> bool,
    ) -> Result<Option<Vec<CandidateId>>> {
        let haul = walk.haul.as_ref().filter(|haul| haul.with_model);
        let admits = |it: &Candidate| admits(it) && haul.is_none_or(|haul| haul.holds(walk.scope.segments, it));
        let mut shortlist = self.shortlist(walk, (self.pace.shortlist * round as f64) as usize, admits)?;
        if shortlist.is_empty() {
            return Ok(None);
        }
        walk.read(&shortlist).await?;

        let candidates = &walk.chart.candidates;
        shortlist.retain(|&id| candidates[id].is_read() && candidates[id].is_known_to_pass());
        let mut ready = shortlist.into_iter().map(|id| self.predictor.predict(walk, id)).collect::<Result<Vec<_>>>()?;
        sort_nearest(&mut ready, round);
        Ok(Some(ready.into_iter().map(Near::item).collect()))
    }
}
