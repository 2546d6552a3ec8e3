//! Every node that a query has heard of.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::{Index, IndexMut};

/// How much is known of a node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::search) enum Knowledge {
    /// Only its position.
    Linked,
    /// Its row, and its distance as its code gives it.
    Estimated,
    /// Its row, its exact proxy distance and its links.
    Read,
}

#[derive(Clone, Copy)]
pub(in crate::search) struct Candidate {
    pub segment: u32,
    /// Within the segment.
    pub position: u32,
    /// Across all segments.
    pub row: u32,
    pub distance: f32,
    /// Where its code lies while it is estimated, and its record once it is read, if the walk keeps them.
    pub slot: u32,
    pub knowledge: Knowledge,
    /// Whether the filter lets it pass; true until its row is known.
    pub passes: bool,
    pub scored: bool,
    /// In a tree, whether a node has named it as a child.
    pub has_parent: bool,
}

impl Candidate {
    pub fn is_read(&self) -> bool {
        self.knowledge == Knowledge::Read
    }

    pub fn may_be_scored(&self) -> bool {
        self.passes && !self.scored
    }
}

/// One multiplication: positions come from the index, not from whoever sends queries.
#[derive(Default)]
struct PositionHasher(u64);

impl Hasher for PositionHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(byte.into()));
    }

    fn write_u32(&mut self, value: u32) {
        self.0 = (self.0 ^ u64::from(value)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn finish(&self) -> u64 {
        self.0 ^ self.0 >> 32
    }
}

/// Candidates are numbered in the order in which they were met.
#[derive(Default)]
pub(in crate::search) struct Candidates {
    all: Vec<Candidate>,
    numbers: HashMap<u32, u32, BuildHasherDefault<PositionHasher>>,
}

impl Candidates {
    pub fn clear(&mut self) {
        self.all.clear();
        self.numbers.clear();
    }

    pub fn count(&self) -> u32 {
        self.all.len() as u32
    }

    #[inline]
    pub fn number_of(&mut self, segment: &crate::search::Segment, position: u32) -> u32 {
        *self.numbers.entry(segment.first + position).or_insert_with(|| {
            self.all.push(Candidate {
                segment: segment.number as u32,
                position,
                row: 0,
                // Last in line, but still in line while the list has room.
                distance: f32::MAX,
                slot: 0,
                knowledge: Knowledge::Linked,
                passes: true,
                scored: false,
                has_parent: false,
            });
            self.all.len() as u32 - 1
        })
    }
}

impl Index<u32> for Candidates {
    type Output = Candidate;

    fn index(&self, number: u32) -> &Candidate {
        &self.all[number as usize]
    }
}

impl IndexMut<u32> for Candidates {
    fn index_mut(&mut self, number: u32) -> &mut Candidate {
        &mut self.all[number as usize]
    }
}
