//! Searching with a ranker, which orders a window of rows and gives no scores.

mod standings;

use super::guided::{self, Guided, Pace};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_BUDGET;
use crate::search::first_stage::proxy_best;
use crate::search::ledger::Ledger;
use crate::search::options::{Method, SearchOptions};
use crate::search::walk::Walk;
use crate::search::walk::candidates::CandidateId;
use standings::Standings;

/// The share of the windows that go to the best rows again, if the ranker has been seen to waver.
const SETTLING_IF_NOISY: f64 = 0.2;

/// Refuses what needs scores.
pub(in crate::search) fn check(method: Option<Method>, options: &SearchOptions) -> Result<()> {
    if !matches!(method, Some(Method::Guided | Method::Rerank)) {
        return Err(Error::setting("a ranker gives no scores; search a graph with guided or rerank"));
    }
    if options.radius.is_some() || options.patience.is_some() || options.batch.is_some() {
        return Err(Error::setting("a ranker takes no radius, patience or batch; set its window and its round trips"));
    }
    Ok(())
}

pub(in crate::search) async fn run(
    method: Method,
    walk: &mut Walk<'_>,
    ledger: &mut Ledger<'_>,
    memory: &mut guided::Memory,
) -> Result<()> {
    let order = match method {
        Method::Guided => guide(walk, ledger, memory).await?,
        _ => {
            let count = rows_covered(ledger.windows(), window_of(ledger)).min(MAX_BUDGET);
            let mut list = proxy_best(walk, ledger.options, count).await?;
            slide(&mut list, walk, ledger).await?;
            list
        }
    };
    ledger.settle_order(walk, &order);
    Ok(())
}

/// A budget of less than one window shortens that.
fn window_of(ledger: &Ledger<'_>) -> usize {
    let SearchOptions { window, round_trips, budget, .. } = *ledger.options;
    if round_trips.is_some() { window } else { window.min(budget) }
}

/// By windows that each keep the better half of the last.
fn rows_covered(windows: usize, window: usize) -> usize {
    window.saturating_add((windows - 1).saturating_mul(window.div_ceil(2)))
}

/// The usual way to rerank: a window moves from the end of the list to its start, and carries the best rows along.
async fn slide(list: &mut [CandidateId], walk: &mut Walk<'_>, ledger: &mut Ledger<'_>) -> Result<()> {
    let size = window_of(ledger);
    let mut end = list.len();
    loop {
        let window = &mut list[end.saturating_sub(size)..end];
        let Some(order) = ledger.rank(walk, window).await? else { return Ok(()) };
        window.iter_mut().zip(order).for_each(|(place, id)| *place = id);
        if end <= size {
            return Ok(());
        }
        end -= size.div_ceil(2);
    }
}

/// Most windows hold new rows, and a few known ones to place them by. The last ones settle the order of the best.
async fn guide(walk: &mut Walk<'_>, ledger: &mut Ledger<'_>, memory: &mut guided::Memory) -> Result<Vec<CandidateId>> {
    let plan = Plan { windows: ledger.windows(), size: window_of(ledger), k: ledger.options.k };
    let Plan { windows, size, k } = plan;
    let mut guided = Guided::new(memory, &walk.scope, Pace::THOROUGH);
    let mut standings = Standings::default();
    let mut window = guided.opening(walk, ledger.options, size, size.saturating_mul(windows)).await?;
    while let Some(order) = ledger.rank(walk, &window).await? {
        standings.take(&order);
        let settling = plan.settling(standings.is_noisy);
        if standings.windows() + settling >= windows || walk.port.limits.is_cut() {
            break;
        }
        window = if settling > 0 { standings.landmarks(k, size / 2) } else { standings.best(k.min(size / 2)) };
        guided.scores = standings.scores();
        guided.learn(walk, size - window.len()).await?;
        let Some(new) = guided.choose(walk, size - window.len(), |_| true).await? else { break };
        window.extend(new);
    }
    let settling = if standings.windows() > 1 { plan.settling(standings.is_noisy) } else { 0 };
    for step in (0..settling.min(windows - standings.windows())).rev() {
        let first = step % plan.in_one_slide() * size.div_ceil(2);
        let window: Vec<CandidateId> = standings.best(first + size).into_iter().skip(first).collect();
        if let Some(order) = ledger.rank(walk, &window).await? {
            standings.take(&order);
        }
    }
    Ok(standings.best(k))
}

#[derive(Clone, Copy)]
struct Plan {
    windows: usize,
    size: usize,
    k: usize,
}

impl Plan {
    /// The windows of a slide over twice the answer.
    fn in_one_slide(&self) -> usize {
        1 + (2 * self.k).saturating_sub(self.size).div_ceil(self.size.div_ceil(2))
    }

    /// The last windows, which hold no new row. They are a third of all at most.
    fn settling(&self, is_noisy: bool) -> usize {
        let for_noise = if is_noisy { (SETTLING_IF_NOISY * self.windows as f64) as usize } else { 0 };
        self.in_one_slide().max(for_noise).min(self.windows / 3)
    }
}
