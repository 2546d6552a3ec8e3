//! The first stage of a search that aims at a recall: as much sweeping and reading as this query needs.

use super::scan;
use crate::base::error::Result;
use crate::format::graph::CODES_ON_DISK;
use crate::search::care::{Care, TINY_ROWS};
use crate::search::walk::Walk;
use crate::search::walk::agenda::{Goal, Outset};
use crate::search::walk::candidates::CandidateId;
use crate::search::walk::policy::Route;

/// Reads the `wanted` nearest passing rows. It can be called again for more, or with more care.
pub(in crate::search) async fn find_nearest(walk: &mut Walk<'_>, wanted: usize, care: Care) -> Result<()> {
    // The sweep goes as far as the filter makes it, so no excluded row is needed to lead the way.
    walk.chart.agenda.route = Route::ThroughPassing;
    walk.chart.agenda.deviations = care.deviations(wanted);
    gather(walk, wanted, care, None).await?;
    let goal = |wanted, list| Goal { first: CandidateId(0), wanted, list, outset: Outset::Near };
    if walk.surveyor.sieve.has_seen_few() {
        return walk.settle(goal(TINY_ROWS, TINY_ROWS), u64::MAX).await.map(drop);
    }
    if care.has_help_from_links && walk.scope.segments.iter().any(|segment| segment.layout().has(CODES_ON_DISK)) {
        walk.settle(goal(wanted, care.list_on_disk(wanted)), u64::MAX).await?;
    }
    let stake = walk.settle_with_care(wanted, care).await?;
    let losses = walk.surveyor.sieve.expected_losses(stake.bound, stake.bias, stake.error_factor);
    if losses > stake.allowed_misses && !walk.port.limits.is_cut() {
        gather(walk, wanted, care, Some(stake.bound)).await?;
        walk.settle_with_care(wanted, care).await?;
    }
    Ok(())
}

/// Makes candidates of the rows that may belong in the answer, which may be known to be within some `reach`.
async fn gather(walk: &mut Walk<'_>, wanted: usize, care: Care, reach: Option<f64>) -> Result<()> {
    let may_be_few = walk.scope.filter.is_some() || walk.scope.segments.live_rows() as usize <= TINY_ROWS;
    walk.surveyor.sieve.reset(wanted, care, may_be_few, reach);
    walk.surveyor.begin(wanted);
    // A sweep from disk must leave reads for the rows that it finds.
    let held_back = walk.port.limits.hold_back_half();
    for segment in walk.scope.segments.linked() {
        match scan::rows_to_look_up(&walk.scope, segment, wanted) {
            Some(allowed) => scan::sift_allowed(walk, segment, allowed).await?,
            None => walk.survey(segment, wanted, care).await?,
        }
    }
    walk.port.limits.release(held_back);
    Ok(())
}
