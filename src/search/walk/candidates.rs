//! Every node that a query has heard of.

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
    /// Whether its neighbours are candidates.
    pub followed: bool,
    /// In a tree, whether a node has named it as a child.
    pub has_parent: bool,
}

impl Candidate {
    pub fn is_read(&self) -> bool {
        self.knowledge == Knowledge::Read
    }

    pub fn is_known_to_pass(&self) -> bool {
        self.passes && self.knowledge != Knowledge::Linked
    }

    pub fn may_be_scored(&self) -> bool {
        self.passes && !self.scored
    }
}

const VACANT: u32 = u32::MAX;
const LEAST_SLOTS: usize = 1024;

/// Candidates are numbered in the order in which they were met.
#[derive(Default)]
pub(in crate::search) struct Candidates {
    all: Vec<Candidate>,
    /// An open-addressed table from a position across all segments to a number; at most half full.
    /// Every link of every node read goes through it.
    slots: Vec<(u32, u32)>,
}

/// The slot that holds `key`, or the vacant one where it belongs.
#[inline]
fn slot_of(slots: &[(u32, u32)], key: u32) -> usize {
    let mut slot = (u64::from(key).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize & (slots.len() - 1);
    while slots[slot].0 != key && slots[slot].0 != VACANT {
        slot = (slot + 1) & (slots.len() - 1);
    }
    slot
}

impl Candidates {
    /// Must come before any other call. The table keeps the size that the last query needed.
    pub fn clear(&mut self) {
        self.slots.clear();
        self.slots.resize((3 * self.all.len()).next_power_of_two().max(LEAST_SLOTS), (VACANT, 0));
        self.all.clear();
    }

    pub fn count(&self) -> u32 {
        self.all.len() as u32
    }

    pub fn find(&self, segment: &crate::search::Segment, position: u32) -> Option<u32> {
        let (key, number) = self.slots[slot_of(&self.slots, segment.first.wrapping_add(position))];
        (key != VACANT).then_some(number)
    }

    #[inline(always)]
    pub fn number_of(&mut self, segment: &crate::search::Segment, position: u32) -> u32 {
        let (key, number) = (segment.first + position, self.count());
        let slot = slot_of(&self.slots, key);
        if self.slots[slot].0 == key {
            return self.slots[slot].1;
        }
        self.slots[slot] = (key, number);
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
            followed: false,
            has_parent: false,
        });
        if 2 * self.all.len() > self.slots.len() {
            self.grow();
        }
        number
    }

    #[cold]
    fn grow(&mut self) {
        let mut slots = vec![(VACANT, 0); 2 * self.slots.len()];
        for &entry in self.slots.iter().filter(|entry| entry.0 != VACANT) {
            let slot = slot_of(&slots, entry.0);
            slots[slot] = entry;
        }
        self.slots = slots;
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
