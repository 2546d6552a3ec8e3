//! The walk under the proxy metric: best first, in rounds of reads, using every node of each block read.

mod absorb;
mod candidates;
mod crossing;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub(super) use candidates::{Candidates, Knowledge};

use super::estimator::{Aim, Estimator};
use super::port::merge_into_runs;
use super::sweep::{Sweep, Sweeper};
use super::{Filter, Port, Segment};
use crate::Result;
use crate::format::node::Node;
use crate::kernels::Simd;
use crate::metric::{Nearest, Probe, Ranked};

/// In list lengths: the nodes whose links are followed, and the links that are kept.
const KEPT: usize = 2;
/// The blocks that a round reads: at first after a sweep that was not thorough, and at most.
const NARROW: usize = 6;
const WIDE: usize = 64;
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

/// When a walk may end.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    /// Candidates below this number are left out.
    pub from: u32,
    /// The rows that the caller will use, and the longer list that a round tries to fill.
    pub wanted: usize,
    pub list: usize,
    /// Whether the first round is likely to hold the answer, and so may be wide.
    pub starts_near: bool,
}

/// The walk's memory, kept from one query to the next.
#[derive(Default)]
pub(super) struct WalkScratch {
    pub candidates: Candidates,
    /// For each segment.
    pub estimators: Vec<Estimator>,
    /// For each segment, the codes met so far.
    kept_codes: Vec<Vec<u8>>,
    /// For each segment, the records read so far.
    kept_nodes: Vec<Vec<u8>>,
    frontier: BinaryHeap<Reverse<Ranked>>,
    /// The nearest rows that were read and pass the filter.
    list: Nearest,
    /// The same as it will be after this round, if the estimates hold.
    expected: Nearest,
    /// The head of the list, which a candidate must promise to enter for another round to begin.
    head: Nearest,
    /// The best estimates met, when links are skimmed. What ranks behind them would never be read.
    estimates: Nearest,
    /// Links skimmed lately, by their low bits. It catches most repeats, and a missed one does no harm.
    recent: Vec<u32>,
    /// The links of one block that are being skimmed, where their codes lie, and the best with their rows.
    sighted: Vec<u32>,
    sighted_slots: Vec<u32>,
    promising: Vec<(Ranked, u32)>,
    /// The segment and number of each block of this round.
    round: Vec<(u32, u64)>,
    /// Candidates whose codes are about to be scanned, and where those lie.
    fresh: Vec<u32>,
    fresh_slots: Vec<u32>,
    block_nodes: Vec<u32>,
    pub sweeper: Sweeper,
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
    pub beam: Option<usize>,
    pub state: &'a mut WalkScratch,
}

impl<'a> Walk<'a> {
    pub fn begin(&mut self, query: &[f32]) {
        let state = &mut *self.state;
        state.candidates.clear();
        state.frontier.clear();
        state.list.reset(1);
        state.head.reset(1);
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
            estimator.aim(self.simd, &segment.graph.codebook, Aim::at(query, segment.graph.layout.metric));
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
    pub fn kept_codes(&self, segment: &Segment) -> &[u8] {
        &self.state.kept_codes[segment.number]
    }

    /// Makes candidates of the codes that a sweep finds nearest the query. Returns whether it was thorough.
    pub async fn enter(&mut self, port: &mut Port<'_>, segment: &Segment, list: usize) -> Result<bool> {
        let sweep = Sweep { segment, filter: self.filter, effort: self.share_of(segment, list), count: KEPT * list };
        self.state.sweeper.run(port, self.simd, &mut self.state.estimators[segment.number], sweep).await?;
        self.meet_swept(segment)?;
        if self.state.sweeper.found.is_empty() && segment.graph.layout.rows > 0 {
            self.meet(segment, segment.graph.layout.header.start.get(), |_| None);
        }
        Ok(self.state.sweeper.was_thorough)
    }

    /// A segment's part of some effort.
    pub fn share_of(&self, segment: &Segment, effort: usize) -> usize {
        (effort as u64 * u64::from(segment.graph.layout.rows)).div_ceil(self.rows().max(1).into()) as usize
    }

    /// Makes candidates of what the last sweep found.
    pub fn meet_swept(&mut self, segment: &Segment) -> Result<()> {
        let sweeper = std::mem::take(&mut self.state.sweeper);
        sweeper.found.iter().for_each(|&(position, slot)| self.meet(segment, position, |_| Some(slot)));
        let outcome = self.estimate_fresh(segment, sweeper.codes(segment));
        self.state.sweeper = sweeper;
        outcome
    }

    /// Reads on until the goal is met. Returns false if it stopped at `allowance` reads instead.
    pub async fn settle(&mut self, port: &mut Port<'_>, goal: Goal, allowance: u64) -> Result<bool> {
        self.line_up(goal);
        let last_read = port.reads.saturating_add(allowance);
        let mut width = if goal.starts_near { WIDE } else { NARROW };
        while port.reads < last_read && port.cut.is_none() && self.plan_round(self.beam.unwrap_or(width)) {
            width = (width + width / 2).min(WIDE);
            let mut round = std::mem::take(&mut self.state.round);
            round.retain(|&(segment, block)| {
                let segment = &self.segments[segment as usize];
                let nodes = &segment.graph.layout.nodes;
                port.request(segment.file().number, nodes.block_sector(block), nodes.block_sectors)
            });
            for &(segment, block) in &round {
                let segment = &self.segments[segment as usize];
                let payload = port.receive(&segment.graph.seal, segment.graph.layout.nodes.block_sector(block)).await?;
                self.absorb(segment, block, &payload)?;
                port.recycle(payload);
            }
            self.state.round = round;
        }
        Ok(port.reads < last_read)
    }

    fn line_up(&mut self, goal: Goal) {
        let state = &mut *self.state;
        state.list.reset(goal.list);
        state.head.reset(if goal.starts_near { goal.wanted + (goal.list - goal.wanted) / 4 } else { goal.list });
        state.estimates.reset(KEPT * goal.list);
        let mut unread = std::mem::take(&mut state.frontier).into_vec();
        unread.clear();
        for number in goal.from..state.candidates.count() {
            let candidate = &state.candidates[number];
            let (ranked, counts) = (Ranked::new(candidate.distance, number), candidate.is_known_to_pass());
            if counts {
                state.estimates.offer(ranked);
            }
            if counts && candidate.is_read() {
                state.list.offer(ranked);
                state.head.offer(ranked);
            } else if !candidate.is_read() && (counts || !self.only_passing) {
                unread.push(Reverse(ranked));
            }
        }
        state.frontier = unread.into();
    }

    /// Chooses the blocks of the candidates that promise a place in the list. False if no round is due.
    fn plan_round(&mut self, width: usize) -> bool {
        let state = &mut *self.state;
        state.round.clear();
        state.expected.copy_from(&state.list);
        while let Some(&Reverse(best)) = state.frontier.peek().filter(|_| state.round.len() < width) {
            if best.distance() >= if state.round.is_empty() { &state.head } else { &state.expected }.bound() {
                break;
            }
            state.frontier.pop();
            let candidate = &state.candidates[best.item()];
            if candidate.is_read() {
                continue;
            }
            let nodes = &self.segments[candidate.segment as usize].graph.layout.nodes;
            let block = (candidate.segment, nodes.block_of(candidate.position.into()));
            if !state.round.contains(&block) {
                state.round.push(block);
            }
            if candidate.passes {
                state.expected.offer(best);
            }
        }
        !state.round.is_empty()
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
