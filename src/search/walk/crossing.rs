//! Links between segments, which no segment stores.

use super::candidates::CandidateId;
use super::{Toward, Walk};
use crate::base::error::Result;
use crate::search::estimator::Estimator;
use crate::search::sweep::Sweep;
use crate::vector::metric::Probe;
use crate::vector::ranking::{Near, sort_nearest};

/// A node of a tiny segment has few links, but would have had this many in a whole index.
const LEAST_NEIGHBOURS: usize = 16;

/// What a kept node would link to if the segments were one: nearer rows of the others displace its last links.
pub(in crate::search) async fn neighbours_across(walk: &mut Walk<'_>, id: CandidateId) -> Result<Vec<CandidateId>> {
    let own = walk.neighbours(id)?;
    if walk.scope.segments.count() == 1 {
        return Ok(own);
    }
    let count = own.len().max(LEAST_NEIGHBOURS);
    let nearest = nearest_in_any_segment(walk, id, count).await?;
    let home = walk.segment_of(id).id;
    let mut own = own.into_iter();
    let mut neighbours = Vec::new();
    for near in nearest.iter().map(|near| near.item()) {
        neighbours.extend(if walk.segment_of(near).id == home { own.next() } else { Some(near) });
    }
    neighbours.extend(own.take(count - nearest.len()));
    Ok(neighbours)
}

async fn nearest_in_any_segment(walk: &mut Walk<'_>, id: CandidateId, count: usize) -> Result<Vec<Near<CandidateId>>> {
    let layout = walk.segment_of(id).layout();
    let vector = layout.element.decoded(walk.node(id)?.vector);
    let mut estimator = Estimator::default();
    let mut nearest = Vec::new();
    for segment in walk.scope.segments {
        estimator.aim(walk.scope.simd, &segment.graph, &Probe::new(&vector, layout.metric));
        walk.sweep(Toward::Other(&mut estimator), Sweep { segment, effort: count, count }).await?;
        for (position, estimate) in walk.sweeper.passing() {
            nearest.push(Near::new(estimate, walk.chart.candidates.find_or_add(segment, position)));
        }
    }
    sort_nearest(&mut nearest, count);
    Ok(nearest)
}
