//! The baseline: score the proxy's best rows.

use super::{Next, Strategy};
use crate::base::error::Result;
use crate::search::first_stage::proxy_best;
use crate::search::ledger::{Ledger, Score};
use crate::search::walk::Walk;

#[derive(Default)]
pub(super) struct Rerank {
    is_done: bool,
}

impl Strategy for Rerank {
    async fn propose(&mut self, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<Next> {
        if self.is_done {
            return Ok(Next::Finish);
        }
        proxy_best(walk, ledger.options, ledger.reach()).await.map(Next::Score)
    }

    fn take(&mut self, _: &[Score]) {
        self.is_done = true;
    }
}
