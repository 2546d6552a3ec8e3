//! The walk under the proxy metric: best first, in rounds of reads, using every node of each block read.

pub(super) mod agenda;
pub(super) mod candidates;
pub(super) mod chart;
pub(super) mod crossing;
pub(super) mod haul;
mod kept;
mod links;
mod odds;
pub(super) mod policy;

use super::care::Care;
use super::estimator::Estimator;
use super::scope::Scope;
use super::sweep::survey::{Ground, Surveyor};
use super::sweep::{Sweep, Sweeper};
use crate::base::error::Result;
use crate::format::address::Position;
use crate::format::node::Node;
use crate::segment::{Segment, SegmentId};
use crate::storage::port::{Port, runs_across};
use crate::storage::remote::MOST_REQUESTS;
use crate::vector::ranking::{Near, sort_nearest};
use agenda::{Block, CONTENDERS, Goal, Outset};
use candidates::CandidateId;
use chart::Chart;
use haul::Haul;
use links::{LinkFollower, ReadBlock};
use odds::{OddsPlanner, Stake};
use policy::{Follow, Policy, can_follow_later};

/// The most blocks of a round that is planned by its odds. Planning looks at every candidate, so rounds widen.
const FIRST_CAREFUL_ROUND: usize = 64;
const WIDEST_CAREFUL_ROUND: usize = 256;
/// Both as multiples of the misses that a query allows. A trip leaves only so many unfetched, and a search that still
/// expects so many after its last trip takes another.
const MISSES_OF_A_TRIP: f64 = 0.03;
const ASTRAY: f64 = 12.0;

/// A walk's memory, kept from one query to the next.
#[derive(Default)]
pub(super) struct Memory {
    chart: Chart,
    follower: LinkFollower,
    sweeper: Sweeper,
    surveyor: Surveyor,
    planner: OddsPlanner,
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
    pub surveyor: &'a mut Surveyor,
    /// `None` unless some file is remote.
    pub haul: Option<Haul>,
    policy: Policy,
    follower: &'a mut LinkFollower,
    sweeper: &'a mut Sweeper,
    planner: &'a mut OddsPlanner,
}

impl<'a> Walk<'a> {
    pub fn begin(port: Port<'a>, scope: Scope<'a>, policy: Policy, memory: &'a mut Memory) -> Result<Self> {
        let Memory { chart, follower, sweeper, surveyor, planner } = memory;
        chart.reset(&scope, policy);
        scope.segments.logged().try_for_each(|segment| chart.learn_logged(&scope, segment))?;
        follower.reset();
        surveyor.codes_swept = 0;
        let haul = port.is_remote().then(|| Haul::new(policy.reads_model));
        Ok(Self { port, scope, chart, haul, policy, follower, sweeper, surveyor, planner })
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
        self.chart.meet_all(&self.scope, segment, self.sweeper.codes(segment), self.sweeper.found.iter().copied())
    }

    /// Sweeps a segment as far as this query needs, and makes candidates of what the surveyor's sieve keeps.
    pub async fn survey(&mut self, segment: &Segment, wanted: usize, care: Care) -> Result<()> {
        let Self { port, scope, chart, surveyor, .. } = self;
        surveyor.begin_segment(wanted);
        let mut goes_on = true;
        while goes_on {
            let estimator = &mut chart.estimators[segment.id];
            let mut ground = Ground { scope, segment, care, estimator, swept: &mut chart.swept[segment.id] };
            goes_on = surveyor.next_stage(port, &mut ground).await? && !port.limits.is_cut();
            // Codes from disk are gone with the next stage. Those in RAM can wait until the sieve knows more.
            if !goes_on || segment.graph.codes.is_none() {
                let (found, codes) = surveyor.take_found(segment);
                chart.meet_all(scope, segment, codes, found)?;
            }
        }
        Ok(())
    }

    /// Finds candidates to begin with in a segment, for a list of this length.
    pub async fn enter(&mut self, segment: &Segment, list: usize) -> Result<Outset> {
        self.sweep(Toward::Query, Sweep { segment, effort: list, count: CONTENDERS * list }).await?;
        if let Some(entry) = segment.graph.default_entry().filter(|_| self.sweeper.found.is_empty()) {
            self.chart.meet(segment, entry, |_| None);
        }
        // Links into those clusters still lead through rows that the sweep has passed over.
        let has_passed_over = self.scope.filter.is_some() || self.sweeper.has_met_mostly_excluded();
        if self.sweeper.was_thorough && !has_passed_over {
            self.sweeper.mark_swept(&mut self.chart.swept[segment.id]);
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
            self.order_with_nearest(&round, CONTENDERS * goal.list);
            self.read_round(&mut round).await?;
        }
        self.chart.agenda.close();
        Ok(if self.port.limits.sectors_read() < last_sector { Ending::Done } else { Ending::OutOfAllowance })
    }

    /// Reads round after round until the candidates that are left are unlikely to be among the `wanted` nearest.
    /// Returns how things stood at the end.
    pub async fn settle_with_care(&mut self, wanted: usize, care: Care) -> Result<Stake> {
        let segments = self.scope.segments;
        let mut round = Vec::new();
        let mut width = (2 * wanted).clamp(FIRST_CAREFUL_ROUND, WIDEST_CAREFUL_ROUND);
        self.chart.agenda.watch(wanted, &self.chart.candidates);
        loop {
            let stake = Stake {
                wanted,
                bound: self.chart.agenda.bound(),
                allowed_misses: care.tolerance * wanted as f64,
                bias: self.chart.surprise.bias(),
                error_factor: self.chart.surprise.factor(care.error_factor).max(care.error_factor),
                width: self.policy.beam.unwrap_or(width),
            };
            self.planner.plan_round(&self.chart.candidates, |it| Block::holding(it, segments), stake, &mut round);
            self.order_with_likeliest(&mut round, stake);
            if round.is_empty() || self.port.limits.is_cut() || stake.bound <= self.scope.probe.metric.least_distance()
            {
                return Ok(stake);
            }
            self.read_round(&mut round).await?;
            width = (2 * width).min(WIDEST_CAREFUL_ROUND);
        }
    }

    /// Plans a trip for those of these candidates that are remote and not in hand.
    pub fn order(&mut self, ids: impl Iterator<Item = CandidateId>) {
        let Self { port, scope, chart, haul: Some(haul), .. } = self else { return };
        haul.order(port, scope.segments, ids.map(|id| Block::holding(&chart.candidates[id], scope.segments)).collect());
    }

    /// If a round needs a trip, so many of the nearest unread candidates come along.
    fn order_with_nearest(&mut self, round: &[Block], count: usize) {
        let Self { port, scope: Scope { segments, .. }, chart, haul: Some(haul), .. } = self else { return };
        if round.iter().all(|&block| haul.holds_block(segments, block)) {
            return;
        }
        let unread = chart.candidates.iter().map(|(_, it)| it).filter(|it| !it.is_read() && it.may_pass());
        let mut nearest: Vec<_> = unread.map(|it| Near::new(it.best_guess(), Block::holding(it, segments))).collect();
        sort_nearest(&mut nearest, count);
        haul.order(port, segments, nearest.into_iter().map(Near::item).chain(round.iter().copied()).collect());
    }

    /// If a round needs a trip, all that has some odds comes along. When the trips are spent, the round loses the blocks
    /// that are not in hand, unless those may hold so much of the answer that the search must have gone astray.
    fn order_with_likeliest(&mut self, round: &mut Vec<Block>, stake: Stake) {
        let Self { port, scope: Scope { segments, .. }, chart, haul: Some(haul), planner, policy, .. } = self else {
            return;
        };
        let is_in_hand = |block: Block| haul.holds_block(segments, block);
        if round.iter().copied().all(is_in_hand) {
            return;
        }
        let at_stake = planner.worth_of(|block| !is_in_hand(block));
        if haul.trips >= policy.careful_trips && stake.bound.is_finite() && at_stake < ASTRAY * stake.allowed_misses {
            return round.retain(|&block| is_in_hand(block));
        }
        let mut blocks = Vec::new();
        let wide = Stake { allowed_misses: MISSES_OF_A_TRIP * stake.allowed_misses, width: MOST_REQUESTS, ..stake };
        planner.plan_round(&chart.candidates, |it| Block::holding(it, segments), wide, &mut blocks);
        blocks.extend(&*round);
        haul.order(port, segments, blocks);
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
        self.follower.catch_up(&mut self.port, self.chart, &self.scope).await
    }

    /// Reads those of these candidates that are not yet read, unless a limit cuts it short.
    pub async fn read(&mut self, ids: &[CandidateId]) -> Result<()> {
        let segments = self.scope.segments;
        let unread = ids.iter().map(|&id| &self.chart.candidates[id]).filter(|candidate| !candidate.is_read());
        let mut blocks: Vec<Block> = unread.map(|candidate| Block::holding(candidate, segments)).collect();
        blocks.sort_unstable();
        let runs = runs_across(blocks.iter().map(|block| (block.segment.0 as usize, block.number)));
        let tables: Vec<_> = segments.iter().map(|segment| (segment.file(), &segment.layout().nodes)).collect();
        let absorb = |table: usize, number, payload: &[u8]| {
            let block = ReadBlock { segment: &segments[SegmentId(table as u32)], number, payload };
            self.follower.absorb(self.chart, &self.scope, self.policy.follow, block)
        };
        self.port.blocks_across(&tables, &runs, absorb).await
    }

    /// Reads a candidate, and says whether the limits allowed that.
    pub async fn try_to_read(&mut self, id: CandidateId) -> Result<bool> {
        self.read(&[id]).await?;
        Ok(self.chart.candidates[id].is_read())
    }

    /// From now on no link is dropped, since the list will grow.
    pub fn follow_all(&mut self) {
        self.policy.follow = Follow::All;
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

    /// Each graph's default entry.
    pub fn default_entries(&mut self) -> Vec<CandidateId> {
        let entry =
            |segment: &Segment| Some(self.chart.candidates.find_or_add(segment, segment.graph.default_entry()?));
        self.scope.segments.linked().filter_map(entry).collect()
    }
}
