//! A sweep that decides for itself how far to go.
//!
//! If the best codes all come from the first few clusters, the order of the clusters is telling, and the rest
//! will hold little. If they keep turning up in late ones, as with random data or a strange query, it is not.

use std::ops::Range;

use super::clusters::ClusterRanking;
use super::runs::Runs;
use super::sieve::Sieve;
use super::swept::Swept;
use crate::base::error::Result;
use crate::format::address::{LocalRow, Position};
use crate::format::graph::CODES_ON_DISK;
use crate::search::care::{Care, TINY_ROWS};
use crate::search::estimator::{Bounds, CodeAt, Estimate, Estimator, Sink};
use crate::search::scope::Scope;
use crate::segment::Segment;
use crate::segment::entries::ClusterId;
use crate::storage::port::Port;
use crate::vector::ranking::{Near, Nearest};

/// The fewest best codes whose clusters' ranks are averaged, so that the mean is steady.
const LEAST_LEADERS: usize = 32;
const USUAL_MEAN_RANK: f64 = 9.0;
/// The most bytes of codes in one stage, which are held at once if they are on disk.
const STAGE_BYTES: usize = 512 << 10;

#[derive(Default)]
pub(in crate::search) struct Surveyor {
    pub sieve: Sieve,
    /// Since the query began.
    pub codes_swept: u64,
    /// The best estimates of this segment, each with its cluster's rank. Ranks count from 1.
    leaders: Nearest<u32>,
    /// The best estimates of the segments before it.
    rivals: Nearest<u32>,
    /// The clusters and the codes of this segment that have been taken up.
    clusters_taken: usize,
    codes_taken: usize,
    ranking: ClusterRanking,
    /// What is left of the last cluster, which was too large for its stage.
    rest: Range<u32>,
    /// This stage's runs, and the rank of each.
    runs: Runs,
    ranks: Vec<u32>,
}

/// What one segment's survey works on.
pub(in crate::search) struct Ground<'a> {
    pub scope: &'a Scope<'a>,
    pub segment: &'a Segment,
    pub care: Care,
    pub estimator: &'a mut Estimator,
    pub swept: &'a mut Swept,
}

impl Surveyor {
    pub fn begin(&mut self, wanted: usize) {
        self.rivals.reset(wanted.max(LEAST_LEADERS));
        self.leaders.reset(1);
    }

    pub fn begin_segment(&mut self, wanted: usize) {
        for &leader in self.leaders.kept() {
            self.rivals.offer(leader);
        }
        self.leaders.reset(wanted.max(LEAST_LEADERS));
        self.clusters_taken = 0;
        self.codes_taken = 0;
        self.rest = 0..0;
    }

    /// Sweeps some more. Returns false if it had swept enough.
    pub async fn next_stage(&mut self, port: &mut Port<'_>, ground: &mut Ground<'_>) -> Result<bool> {
        self.plan_stage(ground);
        if self.ranks.is_empty() {
            return Ok(false);
        }
        self.runs.fetch(port, ground.segment).await?;
        let Ground { scope, segment, estimator, .. } = ground;
        for (run, &rank) in self.ranks.iter().enumerate().take_while(|_| port.limits.has_time()) {
            let mut sink = Passing { scope, segment, sieve: &mut self.sieve, leaders: &mut self.leaders, rank };
            self.runs.sweep(run, scope.simd, estimator, segment, &mut sink);
            self.codes_swept += self.runs.positions[run].len() as u64;
        }
        Ok(true)
    }

    /// The codes that the sieve has kept since the last call, and what their slots point into.
    pub fn take_found<'a>(&'a mut self, segment: &'a Segment) -> (impl Iterator<Item = CodeAt>, &'a [u8]) {
        let runs = &self.runs;
        (self.sieve.take().map(|position| runs.locate(segment, position)), runs.codes(segment))
    }

    /// About how much of the answer lies in this segment, as far as it and those before it have been swept.
    fn share_of_best(&self) -> f64 {
        if self.rivals.bound().is_infinite() {
            return 1.0;
        }
        let ahead = self.leaders.kept().iter().filter(|leader| leader.distance() <= self.rivals.bound()).count();
        ((1 + ahead) as f64 / self.rivals.kept().len() as f64).min(1.0)
    }

    fn clusters_wanted(&self, segment: &Segment, care: Care) -> usize {
        let is_too_soon =
            self.codes_taken < TINY_ROWS || self.sieve.has_seen_few() || self.leaders.bound().is_infinite();
        if is_too_soon {
            return (2 * self.clusters_taken).max(care.clusters_due(1.0));
        }
        let ranks: u64 = self.leaders.kept().iter().map(|leader| u64::from(leader.item())).sum();
        let due = care.clusters_due(ranks as f64 / self.leaders.kept().len() as f64);
        // From disk each stage is a wait, so they are few and large.
        let is_on_disk = segment.layout().has(CODES_ON_DISK);
        if is_on_disk && due > self.clusters_taken { due.max(self.clusters_taken * 3 / 2) } else { due }
    }

    fn plan_stage(&mut self, ground: &mut Ground<'_>) {
        let graph = &ground.segment.graph;
        let care = ground.care.for_share(self.share_of_best());
        let wanted = self.clusters_wanted(ground.segment, care).min(graph.entries.count());
        // The number that is due tends to grow, and ranking again costs more than ranking enough.
        let expected = wanted.max(care.clusters_due(USUAL_MEAN_RANK));
        let mut room = STAGE_BYTES.div_ceil(graph.codebook.code_bytes);
        self.runs.positions.clear();
        self.ranks.clear();
        while room > 0 {
            if self.rest.is_empty() {
                let Some(cluster) = self.next_cluster(ground, wanted, expected) else { return };
                self.rest = graph.entries.cluster(cluster).positions.clone();
            }
            let len = self.rest.len().min(room);
            self.runs.positions.push(self.rest.start..self.rest.start + len as u32);
            self.ranks.push(self.clusters_taken as u32);
            self.rest.start += len as u32;
            self.codes_taken += len;
            room -= len;
        }
    }

    /// Takes up the nearest cluster that is left, unless `wanted` have been.
    fn next_cluster(&mut self, ground: &mut Ground<'_>, wanted: usize, expected: usize) -> Option<ClusterId> {
        let graph = &ground.segment.graph;
        if self.clusters_taken >= wanted {
            return None;
        }
        if self.clusters_taken == 0 {
            self.ranking.begin(ground.estimator, graph);
        }
        let cluster = self.ranking.take(ground.scope.simd, ground.estimator, graph, expected)?;
        ground.swept.insert(&graph.entries.cluster(cluster).positions);
        self.clusters_taken += 1;
        Some(cluster)
    }
}

/// Hands on the codes of one cluster whose rows pass the filter.
struct Passing<'a> {
    scope: &'a Scope<'a>,
    segment: &'a Segment,
    sieve: &'a mut Sieve,
    leaders: &'a mut Nearest<u32>,
    rank: u32,
}

impl Sink for Passing<'_> {
    fn bounds(&self) -> Bounds {
        Bounds { value: self.leaders.bound(), ..self.sieve.bounds() }
    }

    fn offer(&mut self, position: u32, row: LocalRow, estimate: Estimate) {
        if self.scope.passes(self.segment, row) {
            self.leaders.offer(Near::new(estimate.value, self.rank));
            self.sieve.offer(Position(position), estimate);
        }
    }
}
