//! Ranking a segment's clusters by their entries.

use std::ops::Range;

use super::shortlist::Shortlist;
use crate::search::estimator::Estimator;
use crate::segment::graph::Graph;
use crate::vector::kernels::Simd;
use crate::vector::ranking::Ranked;

/// The entries that are looked at for each cluster that is wanted, and the least share of all of them.
const ENTRIES_PER_CLUSTER: usize = 14;
const LEAST_ENTRY_SHARE: usize = 12;

#[derive(Default)]
pub(super) struct ClusterRanking {
    centroids: Vec<Ranked>,
    nearest: Shortlist,
}

impl ClusterRanking {
    /// The positions of the `count` nearest clusters, nearest first. It looks only at the entries that lie
    /// around the nearest centroids of the codebook.
    pub fn nearest<'a>(
        &'a mut self,
        simd: Simd,
        estimator: &mut Estimator,
        graph: &'a Graph,
        count: usize,
    ) -> impl Iterator<Item = Range<u32>> + use<'a> {
        let Self { centroids, nearest } = self;
        let entries = &graph.entries;
        centroids.clear();
        centroids.extend(estimator.at_centroids(&entries.centroid_norms).zip(0..).map(|(at, n)| Ranked::new(at, n)));
        centroids.sort_unstable();

        nearest.reset(count);
        let mut entries_left = (count * ENTRIES_PER_CLUSTER).max(entries.count() / LEAST_ENTRY_SHARE);
        for (rank, centroid) in centroids.iter().enumerate() {
            let (numbers, codes) = entries.around(centroid.index());
            let next = centroids.get(rank + 1).map_or(&[][..], |next| entries.around(next.index()).1);
            estimator.sweep(simd, &graph.codebook, [codes, next], nearest.bound(), &mut |index, _, estimate| {
                nearest.offer(estimate, (numbers.start + index) as u32);
                nearest.bound()
            });
            entries_left = entries_left.saturating_sub(numbers.len());
            if entries_left == 0 {
                break;
            }
        }
        nearest.sorted().iter().map(|cluster| entries.positions(cluster.index()))
    }
}
