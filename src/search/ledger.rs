//! The account of a query's expensive calls. Every call goes through here, so no method can overspend the
//! budget or the round trips, score a row twice, or score one that the filter excludes.

use super::answer::{Hit, Stats, hits_of};
use super::options::{Method, SearchOptions};
use super::oracle::{Expense, Oracle};
use super::walk::Walk;
use super::walk::candidates::{Candidate, CandidateId};
use crate::base::error::Result;
use crate::segment::Row;
use crate::vector::ranking::{Near, Nearest};

/// A candidate and its expensive distance.
pub(super) type Score = Near<CandidateId>;

/// With an embedder, a query goes through this many rows, stored ones included, if twice its budget is less.
const LEAST_REACH: usize = 400;

pub(super) struct Ledger<'a> {
    pub options: &'a SearchOptions,
    pub oracle: Oracle<'a>,
    /// See [`Expense::is_free`](super::oracle::Expense::is_free).
    is_free: Option<&'a (dyn Fn(u32) -> bool + Sync)>,
    /// False for a cover tree that is searched under its own vectors: those calls have no budget and no report.
    is_charged: bool,
    spent: Spent,
    round_trips: usize,
    /// The answer so far.
    best: Nearest<Row>,
    /// The rows that had been scored when `best` last changed.
    scored_at_last_gain: usize,
}

#[derive(Clone, Copy, Default)]
struct Spent {
    /// Free rows too.
    scored: usize,
    /// Never more than the budget.
    calls: usize,
}

impl Spent {
    fn add(&mut self, is_free: bool) {
        self.scored += 1;
        self.calls += usize::from(!is_free);
    }
}

impl<'a> Ledger<'a> {
    pub fn open(method: Method, oracle: Oracle<'a>, expense: Expense<'a>, options: &'a SearchOptions) -> Self {
        Self {
            options,
            oracle: if method == Method::Single { Oracle::Proxy } else { oracle },
            is_free: expense.is_free.filter(|_| method != Method::Single),
            is_charged: options.method.is_some() || !matches!(oracle, Oracle::Proxy),
            spent: Spent::default(),
            round_trips: 0,
            best: Nearest::new(options.k),
            scored_at_last_gain: 0,
        }
    }

    pub fn budget(&self) -> usize {
        if self.is_charged { self.options.budget } else { usize::MAX }
    }

    /// The most rows that are scored, free ones included.
    pub fn reach(&self) -> usize {
        if self.is_free.is_some() { (2 * self.budget()).max(LEAST_REACH) } else { self.budget() }
    }

    /// `None` if there is no limit.
    pub fn trips_left(&self) -> Option<usize> {
        self.options.round_trips.filter(|_| self.is_charged).map(|most| most - self.round_trips)
    }

    /// How many more rows may be scored. Zero once the query's patience has run out.
    pub fn rows_left(&self) -> usize {
        let idle = self.spent.scored - self.scored_at_last_gain;
        let is_settled = self.options.patience.is_some_and(|patience| idle >= patience);
        let is_spent = self.is_free.is_none() && !self.may_call();
        if is_settled || is_spent { 0 } else { self.reach() - self.spent.scored }
    }

    /// The size of a batch, if the calls that are left are to fill the trips that are left evenly.
    pub fn planned_batch(&self) -> Option<usize> {
        self.trips_left().map(|trips| (self.budget() - self.spent.calls).div_ceil(trips.max(1)))
    }

    pub fn may_call(&self) -> bool {
        self.may_call_after(self.spent)
    }

    /// A row that comes after one and a half budgets of others is not worth embedding. So queries get cheaper as the
    /// model fills, and do not just go deeper.
    fn may_call_after(&self, Spent { scored, calls }: Spent) -> bool {
        let budget = self.budget();
        calls < budget && scored < budget.saturating_add(budget / 2) && self.trips_left() != Some(0)
    }

    pub fn is_free(&self, candidate: &Candidate) -> bool {
        self.is_free.zip(candidate.row()).is_some_and(|(is_free, row)| is_free(row.0))
    }

    /// The distance that a row must beat to enter the answer.
    pub fn bound(&self) -> f64 {
        self.best.bound().min(self.options.radius.map_or(f64::INFINITY, f64::from))
    }

    /// Scores these distinct candidates in order, as far as the filter, the budget and the limits allow.
    pub async fn score(&mut self, walk: &mut Walk<'_>, proposed: &[CandidateId]) -> Result<Vec<Score>> {
        let mut unknown = proposed.to_vec();
        unknown.retain(|&id| !self.oracle.can_score(&walk.chart.candidates[id]));
        walk.read(&unknown).await?;

        let candidates = &walk.chart.candidates;
        let mut due = proposed.to_vec();
        due.retain(|&id| candidates[id].may_be_scored() && self.oracle.can_score(&candidates[id]));
        let mut scores = Vec::new();
        let patient_batch = self.options.patience.map(|patience| patience.max(self.planned_batch().unwrap_or(0)));
        for batch in due.chunks(self.options.batch.or(patient_batch).unwrap_or(usize::MAX)) {
            if self.rows_left() == 0 || !walk.port.limits.has_time() {
                break;
            }
            let (batch, are_free) = self.affordable(walk, batch);
            if batch.is_empty() {
                continue;
            }
            self.round_trips += usize::from(are_free.contains(&false));
            let distances = self.oracle.distances(walk, &batch).await?;
            for ((id, is_free), distance) in batch.into_iter().zip(are_free).zip(distances) {
                let candidate = &mut walk.chart.candidates[id];
                let (Some(row), Some(distance)) = (candidate.row(), distance) else { continue };
                candidate.is_scored = true;
                // Adding zero turns -0 into 0, so that the two tie.
                let distance = distance + 0.0;
                self.spent.add(is_free);
                self.note(row, distance);
                scores.push(Score::new(distance, id));
            }
        }
        Ok(scores)
    }

    /// Those of a batch that may be scored, and whether each is free.
    fn affordable(&self, walk: &Walk<'_>, batch: &[CandidateId]) -> (Vec<CandidateId>, Vec<bool>) {
        let mut spent = self.spent;
        let take = |&id: &CandidateId| {
            let is_free = self.is_free(&walk.chart.candidates[id]);
            (is_free || self.may_call_after(spent)).then(|| spent.add(is_free)).map(|()| (id, is_free))
        };
        batch.iter().filter_map(take).take(self.rows_left()).unzip()
    }

    fn note(&mut self, row: Row, distance: f64) {
        if self.options.is_in_range(distance as f32) && self.best.offer(Near::new(distance, row)) {
            self.scored_at_last_gain = self.spent.scored;
        }
    }

    /// How many windows a ranker orders, at most.
    pub fn windows(&self) -> usize {
        self.options.round_trips.unwrap_or(self.budget() / self.options.window).max(1)
    }

    /// Has a ranker order these distinct candidates, which have been read. `None` if a limit forbids that.
    pub async fn rank(&mut self, walk: &mut Walk<'_>, window: &[CandidateId]) -> Result<Option<Vec<CandidateId>>> {
        let mut window = window.to_vec();
        window.retain(|&id| walk.chart.candidates[id].is_known_to_pass());
        if window.is_empty() || self.round_trips == self.windows() || !walk.port.limits.has_time() {
            return Ok(None);
        }
        self.round_trips += 1;
        let places = self.oracle.distances(walk, &window).await?;
        let mut order: Vec<Score> =
            window.into_iter().zip(places).filter_map(|(id, at)| Some(Score::new(at?, id))).collect();
        order.sort_unstable();
        for ranked in &order {
            walk.chart.candidates[ranked.item()].is_scored = true;
            self.spent.add(false);
        }
        Ok(Some(order.into_iter().map(Near::item).collect()))
    }

    /// Makes the answer of a ranker's rows, best first.
    pub fn settle_order(&mut self, walk: &Walk<'_>, order: &[CandidateId]) {
        for (rank, row) in (1..).zip(order.iter().filter_map(|&id| walk.chart.candidates[id].row())) {
            self.note(row, rank.into());
        }
    }

    /// `None` if nothing was scored.
    pub fn hits(&self) -> Option<Vec<Hit>> {
        let in_range = hits_of(self.best.sorted()).into_iter().filter(|hit| self.options.is_in_range(hit.distance));
        (self.spent.scored > 0).then(|| in_range.collect())
    }

    pub fn report(&self, stats: &mut Stats) {
        if self.is_charged {
            stats.expensive_calls = self.spent.calls;
            stats.round_trips = self.round_trips;
        }
    }
}
