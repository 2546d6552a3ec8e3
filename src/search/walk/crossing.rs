//! Links between segments, which no segment stores.

use super::Walk;
use crate::Result;
use crate::metric::{Ranked, keep_nearest};
use crate::search::Port;
use crate::search::estimator::{Aim, Estimator};
use crate::search::sweep::Sweep;

/// A node of a tiny segment has few links, but would have had this many in a whole index.
const LEAST_NEIGHBOURS: usize = 16;

impl Walk<'_> {
    /// The candidates that a kept node links to.
    pub fn neighbours(&mut self, number: u32) -> Result<Vec<u32>> {
        self.follow_links(number)?;
        let (segment, links) = (self.segment_of(number), self.node(number)?.links().collect::<Vec<_>>());
        Ok(links.into_iter().map(|link| self.state.candidates.number_of(segment, link)).collect())
    }

    /// What it would link to if the segments were one: nearer rows of the others displace its last links.
    pub async fn neighbours_across(&mut self, port: &mut Port<'_>, number: u32) -> Result<Vec<u32>> {
        let (home, own) = (self.segment_of(number), self.neighbours(number)?);
        if self.segments.len() == 1 {
            return Ok(own);
        }
        let (layout, count) = (&home.graph.layout, own.len().max(LEAST_NEIGHBOURS));
        let (mut vector, mut estimator, mut nearest) = (vec![0.0; layout.dim], Estimator::default(), Vec::new());
        self.simd.decode(layout.element, self.node(number)?.vector, 1.0, &mut vector);
        for segment in self.segments {
            estimator.aim(self.simd, &segment.graph.codebook, Aim::at(&vector, layout.metric));
            let sweep = Sweep { segment, filter: self.filter, effort: self.share_of(segment, count), count };
            self.state.sweeper.run(port, self.simd, &mut estimator, sweep).await?;
            self.meet_swept(segment)?;
            for (position, estimate) in self.state.sweeper.passing() {
                nearest.push(Ranked::new(estimate, self.state.candidates.number_of(segment, position)));
            }
        }
        keep_nearest(&mut nearest, count);
        nearest.sort_unstable();
        let (mut own, unfilled) = (own.into_iter(), count - nearest.len());
        let is_at_home = |near: u32| self.segment_of(near).number == home.number;
        let mut neighbours: Vec<u32> = nearest
            .iter()
            .filter_map(|near| if is_at_home(near.item()) { own.next() } else { Some(near.item()) })
            .collect();
        neighbours.extend(own.take(unfilled));
        Ok(neighbours)
    }
}
