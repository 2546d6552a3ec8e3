//! Distances between a query and stored vectors.

use zerocopy::IntoBytes;

use crate::base::named::named_enum;
use crate::vector::element::Element;
use crate::vector::kernels::Simd;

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
    pub metric: Metric,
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
