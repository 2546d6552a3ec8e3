//! Rounds for a search that aims at a recall: read until few unread candidates can belong in the answer.

use super::agenda::Block;
use super::candidates::{Candidate, Candidates, Knowledge};
use crate::search::care::odds_at;
use crate::search::estimator::Estimate;

/// A round reads until the misses to expect are this share of those allowed, so that it is likely the last.
const PLANNED_SHARE: f64 = 0.85;
/// Beyond so many deviations the odds are nil.
const OUT_OF_REACH: f64 = 6.0;
/// In observations: how much the factor that the build measured counts. And the most that one counts for.
const PRIOR_WEIGHT: f64 = 8.0;
const MOST_SURPRISE: f64 = 10.0;
/// The rows that were read had the luckiest estimates of all, so a larger bias says little of the others.
const MOST_BIAS: f64 = 0.7;

/// How far the estimates of the rows that were read turned out to be off, in their deviations.
#[derive(Clone, Copy, Default)]
pub(in crate::search) struct Surprise {
    sum: f64,
    squares: f64,
    count: f64,
}

impl Surprise {
    pub(super) fn note(&mut self, estimate: Estimate, distance: f64) {
        if estimate.deviation > 0.0 {
            let surprise = ((distance - estimate.value) / estimate.deviation).clamp(-MOST_SURPRISE, MOST_SURPRISE);
            self.sum += surprise;
            self.squares += surprise * surprise;
            self.count += 1.0;
        }
    }

    /// How much farther than its estimate a candidate should be expected. Far rows outnumber near ones, so most
    /// good estimates are lucky ones.
    pub(super) fn bias(&self) -> f64 {
        (self.sum / (self.count + PRIOR_WEIGHT / 2.0)).min(MOST_BIAS)
    }

    /// What deviations should be multiplied by, if that is `usual` on most queries.
    pub fn factor(&self, usual: f64) -> f64 {
        let bias = self.bias();
        let about_bias = self.squares - 2.0 * bias * self.sum + self.count * bias * bias;
        ((about_bias + PRIOR_WEIGHT * usual * usual) / (self.count + PRIOR_WEIGHT)).sqrt()
    }
}

/// What one round is planned for.
#[derive(Clone, Copy)]
pub(in crate::search) struct Stake {
    pub wanted: usize,
    /// The distance of the last wanted row among those read. Infinite if too few have been.
    pub bound: f64,
    pub allowed_misses: f64,
    /// See [`Surprise`].
    pub bias: f64,
    pub error_factor: f64,
    /// The most blocks.
    pub width: usize,
}

struct Worth {
    block: Block,
    /// The rows of the answer that it is expected to hold.
    rows: f64,
    /// Its least estimate.
    best: f64,
}

#[derive(Default)]
pub(super) struct OddsPlanner {
    /// The unread candidates that pass the filter, in the order of their blocks.
    unread: Vec<(Block, Estimate)>,
    /// The distances, known or estimated, of the rows within the bound.
    guesses: Vec<f64>,
    worths: Vec<Worth>,
}

impl OddsPlanner {
    /// Replaces `round` with the blocks that are likeliest to change the answer. It stays empty if the misses
    /// to expect are allowed.
    pub fn plan_round(
        &mut self,
        candidates: &Candidates,
        block_of: impl Fn(&Candidate) -> Block,
        stake: Stake,
        round: &mut Vec<Block>,
    ) {
        round.clear();
        self.unread.clear();
        self.guesses.clear();
        for (_, candidate) in candidates.iter().filter(|(_, candidate)| candidate.is_known_to_pass()) {
            let mut guess = candidate.best_guess();
            if let Knowledge::Estimated { estimate, .. } = candidate.knowledge {
                guess += stake.bias * estimate.deviation;
                let deviation = stake.error_factor * estimate.deviation;
                self.unread.push((block_of(candidate), Estimate { value: guess, deviation }));
            }
            self.guesses.extend(Some(guess).filter(|&guess| guess <= stake.bound));
        }
        self.unread.sort_unstable_by_key(|&(block, _)| block);
        if stake.bound.is_finite() && self.weigh(stake.bound) <= stake.allowed_misses {
            return;
        }
        // The bound will fall as rows are read, and a round that ignored that would read too much.
        let expected = self.expected_bound(stake).min(stake.bound);
        let misses = self.weigh(expected);
        // With nothing read yet to show their bias, the odds add up to more rows than the answer has.
        let excess = if stake.bound.is_finite() { 1.0 } else { (misses / stake.wanted as f64).max(1.0) };
        self.choose(PLANNED_SHARE * stake.allowed_misses * excess * excess, expected, stake.width, round);
        if round.is_empty() {
            self.weigh(stake.bound);
            self.choose(PLANNED_SHARE * stake.allowed_misses, stake.bound, stake.width, round);
        }
    }

    /// The rows of the answer that some blocks are expected to hold, as the last round was planned.
    pub fn worth_of(&self, counts: impl Fn(Block) -> bool) -> f64 {
        self.worths.iter().filter(|worth| counts(worth.block)).map(|worth| worth.rows).sum()
    }

    fn expected_bound(&mut self, stake: Stake) -> f64 {
        if self.guesses.len() < stake.wanted {
            return f64::INFINITY;
        }
        *self.guesses.select_nth_unstable_by(stake.wanted - 1, f64::total_cmp).1
    }

    /// Sets the worth of each block, and returns their sum.
    fn weigh(&mut self, bound: f64) -> f64 {
        let odds = |&(_, estimate): &(Block, Estimate)| match (estimate.value - bound) / estimate.deviation {
            deviations if deviations < OUT_OF_REACH => odds_at(deviations),
            _ => 0.0,
        };
        self.worths.clear();
        for held in self.unread.chunk_by(|a, b| a.0 == b.0) {
            let best = held.iter().map(|(_, estimate)| estimate.value).fold(f64::INFINITY, f64::min);
            self.worths.push(Worth { block: held[0].0, rows: held.iter().map(odds).sum(), best });
        }
        self.worths.iter().map(|worth| worth.rows).sum()
    }

    /// Takes the blocks with an estimate within `bound`, and the worthiest until only `misses` are left.
    fn choose(&mut self, misses: f64, bound: f64, width: usize, round: &mut Vec<Block>) {
        self.worths.retain(|worth| worth.rows > 0.0 || worth.best <= bound);
        self.worths.sort_unstable_by(|a, b| b.rows.total_cmp(&a.rows).then(a.block.cmp(&b.block)));
        let mut left: f64 = self.worths.iter().map(|worth| worth.rows).sum();
        for worth in &self.worths {
            if round.len() < width && (left > misses || worth.best <= bound) {
                round.push(worth.block);
                left -= worth.rows;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::segment::{Row, SegmentId};

    /// The round for one wanted row, with each candidate in a block of its own.
    fn round(estimates: &[(f64, f64)], bound: f64, allowed_misses: f64) -> Vec<u64> {
        let known = |&(value, deviation)| Knowledge::Estimated {
            row: Row(0),
            passes: true,
            estimate: Estimate { value, deviation },
            code: Default::default(),
        };
        let candidates = Candidates::of(&estimates.iter().map(known).collect::<Vec<_>>());
        let block_of = |candidate: &Candidate| Block { segment: SegmentId(0), number: candidate.position.into() };
        let stake = Stake { wanted: 1, bound, allowed_misses, bias: 0.0, error_factor: 1.0, width: 64 };
        let mut round = Vec::new();
        OddsPlanner::default().plan_round(&candidates, block_of, stake, &mut round);
        round.iter().map(|block| block.number).collect()
    }

    #[test]
    fn a_far_estimate_is_read_if_its_code_is_poor_and_a_near_one_is_left_if_its_code_is_good() {
        assert_eq!(round(&[(1.1, 0.01), (5.0, 10.0)], 1.0, 0.01), [1]);
    }

    #[test]
    fn many_unlikely_rows_are_read_where_one_is_not() {
        assert!(round(&[(3.0, 1.0)], 1.0, 0.05).is_empty());
        assert_eq!(round(&[(3.0, 1.0); 20], 1.0, 0.05).len(), 18);
    }

    #[test]
    fn the_answer_is_filled_however_many_misses_are_allowed() {
        assert_eq!(round(&[(2.0, 0.1), (1.0, 0.1)], f64::INFINITY, 100.0), [1]);
    }

    #[test]
    fn estimates_that_keep_being_wrong_are_trusted_less() {
        let mut surprise = Surprise::default();
        assert_eq!(surprise.factor(1.0), 1.0);
        [3.0, -3.0].repeat(500).into_iter().for_each(|at| surprise.note(Estimate { value: 0.0, deviation: 1.0 }, at));
        assert!((surprise.factor(1.0) - 3.0).abs() < 0.02);
    }
}
