//! What a linear fit misses at a row, it tends to miss at the row's nearest neighbours too.

use crate::search::walk::candidates::CandidateId;

/// The neighbours that a row votes on.
const BALLOT: usize = 64;
/// Fills a ballot where a neighbour is no candidate.
const NOBODY: CandidateId = CandidateId(u32::MAX);
/// The share of a row's miss that its nearest neighbour inherits, and the rank at which that has halved.
const SHARE: f32 = 0.5;
const HALVING: f32 = 10.0;
/// A row that is better than expected says more than one that is worse: the weight of a miss's square.
const SKEW: f32 = -0.1;
/// Votes on one candidate partly repeat one another. At 0 they would add up, and at 1 nearly average.
const OVERLAP: f32 = 0.5;

#[derive(Clone, Copy, Default)]
struct Tally {
    votes: f32,
    shares: f32,
}

#[derive(Default)]
pub(super) struct Votes {
    /// For each scored row in turn, its nearest neighbours.
    ballots: Vec<[CandidateId; BALLOT]>,
    /// For each candidate.
    tallies: Vec<Tally>,
}

impl Votes {
    pub fn reset(&mut self) {
        self.ballots.clear();
    }

    /// The neighbours of the next scored row, nearest first.
    pub fn add_ballot(&mut self, neighbours: impl Iterator<Item = Option<CandidateId>>) {
        let mut ballot = [NOBODY; BALLOT];
        ballot.iter_mut().zip(neighbours).for_each(|(line, neighbour)| *line = neighbour.unwrap_or(NOBODY));
        self.ballots.push(ballot);
    }

    /// `misses` has one for each ballot.
    pub fn count(&mut self, misses: &[f32], candidates: usize) {
        let shares: [f32; BALLOT] = std::array::from_fn(|rank| SHARE / (1.0 + rank as f32 / HALVING));
        self.tallies.clear();
        self.tallies.resize(candidates, Tally::default());
        for (ballot, miss) in self.ballots.iter().zip(misses) {
            let vote = miss + SKEW * miss * miss;
            for (neighbour, share) in ballot.iter().zip(shares) {
                if let Some(tally) = self.tallies.get_mut(neighbour.0 as usize) {
                    *tally = Tally { votes: tally.votes + vote * share, shares: tally.shares + share };
                }
            }
        }
    }

    /// What to add to the prediction of a candidate that was counted.
    pub fn on(&self, candidate: CandidateId) -> f32 {
        let Tally { votes, shares } = self.tallies[candidate.0 as usize];
        votes / (1.0 + OVERLAP * shares)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pleasant_surprise_counts_most_for_the_nearest_neighbour_and_outweighs_a_bad_one() {
        let mut votes = Votes::default();
        votes.add_ballot([Some(0), None, Some(1)].into_iter().map(|id| id.map(CandidateId)));
        votes.add_ballot([Some(CandidateId(2))].into_iter());
        votes.count(&[-1.0, 1.0], 4);
        let [nearest, third, beside_a_bad_row, unrelated] = [0, 1, 2, 3].map(|id| votes.on(CandidateId(id)));
        assert!(nearest < third && third < 0.0);
        assert!(0.0 < beside_a_bad_row && beside_a_bad_row < -nearest);
        assert_eq!(unrelated, 0.0);
    }
}
