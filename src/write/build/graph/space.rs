//! Stored vectors, seen as points between which Euclidean distance is the right one to build on.

use rayon::prelude::*;
use zerocopy::IntoBytes;

use crate::vector::element::Element;
use crate::vector::kernels::{Simd, prefetch};
use crate::vector::metric::Metric;
use crate::vector::ranking::Ranked;
use crate::write::build::dense::{TILE, subtract};
use crate::write::build::matcher::Matcher;
use crate::write::build::scaling::Scaling;

/// The rows that tell whether the data needs magnifying.
const SAMPLED: usize = 256;
/// The points that are prefetched together.
const AHEAD: usize = 32;

pub(in crate::write::build) struct Space<'a> {
    stored: &'a [u8],
    element: Element,
    pub dim: usize,
    /// For each point, its row in `stored` and its scale.
    points: Vec<(u32, f32)>,
    pub(super) scaling: Scaling,
    pub(super) simd: Simd,
}

impl<'a> Space<'a> {
    /// For the graph.
    pub fn new(stored: &'a [u8], dim: usize, element: Element, metric: Metric) -> Self {
        Self::scaled(stored, dim, element, Self::fit(stored, dim, element, metric))
    }

    /// The points as codes see them.
    pub fn coded(stored: &'a [u8], dim: usize, element: Element, metric: Metric) -> Self {
        Self::scaled(stored, dim, element, Self::fit(stored, dim, element, metric).coded())
    }

    fn fit(stored: &[u8], dim: usize, element: Element, metric: Metric) -> Scaling {
        let vectors = stored.chunks(dim * element.size());
        let step = vectors.len().div_ceil(SAMPLED).max(1);
        let sample: Vec<f32> = vectors.step_by(step).flat_map(|vector| element.decoded(vector)).collect();
        Scaling::fit(metric, &sample, dim)
    }

    fn scaled(stored: &'a [u8], dim: usize, element: Element, scaling: Scaling) -> Self {
        let simd = Simd::best();
        let point = |(row, vector)| (row as u32, scaling.factor(simd, element, vector));
        let points = stored.par_chunks(dim * element.size()).enumerate().map(point).collect();
        Self { stored, element, dim, points, scaling, simd }
    }

    pub fn subset(&self, points: &[u32]) -> Self {
        Self { points: points.iter().map(|&point| self.points[point as usize]).collect(), ..*self }
    }

    pub fn len(&self) -> usize {
        self.points.len()
    }

    pub fn stored(&self, point: u32) -> &'a [u8] {
        let bytes = self.dim * self.element.size();
        &self.stored[self.points[point as usize].0 as usize * bytes..][..bytes]
    }

    pub fn prefetch(&self, points: &[u32]) {
        points.iter().for_each(|&point| prefetch(self.points[point as usize].0.as_bytes()));
        for &point in points {
            let stored = self.stored(point);
            prefetch(&stored[..stored.len().min(256)]);
        }
    }

    /// Replaces `out` with the coordinates of `points`.
    pub fn load(&self, points: &[u32], out: &mut Vec<f32>) {
        out.resize(points.len() * self.dim, 0.0);
        for (points, out) in points.chunks(AHEAD).zip(out.chunks_mut(AHEAD * self.dim)) {
            self.prefetch(points);
            for (&point, out) in points.iter().zip(out.chunks_mut(self.dim)) {
                self.simd.decode(self.element, self.stored(point), self.points[point as usize].1, out);
            }
        }
        self.scaling.limit(out);
    }

    /// Like [`Self::load`], less `origin`.
    pub fn load_around(&self, points: &[u32], origin: &[f32], out: &mut Vec<f32>) {
        // Magnified outliers must be drawn in before the origin is taken off.
        if self.scaling.magnification > 1.0 {
            self.load(points, out);
            return out.chunks_mut(self.dim).for_each(|vector| subtract(vector, origin));
        }
        out.resize(points.len() * self.dim, 0.0);
        let mut rows = [(0, 0.0); AHEAD];
        for (points, out) in points.chunks(AHEAD).zip(out.chunks_mut(AHEAD * self.dim)) {
            self.prefetch(points);
            rows.iter_mut().zip(points).for_each(|(row, &point)| *row = self.points[point as usize]);
            self.simd.offsets(self.element, self.stored, &rows[..points.len()], origin, out);
        }
    }

    /// The `count` nearest of `centres`, which are less `origin`, for one point after another.
    pub fn nearest_centres(
        &self,
        points: &[u32],
        centres: &[f32],
        origin: &[f32],
        count: usize,
        in_parallel: bool,
    ) -> Vec<u16> {
        let find = |(vectors, matcher): &mut (Vec<f32>, Matcher), (points, nearest): (&[u32], &mut [u16])| {
            self.load_around(points, origin, vectors);
            matcher.find(centres, vectors, self.dim, count);
            let found = (0..points.len()).flat_map(|point| matcher.nearest(point));
            nearest.iter_mut().zip(found).for_each(|(out, centre)| *out = centre.item() as u16);
        };
        let mut nearest = vec![0; points.len() * count];
        if in_parallel {
            points.par_chunks(TILE).zip(nearest.par_chunks_mut(TILE * count)).for_each_init(Default::default, find);
        } else {
            let mut scratch = Default::default();
            points.chunks(TILE).zip(nearest.chunks_mut(TILE * count)).for_each(|tile| find(&mut scratch, tile));
        }
        nearest
    }

    /// The squared distance.
    pub fn distance(&self, from: &[f32], to: u32) -> Ranked {
        Ranked::new(self.simd.squared_l2(from, self.element, self.stored(to), self.points[to as usize].1), to)
    }

    /// The point nearest the mean.
    pub fn medoid(&self) -> u32 {
        let every: Vec<u32> = (0..self.len() as u32).step_by(self.len().div_ceil(10_000)).collect();
        let (mut mean, mut point) = (vec![0.0; self.dim], Vec::new());
        for member in &every {
            self.load(&[*member], &mut point);
            mean.iter_mut().zip(&point).for_each(|(mean, value)| *mean += value / every.len() as f32);
        }
        (0..self.len() as u32).into_par_iter().map(|point| self.distance(&mean, point)).min().map_or(0, Ranked::item)
    }
}
