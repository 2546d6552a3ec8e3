//! Distances between a query and stored vectors. They are in double precision, in which no product of two
//! stored values overflows or vanishes, and a large common offset costs no digit that matters.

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
    pub(crate) fn true_distance(self, distance: f64) -> Option<f64> {
        let distance = distance.max(0.0);
        match self {
            Self::L2 => Some(distance.sqrt()),
            Self::Cosine => Some((2.0 * distance).sqrt()),
            Self::InnerProduct => None,
        }
    }

    /// No row can be nearer than this.
    pub(crate) fn least_distance(self) -> f64 {
        if self == Self::InnerProduct { f64::NEG_INFINITY } else { 0.0 }
    }

    /// What a stored vector is multiplied by to become the point that its code stands for.
    pub(crate) fn scale_of(self, simd: Simd, element: Element, stored: &[u8]) -> f64 {
        if self == Self::Cosine { inverse_length(simd.wide_norm(element, stored)) } else { 1.0 }
    }
}

/// One over the length whose square is given, or zero for a zero vector.
pub(crate) fn inverse_length(squared: f64) -> f64 {
    if squared > 0.0 { squared.sqrt().recip() } else { 0.0 }
}

/// Below this, one minus the cosine has lost too many digits, and is taken from the gap between unit vectors.
const SMALL_ANGLE: f64 = 1e-3;
/// What rounding leaves of the distance between parallel vectors.
const PARALLEL: f64 = 1e-30;
/// The last bits of a cosine distance are rounding noise, which must not break a tie.
const NOISE_BITS: u32 = 16;

/// A query, ready to be compared with many stored vectors.
#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    pub values: &'a [f32],
    pub metric: Metric,
    pub length: f64,
    /// See [`Metric::scale_of`].
    pub scale: f64,
    simd: Simd,
}

impl<'a> Probe<'a> {
    pub fn new(values: &'a [f32], metric: Metric) -> Self {
        let simd = Simd::best();
        let squared = simd.wide_norm(Element::F32, values.as_bytes());
        let scale = if metric == Metric::Cosine { inverse_length(squared) } else { 1.0 };
        Self { values, metric, length: squared.sqrt(), scale, simd }
    }

    /// Whether every vector is at the same distance from it.
    pub fn is_indifferent(&self) -> bool {
        self.length == 0.0 && self.metric != Metric::L2
    }

    /// Not finite if a stored value is not.
    pub fn distance(&self, element: Element, stored: &[u8]) -> f64 {
        match self.metric {
            Metric::L2 => self.simd.wide_l2(self.values, element, stored),
            // Not `-dot`, which would turn 0 into -0.
            Metric::InnerProduct => 0.0 - self.simd.wide_dot(self.values, element, stored),
            Metric::Cosine => self.cosine_distance(element, stored),
        }
    }

    fn cosine_distance(&self, element: Element, stored: &[u8]) -> f64 {
        let [dot, squared] = self.simd.wide_dot_and_norm(self.values, element, stored);
        let scale = inverse_length(squared);
        let mut distance = 1.0 - dot * self.scale * scale;
        if distance < SMALL_ANGLE {
            distance = self.simd.wide_scaled_l2(self.values, element, stored, [self.scale, scale]) / 2.0;
        }
        if distance < PARALLEL {
            return 0.0;
        }
        f64::from_bits(distance.to_bits().saturating_add(1 << (NOISE_BITS - 1)) >> NOISE_BITS << NOISE_BITS)
    }
}
