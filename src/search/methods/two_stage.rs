//! The method of Xu, Silwal and Indyk: score a start, then walk the graph best first under the expensive metric.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Next, Strategy, add_unscored};
use crate::base::error::Result;
use crate::search::first_stage::proxy_best;
use crate::search::ledger::{Ledger, Score};
use crate::search::options::Start;
use crate::search::walk::Walk;
use crate::search::walk::candidates::CandidateId;
use crate::search::walk::crossing::neighbours_across;

/// The fewest rows of [`Start::Half`], as in the paper.
const LEAST_HALF: usize = 100;

pub(super) struct TwoStage {
    /// `None` once it has been proposed.
    start: Option<Start>,
    /// Scored rows whose neighbours have not been proposed.
    unexpanded: BinaryHeap<Reverse<Score>>,
}

impl TwoStage {
    pub fn new(start: Start) -> Self {
        Self { start: Some(start), unexpanded: BinaryHeap::new() }
    }
}

async fn rows_of(start: Start, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<Vec<CandidateId>> {
    let count = match start {
        Start::Entry => return Ok(walk.default_entries()),
        Start::Top(count) => count,
        Start::Half => (ledger.budget() / 2).max(LEAST_HALF),
    };
    let count = if ledger.trips_left() == Some(1) { ledger.budget() } else { count };
    proxy_best(walk, ledger.options, count.min(ledger.budget())).await
}

impl Strategy for TwoStage {
    async fn propose(&mut self, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<Next> {
        if let Some(start) = self.start.take() {
            return rows_of(start, walk, ledger).await.map(Next::Score);
        }
        walk.follow_on_request();
        let least = ledger.options.batch.or(ledger.planned_batch()).unwrap_or(1).clamp(1, ledger.rows_left().max(1));
        let mut batch = Vec::new();
        while batch.len() < least {
            let Some(Reverse(best)) = self.unexpanded.pop() else { break };
            if walk.try_to_read(best.item()).await? {
                let neighbours = neighbours_across(walk, best.item()).await?;
                add_unscored(walk, neighbours, &mut batch);
            }
        }
        Ok(if batch.is_empty() { Next::Stranded } else { Next::Score(batch) })
    }

    fn take(&mut self, scores: &[Score]) {
        self.unexpanded.extend(scores.iter().copied().map(Reverse));
    }
}
