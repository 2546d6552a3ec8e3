//! What a walk learns from a block of nodes, and from codes.

use std::cmp::Reverse;

use super::{Follow, Knowledge, RECENT_LINKS, Walk};
use crate::Result;
use crate::metric::Ranked;
use crate::search::Segment;

impl Walk<'_> {
    pub(super) fn absorb(&mut self, segment: &Segment, block: u64, payload: &[u8]) -> Result<()> {
        let (graph, layout) = (&segment.graph, &segment.graph.layout);
        let positions = layout.nodes.records_in(block);
        let records = (positions.start as u32..positions.end as u32).zip(payload.chunks(layout.nodes.record_bytes));

        let state = &mut *self.state;
        state.block_nodes.clear();
        for (position, record) in records.clone() {
            let node = graph.node(position, record)?;
            let number = state.candidates.number_of(segment, position);
            let candidate = &mut state.candidates[number];
            candidate.knowledge = Knowledge::Read;
            candidate.row = segment.first + node.row;
            candidate.passes = self.filter.is_none_or(|filter| filter.passes(candidate.row));
            candidate.distance = self.probe.distance(layout.element, node.vector);
            if !candidate.distance.is_finite() {
                return Err(graph.corrupt_node(position, "a vector holds a value that is not finite"));
            }
            if candidate.passes {
                state.list.offer(Ranked::new(candidate.distance, number));
                state.head.offer(Ranked::new(candidate.distance, number));
            }
            if self.keep {
                let kept = &mut state.kept_nodes[segment.number];
                candidate.slot = (kept.len() / record.len()) as u32;
                kept.extend_from_slice(record);
            }
            state.block_nodes.push(number);
        }
        if self.follow == Follow::Nothing {
            return Ok(());
        }

        let impossible = |cause| graph.corrupt_node(positions.start as u32, cause);
        let beside = match graph.codes {
            Some(_) => None,
            None => {
                Some(layout.shape.neighbour_codes(&layout.nodes, payload).ok_or_else(|| impossible("too many codes"))?)
            }
        };
        let skims = self.follow == Follow::Listed;
        let slot_of = |link| beside.as_ref().map_or(Some(link), |codes| codes.slot_of(link));
        let codes = beside.as_ref().map_or(graph.codes.as_deref().unwrap_or_default(), |beside| beside.codes);
        // A link without a code is last in line, so it is worth noting only while the list has room.
        let skims_beside = beside.as_ref().filter(|_| skims && self.state.estimates.bound().is_finite());
        if let Some(beside) = skims_beside {
            let links = beside.positions.iter().map(|&bytes| u32::from_le_bytes(bytes));
            graph.check_link(positions.start as u32, links.clone().max().unwrap_or(0))?;
            self.state.sighted.extend(links);
            self.state.sighted_slots.extend(0..beside.positions.len() as u32);
        } else {
            for (place, (position, record)) in records.enumerate() {
                let candidate = &mut self.state.candidates[self.state.block_nodes[place]];
                if skims && candidate.distance > self.state.estimates.bound() {
                    continue;
                }
                candidate.followed = !skims;
                let links = graph.node(position, record)?.links();
                graph.check_link(position, links.clone().max().unwrap_or(0))?;
                if skims && beside.is_none() {
                    self.sight(links);
                } else {
                    links.for_each(|link| self.meet(segment, link, slot_of));
                }
            }
            self.state.sighted_slots.clone_from(&self.state.sighted);
        }
        self.meet_promising(segment, codes);
        self.estimate_fresh(segment, codes)
    }

    /// Notes the links that were not sighted lately. Which those are is a toss-up, so it does not branch on it.
    fn sight(&mut self, links: impl ExactSizeIterator<Item = u32>) {
        let (sighted, recent) = (&mut self.state.sighted, &mut self.state.recent[..RECENT_LINKS]);
        let mut count = sighted.len();
        sighted.resize(count + links.len(), 0);
        for link in links {
            sighted[count] = link;
            count += usize::from(std::mem::replace(&mut recent[link as usize % RECENT_LINKS], link) != link);
        }
        sighted.truncate(count);
    }

    /// Makes candidates of only those sighted links that could be read. Most could not, and with many
    /// queries in flight, keeping them all would cost more in cache misses than the reads do.
    fn meet_promising(&mut self, segment: &Segment, codes: &[u8]) {
        let (state, layout) = (&mut *self.state, &segment.graph.layout);
        let (mut promising, bound) =
            (std::mem::take(&mut state.promising), state.list.bound().min(state.estimates.bound()));
        let estimator = &mut state.estimators[segment.number];
        estimator.scan(self.simd, &segment.graph.codebook, codes, &state.sighted_slots, |place, row, estimate| {
            if estimate < bound {
                promising.push((Ranked::new(estimate, place as u32), row));
            }
        });
        for (sighted, row) in promising.drain(..) {
            let (link, slot) = (self.state.sighted[sighted.index()], self.state.sighted_slots[sighted.index()]);
            let queued = self.state.fresh.len();
            if sighted.distance() < self.state.estimates.bound() {
                self.meet(segment, link, |_| Some(slot));
            }
            let passes = || row < layout.rows && self.filter.is_none_or(|filter| filter.passes(segment.first + row));
            if self.state.fresh.len() > queued && passes() {
                self.state.estimates.offer(sighted);
            }
        }
        self.state.promising = promising;
        self.state.sighted.clear();
        self.state.sighted_slots.clear();
    }

    /// From now on links are followed only by [`Self::follow_links`], where that is possible: codes on disk
    /// are gone once their block is, and a filtered walk needs the links of nodes that it never scores.
    pub(in crate::search) fn follow_on_request(&mut self) {
        if self.filter.is_none() && self.segments.iter().all(|segment| segment.graph.codes.is_some()) {
            self.follow = Follow::Nothing;
        }
    }

    /// Makes candidates of the neighbours of a kept node, unless that has been done.
    pub(in crate::search) fn follow_links(&mut self, number: u32) -> Result<()> {
        let (segment, candidate) = (self.segment_of(number), self.state.candidates[number]);
        let Some(codes) = segment.graph.codes.as_deref().filter(|_| candidate.is_read() && !candidate.followed) else {
            return Ok(());
        };
        self.state.candidates[number].followed = true;
        let links: Vec<u32> = self.node(number)?.links().collect();
        segment.graph.check_link(candidate.position, links.iter().copied().max().unwrap_or(0))?;
        links.into_iter().for_each(|link| self.meet(segment, link, Some));
        self.estimate_fresh(segment, codes)
    }

    /// Notes a node, and queues its code for [`Self::estimate_fresh`] if that is new and `slot_of` finds it.
    #[inline]
    pub(in crate::search) fn meet(
        &mut self,
        segment: &Segment,
        position: u32,
        slot_of: impl FnOnce(u32) -> Option<u32>,
    ) {
        let state = &mut *self.state;
        let known = state.candidates.count();
        let number = state.candidates.number_of(segment, position);
        let candidate = &mut state.candidates[number];
        if candidate.knowledge != Knowledge::Linked {
            return;
        }
        match slot_of(position) {
            Some(slot) => {
                candidate.knowledge = Knowledge::Estimated;
                state.fresh.push(number);
                state.fresh_slots.push(slot);
            }
            None if number == known && !self.only_passing => {
                state.frontier.push(Reverse(Ranked::new(candidate.distance, number)))
            }
            None => {}
        }
    }

    pub(in crate::search) fn estimate_fresh(&mut self, segment: &Segment, codes: &[u8]) -> Result<()> {
        let (graph, state) = (&segment.graph, &mut *self.state);
        let (bound, code_bytes) = (state.list.bound(), graph.codebook.code_bytes);
        let mut impossible = None;
        let estimator = &mut state.estimators[segment.number];
        estimator.scan(self.simd, &graph.codebook, codes, &state.fresh_slots, |place, row, estimate| {
            let number = state.fresh[place];
            let candidate = &mut state.candidates[number];
            if row >= graph.layout.rows {
                return impossible = Some(candidate.position);
            }
            candidate.row = segment.first + row;
            candidate.passes = self.filter.is_none_or(|filter| filter.passes(candidate.row));
            candidate.distance = estimate;
            if self.keep {
                let kept = &mut state.kept_codes[segment.number];
                candidate.slot = (kept.len() / code_bytes) as u32;
                kept.extend_from_slice(&codes[state.fresh_slots[place] as usize * code_bytes..][..code_bytes]);
            }
            if estimate < bound && self.follow != Follow::Nothing && (candidate.passes || !self.only_passing) {
                state.frontier.push(Reverse(Ranked::new(estimate, number)));
            }
        });
        state.fresh.clear();
        state.fresh_slots.clear();
        match impossible {
            Some(at) => Err(graph.seal.corrupt(graph.layout.codes.sector_of(at.into()), "a code names no row")),
            None => Ok(()),
        }
    }
}
