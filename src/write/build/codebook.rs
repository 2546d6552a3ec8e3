//! Training the codebook: the axes along which rows differ from their clusters, and the fields that each gets.

use std::collections::BinaryHeap;

use nalgebra::DMatrix;
use zerocopy::IntoBytes;

use super::centre::centre_of;
use super::dense::{View, assign, k_means, multiply, subtract};
use super::scaling::Scaling;
use crate::vector::codes::{field_count, spans};
use crate::vector::metric::Metric;
use crate::vector::ranking::Ranked;

/// For an axis with 0 to 4 fields and a normal spread of 1: the best even step, and the variance it loses.
pub(super) const STEPS: [f32; 5] = [0.0, 0.9957, 0.3352, 0.1041, 0.0308];
const LOSSES: [f32; 5] = [1.0, 0.1188, 0.011_54, 0.001_04, 0.000_088];
/// The sample's own clusters, which stand in for those of the index: at most, and the rows of one at least.
pub(super) const SAMPLE_CLUSTERS: usize = 256;
const ROWS_OF_A_SAMPLE_CLUSTER: usize = 32;

/// Rounding shrinks a value on average. Decoding with a longer step undoes that, and ranks better.
pub(super) fn unbiased_step(fields: usize) -> f32 {
    STEPS[fields] / (1.0 - LOSSES[fields.max(1)])
}

/// The bytes of a codebook for `sample`, which is in random order and holds the points that codes stand for.
pub(super) fn train(mut sample: Vec<f32>, dim: usize, code_bytes: usize) -> Vec<u8> {
    if sample.is_empty() {
        sample.resize(dim, 0.0);
    }
    let origin = centre_of(&sample, dim);
    sample.chunks_mut(dim).for_each(|point| subtract(point, &origin));
    turn_into_residuals(&mut sample, dim);
    let (axes, variances) = principal_axes_of_spans(&sample, dim);

    let mut field_axes = Vec::new();
    let mut field_steps = Vec::new();
    for (axis, fields) in (0u32..).zip(share_out_fields(&variances, field_count(code_bytes))) {
        let step = unbiased_step(fields) * variances[axis as usize].sqrt();
        field_axes.extend(std::iter::repeat_n(axis, fields));
        field_steps.extend((0..fields).map(|digit| step * (1 << (2 * digit)) as f32));
    }
    field_axes.resize(field_count(code_bytes), 0);
    field_steps.resize(field_count(code_bytes), 0.0);
    [origin.as_bytes(), axes.as_bytes(), field_axes.as_bytes(), field_steps.as_bytes()].concat()
}

/// Each code has a scale of its own, so each residual gets length 1, and no outlier counts for more than a row.
fn turn_into_residuals(sample: &mut [f32], dim: usize) {
    Scaling::fit(Metric::L2, sample, dim).apply(sample, dim);
    let centres = k_means(sample, dim, (sample.len() / dim / ROWS_OF_A_SAMPLE_CLUSTER).clamp(1, SAMPLE_CLUSTERS));
    let nearest = assign(&centres, sample, dim, 1);
    for (point, centre) in sample.chunks_mut(dim).zip(nearest) {
        subtract(point, &centres[centre as usize * dim..][..dim]);
    }
    Scaling::for_codes(Metric::Cosine).apply(sample, dim);
}

/// The axes as the codebook stores them, and the variance along each. The variances add up to 1.
fn principal_axes_of_spans(residuals: &[f32], dim: usize) -> (Vec<f32>, Vec<f32>) {
    let mut axes = Vec::new();
    let mut variances = Vec::new();
    for span in spans(dim) {
        let mut moments = Vec::new();
        let mut sums = DMatrix::<f64>::zeros(span.len(), span.len());
        for points in residuals.chunks(1024 * dim) {
            let part = points.chunks(dim).map(|point| &point[span.clone()]).collect::<Vec<_>>().concat();
            let view = View::new(&part, span.len());
            multiply(dim as f32 / residuals.len() as f32, view.transposed(), view, &mut moments);
            sums.iter_mut().zip(&moments).for_each(|(sum, &moment)| *sum += f64::from(moment));
        }
        // The ridge leaves room for directions that the sample happens to lack.
        sums += DMatrix::identity(span.len(), span.len()) * (0.002 / dim as f64);
        let eigen = sums.symmetric_eigen();
        axes.extend(eigen.eigenvectors.transpose().iter().map(|&value| value as f32));
        variances.extend(eigen.eigenvalues.iter().map(|&value| value.max(0.0) as f32));
    }
    let total: f32 = variances.iter().sum();
    (axes, variances.iter().map(|variance| variance / total).collect())
}

/// Gives each field to the axis whose error it cuts the most.
fn share_out_fields(variances: &[f32], fields: usize) -> Vec<usize> {
    let gain = |axis: usize, held: usize| {
        Some(Ranked::new(variances[axis] * (LOSSES[held] - LOSSES.get(held + 1)?), axis as u32))
    };
    let mut counts = vec![0; variances.len()];
    let mut best: BinaryHeap<Ranked> = (0..variances.len()).filter_map(|axis| gain(axis, 0)).collect();
    for _ in 0..fields {
        let Some(axis) = best.pop().map(Ranked::index) else { break };
        counts[axis] += 1;
        best.extend(gain(axis, counts[axis]));
    }
    counts
}
