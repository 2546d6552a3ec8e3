//! The account of a query's expensive calls. Every call goes through here, so no method can overspend the
//! budget, score a row twice, or score one that the filter excludes.

use super::answer::{Hit, Stats, hits_of};
use super::options::{Method, SearchOptions};
use super::oracle::Oracle;
use super::walk::Walk;
use super::walk::candidates::CandidateId;
use crate::base::error::Result;
use crate::segment::Row;
use crate::vector::ranking::{Near, Nearest};

/// A candidate and its expensive distance.
pub(super) type Score = Near<CandidateId>;

pub(super) struct Ledger<'a> {
    pub options: &'a SearchOptions,
    pub oracle: Oracle<'a>,
    /// False for a cover tree that is searched under its own vectors: those calls have no budget and no report.
    is_charged: bool,
    /// Never more than the budget.
    calls: usize,
    round_trips: usize,
    /// The answer so far.
    best: Nearest<Row>,
    /// What `calls` was when `best` last changed.
    calls_at_last_gain: usize,
}

impl<'a> Ledger<'a> {
    pub fn open(method: Method, oracle: Oracle<'a>, options: &'a SearchOptions) -> Self {
        Self {
            options,
            oracle: if method == Method::Single { Oracle::Proxy } else { oracle },
            is_charged: options.method.is_some() || !matches!(oracle, Oracle::Proxy),
            calls: 0,
            round_trips: 0,
            best: Nearest::new(options.k),
            calls_at_last_gain: 0,
        }
    }

    pub fn budget(&self) -> usize {
        if self.is_charged { self.options.budget } else { usize::MAX }
    }

    /// Zero once the query's patience has run out.
    pub fn calls_left(&self) -> usize {
        let idle_calls = self.calls - self.calls_at_last_gain;
        let is_settled = self.options.patience.is_some_and(|patience| idle_calls >= patience);
        if is_settled { 0 } else { self.budget() - self.calls }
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
        for batch in due.chunks(self.options.batch.or(self.options.patience).unwrap_or(usize::MAX)) {
            let batch = &batch[..batch.len().min(self.calls_left())];
            if batch.is_empty() || !walk.port.limits.has_time() {
                break;
            }
            self.round_trips += 1;
            for (&id, distance) in batch.iter().zip(self.oracle.distances(walk, batch).await?) {
                let candidate = &mut walk.chart.candidates[id];
                let (Some(row), Some(distance)) = (candidate.row(), distance) else { continue };
                candidate.is_scored = true;
                // Adding zero turns -0 into 0, so that the two tie.
                let distance = distance + 0.0;
                self.count_call(row, distance);
                scores.push(Score::new(distance, id));
            }
        }
        Ok(scores)
    }

    fn count_call(&mut self, row: Row, distance: f64) {
        self.calls += 1;
        if self.options.is_in_range(distance as f32) && self.best.offer(Near::new(distance, row)) {
            self.calls_at_last_gain = self.calls;
        }
    }

    /// `None` if nothing was scored.
    pub fn hits(&self) -> Option<Vec<Hit>> {
        let in_range = hits_of(self.best.sorted()).into_iter().filter(|hit| self.options.is_in_range(hit.distance));
        (self.calls > 0).then(|| in_range.collect())
    }

    pub fn report(&self, stats: &mut Stats) {
        if self.is_charged {
            stats.expensive_calls = self.calls;
            stats.round_trips = self.round_trips;
        }
    }
}
