//! How much a sweep covers for its effort.

use std::ops::Range;

use crate::format::sector::Table;

/// The bytes of codes that are swept in RAM for each unit of effort: in about the time of a read.
const BYTES_PER_EFFORT: usize = 24 << 10;
/// The most sectors of one cluster's codes that are read from disk.
const SECTORS_OF_A_CLUSTER: usize = 4;
/// Clusters that are too large for the effort share it, so that one poor choice is not the only one.
pub(super) const LEAST_CLUSTERS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Plan {
    /// The most clusters to sweep.
    pub clusters: usize,
    /// The most codes to sweep, in all and of one cluster.
    codes: usize,
    codes_of_a_cluster: usize,
    /// The clusters that make a sweep thorough. `None` if no number does.
    thorough_from: Option<usize>,
}

fn typical_cluster(codes: &Table, clusters: usize) -> usize {
    (codes.records as usize).div_ceil(clusters.max(1)).max(1)
}

impl Plan {
    /// For `table` in RAM, whose rows lie in so many clusters.
    pub fn in_ram(table: &Table, clusters: usize, effort: usize) -> Self {
        let rows = table.records as usize;
        let codes = effort.saturating_mul(BYTES_PER_EFFORT / table.record_bytes + 1).min(rows);
        let codes_of_a_cluster = if codes == rows { rows } else { codes.div_ceil(LEAST_CLUSTERS) };
        let typical_run = typical_cluster(table, clusters).min(codes_of_a_cluster.max(1));
        Self {
            // Some to spare, since the nearest may be smaller than most.
            clusters: codes / typical_run * 9 / 8 + LEAST_CLUSTERS,
            codes,
            codes_of_a_cluster,
            thorough_from: Some(clusters.min(4 * LEAST_CLUSTERS)),
        }
    }

    /// For `table` on disk. It spends at most a quarter of `sectors_left`.
    pub fn on_disk(table: &Table, clusters: usize, effort: usize, sectors_left: u64) -> Self {
        let codes_of_a_cluster = (SECTORS_OF_A_CLUSTER / table.block_sectors).max(1) * table.per_block;
        // A cluster seldom starts where a block does.
        let most_sectors_of_a_cluster = (SECTORS_OF_A_CLUSTER + table.block_sectors) as u64;
        let affordable = (sectors_left / 4 / most_sectors_of_a_cluster).min(u32::MAX.into()) as usize;
        Self {
            clusters: (effort / 2).max(LEAST_CLUSTERS).min(affordable),
            codes: table.records as usize,
            codes_of_a_cluster,
            thorough_from: (typical_cluster(table, clusters) <= codes_of_a_cluster).then_some(LEAST_CLUSTERS),
        }
    }

    /// What is swept of each cluster, given their positions, nearest first.
    pub fn runs(&self, clusters: impl Iterator<Item = Range<u32>>) -> impl Iterator<Item = Range<u32>> {
        let mut codes_left = self.codes;
        let cut = move |cluster: Range<u32>| {
            let len = cluster.len().min(self.codes_of_a_cluster).min(codes_left);
            codes_left -= len;
            cluster.start..cluster.start + len as u32
        };
        clusters.map(cut).filter(|run| !run.is_empty())
    }

    /// Whether a sweep of so many clusters has likely found the answer, so that its best codes are worth
    /// reading all at once.
    pub fn is_thorough(&self, clusters_swept: usize) -> bool {
        self.thorough_from.is_some_and(|least| clusters_swept >= least)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs(plan: Plan, cluster_size: u32) -> Vec<Range<u32>> {
        plan.runs((0..plan.clusters as u32).map(|n| n * cluster_size..(n + 1) * cluster_size)).collect()
    }

    #[test]
    fn effort_buys_codes_and_ample_effort_sweeps_every_row() {
        let table = Table::new(0, 100_000, 48);
        let swept = |effort| runs(Plan::in_ram(&table, 1000, effort), 100).into_iter().flatten().count();
        assert_eq!([swept(1), swept(10), swept(1000)], [513, 5130, 100_000]);
    }

    #[test]
    fn clusters_too_large_for_the_effort_share_it_and_the_sweep_is_not_thorough() {
        let plan = Plan::in_ram(&Table::new(0, 100_000_000, 48), 1000, 12);
        let runs = runs(plan, 100_000);
        assert!(runs.iter().map(Range::len).eq([1026; LEAST_CLUSTERS]));
        assert!(!plan.is_thorough(runs.len()));
    }

    #[test]
    fn a_sweep_from_disk_stays_within_a_quarter_of_the_reads_left() {
        let table = Table::new(0, 1_000_000, 48);
        for sectors_left in [0, 19, 20, 100, 1000] {
            let runs = runs(Plan::on_disk(&table, 1000, 500, sectors_left), 1000);
            let sectors =
                |run: &Range<u32>| table.block_of(u64::from(run.end) - 1) - table.block_of(run.start.into()) + 1;
            assert_eq!(runs.len() as u64, sectors_left / 20);
            assert!(runs.iter().map(sectors).sum::<u64>() <= sectors_left / 4);
        }
    }
}
