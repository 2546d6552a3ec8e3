//! Turning vectors into points between which Euclidean distance, in single precision, is the one to build on.

use zerocopy::IntoBytes;

use super::centre::{centre_of, spread_of};
use crate::base::limits::MAX_VALUE;
use crate::vector::element::Element;
use crate::vector::kernels::Simd;
use crate::vector::metric::{Metric, inverse_length};

/// Data that spreads less than this is magnified, long before its squares vanish.
const LEAST_SPREAD: f64 = 1e-6;
const MOST_MAGNIFICATION: f64 = 1e38;

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) struct Scaling {
    metric: Metric,
    /// A power of two, so that it changes no order.
    pub magnification: f64,
}

impl Scaling {
    /// Vectors become the points that codes stand for.
    pub fn for_codes(metric: Metric) -> Self {
        Self { metric: if metric == Metric::Cosine { metric } else { Metric::L2 }, magnification: 1.0 }
    }

    /// For the graph of data like `sample`.
    pub fn fit(metric: Metric, sample: &[f32], dim: usize) -> Self {
        let centre = centre_of(sample, dim);
        let spread = spread_of(sample, &centre);
        if metric == Metric::Cosine || spread == 0.0 || spread >= LEAST_SPREAD {
            return Self { metric, magnification: 1.0 };
        }
        let room = centre.iter().map(|value| f64::from(MAX_VALUE / value.abs())).fold(MOST_MAGNIFICATION, f64::min);
        Self { metric, magnification: spread.recip().min(room).log2().floor().exp2() }
    }

    /// The same magnification of the points that codes stand for.
    pub fn coded(self) -> Self {
        Self { magnification: self.magnification, ..Self::for_codes(self.metric) }
    }

    /// What a stored vector is multiplied by.
    ///
    /// Inner products are inverted in the unit sphere. Long vectors, which win most queries, then lie near the
    /// origin and near everything else, so links lead toward them.
    pub fn factor(self, simd: Simd, element: Element, stored: &[u8]) -> f32 {
        let inverse_length = || inverse_length(simd.wide_norm(element, stored));
        let factor = match self.metric {
            Metric::L2 => self.magnification,
            Metric::Cosine => inverse_length(),
            Metric::InnerProduct => {
                let inverse = inverse_length();
                inverse * (inverse / self.magnification).min(MAX_VALUE.into())
            }
        };
        factor.min(f32::MAX.into()) as f32
    }

    /// Draws magnified outliers in, so that their squares do not overflow.
    pub fn limit(self, points: &mut [f32]) {
        if self.magnification > 1.0 {
            points.iter_mut().for_each(|value| *value = value.clamp(-MAX_VALUE, MAX_VALUE));
        }
    }

    pub fn apply(self, vectors: &mut [f32], dim: usize) {
        for vector in vectors.chunks_mut(dim) {
            let factor = self.factor(Simd::best(), Element::F32, vector.as_bytes());
            vector.iter_mut().for_each(|value| *value *= factor);
        }
        self.limit(vectors);
    }
}
