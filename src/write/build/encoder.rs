//! Training the codebook, and making codes with it.

use std::collections::BinaryHeap;

use nalgebra::DMatrix;
use rayon::prelude::*;
use zerocopy::IntoBytes;

use super::dense::{Matcher, View, assign, k_means, mean, multiply, squared_norm, subtract, transpose};
use crate::vector::codes::{Codebook, FIELD_MIDDLE, Trailer, field_count, scale_of, spans};
use crate::vector::element::Element;
use crate::vector::kernels::Simd;
use crate::vector::metric::{Metric, inverse_length};
use crate::vector::ranking::Ranked;

/// For an axis with 0 to 4 fields and a normal spread of 1: the best even step, and the variance it loses.
const STEPS: [f32; 5] = [0.0, 0.9957, 0.3352, 0.1041, 0.0308];
const LOSSES: [f32; 5] = [1.0, 0.1188, 0.011_54, 0.001_04, 0.000_088];

/// Rounding shrinks a value on average. Decoding with a longer step undoes that, and ranks better.
fn unbiased_step(fields: usize) -> f32 {
    STEPS[fields] / (1.0 - LOSSES[fields.max(1)])
}

/// What a vector is multiplied by before it is coded.
pub(super) fn coding_scale(metric: Metric, squared_norm: f32) -> f32 {
    if metric == Metric::Cosine { inverse_length(squared_norm) } else { 1.0 }
}

/// The bytes of a codebook for `sample`, which is in random order and has been scaled for coding.
pub(super) fn train(mut sample: Vec<f32>, dim: usize, centroid_count: usize, code_bytes: usize) -> Vec<u8> {
    if sample.is_empty() {
        sample.resize(dim, 0.0);
    }
    let (simd, mean) = (Simd::best(), mean(&sample, dim));
    sample.chunks_mut(dim).for_each(|point| subtract(point, &mean));
    let centroids = k_means(&sample, dim, centroid_count);

    // Each code has a scale of its own, so the axes are fitted to residuals of one length.
    let (nearest, mut lengths) = (assign(&centroids, &sample, dim, 1), Vec::new());
    for (point, centroid) in sample.chunks_mut(dim).zip(nearest) {
        subtract(point, &centroids[centroid as usize * dim..][..dim]);
        let shrink = inverse_length(squared_norm(simd, point));
        point.iter_mut().for_each(|value| *value *= shrink);
        lengths.extend(Some(shrink.recip()).filter(|length| length.is_finite()));
    }
    lengths.sort_by(f32::total_cmp);
    let typical_length = lengths.get(lengths.len() / 2).copied().unwrap_or(1.0);

    let (mut axes, mut variances) = (Vec::new(), Vec::new());
    for span in spans(dim) {
        let (mut moments, mut sums) = (Vec::new(), DMatrix::<f64>::zeros(span.len(), span.len()));
        for points in sample.chunks(1024 * dim) {
            let part = points.chunks(dim).map(|point| &point[span.clone()]).collect::<Vec<_>>().concat();
            let view = View::new(&part, span.len());
            multiply(1.0 / lengths.len().max(1) as f32, view.transposed(), view, &mut moments);
            sums.iter_mut().zip(&moments).for_each(|(sum, &moment)| *sum += f64::from(moment));
        }
        // The ridge leaves room for directions that the sample happens to lack.
        sums += DMatrix::identity(span.len(), span.len()) * (0.002 / dim as f64);
        let eigen = sums.symmetric_eigen();
        axes.extend(eigen.eigenvectors.transpose().iter().map(|&value| value as f32));
        variances.extend(eigen.eigenvalues.iter().map(|&value| value.max(0.0) as f32));
    }

    let (mut field_axes, mut field_steps) = (Vec::new(), Vec::new());
    for (axis, fields) in (0u32..).zip(share_out_fields(&variances, field_count(code_bytes))) {
        let step = unbiased_step(fields) * variances[axis as usize].sqrt() * typical_length;
        field_axes.extend(std::iter::repeat_n(axis, fields));
        field_steps.extend((0..fields).map(|digit| step * (1 << (2 * digit)) as f32));
    }
    field_axes.resize(field_count(code_bytes), 0);
    field_steps.resize(field_count(code_bytes), 0.0);
    [
        mean.as_bytes(),
        transpose(&centroids, dim).as_bytes(),
        axes.as_bytes(),
        field_axes.as_bytes(),
        field_steps.as_bytes(),
    ]
    .concat()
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

/// An axis that has fields. They follow one another, least significant first.
struct CodedAxis {
    axis: usize,
    first_field: usize,
    levels: f32,
    rounding_step: f32,
    step: f32,
}

pub(super) struct Encoder<'a> {
    book: &'a Codebook,
    metric: Metric,
    /// A row for each centroid, along the axes.
    centroids: Vec<f32>,
    coded_axes: Vec<CodedAxis>,
    /// The length of a residual whose scale is 1.
    typical_length: f32,
}

impl<'a> Encoder<'a> {
    pub fn new(book: &'a Codebook, metric: Metric) -> Self {
        let dim = book.mean.len();
        let (plain, mut centroids) =
            (transpose(&book.centroids, book.centroid_count()), vec![0.0; book.centroids.len()]);
        for (plain, rotated) in plain.chunks(dim).zip(centroids.chunks_mut(dim)) {
            book.rotate(Simd::best(), plain, rotated);
        }
        let fields: Vec<usize> = (0..book.field_steps.len()).filter(|&field| book.field_steps[field] > 0.0).collect();
        let (mut coded_axes, mut variance) = (Vec::new(), 0.0);
        for fields in fields.chunk_by(|&a, &b| book.field_axes[a] == book.field_axes[b]) {
            let (first_field, step) = (fields[0], book.field_steps[fields[0]]);
            let deviation = step / unbiased_step(fields.len());
            variance += deviation * deviation;
            let (axis, levels) = (book.field_axes[first_field] as usize, (1 << (2 * fields.len())) as f32);
            coded_axes.push(CodedAxis {
                axis,
                first_field,
                levels,
                rounding_step: deviation * STEPS[fields.len()],
                step,
            });
        }
        Self { book, metric, centroids, coded_axes, typical_length: variance.sqrt() }
    }

    /// The codes of vectors, each given as its row and its stored bytes.
    pub fn encode(&self, element: Element, vectors: &[(u32, &[u8])]) -> Vec<u8> {
        const BATCH: usize = 64;
        let (simd, dim, code_bytes) = (Simd::best(), self.book.mean.len(), self.book.code_bytes);
        let mut codes = vec![0; vectors.len() * code_bytes];
        let batches = vectors.par_chunks(BATCH).zip(codes.par_chunks_mut(BATCH * code_bytes));
        let scratch = || (Matcher::default(), vec![0.0; dim], vec![0.0; BATCH * dim]);
        batches.for_each_init(scratch, |(matcher, plain, rotated), (vectors, codes)| {
            let mut is_zero = [false; BATCH];
            for (place, (_, stored)) in vectors.iter().enumerate() {
                let scale = coding_scale(self.metric, simd.dot_and_norm(plain, element, stored).1);
                simd.decode(element, stored, scale, plain);
                subtract(plain, &self.book.mean);
                self.book.rotate(simd, plain, &mut rotated[place * dim..][..dim]);
                is_zero[place] = scale == 0.0;
            }
            matcher.find(&self.centroids, &rotated[..vectors.len() * dim], dim, 1);
            for (place, (code, point)) in codes.chunks_mut(code_bytes).zip(rotated.chunks_mut(dim)).enumerate() {
                let centroid = matcher.nearest(place).next().map_or(0, Ranked::index);
                let (scale, norm) = self.fill_fields(simd, point, centroid, plain, code);
                // Under cosine, this puts a zero vector at distance 1 from every query.
                let norm = norm + f32::from(u8::from(is_zero[place]));
                let trailer =
                    Trailer { row: vectors[place].0.into(), norm: norm.into(), centroid: centroid as u8, scale };
                code[code_bytes - Trailer::BYTES..].copy_from_slice(trailer.as_bytes());
            }
        });
        codes
    }

    /// Returns the scale's byte, and the trailer's norm.
    fn fill_fields(
        &self,
        simd: Simd,
        point: &mut [f32],
        centroid: usize,
        decoded: &mut [f32],
        code: &mut [u8],
    ) -> (u8, f32) {
        decoded.copy_from_slice(&self.centroids[centroid * point.len()..][..point.len()]);
        subtract(point, decoded);
        let scale_byte = (128.5 + 8.0 * (squared_norm(simd, point).sqrt() / self.typical_length).log2()) as u8;
        let scale = scale_of(scale_byte);
        for coded in &self.coded_axes {
            let steps = point[coded.axis] / (coded.rounding_step * scale);
            let level = (steps + coded.levels / 2.0).min(coded.levels - 1.0) as u16;
            let value = coded.step * scale * (f32::from(level) - (coded.levels - 1.0) / 3.0 * FIELD_MIDDLE);
            decoded[coded.axis] += value;
            point[coded.axis] -= value;
            let [low, high] = (level << (coded.first_field % 4 * 2)).to_le_bytes();
            code[coded.first_field / 4] |= low;
            code[coded.first_field / 4 + 1] |= high;
        }
        // The code's own error lengthens every distance from it, and about half of that can be taken back.
        (scale_byte, squared_norm(simd, decoded) - squared_norm(simd, point) / 2.0)
    }
}
