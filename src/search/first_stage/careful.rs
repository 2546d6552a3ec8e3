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
    let walked = gather(walk, wanted, care, None).await?;
    if let Some(outset) = walked {
        walk.settle(Goal { first: CandidateId(0), wanted, list: care.list_on_disk(wanted), outset }, u64::MAX).await?;
    } else if walk.surveyor.sieve.has_seen_few() {
        let all = Goal { first: CandidateId(0), wanted: TINY_ROWS, list: TINY_ROWS, outset: Outset::Near };
        return walk.settle(all, u64::MAX).await.map(drop);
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
/// If links must lead to them in some segment, it returns how near that walk starts.
async fn gather(walk: &mut Walk<'_>, wanted: usize, care: Care, reach: Option<f64>) -> Result<Option<Outset>> {
    walk.surveyor.sieve.reset(wanted, care, walk.scope.filter.is_some(), reach);
    // A sweep from disk must leave reads for the rows that it finds.
    let held_back = walk.port.limits.hold_back_half();
    let mut walked = None;
    for segment in walk.scope.segments {
        if let Some(allowed) = scan::rows_to_look_up(&walk.scope, segment, wanted) {
            scan::sift_allowed(walk, segment, allowed).await?;
        } else if segment.layout().has(CODES_ON_DISK) && care.has_help_from_links {
            let outset = walk.enter(segment, care.list_on_disk(wanted)).await?;
            walked = walked.max(Some(outset));
            if let Some(care) = care.sweep_on_disk() {
                walk.survey(segment, wanted, care).await?;
            }
        } else {
            walk.survey(segment, wanted, care).await?;
        }
    }
    walk.port.limits.release(held_back);
    Ok(walked)
}
