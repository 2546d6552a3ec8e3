//! Links that no file stores: between segments, of logged rows, and in place of those to deleted rows.

use super::candidates::CandidateId;
use super::{Toward, Walk};
use crate::base::error::Result;
use crate::format::address::Position;
use crate::search::estimator::Estimator;
use crate::search::sweep::Sweep;
use crate::segment::Segment;
use crate::vector::metric::Probe;
use crate::vector::ranking::{Near, sort_nearest};

/// A node of a tiny segment has few links, but would have had this many in a whole index.
const LEAST_NEIGHBOURS: usize = 16;
const MOST_WIDENING: usize = 4;

/// What a kept node would link to in one graph of the live rows: nearer rows of the other segments displace its last
/// links, and near rows fill the places of those that it lacks.
pub(in crate::search) async fn neighbours_across(walk: &mut Walk<'_>, id: CandidateId) -> Result<Vec<CandidateId>> {
    let home = walk.segment_of(id);
    let mut own = walk.neighbours(id)?;
    // An interim segment has fewer links than a whole index would.
    let degree = |segment: &Segment| segment.layout().header.degree.get().max(1) as usize;
    let full_degree = walk.scope.segments.iter().map(degree).max().unwrap_or(1);
    let count = (own.len() * (full_degree / degree(home)).min(MOST_WIDENING)).max(LEAST_NEIGHBOURS);
    if home.dead.count > 0 {
        own.retain(|&link| walk.chart.candidates[link].may_pass());
    } else if walk.scope.segments.count() == 1 && home.logged.is_none() {
        return Ok(own);
    }
    let nearest = nearest_in_any_segment(walk, id, count).await?;
    let mut own = own.into_iter();
    let mut neighbours = Vec::new();
    for near in nearest.iter().map(|near| near.item()) {
        neighbours.push(if walk.segment_of(near).id == home.id { own.next().unwrap_or(near) } else { near });
    }
    neighbours.extend(own.take(count - nearest.len()));
    Ok(neighbours)
}

async fn nearest_in_any_segment(walk: &mut Walk<'_>, id: CandidateId, count: usize) -> Result<Vec<Near<CandidateId>>> {
    let layout = walk.segment_of(id).layout();
    let vector = layout.element.decoded(walk.node(id)?.vector);
    let probe = Probe::new(&vector, layout.metric);
    let mut estimator = Estimator::default();
    let mut nearest = Vec::new();
    for segment in walk.scope.segments.logged() {
        for (position, stored) in (0..).map(Position).zip(segment.logged_vectors()) {
            let other = walk.chart.candidates.find(segment, position).filter(|&other| other != id);
            nearest.extend(other.map(|other| Near::new(probe.distance(segment.layout().element, stored), other)));
        }
    }
    for segment in walk.scope.segments.linked() {
        estimator.aim(walk.scope.simd, &segment.graph, &probe);
        walk.sweep(Toward::Other(&mut estimator), Sweep { segment, effort: count, count }).await?;
        for (position, estimate) in walk.sweeper.passing() {
            nearest.push(Near::new(estimate, walk.chart.candidates.find_or_add(segment, position)));
        }
    }
    sort_nearest(&mut nearest, count);
    Ok(nearest)
}
