//! Finding where to start: the entry region ranks the clusters, and the nearest have their codes swept.

use std::ops::Range;

use super::estimator::Estimator;
use super::port::merge_into_runs;
use super::{Filter, Graph, Port, Segment};
use crate::Result;
use crate::kernels::Simd;
use crate::metric::{Ranked, keep_nearest};

/// The bytes of codes that are swept in RAM for each unit of effort: in about the time of a read.
const BYTES_PER_EFFORT: usize = 24 << 10;
/// The most sectors of one cluster's codes that are read from disk.
const SECTORS_OF_A_CLUSTER: usize = 4;
/// The entries that are looked at for each cluster that is wanted, and the least share of all of them.
const ENTRIES_PER_CLUSTER: usize = 14;
const LEAST_ENTRY_SHARE: usize = 12;
/// Clusters that are too large for the effort share it, so that one poor choice is not the only one.
const LEAST_CLUSTERS: usize = 6;

/// The nearest of a long stream. It sorts out its surplus now and then, which costs less than a heap.
#[derive(Default)]
struct Shortlist {
    kept: Vec<Ranked>,
    capacity: usize,
    bound: f32,
}

impl Shortlist {
    fn reset(&mut self, capacity: usize) {
        self.kept.clear();
        (self.capacity, self.bound) = (capacity, f32::INFINITY);
    }

    fn offer(&mut self, distance: f32, item: u32) {
        if distance < self.bound {
            self.kept.push(Ranked::new(distance, item));
            if self.kept.len() > 2 * self.capacity {
                self.bound = self.kept.select_nth_unstable(self.capacity).1.distance();
                self.kept.truncate(self.capacity);
            }
        }
    }

    fn sorted(&mut self) -> &[Ranked] {
        keep_nearest(&mut self.kept, self.capacity);
        self.kept.sort_unstable();
        &self.kept
    }
}

/// What one sweep is asked for.
#[derive(Clone, Copy)]
pub(super) struct Sweep<'a> {
    pub segment: &'a Segment,
    pub filter: Option<Filter<'a>>,
    /// In about the reads that it may cost.
    pub effort: usize,
    /// The number of codes to find.
    pub count: usize,
}

#[derive(Default)]
pub(super) struct Sweeper {
    centroids: Vec<Ranked>,
    clusters: Shortlist,
    /// The positions that were swept, nearest cluster first.
    runs: Vec<Range<usize>>,
    passing: Shortlist,
    /// The nearest of the rows that a filter excludes. A walk can still start from them.
    excluded: Shortlist,
    /// When codes are on disk: the blocks that were read, and their codes.
    blocks: Vec<u64>,
    fetched: Vec<u8>,
    /// The position of each code found, and its slot in [`Self::codes`].
    pub found: Vec<(u32, u32)>,
    /// Whether it covered so much that its best codes are worth reading all at once.
    pub was_thorough: bool,
}

impl Sweeper {
    pub fn codes<'a>(&'a self, segment: &'a Segment) -> &'a [u8] {
        segment.graph.codes.as_deref().unwrap_or(&self.fetched)
    }

    /// The position and the rough estimate of each passing code that was found.
    pub fn passing(&self) -> impl Iterator<Item = (u32, f32)> {
        self.found.iter().zip(&self.passing.kept).map(|(&(position, _), code)| (position, code.distance()))
    }

    pub async fn run(
        &mut self,
        port: &mut Port<'_>,
        simd: Simd,
        estimator: &mut Estimator,
        sweep: Sweep<'_>,
    ) -> Result<()> {
        let (segment, graph) = (sweep.segment, &sweep.segment.graph);
        let (table, rows) = (&graph.layout.codes, graph.layout.rows);
        let affordable = (port.read_limit.saturating_sub(port.reads) / 4).min(u32::MAX.into()) as usize;
        self.choose_runs(simd, estimator, sweep, affordable);
        if graph.codes.is_none() {
            self.fetch(port, segment).await?;
        }

        let Self { runs, passing, excluded, blocks, fetched, found, .. } = self;
        passing.reset(sweep.count);
        excluded.reset(LEAST_CLUSTERS);
        let whole = 0..fetched.len() / table.record_bytes;
        let (codes, runs) =
            graph.codes.as_deref().map_or((&fetched[..], std::slice::from_ref(&whole)), |codes| (codes, runs));
        let codes_of = |run: &Range<usize>| &codes[run.start * table.record_bytes..run.end * table.record_bytes];
        for (number, run) in runs.iter().enumerate().take_while(|_| port.has_time()) {
            let next = runs.get(number + 1).map_or(&[][..], codes_of);
            estimator.sweep(
                simd,
                &graph.codebook,
                [codes_of(run), next],
                passing.bound,
                &mut |place, row, estimate| {
                    let passes = row >= rows || sweep.filter.is_none_or(|filter| filter.passes(segment.first + row));
                    if passes { &mut *passing } else { &mut *excluded }.offer(estimate, (run.start + place) as u32);
                    passing.bound
                },
            );
        }
        let position = |slot: usize| match graph.codes {
            Some(_) => slot as u32,
            None => (table.records_in(blocks[slot / table.per_block]).start as usize + slot % table.per_block) as u32,
        };
        found.clear();
        found
            .extend(passing.sorted().iter().chain(excluded.sorted()).map(|code| (position(code.index()), code.item())));
        Ok(())
    }

    fn choose_runs(&mut self, simd: Simd, estimator: &mut Estimator, sweep: Sweep<'_>, affordable_sectors: usize) {
        let (graph, table) = (&sweep.segment.graph, &sweep.segment.graph.layout.codes);
        let (entries, rows) = (&graph.entries, table.records as usize);
        let typical = rows.div_ceil(entries.count().max(1)).max(1);
        let (mut codes_left, longest, clusters) = if graph.codes.is_some() {
            let codes = sweep.effort.saturating_mul(BYTES_PER_EFFORT / table.record_bytes + 1).min(rows);
            let longest = if codes == rows { rows } else { codes.div_ceil(LEAST_CLUSTERS) };
            (codes, longest, codes / typical.min(longest.max(1)) * 9 / 8 + LEAST_CLUSTERS)
        } else {
            let longest = (SECTORS_OF_A_CLUSTER / table.block_sectors).max(1) * table.per_block;
            let clusters = (sweep.effort / 2).max(LEAST_CLUSTERS);
            (rows, longest, clusters.min(affordable_sectors / (SECTORS_OF_A_CLUSTER + table.block_sectors)))
        };
        self.rank_clusters(simd, estimator, graph, clusters);
        self.runs.clear();
        for cluster in self.clusters.sorted().iter().map(|cluster| entries.positions(cluster.index())) {
            let (first, len) = (cluster.start as usize, cluster.len().min(longest).min(codes_left));
            self.runs.extend((len > 0).then_some(first..first + len));
            codes_left -= len;
        }
        self.was_thorough = match graph.codes {
            Some(_) => self.runs.len() >= entries.count().min(4 * LEAST_CLUSTERS),
            None => self.runs.len() >= LEAST_CLUSTERS && typical <= longest,
        };
    }

    /// Looks only at the entries that lie around the nearest centroids of the codebook.
    fn rank_clusters(&mut self, simd: Simd, estimator: &mut Estimator, graph: &Graph, count: usize) {
        let Self { centroids, clusters, .. } = self;
        let entries = &graph.entries;
        centroids.clear();
        centroids.extend(
            (0..)
                .zip(estimator.at_centroids(&entries.centroid_norms))
                .map(|(number, estimate)| Ranked::new(estimate, number)),
        );
        centroids.sort_unstable();
        clusters.reset(count);
        let mut left = (count * ENTRIES_PER_CLUSTER).max(entries.count() / LEAST_ENTRY_SHARE);
        for (rank, centroid) in centroids.iter().enumerate() {
            let (numbers, codes) = entries.around(centroid.index());
            let next = centroids.get(rank + 1).map_or(&[][..], |next| entries.around(next.index()).1);
            estimator.sweep(simd, &graph.codebook, [codes, next], clusters.bound, &mut |place, _, estimate| {
                clusters.offer(estimate, (numbers.start + place) as u32);
                clusters.bound
            });
            left = left.saturating_sub(numbers.len());
            if left == 0 {
                return;
            }
        }
    }

    async fn fetch(&mut self, port: &mut Port<'_>, segment: &Segment) -> Result<()> {
        let table = &segment.graph.layout.codes;
        self.runs.sort_unstable_by_key(|run| run.start);
        let covering = |run: &Range<usize>| table.block_of(run.start as u64)..=table.block_of(run.end as u64 - 1);
        let runs = merge_into_runs(self.runs.iter().flat_map(covering));
        self.blocks.clear();
        self.fetched.clear();
        port.blocks(segment.file(), table, &runs, |block, payload| {
            self.blocks.push(block);
            self.fetched.extend_from_slice(&payload[..table.records_in(block).count() * table.record_bytes]);
            Ok(())
        })
        .await
    }
}
