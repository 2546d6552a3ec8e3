//! The first stage: the proxy's nearest rows that pass the filter.
//!
//! This file finds them with a list of a fixed length, by a walk or, when cheaper, by a scan. `careful.rs` aims at a recall.

pub(super) mod careful;
mod scan;

use super::care::{Care, TINY_ROWS};
use super::options::SearchOptions;
use super::scope::Scope;
use super::walk::agenda::{Goal, Outset};
use super::walk::candidates::CandidateId;
use super::walk::policy::Route;
use super::walk::{Ending, Walk};
use crate::base::error::Result;
use crate::vector::ranking::Nearest;

/// The list that a segment with a far start gets before they compete, so that it is not dropped for that.
const SEGMENT_LIST: usize = 24;
/// A scan keeps this many rows for each one of the list, since it ranks them by their codes.
const SCAN_SURPLUS: usize = 8;

/// Plain proxy search. The answer is then on the walk's chart.
pub(super) async fn search_plainly(walk: &mut Walk<'_>, options: &SearchOptions) -> Result<()> {
    let mut wanted = options.expected_hits();
    let mut list = options.plain_list();
    loop {
        let covered = match care_for(&walk.scope, options, wanted) {
            Some(care) => careful::find_nearest(walk, wanted, care).await.map(|()| wanted),
            None => find_by_list(walk, wanted, list).await.map(|()| list),
        }?;
        // Under a radius, the search widens until half of what it covers lies outside.
        let needed = if options.radius.is_some() { 2 * walk.chart.hits(options).len() } else { 0 };
        if needed <= covered || walk.port.limits.is_cut() {
            return Ok(());
        }
        wanted = needed;
        list = needed + needed / 2;
    }
}

/// The proxy's best `count` rows, for a method to score. Half of a read limit is left for the scoring.
pub(super) async fn proxy_best(walk: &mut Walk<'_>, options: &SearchOptions, count: usize) -> Result<Vec<CandidateId>> {
    // A row that is missed here costs a method more than the reads that would have found it. So unless the
    // caller says otherwise, it looks for some more, which makes the first `count` nearly exact.
    let ample = count + count / 4 + 32;
    let list = options.list.map_or(ample, |list| list.max(count));
    let wanted = if options.recall.is_some() { count } else { ample };
    let held_back = walk.port.limits.hold_back_half();
    match care_for(&walk.scope, options, wanted) {
        Some(care) => careful::find_nearest(walk, wanted, care).await?,
        None => find_by_list(walk, count, list).await?,
    }
    walk.port.limits.release(held_back);
    Ok(walk.chart.nearest(count).into_iter().map(|(_, id)| id).collect())
}

/// `None` if the search goes by a list: because one is given, because nothing was measured, or because any
/// list gives a right answer.
fn care_for(scope: &Scope<'_>, options: &SearchOptions, wanted: usize) -> Option<Care> {
    if options.list.is_some() || scope.segments.stored_rows() as usize <= TINY_ROWS || scope.probe.is_indifferent() {
        return None;
    }
    Care::for_recall(scope, wanted, options.recall)
}

/// Reads the `wanted` nearest passing rows, by way of a list. It can be called again for more.
async fn find_by_list(walk: &mut Walk<'_>, wanted: usize, list: usize) -> Result<()> {
    let mut goal = Goal { first: CandidateId(0), wanted, list, outset: Outset::Near };
    if walk.scope.segments.stored_rows() as usize <= TINY_ROWS {
        goal = Goal { wanted: TINY_ROWS + 1, list: TINY_ROWS + 1, ..goal };
    }
    let has_scanned = walk.chart.agenda.route == Route::ThroughPassing;
    if let Some(allowance) = scan::walk_allowance(&walk.scope, goal.list).filter(|_| !has_scanned)
        && by_walking(walk, goal, allowance).await? == Ending::Done
        && !is_cut_off(walk, wanted)
    {
        return Ok(());
    }
    by_scanning(walk, goal).await
}

/// Whether deleted rows have kept a walk from as many live ones as are wanted.
fn is_cut_off(walk: &Walk<'_>, wanted: usize) -> bool {
    let due = wanted.min(walk.scope.most_passing() as usize);
    walk.scope.segments.dead_rows() > 0 && !walk.port.limits.is_cut() && walk.chart.nearest(due).len() < due
}

async fn by_walking(walk: &mut Walk<'_>, mut goal: Goal, allowance: u64) -> Result<Ending> {
    for segment in walk.scope.segments.linked() {
        let first = walk.chart.candidates.next_id();
        if walk.enter(segment, goal.list).await? == Outset::Near {
            continue;
        }
        goal.outset = Outset::Far;
        if walk.scope.segments.linked().count() > 1 {
            walk.follow_all();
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
    for segment in walk.scope.segments.linked() {
        scan::meet_passing(walk, segment, &mut nearest).await?;
    }
    let passing = walk.chart.candidates.iter().filter(|(_, candidate)| candidate.is_known_to_pass()).count();
    let are_few = passing <= TINY_ROWS.min(SCAN_SURPLUS * goal.list);
    let list = if are_few { goal.list.max(TINY_ROWS) } else { goal.list + goal.list / 2 };
    walk.settle(Goal { wanted: list, list, ..goal }, u64::MAX).await.map(drop)
}
