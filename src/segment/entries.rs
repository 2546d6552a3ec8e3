//! The entry region in RAM: for each cluster of rows, the code of its centre and where it lies.

use std::ops::Range;

use super::groups::{Group, GroupId, Groups};
use crate::base::error::Result;
use crate::base::number::number_type;
use crate::format::address::Position;
use crate::format::graph::GraphLayout;
use crate::format::sector::Seal;
use crate::vector::codes::{Codebook, Trailer};
use crate::vector::kernels::{prefetch, prefetch_value};

number_type! {
    /// A cluster's place in the [`Entries`] of its segment.
    ClusterId
}

#[derive(Clone)]
pub(crate) struct Cluster {
    /// Never empty.
    pub positions: Range<u32>,
    pub group: GroupId,
}

/// Entries lie in *districts*, so that a query can rank the districts and look only into the nearest. A district
/// is a group; in format version 1, it is the entries whose codes name one centroid.
pub(crate) struct Entries {
    codes: Vec<u8>,
    code_bytes: usize,
    clusters: Vec<Cluster>,
    /// For each district its first cluster, and then the number of clusters.
    district_starts: Vec<u32>,
    /// The cluster at every `1 << mark_shift`th position, and then the last. Empty in format version 1.
    marks: Vec<u32>,
    mark_shift: u32,
}

impl Entries {
    /// In `stored`, a code holds its cluster's first position in place of a row.
    pub fn new(layout: &GraphLayout, seal: &Seal, book: &Codebook, groups: &Groups, stored: &[u8]) -> Result<Self> {
        let starts = stored.chunks(book.code_bytes).map(|code| Trailer::of(code).row.get());
        let ends = starts.clone().skip(1).chain([layout.rows]);
        let clusters: Vec<Cluster> =
            starts.zip(ends).map(|(start, end)| Cluster { positions: start..end, group: GroupId(0) }).collect();
        if let Some(entry) = clusters.iter().position(|cluster| cluster.positions.is_empty()) {
            return Err(seal.corrupt(layout.entries.sector_of(entry as u64), "an entry is out of order"));
        }
        let mut entries = Self {
            codes: stored.to_vec(),
            code_bytes: book.code_bytes,
            clusters,
            district_starts: Vec::new(),
            marks: Vec::new(),
            mark_shift: 0,
        };
        if layout.is_version_1() {
            entries.sort_by_centroid(book.centroid_count());
        } else {
            let misfit = || seal.corrupt(layout.groups.first_sector, "the groups do not start where clusters do");
            entries.divide_into(groups).ok_or_else(misfit)?;
            entries.set_marks(layout.rows);
        }
        Ok(entries)
    }

    fn sort_by_centroid(&mut self, centroids: usize) {
        let centroid = |code: &[u8]| usize::from(code[code.len() - 2]);
        let mut all: Vec<(&[u8], Cluster)> = self.codes.chunks(self.code_bytes).zip(self.clusters.drain(..)).collect();
        all.sort_by_key(|(code, _)| centroid(code));
        let start = |number| all.partition_point(|(code, _)| centroid(code) < number) as u32;
        self.district_starts = (0..=centroids).map(start).collect();
        let (codes, clusters): (Vec<&[u8]>, _) = all.into_iter().unzip();
        self.codes = codes.concat();
        self.clusters = clusters;
    }

    /// `None` unless the groups start at ascending clusters, the first of them at position 0.
    fn divide_into(&mut self, groups: &Groups) -> Option<()> {
        let start = |group: &Group| self.clusters.binary_search_by_key(&group.first_position, |it| it.positions.start);
        let mut starts = groups.iter().map(|group| Some(start(group).ok()? as u32)).collect::<Option<Vec<u32>>>()?;
        starts.push(self.clusters.len() as u32);
        if !starts.is_sorted_by(|a, b| a < b) || groups.iter().next().is_some_and(|first| first.first_position != 0) {
            return None;
        }
        for (group, bounds) in (0..).zip(starts.windows(2)) {
            self.clusters[bounds[0] as usize..bounds[1] as usize].iter_mut().for_each(|it| it.group = GroupId(group));
        }
        self.district_starts = starts;
        Some(())
    }

    /// Two to four marks for each cluster, so that they take no more RAM as the rows grow.
    fn set_marks(&mut self, rows: u32) {
        self.mark_shift = (rows as usize / (2 * self.count()).max(1)).max(1).ilog2();
        let cluster_at = |position| self.clusters.partition_point(|cluster| cluster.positions.end <= position) as u32;
        let marked = (0..rows).step_by(1 << self.mark_shift).chain([rows.saturating_sub(1)]);
        self.marks = marked.map(cluster_at).collect();
    }

    pub fn count(&self) -> usize {
        self.clusters.len()
    }

    pub fn cluster(&self, id: ClusterId) -> &Cluster {
        &self.clusters[id.0 as usize]
    }

    pub fn code(&self, id: ClusterId) -> &[u8] {
        &self.codes[id.0 as usize * self.code_bytes..][..self.code_bytes]
    }

    /// Asks for what is known of a cluster to be brought into the cache.
    #[inline]
    pub fn prefetch(&self, id: ClusterId) {
        prefetch_value(self.cluster(id));
        prefetch(self.code(id));
    }

    /// Asks for the first step of [`Self::holding`] to be brought into the cache.
    #[inline]
    pub fn prefetch_mark(&self, position: Position) {
        self.marks.get((position.0 >> self.mark_shift) as usize).into_iter().for_each(prefetch_value);
    }

    /// The cluster that the code at a position is relative to. `None` in format version 1.
    #[inline]
    pub fn holding(&self, position: Position) -> Option<ClusterId> {
        let &[first, last] = self.marks.get((position.0 >> self.mark_shift) as usize..)?.first_chunk()?;
        if last - first <= 1 {
            // Which side of the one boundary it lies on is a toss-up, so it does not branch on that.
            return Some(ClusterId(first + u32::from(self.clusters[first as usize].positions.end <= position.0)));
        }
        let before = &self.clusters[first as usize..last as usize];
        Some(ClusterId(first + before.partition_point(|cluster| cluster.positions.end <= position.0) as u32))
    }

    /// The first cluster of a district, and the codes of all its entries.
    pub fn district(&self, number: usize) -> (ClusterId, &[u8]) {
        let first = self.district_starts[number];
        let end = self.district_starts[number + 1];
        (ClusterId(first), &self.codes[first as usize * self.code_bytes..end as usize * self.code_bytes])
    }
}
