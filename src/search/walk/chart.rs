//! All that a walk knows, and the only ways in which it learns more: from a link, a code or a record.

use super::agenda::Agenda;
use super::candidates::{CandidateId, Candidates, Knowledge};
use super::kept::{Kept, KeptIds};
use super::odds::Surprise;
use super::policy::Policy;
use crate::base::error::Result;
use crate::format::address::{LocalRow, Position};
use crate::format::node::Node;
use crate::search::answer::{Hit, hits_of};
use crate::search::estimator::{CodeAt, Estimate, Estimator};
use crate::search::options::SearchOptions;
use crate::search::scope::Scope;
use crate::search::sweep::swept::Swept;
use crate::segment::set::PerSegment;
use crate::segment::{Row, Segment};
use crate::vector::ranking::{Near, sort_nearest};

/// A code that has been scanned.
#[derive(Clone, Copy)]
pub(in crate::search) struct Scanned {
    pub code: CodeAt,
    pub row: LocalRow,
    pub estimate: Estimate,
}

#[derive(Default)]
pub(in crate::search) struct Chart {
    pub candidates: Candidates,
    /// It hears of every change to a candidate.
    pub agenda: Agenda,
    /// They estimate the proxy distance from the query.
    pub estimators: PerSegment<Estimator>,
    pub kept: PerSegment<Kept>,
    pub ids: KeptIds,
    pub swept: PerSegment<Swept>,
    pub surprise: Surprise,
    /// The candidates that await their estimate. Codes are scanned in batches, to overlap their cache misses.
    awaiting: Vec<(CandidateId, CodeAt)>,
    scanned: Vec<Scanned>,
}

impl Chart {
    pub(super) fn reset(&mut self, scope: &Scope<'_>, policy: Policy) {
        self.candidates.clear();
        self.agenda.reset();
        self.awaiting.clear();
        self.surprise = Surprise::default();
        self.swept.reset(scope.segments, |swept, segment| swept.reset(segment.layout()));
        self.kept.reset(scope.segments, |kept, _| kept.reset(policy.keep));
        self.ids.reset(policy.keeps_ids);
        self.estimators.reset(scope.segments, |estimator, segment| {
            if segment.logged.is_none() {
                estimator.aim(scope.simd, &segment.graph, &scope.probe);
            }
        });
    }

    /// Makes candidates of the logged rows that pass, as if they had been read.
    pub(super) fn learn_logged(&mut self, scope: &Scope<'_>, segment: &Segment) -> Result<()> {
        let mut record = Vec::new();
        for (local, vector) in (0..).map(LocalRow).zip(segment.logged_vectors()) {
            if scope.passes(segment, local) {
                segment.layout().shape.write_unlinked(local, vector, &mut record);
                let id = self.learn_record(scope, segment, Position(local.0), &record)?;
                self.start_following(id);
            }
        }
        Ok(())
    }

    /// Notes a node. If its code is news and `slot_of` finds it, it awaits [`Self::estimate_awaiting`].
    #[inline]
    pub fn meet(&mut self, segment: &Segment, position: Position, slot_of: impl FnOnce(Position) -> Option<u32>) {
        let id_if_new = self.candidates.next_id();
        let id = self.candidates.find_or_add(segment, position);
        let candidate = &mut self.candidates[id];
        if !matches!(candidate.knowledge, Knowledge::Linked) {
            return;
        }
        match slot_of(position) {
            Some(slot) => {
                candidate.knowledge = Knowledge::AwaitingEstimate;
                self.awaiting.push((id, CodeAt { position, slot }));
            }
            None if id == id_if_new => self.agenda.note_unread(id, candidate),
            None => {}
        }
    }

    /// Makes candidates of some of `codes`.
    pub fn meet_all(
        &mut self,
        scope: &Scope<'_>,
        segment: &Segment,
        codes: &[u8],
        which: impl Iterator<Item = CodeAt>,
    ) -> Result<()> {
        which.for_each(|code| self.meet(segment, code.position, |_| Some(code.slot)));
        self.estimate_awaiting(scope, segment, codes)
    }

    /// `codes` holds the slots that [`Self::meet`] was given.
    pub fn estimate_awaiting(&mut self, scope: &Scope<'_>, segment: &Segment, codes: &[u8]) -> Result<()> {
        self.scanned.clear();
        let awaited = self.awaiting.iter().map(|&(_, code)| code);
        self.estimators[segment.id].scan(scope.simd, &segment.graph, codes, awaited, |code, row, estimate| {
            self.scanned.push(Scanned { code, row, estimate });
        });
        for index in 0..self.scanned.len() {
            self.learn_estimate(scope, segment, codes, self.awaiting[index].0, self.scanned[index])?;
        }
        self.awaiting.clear();
        Ok(())
    }

    /// Notes a node whose code has been scanned already. Returns its id if the code was news.
    pub fn meet_scanned(
        &mut self,
        scope: &Scope<'_>,
        segment: &Segment,
        codes: &[u8],
        scanned: Scanned,
    ) -> Result<Option<CandidateId>> {
        let id = self.candidates.find_or_add(segment, scanned.code.position);
        if !matches!(self.candidates[id].knowledge, Knowledge::Linked) {
            return Ok(None);
        }
        self.learn_estimate(scope, segment, codes, id, scanned)?;
        Ok(Some(id))
    }

    #[inline]
    fn learn_estimate(
        &mut self,
        scope: &Scope<'_>,
        segment: &Segment,
        codes: &[u8],
        id: CandidateId,
        Scanned { code, row, estimate }: Scanned,
    ) -> Result<()> {
        let passes = scope.passes(segment, row);
        let row = segment.row(row).ok_or_else(|| segment.graph.corrupt_code(code.position))?;
        let code =
            self.kept[segment.id].offer_code(code.position, code.within(codes, segment.graph.codebook.code_bytes));
        let candidate = &mut self.candidates[id];
        candidate.knowledge = Knowledge::Estimated { row, passes, estimate, code };
        self.agenda.note_unread(id, candidate);
        Ok(())
    }

    /// Notes a node that was read.
    pub(super) fn learn_record(
        &mut self,
        scope: &Scope<'_>,
        segment: &Segment,
        position: Position,
        record: &[u8],
    ) -> Result<CandidateId> {
        let graph = &segment.graph;
        let node = graph.node(position, record)?;
        let row = segment.row(node.row).ok_or_else(|| graph.corrupt_node(position, "a node has no row"))?;
        let distance = scope.probe.distance(graph.layout.element, node.vector);
        if !distance.is_finite() {
            return Err(graph.corrupt_node(position, "a vector holds a value that is not finite"));
        }
        self.ids.offer(row, node.id_slot).ok_or_else(|| graph.corrupt_node(position, "an id is not text"))?;
        let record = self.kept[segment.id].offer_record(record);
        let id = self.candidates.find_or_add(segment, position);
        let candidate = &mut self.candidates[id];
        let code = match candidate.knowledge {
            Knowledge::Estimated { estimate, code, .. } => {
                self.surprise.note(estimate, distance);
                Some(code)
            }
            _ => graph.code_in_ram(position).map(|code| self.kept[segment.id].offer_code(position, code)),
        };
        let passes = scope.passes(segment, node.row);
        candidate.knowledge = Knowledge::Read { row, passes, distance, record, code, is_followed: false };
        self.agenda.note_read(id, candidate);
        Ok(id)
    }

    /// Notes that a node's neighbours are being met. Returns false if it is unread, or if they have been.
    pub(super) fn start_following(&mut self, id: CandidateId) -> bool {
        match &mut self.candidates[id].knowledge {
            Knowledge::Read { is_followed, .. } => !std::mem::replace(is_followed, true),
            _ => false,
        }
    }

    /// The node of a candidate that was read by a walk that keeps them.
    #[inline]
    pub fn node(&self, scope: &Scope<'_>, id: CandidateId) -> Result<Node<'_>> {
        let candidate = &self.candidates[id];
        let graph = &scope.segments[candidate.segment].graph;
        let record = match candidate.knowledge {
            Knowledge::Read { record, .. } => {
                self.kept[candidate.segment].record(record, graph.layout.nodes.record_bytes)
            }
            _ => None,
        };
        graph.node(candidate.position, record.ok_or_else(|| graph.corrupt_node(candidate.position, "it was not read"))?)
    }

    /// The `count` nearest candidates that were read and pass the filter; ties go to the lower row.
    pub fn nearest(&self, count: usize) -> Vec<(Near<Row>, CandidateId)> {
        let mut ranked = Vec::new();
        for (id, candidate) in self.candidates.iter() {
            if let Knowledge::Read { row, passes: true, distance, .. } = candidate.knowledge {
                ranked.push((Near::new(distance, row), id));
            }
        }
        sort_nearest(&mut ranked, count);
        ranked
    }

    /// The answer under the proxy.
    pub fn hits(&self, options: &SearchOptions) -> Vec<Hit> {
        let mut hits = hits_of(self.nearest(options.k).into_iter().map(|(near, _)| near));
        hits.retain(|hit| options.is_in_range(hit.distance));
        hits
    }
}
