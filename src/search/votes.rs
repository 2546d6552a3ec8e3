//! What a linear fit misses at a row, it tends to miss at the row's nearest neighbours too.

/// The neighbours that a row votes on.
pub(super) const BALLOT: usize = 64;
pub(super) const NOBODY: u32 = u32::MAX;
/// The share of a row's miss that its nearest neighbour inherits, and the rank at which that has halved.
const SHARE: f32 = 0.5;
const HALVING: f32 = 10.0;
/// A row that is better than expected says more than one that is worse: the weight of a miss's square.
const SKEW: f32 = -0.1;
/// Votes on one candidate partly repeat one another. At 0 they would add up, and at 1 nearly average.
const OVERLAP: f32 = 0.5;

#[derive(Default)]
pub(super) struct Votes {
    /// For each call in turn, the candidates that are its nearest neighbours, or [`NOBODY`].
    pub ballots: Vec<[u32; BALLOT]>,
    /// For each candidate, the sum of its votes and of their shares.
    totals: Vec<[f32; 2]>,
}

impl Votes {
    /// `misses` has one for each ballot.
    pub fn count(&mut self, misses: &[f32], candidates: u32) {
        let shares: [f32; BALLOT] = std::array::from_fn(|rank| SHARE / (1.0 + rank as f32 / HALVING));
        self.totals.clear();
        self.totals.resize(candidates as usize, [0.0; 2]);
        for (ballot, miss) in self.ballots.iter().zip(misses) {
            let vote = miss + SKEW * miss * miss;
            for (&neighbour, share) in ballot.iter().zip(shares) {
                if let Some(total) = self.totals.get_mut(neighbour as usize) {
                    *total = [total[0] + vote * share, total[1] + share];
                }
            }
        }
    }

    /// What to add to the prediction of a candidate that was counted.
    pub fn on(&self, candidate: u32) -> f32 {
        let [votes, shares] = self.totals[candidate as usize];
        votes / (1.0 + OVERLAP * shares)
    }
}
