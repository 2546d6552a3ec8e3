//! How many rows guided search scores at a time, and when it sweeps again.

use crate::search::options::SearchOptions;

/// The proxy's best rows that are scored before the first fit, and that are read before it.
const LEAST_OPENING: usize = 24;
pub(super) const LEAST_FIRST_STAGE: usize = 64;
/// A round scores this share of the calls so far, so the fits together take linear time.
const ROUND_SHARE: usize = 10;
const LEAST_ROUND: usize = 10;

/// The rows of the first round.
pub(super) fn opening(options: &SearchOptions) -> usize {
    let hits = options.expected_hits();
    options.batch.unwrap_or(0).max(hits + hits / 2).max(LEAST_OPENING)
}

/// The rows of a later round.
pub(super) fn round(options: &SearchOptions, calls: usize) -> usize {
    options.batch.unwrap_or((calls / ROUND_SHARE).max(LEAST_ROUND))
}

/// The fit drifts, so now and then the clusters get another look: after so many calls in all.
pub(super) fn next_sweep(calls: usize) -> usize {
    calls + calls / 2
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rounds_to_spend(budget: usize, options: &SearchOptions) -> usize {
        let calls = std::iter::successors(Some(opening(options)), |calls| Some(calls + round(options, *calls)));
        1 + calls.take_while(|&calls| calls < budget).count()
    }

    #[test]
    fn rounds_grow_as_the_logarithm_of_the_budget_unless_their_size_is_set() {
        let rounds = [100, 400, 4000, 40_000].map(|budget| rounds_to_spend(budget, &SearchOptions::default()));
        assert_eq!(rounds, [9, 24, 48, 72]);
        assert_eq!(rounds_to_spend(400, &SearchOptions { batch: Some(100), ..SearchOptions::default() }), 4);
    }

    #[test]
    fn the_opening_has_room_for_the_answer() {
        assert_eq!([1, 100].map(|k| opening(&SearchOptions { k, ..SearchOptions::default() })), [24, 150]);
    }
}
