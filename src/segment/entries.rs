//! The entry region in RAM: for each cluster of rows, the code of its centre and where it lies.

use std::ops::Range;

use super::groups::{GroupId, Groups};
use crate::base::error::Result;
use crate::base::number::number_type;
use crate::format::address::Position;
use crate::format::graph::GraphLayout;
use crate::format::sector::{Seal, Table};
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

/// Codes in runs, one for each member of the tier above.
#[derive(Default)]
pub(crate) struct Tier {
    codes: Vec<u8>,
    code_bytes: usize,
    /// For each run its first code, and then the number of codes.
    starts: Vec<u32>,
}

impl Tier {
    /// `above` has the first position of each run. `None` unless they ascend from 0 and are those of codes.
    fn new(codes: &[u8], code_bytes: usize, above: impl Iterator<Item = u32>) -> Option<Self> {
        let mut tier = Self { codes: codes.to_vec(), code_bytes, starts: Vec::new() };
        let positions: Vec<u32> = tier.first_positions().collect();
        let start = |position| Some(positions.binary_search(&position).ok()? as u32);
        tier.starts = above.map(start).chain([Some(positions.len() as u32)]).collect::<Option<_>>()?;
        let starts_at_zero = positions.first().is_none_or(|&first| first == 0) && tier.starts[0] == 0;
        (starts_at_zero && positions.is_sorted_by(|a, b| a < b) && tier.starts.is_sorted_by(|a, b| a < b))
            .then_some(tier)
    }

    /// A code holds it in place of a row.
    fn first_positions(&self) -> impl Iterator<Item = u32> {
        self.codes.chunks(self.code_bytes).map(|code| Trailer::of(code).row.get())
    }

    pub fn count(&self) -> usize {
        self.starts.last().map_or(0, |&count| count as usize)
    }

    pub fn runs(&self) -> usize {
        self.starts.len().saturating_sub(1)
    }

    pub fn numbers_in(&self, run: usize) -> Range<usize> {
        self.starts[run] as usize..self.starts[run + 1] as usize
    }

    pub fn codes_in(&self, run: usize) -> &[u8] {
        let numbers = self.numbers_in(run);
        &self.codes[numbers.start * self.code_bytes..numbers.end * self.code_bytes]
    }
}

/// A tree: groups hold districts, and districts hold clusters. A query looks only into the nearest of each.
/// Format version 1 has no groups, and its districts are the entries whose codes name one centroid.
#[derive(Default)]
pub(crate) struct Entries {
    pub districts_by_group: Tier,
    pub clusters_by_district: Tier,
    clusters: Vec<Cluster>,
    /// The cluster at every `1 << mark_shift`th position, and then the last. Empty in format version 1.
    marks: Vec<u32>,
    mark_shift: u32,
}

impl Entries {
    pub fn new(
        layout: &GraphLayout,
        seal: &Seal,
        book: &Codebook,
        groups: &Groups,
        [districts, stored]: [&[u8]; 2],
    ) -> Result<Self> {
        let starts = stored.chunks(book.code_bytes).map(|code| Trailer::of(code).row.get());
        let ends = starts.clone().skip(1).chain([layout.rows]);
        let clusters: Vec<Cluster> =
            starts.zip(ends).map(|(start, end)| Cluster { positions: start..end, group: GroupId(0) }).collect();
        if let Some(entry) = clusters.iter().position(|cluster| cluster.positions.is_empty()) {
            return Err(seal.corrupt(layout.entries.sector_of(entry as u64), "an entry is out of order"));
        }
        let mut entries = Self {
            districts_by_group: Tier::default(),
            clusters_by_district: Tier::default(),
            clusters,
            marks: Vec::new(),
            mark_shift: 0,
        };
        if layout.is_version_1() {
            entries.sort_by_centroid(stored, book);
            return Ok(entries);
        }
        let misfit = |table: &Table| seal.corrupt(table.first_sector, "its runs do not start where smaller ones do");
        let group_positions = groups.iter().map(|group| group.first_position);
        entries.districts_by_group =
            Tier::new(districts, book.code_bytes, group_positions).ok_or_else(|| misfit(&layout.groups))?;
        entries.clusters_by_district = Tier::new(stored, book.code_bytes, entries.districts_by_group.first_positions())
            .ok_or_else(|| misfit(&layout.districts))?;
        entries.set_groups();
        entries.set_marks(layout.rows);
        Ok(entries)
    }

    fn sort_by_centroid(&mut self, stored: &[u8], book: &Codebook) {
        let centroid = |code: &[u8]| usize::from(code[code.len() - 2]);
        let mut all: Vec<(&[u8], Cluster)> = stored.chunks(book.code_bytes).zip(self.clusters.drain(..)).collect();
        all.sort_by_key(|(code, _)| centroid(code));
        let start = |number| all.partition_point(|(code, _)| centroid(code) < number) as u32;
        let starts = (0..book.centroid_count()).map(start).chain([all.len() as u32]).collect();
        let (codes, clusters): (Vec<&[u8]>, _) = all.into_iter().unzip();
        self.clusters_by_district = Tier { codes: codes.concat(), code_bytes: book.code_bytes, starts };
        self.clusters = clusters;
    }

    fn set_groups(&mut self) {
        for group in 0..self.districts_by_group.runs() {
            let districts = self.districts_by_group.numbers_in(group);
            for cluster in districts.flat_map(|district| self.clusters_by_district.numbers_in(district)) {
                self.clusters[cluster].group = GroupId(group as u32);
            }
        }
    }

    /// Two to four marks for each cluster, so that they take no more RAM as the rows grow.
    fn set_marks(&mut self, rows: u32) {
        self.mark_shift = (rows as usize / (2 * self.count()).max(1)).max(1).ilog2();
        let cluster_at = |position| self.clusters.partition_point(|cluster| cluster.positions.end <= position) as u32;
        let marked = (0..rows).step_by(1 << self.mark_shift).chain([rows.saturating_sub(1)]);
        self.marks = marked.map(cluster_at).collect();
        self.marks.shrink_to_fit();
    }

    pub fn count(&self) -> usize {
        self.clusters.len()
    }

    pub fn cluster(&self, id: ClusterId) -> &Cluster {
        &self.clusters[id.0 as usize]
    }

    pub fn code(&self, id: ClusterId) -> &[u8] {
        let Tier { codes, code_bytes, .. } = &self.clusters_by_district;
        &codes[id.0 as usize * code_bytes..][..*code_bytes]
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

    pub fn group_of_district(&self, district: usize) -> GroupId {
        let first = self.clusters.get(self.clusters_by_district.numbers_in(district).start);
        first.map_or(GroupId(0), |cluster| cluster.group)
    }
}
