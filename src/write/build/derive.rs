//! Deriving the proxy from the expensive vectors.

use std::str::FromStr;

use nalgebra::DMatrix;

use super::dense::{View, mean, multiply, subtract};
use crate::base::error::{Error, Result};
use crate::vector::metric::Metric;

/// How to make proxy vectors from full ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Derive {
    /// Keep this many leading values, as Matryoshka models are trained for.
    Prefix(usize),
    /// Keep the coordinates along this many principal axes.
    Pca(usize),
}

impl Derive {
    pub(super) fn dim(self) -> usize {
        let (Self::Prefix(dim) | Self::Pca(dim)) = self;
        dim
    }
}

impl FromStr for Derive {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once(':').map(|(kind, dim)| (kind, dim.parse())) {
            Some(("prefix", Ok(dim))) => Ok(Self::Prefix(dim)),
            Some(("pca", Ok(dim))) => Ok(Self::Pca(dim)),
            _ => Err(Error::setting(format_args!("{text:?} is no way to derive a proxy; write prefix:128 or pca:128"))),
        }
    }
}

/// Orthonormal axes that span the sample's `dim` strongest directions; a row for each source dimension.
///
/// Only the span matters, so a few rounds of subspace iteration replace a full eigendecomposition.
pub(super) fn principal_axes(sample: &[f32], source_dim: usize, dim: usize, metric: Metric, seed: u64) -> Vec<f32> {
    const ROUNDS: usize = 12;
    // Angles and dot products depend on the origin; Euclidean distances do not.
    let origin = if metric == Metric::L2 { mean(sample.chunks(source_dim), source_dim) } else { vec![0.0; source_dim] };
    let shrink = sample.iter().fold(1e-30, |most: f32, value| most.max(value.abs())).recip();
    let mut random = fastrand::Rng::with_seed(seed);
    let mut axes: Vec<f32> = (0..source_dim * dim).map(|_| random.f32() - 0.5).collect();
    let (mut along, mut pulled) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        // A little of the old axes keeps the new ones independent when the sample has few rows.
        let mut sums: Vec<f32> = axes.iter().map(|value| value * 1e-9).collect();
        for points in sample.chunks(256 * source_dim) {
            let mut points = points.to_vec();
            points.chunks_mut(source_dim).for_each(|point| subtract(point, &origin));
            let points = View::new(&points, source_dim);
            multiply(shrink, points, View::new(&axes, dim), &mut along);
            multiply(shrink, points.transposed(), View::new(&along, dim), &mut pulled);
            sums.iter_mut().zip(&pulled).for_each(|(sum, value)| *sum += value);
        }
        axes = DMatrix::from_row_slice(source_dim, dim, &sums).qr().q().transpose().data.into();
    }
    axes
}
