//! One order of all rows that a ranker has seen, from the orders of its windows.

use std::collections::HashMap;

use crate::search::ledger::Score;
use crate::search::walk::candidates::CandidateId;

/// Landmarks have these ranks, in multiples of the answer's length.
const LANDMARKS: [f64; 5] = [0.4, 0.7, 1.3, 2.3, 4.2];
/// What each earlier window of a row counts against a new one, whose other rows are better known.
const WEIGHT_OF_EARLIER: f64 = 0.5;
/// Ranks are averaged and fitted as the logarithm of this plus the rank: steep among the best, and flat among the rest.
const RANK_OFFSET: f64 = 10.0;
/// The latest windows that a new one is compared with.
const COMPARED: usize = 32;

struct Standing {
    id: CandidateId,
    /// It follows the rank, by [`value_at`].
    value: f64,
    windows: f64,
}

#[derive(Default)]
pub(super) struct Standings {
    /// In the order in which they came.
    rows: Vec<Standing>,
    index_of: HashMap<CandidateId, usize>,
    /// Indices into `rows`, best first.
    order: Vec<usize>,
    windows: Vec<Vec<CandidateId>>,
    /// Whether the ranker has ever reversed two rows. Until then its latest word stands, and from then on its mean.
    pub is_noisy: bool,
}

fn value_at(rank: f64) -> f64 {
    (RANK_OFFSET + rank).ln()
}

impl Standings {
    /// The known rows of a window trade their values to follow its order, and new rows are spread between them.
    pub fn take(&mut self, window: &[CandidateId]) {
        self.is_noisy = self.is_noisy || self.is_contradicted_by(window);
        let mut values: Vec<f64> =
            window.iter().filter_map(|id| Some(self.rows[*self.index_of.get(id)?].value)).collect();
        values.sort_by(f64::total_cmp);
        let mut values = values.into_iter();
        let mut above = value_at(-1.0);
        let runs: Vec<&[CandidateId]> = window.split_inclusive(|id| self.index_of.contains_key(id)).collect();
        for run in runs {
            let known = run.last().and_then(|id| self.index_of.get(id).copied()).zip(values.next());
            let below = known.map_or(value_at((self.rows.len() + run.len()) as f64), |(_, value)| value);
            let new = &run[..run.len() - usize::from(known.is_some())];
            for (place, &id) in (1..).zip(new) {
                let value = above + (below - above) * f64::from(place) / (1 + new.len()) as f64;
                self.index_of.insert(id, self.rows.len());
                self.rows.push(Standing { id, value, windows: 1.0 });
            }
            if let Some((index, value)) = known {
                let row = &mut self.rows[index];
                row.value +=
                    (value - row.value) / if self.is_noisy { 1.0 + row.windows * WEIGHT_OF_EARLIER } else { 1.0 };
                row.windows += 1.0;
            }
            above = below;
        }
        self.windows.push(window.to_vec());
        self.rank_again();
    }

    fn is_contradicted_by(&self, window: &[CandidateId]) -> bool {
        let place_of: HashMap<CandidateId, usize> = window.iter().copied().zip(0..).collect();
        let agrees = |earlier: &Vec<CandidateId>| earlier.iter().filter_map(|id| place_of.get(id)).is_sorted();
        !self.windows.iter().rev().take(COMPARED).all(agrees)
    }

    fn rank_again(&mut self) {
        let Self { rows, order, .. } = self;
        order.extend(order.len()..rows.len());
        order.sort_by(|&a, &b| rows[a].value.total_cmp(&rows[b].value));
        order.iter().enumerate().for_each(|(rank, &index)| rows[index].value = value_at(rank as f64));
    }

    pub fn windows(&self) -> usize {
        self.windows.len()
    }

    pub fn best(&self, count: usize) -> Vec<CandidateId> {
        self.order.iter().take(count).map(|&index| self.rows[index].id).collect()
    }

    /// At most `count` rows around the edge of an answer of `k`, best first.
    pub fn landmarks(&self, k: usize, count: usize) -> Vec<CandidateId> {
        let last = self.order.len() - 1;
        // The middle ones say the most about the edge.
        let shares = LANDMARKS.iter().skip(LANDMARKS.len().saturating_sub(count) / 2).take(count);
        let mut ranks: Vec<usize> = shares.map(|share| ((share * k as f64) as usize).min(last)).collect();
        ranks.dedup();
        ranks.into_iter().map(|rank| self.rows[self.order[rank]].id).collect()
    }

    /// For guided search to learn from, in the order in which the rows came.
    pub fn scores(&self) -> Vec<Score> {
        self.rows.iter().map(|row| Score::new(row.value, row.id)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(windows: &[&[u32]]) -> Vec<u32> {
        let mut standings = Standings::default();
        windows.iter().for_each(|window| standings.take(&window.iter().copied().map(CandidateId).collect::<Vec<_>>()));
        standings.best(usize::MAX).into_iter().map(|id| id.0).collect()
    }

    #[test]
    fn new_rows_are_placed_by_the_known_ones_and_a_later_window_corrects_a_guess() {
        assert_eq!(after(&[&[2, 4, 6], &[1, 2, 3, 4, 5, 6, 7]]), [1, 2, 3, 4, 5, 6, 7]);
        for second in [[1, 2, 3, 4], [1, 3, 2, 4]] {
            assert_eq!(after(&[&[1, 2, 4], &[1, 3, 4], &second]), second);
        }
    }

    #[test]
    fn one_odd_window_does_not_undo_several() {
        assert_eq!(after(&[&[1, 2, 3], &[1, 2, 3], &[1, 2, 3], &[3, 2, 1]]), [1, 2, 3]);
    }
}
