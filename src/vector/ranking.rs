//! Ordering things by distance, and keeping the nearest.

use std::collections::BinaryHeap;

/// A rough distance and a number in one word, ordered by distance and then by the lower number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, zerocopy::IntoBytes, zerocopy::Immutable)]
#[repr(transparent)]
#[cfg(feature = "build")]
pub(crate) struct Ranked(u64);

#[cfg(feature = "build")]
impl Ranked {
    /// Ranks after every distance.
    pub const LAST: Self = Self(u64::MAX);

    pub fn new(distance: f32, item: u32) -> Self {
        // Flipping these bits makes floats compare as integers.
        let bits = distance.to_bits();
        let ordered = bits ^ ((bits.cast_signed() >> 31).cast_unsigned() | 1 << 31);
        Self(u64::from(ordered) << 32 | u64::from(item))
    }

    pub fn distance(self) -> f32 {
        let ordered = (self.0 >> 32) as u32;
        f32::from_bits(ordered ^ ((!ordered.cast_signed() >> 31).cast_unsigned() | 1 << 31))
    }

    pub fn item(self) -> u32 {
        self.0 as u32
    }

    /// The item, where it is an index into a slice.
    pub fn index(self) -> usize {
        self.item() as usize
    }
}

/// A distance in full and what it belongs to, ordered by distance and then by the item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Near<T> {
    /// The distance's bits, changed so that they compare as it does.
    ordered: i64,
    item: T,
}

#[inline(always)]
fn flip_if_negative(bits: i64) -> i64 {
    bits ^ ((bits >> 63).cast_unsigned() >> 1).cast_signed()
}

/// An integer that compares as `value` does.
#[inline(always)]
pub(crate) fn ordered(value: f64) -> i64 {
    flip_if_negative(value.to_bits().cast_signed())
}

impl<T: Copy> Near<T> {
    pub fn new(distance: f64, item: T) -> Self {
        Self { ordered: ordered(distance), item }
    }

    pub fn distance(self) -> f64 {
        f64::from_bits(flip_if_negative(self.ordered).cast_unsigned())
    }

    pub fn item(self) -> T {
        self.item
    }
}

/// The `capacity` nearest of everything offered.
#[derive(Clone, Default)]
pub(crate) struct Nearest<T: Ord> {
    farthest_first: BinaryHeap<Near<T>>,
    capacity: usize,
}

impl<T: Copy + Ord> Nearest<T> {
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
    #[inline]
    pub fn offer(&mut self, candidate: Near<T>) -> bool {
        if self.farthest_first.len() < self.capacity {
            self.farthest_first.push(candidate);
            return true;
        }
        self.farthest_first.peek_mut().filter(|farthest| candidate < **farthest).map(|mut f| *f = candidate).is_some()
    }

    /// The distance to beat: infinite while there is room.
    pub fn bound(&self) -> f64 {
        match self.farthest_first.peek() {
            Some(farthest) if self.farthest_first.len() == self.capacity => farthest.distance(),
            _ => f64::INFINITY,
        }
    }

    /// In no order.
    pub fn kept(&self) -> &[Near<T>] {
        self.farthest_first.as_slice()
    }

    pub fn sorted(&self) -> Vec<Near<T>> {
        let mut sorted = self.kept().to_vec();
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

#[cfg(all(test, feature = "build"))]
mod tests {
    use super::*;

    #[test]
    fn ranking_follows_distance_then_item_and_loses_nothing() {
        let distances = [f32::NEG_INFINITY, -3.5, -1e-30, 0.0, 1e-30, 2.0, f32::MAX, f32::INFINITY];
        let ranked: Vec<_> = distances.iter().flat_map(|&d| [Ranked::new(d, 1), Ranked::new(d, u32::MAX)]).collect();
        assert!(ranked.is_sorted());
        assert!(ranked.iter().step_by(2).map(|r| r.distance()).eq(distances));

        let distances = [f64::NEG_INFINITY, -3.5, -1e-300, 0.0, 1e-300, 2.0, f64::MAX, f64::INFINITY];
        let near: Vec<_> = distances.iter().flat_map(|&d| [Near::new(d, 1), Near::new(d, u32::MAX)]).collect();
        assert!(near.is_sorted());
        assert!(near.iter().step_by(2).map(|r| r.distance()).eq(distances));
    }
}
