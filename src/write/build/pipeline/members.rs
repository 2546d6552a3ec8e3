//! The rows of one shard in memory, sorted into clusters.

use std::ops::Range;

use rayon::slice::ParallelSliceMut;

use crate::base::error::Result;
use crate::format::graph::GraphKind;
use crate::format::u32s;
use crate::job::progress::Meter;
use crate::job::spool::Stream;
use crate::write::build::graph::{Clustering, Links, Space, cluster, swap_chunks};
use crate::write::build::huge::huge_vec;
use crate::write::build::sizing::Sizing;

/// A point is a place in these lists. Those at home come first.
pub(super) struct Members {
    pub rows: Vec<u32>,
    pub vectors: Vec<u8>,
    vector_bytes: usize,
    /// The slot of each one's id.
    id_slots: Vec<u8>,
    id_bytes: usize,
    /// They name rows.
    pub imported: Links,
    pub homes: usize,
    /// The points at home in each cluster. None is empty.
    pub clusters: Vec<Range<u32>>,
    /// The clusters of each district, and the districts of each group. None is empty.
    pub districts: Vec<Range<usize>>,
    pub groups: Vec<Range<usize>>,
}

impl Members {
    pub fn read(sizing: &Sizing, mut stream: Stream<'_>, count: usize, meter: &Meter) -> Result<Self> {
        let imported_slots = if sizing.options.graph == GraphKind::Imported { sizing.link_slots } else { 0 };
        let mut members = Self {
            rows: Vec::with_capacity(count),
            vectors: huge_vec(0, count * sizing.proxy.row_bytes()),
            vector_bytes: sizing.proxy.row_bytes(),
            id_slots: vec![0; count * sizing.id_bytes],
            id_bytes: sizing.id_bytes,
            imported: Links::new(count, imported_slots),
            homes: 0,
            clusters: Vec::new(),
            districts: Vec::new(),
            groups: Vec::new(),
        };
        let mut links = Vec::new();
        let mut is_guest = Vec::with_capacity(count);
        for (point, vector) in members.vectors.chunks_mut(sizing.proxy.row_bytes()).enumerate() {
            members.rows.push(stream.u32()?);
            is_guest.push(stream.u32()? == 0);
            stream.read(vector)?;
            if !is_guest[point] {
                stream.read(&mut members.id_slots[point * sizing.id_bytes..][..sizing.id_bytes])?;
            }
            stream.counted(&mut links)?;
            members.imported.set(point as u32, u32s(&links));
        }
        members.homes = is_guest.iter().filter(|&&is_guest| !is_guest).count();
        let space = Space::coded(&members.vectors, sizing.proxy.dim, sizing.proxy.element, sizing.options.metric);
        let tiers = sizing.tiers_of_shard(members.homes);
        let clustering = cluster(&space, |point| !is_guest[point as usize], tiers, sizing.sample_rows, meter)?;
        members.sort(&is_guest, &clustering);
        Ok(members)
    }

    pub fn vector(&self, point: u32) -> &[u8] {
        &self.vectors[point as usize * self.vector_bytes..][..self.vector_bytes]
    }

    pub fn id_slot(&self, point: u32) -> &[u8] {
        &self.id_slots[point as usize * self.id_bytes..][..self.id_bytes]
    }

    /// The row and the point of each member, ascending.
    pub fn by_row(&self) -> Vec<(u32, u32)> {
        let mut by_row: Vec<(u32, u32)> = self.rows.iter().copied().zip(0..).collect();
        by_row.par_sort_unstable();
        by_row
    }

    /// The points at home in some districts that follow one another.
    pub fn points_in(&self, districts: Range<usize>) -> Range<u32> {
        let clusters = self.districts[districts.start].start..self.districts[districts.end - 1].end;
        self.clusters[clusters.start].start..self.clusters[clusters.end - 1].end
    }

    /// Moves the members in place. Neighbours then lie close in memory too, which speeds up linking.
    fn sort(&mut self, is_guest: &[bool], clustering: &Clustering) {
        let mut order: Vec<(bool, u32, u32)> = (0..)
            .zip(is_guest)
            .zip(&clustering.clusters)
            .map(|((point, &is_guest), &cluster)| (is_guest, cluster, point))
            .collect();
        order.par_sort_unstable();
        let district_of = |cluster: u32| clustering.districts[cluster as usize];
        let group_of = |cluster: u32| clustering.groups[district_of(cluster) as usize];
        for group in order[..self.homes].chunk_by(|a, b| group_of(a.1) == group_of(b.1)) {
            let first_district = self.districts.len();
            for district in group.chunk_by(|a, b| district_of(a.1) == district_of(b.1)) {
                let first_cluster = self.clusters.len();
                for cluster in district.chunk_by(|a, b| a.1 == b.1) {
                    let first = self.clusters.last().map_or(0, |last| last.end);
                    self.clusters.push(first..first + cluster.len() as u32);
                }
                self.districts.push(first_cluster..self.clusters.len());
            }
            self.groups.push(first_district..self.districts.len());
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
                swap_chunks(&mut self.id_slots, self.id_bytes, place, source);
                swap_chunks(&mut self.vectors, self.vector_bytes, place, source);
                place = source;
            }
        }
    }
}
