//! Finding where to start: the entry region ranks the clusters, and the nearest have their codes swept.

mod clusters;
mod plan;
mod shortlist;

use std::ops::Range;

use super::estimator::{CodeAt, Estimator};
use super::scope::Scope;
use crate::base::error::Result;
use crate::format::address::Position;
use crate::segment::Segment;
use crate::storage::port::{Port, merge_into_runs};
use crate::vector::ranking::Ranked;
use clusters::ClusterRanking;
use plan::{LEAST_CLUSTERS, Plan};
use shortlist::Shortlist;

/// What one sweep is asked for.
#[derive(Clone, Copy)]
pub(super) struct Sweep<'a> {
    pub segment: &'a Segment,
    /// In about the reads that it may cost, if the index were this one segment.
    pub effort: usize,
    /// The number of codes to find.
    pub count: usize,
}

/// Runs sweeps, and holds what the last one found.
#[derive(Default)]
pub(super) struct Sweeper {
    ranking: ClusterRanking,
    /// The slots of [`Self::codes`] to sweep.
    runs: Vec<Range<usize>>,
    /// When codes are on disk: the blocks that were read, and their codes.
    fetched_blocks: Vec<u64>,
    fetched_codes: Vec<u8>,
    /// The slots of the nearest rows that pass the filter.
    passing: Shortlist,
    /// The slots of the nearest rows that do not. A walk can still start from them.
    excluded: Shortlist,
    /// The passing codes, nearest first, and then the excluded ones.
    pub found: Vec<CodeAt>,
    /// See [`Plan::is_thorough`].
    pub was_thorough: bool,
}

impl Sweeper {
    /// What the slots of [`Self::found`] point into.
    pub fn codes<'a>(&'a self, segment: &'a Segment) -> &'a [u8] {
        segment.graph.codes.as_deref().unwrap_or(&self.fetched_codes)
    }

    /// The position and the rough estimate of each passing code that was found.
    pub fn passing(&mut self) -> impl Iterator<Item = (Position, f32)> {
        self.found.iter().zip(self.passing.sorted()).map(|(code, ranked)| (code.position, ranked.distance()))
    }

    pub async fn run(
        &mut self,
        port: &mut Port<'_>,
        scope: &Scope<'_>,
        estimator: &mut Estimator,
        sweep: Sweep<'_>,
    ) -> Result<()> {
        let graph = &sweep.segment.graph;
        let effort = scope.segments.share_of(sweep.segment, sweep.effort);
        let plan = match graph.codes {
            Some(_) => Plan::in_ram(&graph.layout.codes, graph.entries.count(), effort),
            None => Plan::on_disk(&graph.layout.codes, graph.entries.count(), effort, port.limits.sectors_left()),
        };
        self.runs.clear();
        self.runs.extend(plan.runs(self.ranking.nearest(scope.simd, estimator, graph, plan.clusters)));
        self.was_thorough = plan.is_thorough(self.runs.len());
        if graph.codes.is_none() {
            self.fetch(port, sweep.segment).await?;
        }
        self.sweep_runs(port, scope, estimator, sweep);
        self.collect(sweep.segment);
        Ok(())
    }

    /// Reads the blocks that hold the runs, and makes all their codes the one run to sweep.
    async fn fetch(&mut self, port: &mut Port<'_>, segment: &Segment) -> Result<()> {
        let table = &segment.layout().codes;
        self.runs.sort_unstable_by_key(|run| run.start);
        let covering = |run: Range<usize>| table.block_of(run.start as u64)..=table.block_of(run.end as u64 - 1);
        let blocks = merge_into_runs(self.runs.drain(..).flat_map(covering));
        self.fetched_blocks.clear();
        self.fetched_codes.clear();
        port.blocks(segment.file(), table, &blocks, |block, payload| {
            self.fetched_blocks.push(block);
            self.fetched_codes.extend_from_slice(&payload[..table.records_in(block).count() * table.record_bytes]);
            Ok(())
        })
        .await?;
        self.runs.push(0..self.fetched_codes.len() / table.record_bytes);
        Ok(())
    }

    fn sweep_runs(&mut self, port: &mut Port<'_>, scope: &Scope<'_>, estimator: &mut Estimator, sweep: Sweep<'_>) {
        let Self { runs, passing, excluded, fetched_codes, .. } = self;
        let book = &sweep.segment.graph.codebook;
        let codes = sweep.segment.graph.codes.as_deref().unwrap_or(fetched_codes);
        let codes_of = |run: &Range<usize>| &codes[run.start * book.code_bytes..run.end * book.code_bytes];
        passing.reset(sweep.count);
        excluded.reset(LEAST_CLUSTERS);
        for (number, run) in runs.iter().enumerate().take_while(|_| port.limits.has_time()) {
            let next = runs.get(number + 1).map_or(&[][..], codes_of);
            estimator.sweep(scope.simd, book, [codes_of(run), next], passing.bound(), &mut |index, row, estimate| {
                let shortlist = if scope.excludes(sweep.segment, row) { &mut *excluded } else { &mut *passing };
                shortlist.offer(estimate, (run.start + index) as u32);
                passing.bound()
            });
        }
    }

    fn collect(&mut self, segment: &Segment) {
        let table = &segment.layout().codes;
        let locate = |code: &Ranked| {
            let position = match segment.graph.codes {
                Some(_) => code.item(),
                None => {
                    let block = self.fetched_blocks[code.index() / table.per_block];
                    table.records_in(block).start as u32 + code.item() % table.per_block as u32
                }
            };
            CodeAt { position: Position(position), slot: code.item() }
        };
        self.found.clear();
        self.found.extend(self.passing.sorted().iter().chain(self.excluded.sorted()).map(locate));
    }
}
