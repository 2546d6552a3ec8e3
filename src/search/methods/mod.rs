//! The ways to spend a budget of expensive calls. `docs/methods.md` compares them.

mod greedy;
pub(super) mod guided;
pub(super) mod ranked;
mod rerank;
mod tree;
mod two_stage;

use super::ledger::{Ledger, Score};
use super::options::{Method, Start};
use super::walk::Walk;
use super::walk::candidates::CandidateId;
use crate::base::error::Result;
use greedy::Greedy;
use guided::Guided;
use rerank::Rerank;
use tree::Descent;
use two_stage::TwoStage;

/// A method says what to score next, and takes the scores. The [`Ledger`] does the rest.
trait Strategy {
    /// Called once, and then for as long as calls are left and no limit is met.
    async fn propose(&mut self, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<Next>;

    /// The scores of the last proposal, in its order. Those that the ledger refused are missing.
    fn take(&mut self, scores: &[Score]);
}

enum Next {
    /// These distinct candidates, the most wanted first.
    Score(Vec<CandidateId>),
    /// The method has its answer.
    Finish,
    /// It has run out of candidates, as when a filter cuts the graph.
    Stranded,
}

pub(super) async fn run(
    method: Method,
    walk: &mut Walk<'_>,
    ledger: &mut Ledger<'_>,
    memory: &mut guided::Memory,
    pace: guided::Pace,
) -> Result<()> {
    let last = match method {
        Method::Guided => follow(Guided::new(memory, &walk.scope, pace), walk, ledger).await,
        Method::Bimetric => follow(TwoStage::new(ledger.options.start), walk, ledger).await,
        Method::Single => follow(TwoStage::new(Start::Entry), walk, ledger).await,
        Method::Rerank => follow(Rerank::default(), walk, ledger).await,
        Method::Greedy => follow(Greedy::default(), walk, ledger).await,
        Method::CoverTree => follow(Descent::default(), walk, ledger).await,
    }?;
    if matches!(last, Next::Stranded) {
        // The proxy's ranking gets the rest of the budget.
        follow(Rerank::default(), walk, ledger).await?;
    }
    Ok(())
}

/// Scores what a strategy proposes, and returns why that ended.
async fn follow(mut strategy: impl Strategy, walk: &mut Walk<'_>, ledger: &mut Ledger<'_>) -> Result<Next> {
    loop {
        match strategy.propose(walk, ledger).await? {
            Next::Score(proposed) => strategy.take(&ledger.score(walk, &proposed).await?),
            end => return Ok(end),
        }
        if ledger.rows_left() == 0 || walk.port.limits.is_cut() {
            return Ok(Next::Finish);
        }
    }
}

/// Adds those of `more` that may be scored and are not in `batch` yet.
fn add_unscored(walk: &Walk<'_>, more: Vec<CandidateId>, batch: &mut Vec<CandidateId>) {
    for id in more {
        if walk.chart.candidates[id].may_be_scored() && !batch.contains(&id) {
            batch.push(id);
        }
    }
}
