//! The walk under the proxy metric: best first, in rounds of reads, using every node of each block read.

pub(super) mod agenda;
pub(super) mod candidates;
pub(super) mod chart;
pub(super) mod crossing;
mod kept;
mod links;
pub(super) mod policy;

use super::estimator::Estimator;
use super::scope::Scope;
use super::sweep::{Sweep, Sweeper};
use crate::base::error::Result;
use crate::format::address::Position;
use crate::format::node::Node;
use crate::segment::Segment;
use crate::storage::port::{Port, merge_into_runs};
use agenda::{Block, CONTENDERS, Goal, Outset};
use candidates::CandidateId;
use chart::Chart;
use links::{LinkFollower, ReadBlock};
use policy::{Follow, Policy, can_follow_later};

/// A walk's memory, kept from one query to the next.
#[derive(Default)]
pub(super) struct Memory {
    chart: Chart,
    follower: LinkFollower,
    sweeper: Sweeper,
}

/// What a sweep looks for.
pub(super) enum Toward<'a> {
    /// The rows nearest the query under the proxy.
    Query,
    /// The rows to which this gives the least values.
    Other(&'a mut Estimator),
}

/// How [`Walk::settle`] ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// The goal is met, or one of the query's limits is.
    Done,
    OutOfAllowance,
}

/// One query's way into the index. Every read of a node goes through it, so none is read twice.
pub(super) struct Walk<'a> {
    pub port: Port<'a>,
    pub scope: Scope<'a>,
    pub chart: &'a mut Chart,
    policy: Policy,
    follower: &'a mut LinkFollower,
    sweeper: &'a mut Sweeper,
}

impl<'a> Walk<'a> {
    pub fn begin(port: Port<'a>, scope: Scope<'a>, policy: Policy, memory: &'a mut Memory) -> Self {
        let Memory { chart, follower, sweeper } = memory;
        chart.reset(&scope, policy.keep);
        follower.reset();
        Self { port, scope, chart, policy, follower, sweeper }
    }

    pub fn segment_of(&self, id: CandidateId) -> &'a Segment {
        &self.scope.segments[self.chart.candidates[id].segment]
    }

    /// See [`Chart::node`].
    #[inline]
    pub fn node(&self, id: CandidateId) -> Result<Node<'_>> {
        self.chart.node(&self.scope, id)
    }

    /// Sweeps, and makes candidates of what that finds.
    pub async fn sweep(&mut self, toward: Toward<'_>, sweep: Sweep<'_>) -> Result<()> {
        let segment = sweep.segment;
        let estimator = match toward {
            Toward::Query => &mut self.chart.estimators[segment.id],
            Toward::Other(estimator) => estimator,
        };
        self.sweeper.run(&mut self.port, &self.scope, estimator, sweep).await?;
        for code in &self.sweeper.found {
            self.chart.meet(segment, code.position, |_| Some(code.slot));
        }
        self.chart.estimate_awaiting(&self.scope, segment, self.sweeper.codes(segment))
    }

    /// Finds candidates to begin with in a segment, for a list of this length.
    pub async fn enter(&mut self, segment: &Segment, list: usize) -> Result<Outset> {
        self.sweep(Toward::Query, Sweep { segment, effort: list, count: CONTENDERS * list }).await?;
        if let Some(entry) = segment.graph.default_entry().filter(|_| self.sweeper.found.is_empty()) {
            self.chart.meet(segment, entry, |_| None);
        }
        Ok(if self.sweeper.was_thorough { Outset::Near } else { Outset::Far })
    }

    /// Reads round after round until the goal is met, or `allowance` sectors are spent.
    pub async fn settle(&mut self, goal: Goal, allowance: u64) -> Result<Ending> {
        let segments = self.scope.segments;
        let last_sector = self.port.limits.sectors_read().saturating_add(allowance);
        let mut round = Vec::new();
        self.chart.agenda.open(goal, &self.chart.candidates);
        for width in goal.widths() {
            if self.port.limits.sectors_read() >= last_sector || self.port.limits.is_cut() {
                break;
            }
            let width = self.policy.beam.unwrap_or(width);
            self.chart.agenda.plan_round(&self.chart.candidates, |it| Block::holding(it, segments), width, &mut round);
            if round.is_empty() {
                break;
            }
            self.read_round(&mut round).await?;
        }
        self.chart.agenda.close();
        Ok(if self.port.limits.sectors_read() < last_sector { Ending::Done } else { Ending::OutOfAllowance })
    }

    /// Reads the blocks side by side, and takes them in best first.
    async fn read_round(&mut self, round: &mut Vec<Block>) -> Result<()> {
        let segments = self.scope.segments;
        round.retain(|block| {
            let segment = &segments[block.segment];
            let nodes = &segment.layout().nodes;
            self.port.request(segment.file().id, nodes.block_sector(block.number), nodes.block_sectors)
        });
        for &Block { segment, number } in &*round {
            let segment = &segments[segment];
            let payload = self.port.receive(&segment.graph.seal, segment.layout().nodes.block_sector(number)).await?;
            let block = ReadBlock { segment, number, payload: &payload };
            self.follower.absorb(self.chart, &self.scope, self.policy.follow, block)?;
            self.port.recycle(payload);
        }
        Ok(())
    }

    /// Reads those of these candidates that are not yet read, unless a limit cuts it short.
    pub async fn read(&mut self, ids: &[CandidateId]) -> Result<()> {
        for segment in self.scope.segments {
            let nodes = &segment.layout().nodes;
            let mut blocks = Vec::new();
            for candidate in ids.iter().map(|&id| &self.chart.candidates[id]) {
                if candidate.segment == segment.id && !candidate.is_read() {
                    blocks.push(nodes.block_of(candidate.position.into()));
                }
            }
            blocks.sort_unstable();
            let runs = merge_into_runs(blocks.into_iter());
            let absorb = |number, payload: &[u8]| {
                let block = ReadBlock { segment, number, payload };
                self.follower.absorb(self.chart, &self.scope, self.policy.follow, block)
            };
            self.port.blocks(segment.file(), nodes, &runs, absorb).await?;
        }
        Ok(())
    }

    /// Reads a candidate, and says whether the limits allowed that.
    pub async fn try_to_read(&mut self, id: CandidateId) -> Result<bool> {
        self.read(&[id]).await?;
        Ok(self.chart.candidates[id].is_read())
    }

    /// From now on links are followed only by [`Self::follow_links`], where that is possible.
    pub fn follow_on_request(&mut self) {
        if can_follow_later(&self.scope) {
            self.policy.follow = Follow::OnRequest;
        }
    }

    /// Makes candidates of the neighbours of a kept node, unless that has been done.
    pub fn follow_links(&mut self, id: CandidateId) -> Result<()> {
        let segment = self.segment_of(id);
        let Some(codes) = segment.graph.codes.as_deref() else { return Ok(()) };
        if !self.chart.start_following(id) {
            return Ok(());
        }
        for link in self.checked_links(id)? {
            self.chart.meet(segment, link, |link| Some(link.0));
        }
        self.chart.estimate_awaiting(&self.scope, segment, codes)
    }

    /// The candidates that a kept node links to.
    pub fn neighbours(&mut self, id: CandidateId) -> Result<Vec<CandidateId>> {
        self.follow_links(id)?;
        let segment = self.segment_of(id);
        let links = self.checked_links(id)?;
        Ok(links.into_iter().map(|link| self.chart.candidates.find_or_add(segment, link)).collect())
    }

    fn checked_links(&self, id: CandidateId) -> Result<Vec<Position>> {
        let links = self.node(id)?.links();
        self.segment_of(id).graph.check_links(self.chart.candidates[id].position, links.clone())?;
        Ok(links.collect())
    }

    /// Each segment's default entry.
    pub fn default_entries(&mut self) -> Vec<CandidateId> {
        let entry =
            |segment: &Segment| Some(self.chart.candidates.find_or_add(segment, segment.graph.default_entry()?));
        self.scope.segments.iter().filter_map(entry).collect()
    }
}
