//! How many rows guided search scores at a time, and how hard it looks for them.

use crate::search::options::SearchOptions;

/// The proxy's best rows that are scored before the first fit.
const LEAST_OPENING: usize = 24;
const LEAST_ROUND: usize = 10;
/// The trips for nodes and vectors, if the model is remote. Ids and texts may take one more.
const REMOTE_TRIPS: usize = 5;

/// A trade between expensive calls and CPU time.
#[derive(Clone, Copy)]
pub(in crate::search) struct Pace {
    /// What the first stage aims at, if later rounds can find what it misses. `None` is nearly exact.
    pub(super) opening_recall: Option<f64>,
    /// The fewest rows that the first stage finds.
    pub(super) first_stage: usize,
    /// A round scores one row for so many so far, so the fits together take linear time.
    calls_per_row: usize,
    /// In rounds: the candidates that are read before a round is chosen from them.
    pub(super) shortlist: f64,
    /// One scored row in so many has its links followed.
    pub(super) followed: usize,
    /// A sweep with the fit costs one unit of effort for so many calls, and finds so many codes for each.
    pub(super) calls_per_effort: usize,
    pub(super) found_per_call: usize,
    /// The fit drifts, so the clusters get another look whenever the calls have grown by this factor.
    sweep_spacing: f64,
    /// The steps by which each round improves the fit.
    pub(super) steps: usize,
}

impl Pace {
    /// For stored vectors, where a call is a read.
    pub const USUAL: Self = Self {
        opening_recall: None,
        first_stage: 64,
        calls_per_row: 10,
        shortlist: 3.0,
        followed: 2,
        calls_per_effort: 4,
        found_per_call: 3,
        sweep_spacing: 1.5,
        steps: 3,
    };
    /// For a callback, beside which CPU time counts for little.
    pub const THOROUGH: Self = Self { followed: 1, calls_per_effort: 2, found_per_call: 6, ..Self::USUAL };
    /// For stored vectors with a map. The search then starts near, and has less to learn.
    pub const BRISK: Self = Self {
        opening_recall: Some(0.8),
        first_stage: 0,
        calls_per_row: 4,
        shortlist: 1.25,
        sweep_spacing: 2.5,
        steps: 1,
        ..Self::USUAL
    };

    /// The rows of a later round. `planned` is what a limit on round trips asks for.
    pub(super) fn round(&self, options: &SearchOptions, calls: usize, planned: Option<usize>) -> usize {
        options.batch.unwrap_or((calls / self.calls_per_row).max(LEAST_ROUND).max(planned.unwrap_or(0)))
    }

    /// The calls at which the next sweep is due, after one at so many.
    pub(super) fn next_sweep(&self, calls: usize) -> usize {
        (self.sweep_spacing * calls as f64) as usize
    }
}

/// The rows of the first round. However many hits are wanted, most of the budget is left for the fit to spend.
pub(super) fn opening(options: &SearchOptions, planned: Option<usize>) -> usize {
    let hits = options.expected_hits();
    let for_hits = (hits + hits / 2).min(options.budget / 8);
    options.batch.or(planned).unwrap_or(0).max(for_hits).max(LEAST_OPENING)
}

/// With a remote model: the calls that the first stage's trip has rows for.
pub(super) fn supplied_at_first(budget: usize) -> usize {
    budget / 8
}

/// The same of a later trip, which must at least do for `needed` calls. Each reaches the same factor farther.
pub(super) fn supplied_by_trip(needed: usize, budget: usize, trips_taken: usize) -> usize {
    let trips_left = REMOTE_TRIPS.saturating_sub(trips_taken).max(1);
    if trips_left == 1 {
        return budget.max(needed);
    }
    (needed as f64 * (budget as f64 / needed as f64).powf(1.0 / trips_left as f64)) as usize
}

/// The candidates to have in hand for so many calls. The fit will change its mind about many.
pub(super) fn to_fetch(calls: usize) -> usize {
    calls.saturating_add(calls / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rounds_to_spend(budget: usize, options: &SearchOptions) -> usize {
        let next = |calls: &usize| Some(calls + Pace::USUAL.round(options, *calls, None));
        1 + std::iter::successors(Some(opening(options, None)), next).take_while(|&calls| calls < budget).count()
    }

    #[test]
    fn rounds_grow_as_the_logarithm_of_the_budget_unless_their_size_is_set() {
        let rounds = [100, 400, 4000, 40_000].map(|budget| rounds_to_spend(budget, &SearchOptions::default()));
        assert_eq!(rounds, [9, 24, 48, 72]);
        assert_eq!(rounds_to_spend(400, &SearchOptions { batch: Some(100), ..SearchOptions::default() }), 4);
    }

    #[test]
    fn the_opening_has_room_for_the_answer_if_the_budget_does() {
        let rows = |(k, budget)| opening(&SearchOptions { k, budget, ..SearchOptions::default() }, None);
        assert_eq!([(1, 4000), (100, 4000), (100, 400), (100, 100)].map(rows), [24, 150, 50, 24]);
    }
}
