//! The rows of one shard in memory, sorted into clusters.

use std::ops::Range;

use crate::base::error::Result;
use crate::format::graph::GraphKind;
use crate::format::u32s;
use crate::job::progress::Meter;
use crate::job::spool::Spool;
use crate::write::build::graph::{Clustering, Links, Space, cluster, swap_chunks};
use crate::write::build::huge::huge_vec;
use crate::write::build::sizing::Sizing;

/// A point is a place in these lists. Those at home come first.
pub(super) struct Members {
    pub rows: Vec<u32>,
    pub vectors: Vec<u8>,
    vector_bytes: usize,
    /// They name rows.
    pub imported: Links,
    pub homes: usize,
    /// The points at home in each cluster. None is empty.
    pub clusters: Vec<Range<u32>>,
    /// The clusters of each group. None is empty.
    pub groups: Vec<Range<usize>>,
}

impl Members {
    pub fn read(sizing: &Sizing, file: &Spool, shard: usize, count: usize, meter: &Meter) -> Result<Self> {
        let (mut stream, mut links, mut is_guest) = (file.stream(shard), Vec::new(), Vec::with_capacity(count));
        let imported_slots = if sizing.options.graph == GraphKind::Imported { sizing.link_slots } else { 0 };
        let mut members = Self {
            rows: Vec::with_capacity(count),
            vectors: huge_vec(0, count * sizing.proxy.row_bytes()),
            vector_bytes: sizing.proxy.row_bytes(),
            imported: Links::new(count, imported_slots),
            homes: 0,
            clusters: Vec::new(),
            groups: Vec::new(),
        };
        for (point, vector) in (0..).zip(members.vectors.chunks_mut(sizing.proxy.row_bytes())) {
            members.rows.push(stream.u32()?);
            is_guest.push(stream.u32()? == 0);
            stream.read(vector)?;
            stream.counted(&mut links)?;
            members.imported.set(point, u32s(&links));
        }
        members.homes = is_guest.iter().filter(|&&is_guest| !is_guest).count();
        let space = Space::coded(&members.vectors, sizing.proxy.dim, sizing.proxy.element, sizing.options.metric);
        let counts = [sizing.entries, sizing.groups].map(|total| sizing.share_of(total, members.homes));
        let clustering = cluster(&space, |point| !is_guest[point as usize], counts, sizing.sample_rows, meter)?;
        members.sort(&is_guest, &clustering);
        Ok(members)
    }

    pub fn vector(&self, point: u32) -> &[u8] {
        &self.vectors[point as usize * self.vector_bytes..][..self.vector_bytes]
    }

    /// Moves the members in place. Neighbours then lie close in memory too, which speeds up linking.
    fn sort(&mut self, is_guest: &[bool], clustering: &Clustering) {
        let mut order: Vec<(bool, u32, u32)> = (0..)
            .zip(is_guest)
            .zip(&clustering.clusters)
            .map(|((point, &is_guest), &cluster)| (is_guest, cluster, point))
            .collect();
        rayon::slice::ParallelSliceMut::par_sort_unstable(&mut order[..]);
        let group_of = |cluster: u32| clustering.group_starts.partition_point(|&start| start <= cluster as usize);
        for group in order[..self.homes].chunk_by(|a, b| a.1 == b.1 || group_of(a.1) == group_of(b.1)) {
            let first_cluster = self.clusters.len();
            for cluster in group.chunk_by(|a, b| a.1 == b.1) {
                let first = self.clusters.last().map_or(0, |last| last.end);
                self.clusters.push(first..first + cluster.len() as u32);
            }
            self.groups.push(first_cluster..self.clusters.len());
        }
        let mut sources: Vec<u32> = order.into_iter().map(|(.., point)| point).collect();
        for first in 0..sources.len() {
            let mut place = first;
            loop {
                let source = std::mem::replace(&mut sources[place], place as u32) as usize;
                if source == first {
                    break;
                }
                self.rows.swap(place, source);
                self.imported.swap(place, source);
                swap_chunks(&mut self.vectors, self.vector_bytes, place, source);
                place = source;
            }
        }
    }
}
