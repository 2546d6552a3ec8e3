//! The first stage: the proxy's nearest rows that pass the filter, by a walk or, when cheaper, by a scan.

mod scan;

use super::options::SearchOptions;
use super::walk::agenda::{Goal, Outset};
use super::walk::candidates::CandidateId;
use super::walk::policy::Route;
use super::walk::{Ending, Walk};
use crate::base::error::Result;
use crate::vector::ranking::Nearest;

/// An index this small is read whole, which makes its answers exact. So are this many rows that pass a filter.
const TINY_ROWS: usize = 256;
/// The list that a segment with a far start gets before they compete, so that it is not dropped for that.
const SEGMENT_LIST: usize = 24;
/// A scan keeps this many rows for each one of the list, since it ranks them by their codes.
const SCAN_SURPLUS: usize = 8;

/// Plain proxy search. The answer is then on the walk's chart.
pub(super) async fn search_plainly(walk: &mut Walk<'_>, options: &SearchOptions) -> Result<()> {
    let mut wanted = options.expected_hits();
    let mut list = options.plain_list();
    loop {
        find_nearest(walk, wanted, list).await?;
        // Under a radius, the list grows until half of it lies outside.
        wanted = if options.radius.is_some() { 2 * walk.chart.hits(options).len() } else { 0 };
        if wanted <= list || walk.port.limits.is_cut() {
            return Ok(());
        }
        list = wanted + wanted / 2;
    }
}

/// The proxy's best `count` rows for a method to score, found with the caller's list or one long enough to be
/// nearly exact. Half of a read limit is left for the scoring.
pub(super) async fn proxy_best(walk: &mut Walk<'_>, options: &SearchOptions, count: usize) -> Result<Vec<CandidateId>> {
    let list = options.list.map_or(count + count / 4 + 32, |list| list.max(count));
    walk.port.limits.hold_back_half();
    find_nearest(walk, count, list).await?;
    walk.port.limits.release();
    Ok(walk.chart.nearest(count).into_iter().map(|(_, id)| id).collect())
}

/// Reads the `wanted` nearest passing rows, by way of a list. It can be called again for more.
async fn find_nearest(walk: &mut Walk<'_>, wanted: usize, list: usize) -> Result<()> {
    let mut goal = Goal { first: CandidateId(0), wanted, list, outset: Outset::Near };
    if walk.scope.segments.rows() as usize <= TINY_ROWS {
        goal = Goal { wanted: TINY_ROWS + 1, list: TINY_ROWS + 1, ..goal };
    }
    let has_scanned = walk.chart.agenda.route == Route::ThroughPassing;
    if let Some(allowance) = scan::walk_allowance(&walk.scope, goal.list).filter(|_| !has_scanned)
        && by_walking(walk, goal, allowance).await? == Ending::Done
    {
        return Ok(());
    }
    by_scanning(walk, goal).await
}

async fn by_walking(walk: &mut Walk<'_>, mut goal: Goal, allowance: u64) -> Result<Ending> {
    for segment in walk.scope.segments {
        let first = walk.chart.candidates.next_id();
        if walk.enter(segment, goal.list).await? == Outset::Near {
            continue;
        }
        goal.outset = Outset::Far;
        if walk.scope.segments.count() > 1 {
            let list = goal.list.min(SEGMENT_LIST);
            let alone = Goal { first, wanted: goal.wanted.min(list), list, outset: Outset::Far };
            walk.settle(alone, allowance.min(4 * SEGMENT_LIST as u64)).await?;
        }
    }
    walk.settle(goal, allowance).await
}

async fn by_scanning(walk: &mut Walk<'_>, goal: Goal) -> Result<()> {
    walk.chart.agenda.route = Route::ThroughPassing;
    let mut nearest = Nearest::new(SCAN_SURPLUS * goal.list);
    for segment in walk.scope.segments {
        scan::meet_passing(walk, segment, &mut nearest).await?;
    }
    let passing = walk.chart.candidates.iter().filter(|(_, candidate)| candidate.is_known_to_pass()).count();
    let are_few = passing <= TINY_ROWS.min(SCAN_SURPLUS * goal.list);
    let list = if are_few { goal.list.max(TINY_ROWS) } else { goal.list + goal.list / 2 };
    walk.settle(Goal { wanted: list, list, ..goal }, u64::MAX).await.map(drop)
}
