//! Algorithm 1 of the paper: from the default entry, move to the best neighbour for as long as that is better.

use super::{Next, Strategy, add_unscored};
use crate::base::error::Result;
use crate::search::first_stage::proxy_best;
use crate::search::ledger::{Ledger, Score};
use crate::search::walk::Walk;
use crate::search::walk::crossing::neighbours_across;

/// What was proposed last.
#[derive(Clone, Copy, Default, PartialEq)]
enum Proposed {
    #[default]
    Nothing,
    DefaultEntries,
    ProxyBest,
    NeighboursOf(Score),
}

#[derive(Default)]
pub(super) struct Greedy {
    proposed: Proposed,
    /// The earliest of the nearest.
    best: Option<Score>,
}

impl Strategy for Greedy {
    async fn propose(&mut self, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<Next> {
        match (self.proposed, self.best) {
            (Proposed::Nothing, _) => {
                self.proposed = Proposed::DefaultEntries;
                Ok(Next::Score(walk.default_entries()))
            }
            // The entries are deleted or excluded, or all rows are logged.
            (Proposed::DefaultEntries, None) => {
                self.proposed = Proposed::ProxyBest;
                proxy_best(walk, ledger.options, 1).await.map(Next::Score)
            }
            (last, Some(best)) if last != Proposed::NeighboursOf(best) => {
                self.proposed = Proposed::NeighboursOf(best);
                let mut batch = Vec::new();
                if walk.try_to_read(best.item()).await? {
                    let neighbours = neighbours_across(walk, best.item()).await?;
                    add_unscored(walk, neighbours, &mut batch);
                }
                Ok(Next::Score(batch))
            }
            _ => Ok(Next::Finish),
        }
    }

    fn take(&mut self, scores: &[Score]) {
        for &score in scores {
            if self.best.is_none_or(|best| score.distance() < best.distance()) {
                self.best = Some(score);
            }
        }
    }
}
