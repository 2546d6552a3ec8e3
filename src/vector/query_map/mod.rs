//! A better proxy query, made with the help of the expensive one.
//!
//! Rows that have both vectors show which proxy vectors an expensive query is near to. That is a second opinion on
//! where to look, and its errors differ from those of the query's own proxy vector, so a blend beats both.

#[cfg(feature = "build")]
pub(crate) mod fit;

use crate::base::limits::unusable_value;
use crate::vector::codes::floats;
use crate::vector::kernels::Simd;
use crate::vector::metric::{Metric, Probe};

/// It gives `own_weight × proxy + offset + (expensive − pivot) × matrix`. Unless its metric is `l2`, each of the
/// two queries is first brought to length 1.
pub(crate) struct QueryMap {
    own_weight: f32,
    pivot: Vec<f32>,
    offset: Vec<f32>,
    /// A row for each expensive dimension.
    matrix: Vec<f32>,
}

/// A query's length changes no order, except under `l2`.
fn scale_of(probe: &Probe<'_>) -> f64 {
    if probe.metric == Metric::L2 { 1.0 } else { probe.length.recip() }
}

impl QueryMap {
    pub fn stored_bytes(proxy_dim: usize, expensive_dim: usize) -> u64 {
        4 * (1 + proxy_dim as u64) * (1 + expensive_dim as u64)
    }

    /// `None` if a value is not finite. There must be [`Self::stored_bytes`].
    pub fn from_bytes(bytes: &[u8], proxy_dim: usize, expensive_dim: usize) -> Option<Self> {
        let values = floats(bytes);
        let (&own_weight, rest) = values.split_first()?;
        let (pivot, rest) = rest.split_at_checked(expensive_dim)?;
        let (offset, matrix) = rest.split_at_checked(proxy_dim)?;
        let map = Self { own_weight, pivot: pivot.into(), offset: offset.into(), matrix: matrix.into() };
        values.iter().all(|value| value.is_finite()).then_some(map)
    }

    #[cfg(feature = "build")]
    pub fn to_bytes(&self) -> Vec<u8> {
        let values = [&[self.own_weight][..], &self.pivot, &self.offset, &self.matrix].concat();
        zerocopy::IntoBytes::as_bytes(&values[..]).to_vec()
    }

    /// Whether it is for expensive queries of this dimension.
    #[cfg(feature = "build")]
    pub fn takes(&self, dim: usize) -> bool {
        self.pivot.len() == dim
    }

    /// `None` if the blend is no usable query, as for a vector that has no direction.
    pub fn blend(&self, simd: Simd, proxy: &Probe<'_>, expensive: &Probe<'_>) -> Option<Vec<f32>> {
        let from_pivot = |(&value, &pivot)| (f64::from(value) * scale_of(expensive) - f64::from(pivot)) as f32;
        let factors: Vec<f32> = expensive.values.iter().zip(&self.pivot).map(from_pivot).collect();
        let mut blend = vec![0.0; self.offset.len()];
        simd.combine(&factors, &self.matrix, &mut blend);
        let own_weight = f64::from(self.own_weight) * scale_of(proxy);
        for ((value, &offset), &own) in blend.iter_mut().zip(&self.offset).zip(proxy.values) {
            *value = (f64::from(*value) + f64::from(offset) + own_weight * f64::from(own)) as f32;
        }
        (blend.len() == proxy.values.len() && unusable_value(&blend).is_none()).then_some(blend)
    }
}
