//! Every node that a query has heard of.

use std::ops::{Index, IndexMut};

use super::kept::{CodeSlot, RecordSlot};
use crate::base::number::number_type;
use crate::format::address::Position;
use crate::search::estimator::Estimate;
use crate::segment::{Row, Segment, SegmentId};

number_type! {
    /// A candidate's number within one query. They count up in the order in which the nodes were met.
    CandidateId
}

/// How much is known of a node. It only ever grows.
#[derive(Clone, Copy)]
pub(in crate::search) enum Knowledge {
    /// Only where it lies.
    Linked,
    /// Its code is in the batch that is about to be scanned.
    AwaitingEstimate,
    /// What its code says.
    Estimated { row: Row, passes: bool, estimate: Estimate, code: CodeSlot },
    /// What its record says. Once it `is_followed`, all its neighbours are candidates.
    Read { row: Row, passes: bool, distance: f64, record: RecordSlot, code: Option<CodeSlot>, is_followed: bool },
}

#[derive(Clone, Copy)]
pub(in crate::search) struct Candidate {
    pub segment: SegmentId,
    pub position: Position,
    pub knowledge: Knowledge,
    /// Whether it has had its expensive call.
    pub is_scored: bool,
}

/// Ranks a node of which nothing is known: last in line, but still in line while the list has room.
pub(in crate::search) const UNKNOWN_DISTANCE: f64 = f64::MAX;

impl Candidate {
    pub fn is_read(&self) -> bool {
        matches!(self.knowledge, Knowledge::Read { .. })
    }

    pub fn row(&self) -> Option<Row> {
        match self.knowledge {
            Knowledge::Estimated { row, .. } | Knowledge::Read { row, .. } => Some(row),
            Knowledge::Linked | Knowledge::AwaitingEstimate => None,
        }
    }

    /// The exact proxy distance.
    pub fn distance(&self) -> Option<f64> {
        match self.knowledge {
            Knowledge::Read { distance, .. } => Some(distance),
            _ => None,
        }
    }

    /// The proxy distance, as well as it is known.
    pub fn best_guess(&self) -> f64 {
        match self.knowledge {
            Knowledge::Read { distance, .. } => distance,
            Knowledge::Estimated { estimate, .. } => estimate.value,
            Knowledge::Linked | Knowledge::AwaitingEstimate => UNKNOWN_DISTANCE,
        }
    }

    /// Whether the filter lets it pass, once its row is known.
    fn verdict(&self) -> Option<bool> {
        match self.knowledge {
            Knowledge::Estimated { passes, .. } | Knowledge::Read { passes, .. } => Some(passes),
            Knowledge::Linked | Knowledge::AwaitingEstimate => None,
        }
    }

    pub fn is_known_to_pass(&self) -> bool {
        self.verdict() == Some(true)
    }

    pub fn may_pass(&self) -> bool {
        self.verdict() != Some(false)
    }

    pub fn may_be_scored(&self) -> bool {
        self.may_pass() && !self.is_scored
    }
}

const LEAST_BUCKETS: usize = 1024;

#[derive(Clone, Copy)]
struct Bucket {
    /// See [`Segment::key_of`].
    key: u32,
    id: CandidateId,
}

const VACANT: Bucket = Bucket { key: u32::MAX, id: CandidateId(0) };

#[derive(Default)]
pub(in crate::search) struct Candidates {
    all: Vec<Candidate>,
    /// An open-addressed table, at most half full, through which every link that is followed goes.
    buckets: Vec<Bucket>,
}

/// The bucket that holds `key`, or the vacant one where it belongs.
#[inline]
fn bucket_of(buckets: &[Bucket], key: u32) -> usize {
    let mask = buckets.len() - 1;
    let mut bucket = (u64::from(key).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize & mask;
    while buckets[bucket].key != key && buckets[bucket].key != VACANT.key {
        bucket = (bucket + 1) & mask;
    }
    bucket
}

impl Candidates {
    /// Must come before any other call. The table keeps the size that the last query needed.
    pub(super) fn clear(&mut self) {
        self.buckets.clear();
        self.buckets.resize((3 * self.all.len()).next_power_of_two().max(LEAST_BUCKETS), VACANT);
        self.all.clear();
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// The id that the next new candidate will get.
    pub fn next_id(&self) -> CandidateId {
        CandidateId(self.all.len() as u32)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (CandidateId, &Candidate)> {
        self.since(CandidateId(0))
    }

    /// The candidates from `first` on.
    pub fn since(&self, first: CandidateId) -> impl DoubleEndedIterator<Item = (CandidateId, &Candidate)> {
        (first.0..self.next_id().0).map(CandidateId).zip(&self.all[first.0 as usize..])
    }

    pub fn find(&self, segment: &Segment, position: Position) -> Option<CandidateId> {
        let bucket = self.buckets[bucket_of(&self.buckets, segment.key_of(position))];
        (bucket.key != VACANT.key).then_some(bucket.id)
    }

    /// `position` must be one that the segment has.
    #[inline(always)]
    pub fn find_or_add(&mut self, segment: &Segment, position: Position) -> CandidateId {
        let key = segment.key_of(position);
        let bucket = bucket_of(&self.buckets, key);
        if self.buckets[bucket].key == key {
            return self.buckets[bucket].id;
        }
        let id = self.next_id();
        self.buckets[bucket] = Bucket { key, id };
        self.all.push(Candidate { segment: segment.id, position, knowledge: Knowledge::Linked, is_scored: false });
        if 2 * self.all.len() > self.buckets.len() {
            self.grow();
        }
        id
    }

    #[cold]
    fn grow(&mut self) {
        let mut buckets = vec![VACANT; 2 * self.buckets.len()];
        for &taken in self.buckets.iter().filter(|bucket| bucket.key != VACANT.key) {
            let bucket = bucket_of(&buckets, taken.key);
            buckets[bucket] = taken;
        }
        self.buckets = buckets;
    }
}

impl Index<CandidateId> for Candidates {
    type Output = Candidate;

    fn index(&self, id: CandidateId) -> &Candidate {
        &self.all[id.0 as usize]
    }
}

impl IndexMut<CandidateId> for Candidates {
    fn index_mut(&mut self, id: CandidateId) -> &mut Candidate {
        &mut self.all[id.0 as usize]
    }
}

#[cfg(test)]
impl Candidates {
    /// One at each position of a segment, with no table to find them by.
    pub(super) fn of(known: &[Knowledge]) -> Self {
        let at = |(position, &knowledge)| Candidate {
            segment: SegmentId(0),
            position: Position(position),
            knowledge,
            is_scored: false,
        };
        Self { all: (0..).zip(known).map(at).collect(), buckets: Vec::new() }
    }
}
