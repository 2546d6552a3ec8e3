//! Keeping, of a stream of estimates, every one that may belong in the answer.

use crate::format::address::Position;
use crate::search::care::{Care, TINY_ROWS, odds_at};
use crate::search::estimator::{Bounds, Estimate};
use crate::vector::ranking::{Near, Nearest};

/// The most rows that are kept, and how many more for each that is wanted. It bounds a query's memory and reads
/// among millions of copies, of which any are as right as the others.
const MOST_KEPT: usize = 32_768;
const MOST_KEPT_PER_WANTED: usize = 16;

/// It sees only rows that pass the filter.
#[derive(Default)]
pub(in crate::search) struct Sieve {
    /// The wanted number of rows, each at a distance that it is unlikely to exceed.
    answer: Nearest<()>,
    /// The rows that were kept, each at a distance that it is unlikely to be within.
    least_distances: Nearest<()>,
    /// In deviations, how far those two lie from an estimate.
    above: f64,
    below: f64,
    /// How many more rows it keeps whatever their estimates. If a filter lets so few pass, all are read.
    free_places: usize,
    /// A distance that the answer is known to be within. It is then used in place of `answer`.
    known_reach: Option<f64>,
    kept: Vec<(Position, Estimate)>,
    /// The number of rows that it has handed over, and the sum of their deviations' bits. The mean of floats' bits
    /// is about their geometric mean.
    taken: u64,
    deviation_bits: u128,
}

impl Sieve {
    pub fn reset(&mut self, wanted: usize, care: Care, is_filtered: bool, known_reach: Option<f64>) {
        self.answer.reset(wanted);
        self.least_distances.reset(MOST_KEPT + MOST_KEPT_PER_WANTED * wanted);
        self.below = care.deviations(wanted);
        // It takes bad luck on both sides to lose a row, so one side can have less room.
        self.above = (self.below - 1.5 * care.error_factor).max(0.5 * care.error_factor);
        self.free_places = if is_filtered { TINY_ROWS + 1 } else { 0 };
        self.known_reach = known_reach;
        self.kept.clear();
        self.taken = 0;
        self.deviation_bits = 0;
    }

    /// Whether it has kept every row so far, because they are so few.
    pub fn has_seen_few(&self) -> bool {
        self.free_places > 0
    }

    pub fn bounds(&self) -> Bounds {
        let reach = if self.has_seen_few() { f64::INFINITY } else { self.known_reach.unwrap_or(self.answer.bound()) };
        Bounds { value: f64::NEG_INFINITY, reach, deviations: self.below }
    }

    #[inline]
    pub fn offer(&mut self, position: Position, estimate: Estimate) {
        let at = |deviations: f64| Near::new(estimate.value + deviations * estimate.deviation, ());
        if self.bounds().admit(estimate) && self.least_distances.offer(at(-self.below)) {
            self.free_places = self.free_places.saturating_sub(1);
            self.answer.offer(at(self.above));
            self.kept.push((position, estimate));
        }
    }

    /// Hands over the positions that it has kept since the last call, and that are still within reach.
    pub fn take(&mut self) -> impl Iterator<Item = Position> {
        let mut bounds = self.bounds();
        bounds.reach = bounds.reach.min(self.least_distances.bound());
        self.kept.retain(|&(_, estimate)| bounds.admit(estimate));
        self.taken += self.kept.len() as u64;
        self.deviation_bits += self.kept.iter().map(|(_, it)| u128::from(it.deviation.to_bits())).sum::<u128>();
        self.kept.drain(..).map(|(position, _)| position)
    }

    /// About how many rows within `bound` it has let through. Where many rows lie at nearly one distance, the best
    /// estimates are far too good, and it draws its line too near. `bias` and `error_factor` are as observed.
    pub fn expected_losses(&self, bound: f64, bias: f64, error_factor: f64) -> f64 {
        let deviation = f64::from_bits((self.deviation_bits / u128::from(self.taken.max(1))) as u64);
        let line = self.bounds().reach + (self.below + bias) * deviation;
        // About as many rows lie just beyond the line as within it, and their odds fall off quickly.
        self.taken as f64 * odds_at((line - bound) / (error_factor * deviation)) / 2.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sifted(estimates: impl Iterator<Item = (f64, f64)>, is_filtered: bool) -> Vec<u32> {
        let mut sieve = Sieve::default();
        sieve.reset(1, Care::at(4.0, 1.0), is_filtered, None);
        for (position, (value, deviation)) in (0..).zip(estimates) {
            sieve.offer(Position(position), Estimate { value, deviation });
        }
        sieve.take().map(|position| position.0).collect()
    }

    #[test]
    fn it_keeps_what_its_error_lets_reach_the_answer_and_all_of_a_few_that_pass() {
        let estimates = [(5.0, 0.1), (1.0, 0.1), (50.0, 100.0), (1.2, 0.1), (2.0, 0.1)];
        assert_eq!(sifted(estimates.into_iter(), false), [1, 2, 3]);
        assert_eq!(sifted(estimates.into_iter(), true), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn it_expects_losses_only_if_the_answer_turns_out_far_beyond_its_reach() {
        let mut sieve = Sieve::default();
        sieve.reset(1, Care::at(4.0, 1.0), false, None);
        (0..100).for_each(|position| sieve.offer(Position(position), Estimate { value: 0.0, deviation: 1.0 }));
        assert_eq!(sieve.take().count(), 100);
        assert!(sieve.expected_losses(0.0, 0.0, 1.0) < 0.01);
        // It drew its line here. Of the 50 rows that it expects just beyond, half would lie within a bound there.
        let line = sieve.bounds().reach + Care::at(4.0, 1.0).deviations(1);
        assert_eq!(sieve.expected_losses(line, 0.0, 1.0), 25.0);
    }

    #[test]
    fn of_very_many_copies_it_keeps_a_bounded_number() {
        for deviation in [0.0, 0.1] {
            let kept = sifted(std::iter::repeat_n((1.0, deviation), 100_000), false);
            assert_eq!(kept.len(), MOST_KEPT + MOST_KEPT_PER_WANTED);
        }
    }
}
