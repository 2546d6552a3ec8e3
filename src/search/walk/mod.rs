//! The walk under the proxy metric: best first, with reads in flight, using every node of each block read.

mod absorb;
mod candidates;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

pub(super) use candidates::{Candidates, Knowledge};

use super::entry::EntryScratch;
use super::port::merge_into_runs;
use super::{Filter, Port, Segment};
use crate::Result;
use crate::codes::Estimator;
use crate::format::node::Node;
use crate::kernels::Simd;
use crate::metric::{Nearest, Probe, Ranked};

/// The least and the most entry nodes that a walk starts from.
const SEEDS: (usize, usize) = (12, 64);
/// In list lengths: the nodes whose links are followed, and the links that are kept.
const FOLLOWED: usize = 2;
const KEPT: usize = 3;
const RECENT_LINKS: usize = 1024;

/// Whose links are followed when a block is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Follow {
    /// For a tree, whose words are not links, and for a second stage that asks for the links it wants.
    Nothing,
    /// Those of the nearest nodes read, skimmed for the promising ones. Enough if the list will not grow.
    Listed,
    All,
}

/// The walk's memory, kept from one query to the next.
#[derive(Default)]
pub(super) struct WalkScratch {
    pub candidates: Candidates,
    /// For each segment.
    pub estimators: Vec<Estimator>,
    /// For each segment whose codes are on disk, the ones met so far.
    kept_codes: Vec<Vec<u8>>,
    /// For each segment, the records read so far.
    kept_nodes: Vec<Vec<u8>>,
    frontier: BinaryHeap<Reverse<Ranked>>,
    /// The nearest rows that were read and pass the filter.
    list: Nearest,
    /// A longer list, of the nodes whose links are worth following.
    followed: Nearest,
    /// The best estimates met, when links are skimmed. What ranks behind them would never be read.
    estimates: Nearest,
    /// Links skimmed lately, by their low bits. It catches most repeats, and a missed one does no harm.
    recent: Vec<u32>,
    /// The links of one block that are being skimmed, where their codes lie, and the best with their rows.
    sighted: Vec<u32>,
    sighted_slots: Vec<u32>,
    promising: Vec<(Ranked, u32)>,
    /// The segment and block of each read in flight, oldest first.
    pending: VecDeque<(u32, u64)>,
    /// Candidates whose codes are about to be scanned, and where those lie.
    fresh: Vec<u32>,
    fresh_slots: Vec<u32>,
    block_nodes: Vec<u32>,
    entry: EntryScratch,
}

pub(super) struct Walk<'a> {
    pub segments: &'a [Segment],
    pub probe: Probe<'a>,
    pub filter: Option<Filter<'a>>,
    pub simd: Simd,
    pub follow: Follow,
    /// Whether records and codes are kept for a second stage.
    pub keep: bool,
    /// Set once a scan has found the rows that pass, so that no other node need be read.
    pub only_passing: bool,
    pub entered: bool,
    pub beam: Option<usize>,
    pub state: &'a mut WalkScratch,
}

impl<'a> Walk<'a> {
    pub fn begin(&mut self, query: &[f32]) {
        let state = &mut *self.state;
        state.candidates.clear();
        state.pending.clear();
        state.frontier.clear();
        state.list.reset(1);
        state.followed.reset(1);
        state.estimates.reset(1);
        state.sighted.clear();
        state.sighted_slots.clear();
        state.recent.clear();
        state.recent.resize(RECENT_LINKS, u32::MAX);
        state.fresh.clear();
        state.fresh_slots.clear();
        for kept in [&mut state.kept_codes, &mut state.kept_nodes] {
            kept.resize_with(self.segments.len(), Vec::new);
            kept.iter_mut().for_each(Vec::clear);
        }
        state.estimators.resize_with(self.segments.len(), Estimator::default);
        for (estimator, segment) in state.estimators.iter_mut().zip(self.segments) {
            estimator.aim_at_query(self.simd, &segment.graph.codebook, segment.graph.layout.metric, query);
        }
    }

    pub fn rows(&self) -> u32 {
        self.segments.last().map_or(0, |segment| segment.range().end)
    }

    pub fn segment_of(&self, candidate: u32) -> &'a Segment {
        &self.segments[self.state.candidates[candidate].segment as usize]
    }

    /// The node of a candidate that was read by a walk that keeps them.
    pub fn node(&self, number: u32) -> Result<Node<'_>> {
        let (candidate, graph) = (&self.state.candidates[number], &self.segment_of(number).graph);
        let offset = candidate.slot as usize * graph.layout.nodes.record_bytes;
        graph.node(candidate.position, &self.state.kept_nodes[candidate.segment as usize][offset..])
    }

    /// The codes that the slots of a segment's estimated candidates point into.
    pub fn codes(&self, segment: usize) -> &[u8] {
        self.segments[segment].graph.codes.as_deref().unwrap_or(&self.state.kept_codes[segment])
    }

    /// Makes candidates of the entry nodes nearest the query.
    pub fn enter(&mut self, segment: &Segment, list: usize) -> Result<()> {
        let (graph, state) = (&segment.graph, &mut *self.state);
        if graph.layout.rows == 0 {
            return Ok(());
        }
        let (estimator, count) = (&mut state.estimators[segment.number], list.clamp(SEEDS.0, SEEDS.1));
        for seed in graph.entry.nearest(self.simd, &graph.codebook, estimator, count, &mut state.entry) {
            self.meet(segment, graph.entry.position(seed.item()), |_| Some(seed.item()));
        }
        self.estimate_fresh(segment, &graph.entry.codes)
    }

    /// Reads on until no candidate from number `from` up looks nearer than the `list` nearest rows read.
    /// Returns false if it stopped at `allowance` reads instead.
    pub async fn settle(&mut self, port: &mut Port<'_>, from: u32, list: usize, allowance: u64) -> Result<bool> {
        self.line_up(from, list);
        let beam = self.beam.unwrap_or((list / 6).clamp(4, 32));
        let last_read = port.reads.saturating_add(allowance);
        loop {
            while self.state.pending.len() < beam && port.reads < last_read {
                let Some((segment, block)) = self.next_block() else { break };
                let nodes = &segment.graph.layout.nodes;
                if !port.request(segment.file().number, nodes.block_sector(block), nodes.block_sectors) {
                    break;
                }
                self.state.pending.push_back((segment.number as u32, block));
            }
            let Some((segment, block)) = self.state.pending.pop_front() else { return Ok(port.reads < last_read) };
            let segment = &self.segments[segment as usize];
            let payload = port.receive(&segment.graph.seal, segment.graph.layout.nodes.block_sector(block)).await?;
            self.absorb(segment, block, &payload)?;
            port.recycle(payload);
        }
    }

    fn line_up(&mut self, from: u32, list: usize) {
        let state = &mut *self.state;
        state.list.reset(list);
        state.followed.reset(FOLLOWED * list);
        state.estimates.reset(KEPT * list);
        let mut unread = std::mem::take(&mut state.frontier).into_vec();
        unread.clear();
        for number in from..state.candidates.count() {
            let candidate = &state.candidates[number];
            let ranked = Ranked::new(candidate.distance, number);
            if candidate.is_read() && candidate.passes {
                state.list.offer(ranked);
            } else if !candidate.is_read()
                && (!self.only_passing || candidate.passes && candidate.knowledge != Knowledge::Linked)
            {
                unread.push(Reverse(ranked));
            }
        }
        state.frontier = unread.into();
    }

    fn next_block(&mut self) -> Option<(&'a Segment, u64)> {
        let bound = self.state.list.bound();
        loop {
            let Reverse(best) = self.state.frontier.pop().filter(|best| best.0.distance() < bound)?;
            let (candidate, segment) = (&self.state.candidates[best.item()], self.segment_of(best.item()));
            let block = segment.graph.layout.nodes.block_of(candidate.position.into());
            if !candidate.is_read() && !self.state.pending.contains(&(candidate.segment, block)) {
                return Some((segment, block));
            }
        }
    }

    /// Reads those of these candidates that are not yet read, unless a limit cuts it short.
    pub async fn read(&mut self, port: &mut Port<'_>, numbers: &[u32]) -> Result<()> {
        for segment in self.segments {
            let nodes = &segment.graph.layout.nodes;
            let mut blocks: Vec<u64> = (numbers.iter().map(|&number| &self.state.candidates[number]))
                .filter(|candidate| candidate.segment as usize == segment.number && !candidate.is_read())
                .map(|candidate| nodes.block_of(candidate.position.into()))
                .collect();
            blocks.sort_unstable();
            let runs = merge_into_runs(blocks.into_iter());
            port.blocks(segment.file(), nodes, &runs, |block, payload| self.absorb(segment, block, payload)).await?;
        }
        Ok(())
    }

    /// The `count` nearest candidates that were read and pass the filter; ties go to the lower row.
    pub fn ranking(&self, count: usize) -> Vec<u32> {
        let candidates = &self.state.candidates;
        let mut ranked: Vec<(Ranked, u32)> = (0..candidates.count())
            .filter(|&number| candidates[number].is_read() && candidates[number].passes)
            .map(|number| (Ranked::new(candidates[number].distance, candidates[number].row), number))
            .collect();
        if count < ranked.len() {
            ranked.select_nth_unstable(count);
            ranked.truncate(count);
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, number)| number).collect()
    }
}
