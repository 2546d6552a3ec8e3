//! Ordering things by distance, and keeping the nearest.

use std::collections::BinaryHeap;
use std::marker::PhantomData;

use zerocopy::{Immutable, IntoBytes};

use crate::base::number::Number;

/// A distance and what it belongs to, ordered by distance and then by the lower number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct Ranked<T = u32>(u64, PhantomData<T>);

impl<T: Number> Ranked<T> {
    /// Ranks after every distance.
    #[cfg(feature = "build")]
    pub const LAST: Self = Self(u64::MAX, PhantomData);

    pub fn new(distance: f32, item: T) -> Self {
        // Flipping these bits makes floats compare as integers.
        let bits = distance.to_bits();
        let ordered = bits ^ ((bits.cast_signed() >> 31).cast_unsigned() | 1 << 31);
        Self(u64::from(ordered) << 32 | u64::from(item.to_u32()), PhantomData)
    }

    pub fn distance(self) -> f32 {
        let ordered = (self.0 >> 32) as u32;
        f32::from_bits(ordered ^ ((!ordered.cast_signed() >> 31).cast_unsigned() | 1 << 31))
    }

    pub fn item(self) -> T {
        T::from_u32(self.0 as u32)
    }
}

impl Ranked {
    /// The item, where it is an index into a slice.
    pub fn index(self) -> usize {
        self.item() as usize
    }
}

/// The `capacity` nearest of everything offered.
#[derive(Clone, Default)]
pub(crate) struct Nearest<T: Ord = u32> {
    farthest_first: BinaryHeap<Ranked<T>>,
    capacity: usize,
}

impl<T: Number + Ord> Nearest<T> {
    pub fn new(capacity: usize) -> Self {
        Self { farthest_first: BinaryHeap::new(), capacity }
    }

    pub fn reset(&mut self, capacity: usize) {
        self.farthest_first.clear();
        self.capacity = capacity;
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.farthest_first.clone_from(&other.farthest_first);
        self.capacity = other.capacity;
    }

    /// Returns whether the candidate was kept.
    pub fn offer(&mut self, candidate: Ranked<T>) -> bool {
        if self.farthest_first.len() < self.capacity {
            self.farthest_first.push(candidate);
            return true;
        }
        self.farthest_first.peek_mut().filter(|farthest| candidate < **farthest).map(|mut f| *f = candidate).is_some()
    }

    /// The distance to beat: infinite while there is room.
    pub fn bound(&self) -> f32 {
        match self.farthest_first.peek() {
            Some(farthest) if self.farthest_first.len() == self.capacity => farthest.distance(),
            _ => f32::INFINITY,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.farthest_first.is_empty()
    }

    pub fn sorted(&self) -> Vec<Ranked<T>> {
        let mut sorted = self.farthest_first.as_slice().to_vec();
        sorted.sort_unstable();
        sorted
    }
}

/// Keeps the `count` nearest, in no particular order.
pub(crate) fn keep_nearest<T: Ord>(candidates: &mut Vec<T>, count: usize) {
    if count < candidates.len() {
        candidates.select_nth_unstable(count);
        candidates.truncate(count);
    }
}

/// Keeps the `count` nearest, nearest first.
pub(crate) fn sort_nearest<T: Ord>(candidates: &mut Vec<T>, count: usize) {
    keep_nearest(candidates, count);
    candidates.sort_unstable();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranking_follows_distance_then_item_and_loses_nothing() {
        let distances = [f32::NEG_INFINITY, -3.5, -1e-30, 0.0, 1e-30, 2.0, f32::MAX, f32::INFINITY];
        let ranked: Vec<_> = distances.iter().flat_map(|&d| [Ranked::new(d, 1), Ranked::new(d, u32::MAX)]).collect();
        assert!(ranked.is_sorted());
        assert!(ranked.iter().step_by(2).map(|r| r.distance()).eq(distances));
    }
}
