//! What a walk reads next, and when it may stop.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::candidates::{Candidate, CandidateId, Candidates};
use super::policy::Route;
use crate::search::estimator::Bounds;
use crate::segment::SegmentId;
use crate::segment::set::Segments;
use crate::vector::ranking::{Near, Nearest};

/// In list lengths: the candidates that are near enough to matter. Estimates are rough, so it is more than one.
pub(super) const CONTENDERS: usize = 2;
/// When there is no list, the links of so many rows are followed however few are wanted.
const LEAST_CONTENDERS: usize = 12;
/// After a near start, only so many of the best rows have every link looked at.
const LEADING: usize = 4;
/// The blocks that a round reads: at first after a far start, and at most.
const NARROW: usize = 6;
const WIDE: usize = 64;

/// How good the candidates are that a walk begins with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::search) enum Outset {
    /// They likely hold the answer, so the first round reads them all.
    Near,
    /// Better ones will be found on the way, so rounds start narrow.
    Far,
}

/// What a walk is to find.
#[derive(Clone, Copy)]
pub(in crate::search) struct Goal {
    /// Candidates that were met before this one are left out.
    pub first: CandidateId,
    /// The rows that the caller will use.
    pub wanted: usize,
    /// The length of the list, at least `wanted`.
    pub list: usize,
    pub outset: Outset,
}

impl Goal {
    /// The length of the head. After a near start the list's tail is not worth another round.
    fn head(&self) -> usize {
        match self.outset {
            Outset::Near => self.wanted + (self.list - self.wanted) / 4,
            Outset::Far => self.list,
        }
    }

    /// The most blocks of each round in turn.
    pub fn widths(&self) -> impl Iterator<Item = usize> + use<> {
        let first = if self.outset == Outset::Near { WIDE } else { NARROW };
        std::iter::successors(Some(first), |width| Some((width + width / 2).min(WIDE)))
    }
}

/// A block of nodes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Block {
    pub segment: SegmentId,
    pub number: u64,
}

#[derive(Default)]
pub(in crate::search) struct Agenda {
    pub route: Route,
    /// Whether a walk is under way. Between two, nothing is queued: each lines the candidates up afresh.
    is_open: bool,
    /// Whether the last round was as wide as it could be, and so may have left places in the list empty.
    was_round_full: bool,
    /// Candidates to read, by their best guess. One that was read with another's block stays until its turn.
    queue: BinaryHeap<Reverse<Near<CandidateId>>>,
    /// The nearest rows that were read and pass the filter.
    list: Nearest<CandidateId>,
    /// The list's nearest. A candidate must promise to enter them for another round to begin.
    head: Nearest<CandidateId>,
    /// The nearest rows that were read, whose every link is worth a look.
    leading: Nearest<CandidateId>,
    /// The list as it will be after the round that is being planned, if the estimates hold.
    expected: Nearest<CandidateId>,
    /// The best guesses of the rows that pass. What ranks behind them would never be read.
    pub(super) contenders: Nearest<CandidateId>,
    /// A link is promising if its estimate comes within so many deviations of the list.
    pub deviations: f64,
}

impl Agenda {
    pub(super) fn reset(&mut self) {
        self.route = Route::ThroughAny;
        self.is_open = false;
        self.list.reset(1);
        self.head.reset(1);
        self.leading.reset(1);
        self.contenders.reset(1);
        self.deviations = 0.0;
    }

    /// Starts a walk from the candidates that are known.
    pub(super) fn open(&mut self, goal: Goal, candidates: &Candidates) {
        self.is_open = true;
        self.was_round_full = false;
        self.list.reset(goal.list);
        self.head.reset(goal.head());
        self.leading.reset(if goal.outset == Outset::Near {
            LEADING.max(goal.list / 4)
        } else {
            CONTENDERS * goal.list
        });
        self.contenders.reset(CONTENDERS * goal.list);
        let mut unread = std::mem::take(&mut self.queue).into_vec();
        unread.clear();
        for (id, candidate) in candidates.since(goal.first) {
            let ranked = Near::new(candidate.best_guess(), id);
            if candidate.is_known_to_pass() {
                self.contenders.offer(ranked);
            }
            if candidate.is_read() {
                self.note_read(id, candidate);
            } else if self.is_on_route(candidate) {
                unread.push(Reverse(ranked));
            }
        }
        self.queue = unread.into();
    }

    /// Keeps the list for a walk whose rounds are planned by their odds, and so queues nothing.
    pub(super) fn watch(&mut self, wanted: usize, candidates: &Candidates) {
        self.list.reset(wanted);
        self.leading.reset(LEADING);
        self.contenders.reset((CONTENDERS * wanted).max(LEAST_CONTENDERS));
        for (id, candidate) in candidates.iter().filter(|(_, candidate)| candidate.is_known_to_pass()) {
            self.contenders.offer(Near::new(candidate.best_guess(), id));
            if candidate.is_read() {
                self.note_read(id, candidate);
            }
        }
    }

    /// How many nodes like this one must link to a row before its code is worth a look. `None` if no number would do.
    pub(super) fn sightings_needed(&self, candidate: &Candidate) -> Option<u32> {
        let distance = candidate.best_guess();
        let may_lead_on = distance <= self.contenders.bound() && self.is_on_route(candidate);
        may_lead_on.then_some(if distance <= self.leading.bound() { 1 } else { 2 })
    }

    /// The estimates of the links that could be read.
    pub(super) fn promising(&self) -> Bounds {
        let reach = self.bound().min(self.contenders.bound());
        Bounds { value: f64::NEG_INFINITY, reach, deviations: self.deviations }
    }

    pub(super) fn close(&mut self) {
        self.is_open = false;
    }

    fn is_on_route(&self, candidate: &Candidate) -> bool {
        self.route == Route::ThroughAny || candidate.is_known_to_pass()
    }

    /// The distance that a row must beat to enter the list.
    pub(super) fn bound(&self) -> f64 {
        self.list.bound()
    }

    pub(super) fn note_read(&mut self, id: CandidateId, candidate: &Candidate) {
        if candidate.is_known_to_pass() {
            let ranked = Near::new(candidate.best_guess(), id);
            self.list.offer(ranked);
            self.head.offer(ranked);
            self.leading.offer(ranked);
        }
    }

    /// Queues a candidate that is new, or newly estimated, if it could be read.
    #[inline]
    pub(super) fn note_unread(&mut self, id: CandidateId, candidate: &Candidate) {
        if self.is_open && candidate.best_guess() < self.bound() && self.is_on_route(candidate) {
            self.queue.push(Reverse(Near::new(candidate.best_guess(), id)));
        }
    }

    /// Replaces `round` with the blocks of the candidates that promise to enter the list, up to `width`.
    /// It stays empty if none promises to enter the head, unless the last round was too narrow to fill the list.
    pub(super) fn plan_round(
        &mut self,
        candidates: &Candidates,
        block_of: impl Fn(&Candidate) -> Block,
        width: usize,
        round: &mut Vec<Block>,
    ) {
        round.clear();
        self.expected.copy_from(&self.list);
        let is_filling = self.was_round_full && self.bound().is_infinite();
        while let Some(&Reverse(best)) = self.queue.peek() {
            let to_enter = if round.is_empty() && !is_filling { &self.head } else { &self.expected };
            self.was_round_full = round.len() == width;
            if self.was_round_full || best.distance() >= to_enter.bound() {
                return;
            }
            self.queue.pop();
            let candidate = &candidates[best.item()];
            if candidate.is_read() {
                continue;
            }
            let block = block_of(candidate);
            if !round.contains(&block) {
                round.push(block);
            }
            if candidate.may_pass() {
                self.expected.offer(best);
            }
        }
    }
}

impl Block {
    pub fn holding(candidate: &Candidate, segments: &Segments) -> Self {
        let nodes = &segments[candidate.segment].layout().nodes;
        Self { segment: candidate.segment, number: nodes.block_of(candidate.position.into()) }
    }
}

#[cfg(test)]
mod tests {
    use super::super::candidates::Knowledge;
    use super::*;
    use crate::search::estimator::Estimate;
    use crate::segment::Row;

    fn read(distance: f64) -> Knowledge {
        Knowledge::Read {
            row: Row(0),
            passes: true,
            distance,
            record: Default::default(),
            code: None,
            is_followed: false,
        }
    }

    fn estimated(estimate: f64, passes: bool) -> Knowledge {
        Knowledge::Estimated {
            row: Row(0),
            passes,
            estimate: Estimate { value: estimate, deviation: 0.0 },
            code: Default::default(),
        }
    }

    /// The first round of a walk for 1 row with a list of 3. Two positions share a block.
    fn first_round(known: &[Knowledge], outset: Outset, route: Route, width: usize) -> Vec<u64> {
        let candidates = Candidates::of(known);
        let mut agenda = Agenda { route, ..Agenda::default() };
        agenda.open(Goal { first: CandidateId(0), wanted: 1, list: 3, outset }, &candidates);
        let block_of =
            |candidate: &Candidate| Block { segment: SegmentId(0), number: u64::from(candidate.position) / 2 };
        let mut round = Vec::new();
        agenda.plan_round(&candidates, block_of, width, &mut round);
        round.iter().map(|block| block.number).collect()
    }

    #[test]
    fn a_round_reads_what_would_fill_the_list_nearest_first_and_each_block_once() {
        let known = [9.0, 8.0, 2.0, 3.0, 1.0, 7.0, 4.0].map(|estimate| estimated(estimate, true));
        assert_eq!(first_round(&known, Outset::Near, Route::ThroughAny, 64), [2, 1]);
        assert_eq!(first_round(&known, Outset::Near, Route::ThroughAny, 1), [2]);
    }

    #[test]
    fn after_a_near_start_only_a_promise_to_enter_the_head_begins_a_round() {
        let known = [read(1.0), read(5.0), estimated(2.0, true)];
        assert!(first_round(&known, Outset::Near, Route::ThroughAny, 64).is_empty());
        assert_eq!(first_round(&known, Outset::Far, Route::ThroughAny, 64), [1]);
    }

    #[test]
    fn an_excluded_row_takes_no_room_in_the_list_and_is_read_only_on_the_way() {
        let known = [(1.0, false), (2.0, false), (3.0, false), (4.0, false), (5.0, true)].map(|(d, p)| estimated(d, p));
        assert_eq!(first_round(&known, Outset::Near, Route::ThroughAny, 64), [0, 1, 2]);
        assert_eq!(first_round(&known, Outset::Near, Route::ThroughPassing, 64), [2]);
    }

    #[test]
    fn rounds_widen_after_a_far_start() {
        let goal = Goal { first: CandidateId(0), wanted: 1, list: 1, outset: Outset::Far };
        assert!(goal.widths().take(8).eq([6, 9, 13, 19, 28, 42, 63, 64]));
        assert!(Goal { outset: Outset::Near, ..goal }.widths().take(2).eq([64, 64]));
    }
}
