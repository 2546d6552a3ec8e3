//! Finding where to start: the entry region ranks the clusters, and the nearest have their codes swept.
//!
//! This file has the sweep of a fixed effort, and `survey.rs` the one that aims at a recall.

mod clusters;
mod plan;
mod runs;
mod shortlist;
pub(super) mod sieve;
pub(super) mod survey;
pub(super) mod swept;

use super::estimator::{Bounds, CodeAt, Estimate, Estimator, Sink};
use super::scope::Scope;
use crate::base::error::Result;
use crate::format::address::{LocalRow, Position};
use crate::segment::Segment;
use crate::storage::port::Port;
use clusters::ClusterRanking;
use plan::{LEAST_CLUSTERS, Plan};
use runs::Runs;
use shortlist::Shortlist;
use swept::Swept;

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
    runs: Runs,
    /// The positions of the nearest rows that pass the filter.
    passing: Shortlist,
    /// The positions of the nearest rows that do not. A walk can still start from them.
    excluded: Shortlist,
    /// The passing codes, nearest first, and then the excluded ones.
    pub found: Vec<CodeAt>,
    /// See [`Plan::is_thorough`].
    pub was_thorough: bool,
}

impl Sweeper {
    /// What the slots of [`Self::found`] point into.
    pub fn codes<'a>(&'a self, segment: &'a Segment) -> &'a [u8] {
        self.runs.codes(segment)
    }

    /// The position and the rough estimate of each passing code that was found.
    pub fn passing(&mut self) -> impl Iterator<Item = (Position, f64)> {
        self.passing.sorted().iter().map(|code| (Position(code.item()), code.distance()))
    }

    /// Whether the sweep came out among rows that do not pass, so that it may have found few near ones that do.
    pub fn has_met_mostly_excluded(&mut self) -> bool {
        let Some(last_excluded) = self.excluded.sorted().get(LEAST_CLUSTERS - 1) else { return false };
        self.passing.sorted().get(LEAST_CLUSTERS / 2).is_none_or(|passing| last_excluded <= passing)
    }

    pub fn mark_swept(&self, swept: &mut Swept) {
        self.runs.positions.iter().for_each(|run| swept.insert(run));
    }

    pub async fn run(
        &mut self,
        port: &mut Port<'_>,
        scope: &Scope<'_>,
        estimator: &mut Estimator,
        Sweep { segment, effort, count }: Sweep<'_>,
    ) -> Result<()> {
        let graph = &segment.graph;
        let effort = scope.segments.share_of(segment, effort);
        let plan = match graph.codes {
            Some(_) => Plan::in_ram(&graph.layout.codes, graph.entries.count(), effort),
            None => Plan::on_disk(&graph.layout.codes, graph.entries.count(), effort, port.limits.sectors_left()),
        };
        let Self { ranking, runs, passing, excluded, found, was_thorough } = self;
        ranking.begin(estimator, graph);
        let nearest = (0..plan.clusters).map_while(|_| ranking.take(scope.simd, estimator, graph, plan.clusters));
        runs.positions.clear();
        runs.positions.extend(plan.runs(nearest.map(|cluster| graph.entries.cluster(cluster).positions.clone())));
        *was_thorough = plan.is_thorough(runs.positions.len());
        if graph.codes.is_none() {
            runs.widen_to_blocks(&graph.layout.codes);
        }
        runs.fetch(port, segment).await?;

        passing.reset(count);
        excluded.reset(LEAST_CLUSTERS);
        for run in (0..runs.positions.len()).take_while(|_| port.limits.has_time()) {
            runs.sweep(run, scope.simd, estimator, segment, &mut ByFilter { scope, segment, passing, excluded });
        }
        found.clear();
        let nearest = passing.sorted().iter().chain(excluded.sorted());
        found.extend(nearest.map(|code| runs.locate(segment, Position(code.item()))));
        Ok(())
    }
}

/// Sorts a sweep's finds by what the filter says of them.
struct ByFilter<'a> {
    scope: &'a Scope<'a>,
    segment: &'a Segment,
    passing: &'a mut Shortlist,
    excluded: &'a mut Shortlist,
}

impl Sink for ByFilter<'_> {
    fn bounds(&self) -> Bounds {
        Bounds::below(self.passing.bound)
    }

    fn offer(&mut self, position: u32, row: LocalRow, estimate: Estimate) {
        let shortlist = if self.scope.passes(self.segment, row) { &mut self.passing } else { &mut self.excluded };
        shortlist.offer(estimate.value, position);
    }
}
