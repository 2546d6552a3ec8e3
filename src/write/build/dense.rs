//! Matrix products, means and k-means on vectors of floats.

#![allow(unsafe_code)]

use rayon::prelude::*;
use zerocopy::IntoBytes;

use super::matcher::Matcher;
use crate::vector::element::Element;
use crate::vector::kernels::Simd;

/// Points that are matched against the centres at a time.
pub(super) const TILE: usize = 256;

/// A matrix in a slice, read by rows or by columns.
#[derive(Clone, Copy)]
pub(in crate::write) struct View<'a> {
    values: &'a [f32],
    size: (usize, usize),
    strides: (usize, usize),
}

impl<'a> View<'a> {
    pub fn new(values: &'a [f32], columns: usize) -> Self {
        Self { values, size: (values.len() / columns, columns), strides: (columns, 1) }
    }

    pub fn transposed(self) -> Self {
        Self { size: (self.size.1, self.size.0), strides: (self.strides.1, self.strides.0), ..self }
    }
}

/// `out = factor × left × right`.
pub(in crate::write) fn multiply(factor: f32, left: View<'_>, right: View<'_>, out: &mut Vec<f32>) {
    let ((rows, inner), columns) = (left.size, right.size.1);
    assert_eq!(inner, right.size.0);
    out.resize(rows * columns, 0.0);
    let [a, b, c, d] = [left.strides.0, left.strides.1, right.strides.0, right.strides.1].map(usize::cast_signed);
    let (left, right, out) = (left.values.as_ptr(), right.values.as_ptr(), out.as_mut_ptr());
    // SAFETY: a view's size and strides never reach outside its slice, and `out` was just sized to fit.
    unsafe {
        matrixmultiply::sgemm(rows, inner, columns, factor, left, a, b, right, c, d, 0.0, out, columns.cast_signed(), 1)
    };
}

pub(super) fn squared_norm(simd: Simd, vector: &[f32]) -> f32 {
    simd.dot_and_norm(vector, Element::F32, vector.as_bytes()).1
}

#[inline(always)]
pub(super) fn subtract(vector: &mut [f32], origin: &[f32]) {
    vector.iter_mut().zip(origin).for_each(|(value, origin)| *value -= origin);
}

/// Takes the `count`th point into a running mean. The first replaces whatever was there.
fn update_mean(mean: &mut [f32], point: &[f32], count: f32) {
    let share = count.recip();
    mean.iter_mut().zip(point).for_each(|(mean, value)| *mean += (value - *mean) * share);
}

pub(super) fn mean<'a>(points: impl Iterator<Item = &'a [f32]>, dim: usize) -> Vec<f32> {
    let mut sums = vec![0.0; dim];
    let mut count: f64 = 0.0;
    for point in points {
        sums.iter_mut().zip(point).for_each(|(sum, &value)| *sum += f64::from(value));
        count += 1.0;
    }
    sums.iter().map(|sum| (sum / count.max(1.0)) as f32).collect()
}

/// The `count` nearest centres of each point, one point after another. There must be that many centres.
pub(super) fn assign(centres: &[f32], points: &[f32], dim: usize, count: usize) -> Vec<u32> {
    let mut nearest = vec![0; points.len() / dim * count];
    let tiles = points.par_chunks(TILE * dim).zip(nearest.par_chunks_mut(TILE * count));
    tiles.for_each_init(Matcher::default, |matcher, (points, nearest)| {
        matcher.find(centres, points, dim, count);
        for (point, nearest) in nearest.chunks_mut(count).enumerate() {
            nearest.iter_mut().zip(matcher.nearest(point)).for_each(|(out, centre)| *out = centre.item());
        }
    });
    nearest
}

/// One round of Lloyd's algorithm: the mean of the points that were nearest to each centre.
pub(super) struct Means {
    /// A centre that gets no point stays where it was.
    centres: Vec<f32>,
    sizes: Vec<f32>,
}

impl Means {
    fn starting_at(centres: &[f32], dim: usize) -> Self {
        Self { centres: centres.to_vec(), sizes: vec![0.0; centres.len() / dim] }
    }

    pub fn add(&mut self, point: &[f32], nearest: usize) {
        self.sizes[nearest] += 1.0;
        update_mean(&mut self.centres[nearest * point.len()..][..point.len()], point, self.sizes[nearest]);
    }
}

/// Lloyd's algorithm. In each round, `match_points` adds every point to the mean of its nearest centre.
pub(super) fn lloyd(
    mut centres: Vec<f32>,
    dim: usize,
    rounds: usize,
    mut match_points: impl FnMut(&[f32], &mut Means),
) -> Vec<f32> {
    for _ in 0..rounds {
        let mut means = Means::starting_at(&centres, dim);
        match_points(&centres, &mut means);
        centres = means.centres;
    }
    centres
}

/// Centres for points in memory, from evenly spaced ones. There must be at least `count`, in random order.
pub(super) fn k_means(points: &[f32], dim: usize, count: usize) -> Vec<f32> {
    const ROUNDS: usize = 6;
    let spaced = points.chunks(dim).step_by(points.len() / dim / count).take(count).collect::<Vec<_>>().concat();
    lloyd(spaced, dim, ROUNDS, |centres, means| {
        for (point, nearest) in points.chunks(dim).zip(assign(centres, points, dim, 1)) {
            means.add(point, nearest as usize);
        }
    })
}
