//! Distances between a query and stored vectors.

use zerocopy::{Immutable, IntoBytes};

use crate::Element;
use crate::kernels::Simd;
use crate::named::named_enum;

named_enum! {
    /// How two vectors are compared. Smaller is always nearer.
    Metric, "a metric" {
        /// The squared Euclidean distance.
        L2 = 0, "l2";
        /// One minus the cosine. A zero vector is at distance 1 from everything.
        Cosine = 1, "cosine";
        /// The negated dot product.
        InnerProduct = 2, "ip";
    }
}

impl Metric {
    /// A distance that obeys the triangle inequality and gives the same order. Inner products have none.
    pub(crate) fn true_distance(self, distance: f32) -> Option<f64> {
        let distance = f64::from(distance.max(0.0));
        match self {
            Self::L2 => Some(distance.sqrt()),
            Self::Cosine => Some((2.0 * distance).sqrt()),
            Self::InnerProduct => None,
        }
    }
}

/// One over the length whose square is given, or zero for a zero vector.
pub(crate) fn inverse_length(squared: f32) -> f32 {
    if squared >= f32::MIN_POSITIVE { squared.sqrt().recip() } else { 0.0 }
}

/// A query, ready to be compared with many stored vectors.
#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    pub values: &'a [f32],
    inverse_length: f32,
    metric: Metric,
    simd: Simd,
}

impl<'a> Probe<'a> {
    pub fn new(values: &'a [f32], metric: Metric) -> Self {
        let simd = Simd::best();
        let (_, squared) = simd.dot_and_norm(values, Element::F32, values.as_bytes());
        Self { values, inverse_length: inverse_length(squared), metric, simd }
    }

    pub fn distance(&self, element: Element, stored: &[u8]) -> f32 {
        if self.metric == Metric::L2 {
            return self.simd.squared_l2(self.values, element, stored, 1.0);
        }
        let (dot, squared) = self.simd.dot_and_norm(self.values, element, stored);
        match self.metric {
            Metric::Cosine => (1.0 - dot * self.inverse_length * inverse_length(squared)).clamp(0.0, 2.0),
            // Not `-dot`, which would turn 0 into -0.
            _ => 0.0 - dot,
        }
    }
}

/// A distance and what it belongs to, ordered by distance and then by the lower number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct Ranked(u64);

impl Ranked {
    /// Ranks after every distance.
    #[cfg(feature = "build")]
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

    pub fn index(self) -> usize {
        self.item() as usize
    }
}

/// The `capacity` nearest of everything offered.
#[derive(Clone, Default)]
pub(crate) struct Nearest {
    farthest_first: std::collections::BinaryHeap<Ranked>,
    capacity: usize,
}

impl Nearest {
    pub fn new(capacity: usize) -> Self {
        Self { farthest_first: Default::default(), capacity }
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
    pub fn offer(&mut self, candidate: Ranked) -> bool {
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

    pub fn sorted(&self) -> Vec<Ranked> {
        let mut sorted = self.farthest_first.as_slice().to_vec();
        sorted.sort_unstable();
        sorted
    }
}

/// Keeps the `count` nearest, in no particular order.
pub(crate) fn keep_nearest(candidates: &mut Vec<Ranked>, count: usize) {
    if count < candidates.len() {
        candidates.select_nth_unstable(count);
        candidates.truncate(count);
    }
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
