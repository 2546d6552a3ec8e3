//! The exact nearest rows of some queries, from a stream of rows.
//!
//! A matrix product in single precision rules out most pairs, with room for its worst rounding. The rest get
//! the distance that a search would give them.

use rayon::prelude::*;
use zerocopy::IntoBytes;

use super::build::dense::{View, multiply};
use crate::vector::element::Element;
use crate::vector::kernels::Simd;
use crate::vector::metric::{Metric, Probe, inverse_length};
use crate::vector::ranking::{Near, Nearest};

/// The queries and the rows of one matrix product.
const QUERY_GROUP: usize = 64;
const TILE_ROWS: usize = 256;
/// A worker's stack, its share of the allocator, and its part of a product.
pub(super) const WORKER_BYTES: u64 = 768 << 10;

pub(super) struct Exhaustive<'a> {
    queries: &'a [f32],
    dim: usize,
    searches: Vec<Search<'a>>,
}

struct Search<'a> {
    probe: Probe<'a>,
    nearest: Nearest<u32>,
}

#[derive(Clone, Copy)]
struct Length {
    plain: f64,
    inverse: f64,
}

impl Length {
    fn of(vector: &[f32]) -> Self {
        let squared = Simd::best().wide_norm(Element::F32, vector.as_bytes());
        Self { plain: squared.sqrt(), inverse: inverse_length(squared) }
    }
}

/// The least distance that two vectors can have, whose dot product came out as `dot` in single precision.
#[inline]
fn least_distance(probe: &Probe<'_>, row: Length, dot: f32) -> f64 {
    let terms = probe.values.len() as f64 + 8.0;
    let rounding = f64::from(f32::EPSILON) * probe.length * row.plain + f64::from(f32::MIN_POSITIVE);
    let most_dot = f64::from(dot) + terms * rounding;
    match probe.metric {
        Metric::L2 => (probe.length.powi(2) + row.plain.powi(2)) * (1.0 - 1e-10) - 2.0 * most_dot,
        Metric::Cosine => 1.0 - most_dot * probe.scale * row.inverse,
        Metric::InnerProduct => -most_dot,
    }
}

impl<'a> Exhaustive<'a> {
    pub fn new(queries: &'a [f32], dim: usize, metric: Metric, k: usize) -> Self {
        let search = |query| Search { probe: Probe::new(query, metric), nearest: Nearest::new(k) };
        Self { queries, dim, searches: queries.chunks(dim).map(search).collect() }
    }

    /// `rows` has the number of each of `vectors`.
    pub fn offer(&mut self, rows: &[u32], vectors: &[f32]) {
        let dim = self.dim;
        let lengths: Vec<Length> = vectors.chunks(dim).map(Length::of).collect();
        let groups = self.searches.par_chunks_mut(QUERY_GROUP).zip(self.queries.par_chunks(QUERY_GROUP * dim));
        groups.for_each_init(Vec::new, |dots, (searches, queries)| {
            for (first, tile) in (0..).step_by(TILE_ROWS).zip(vectors.chunks(TILE_ROWS * dim)) {
                multiply(1.0, View::new(queries, dim), View::new(tile, dim).transposed(), dots);
                for (Search { probe, nearest }, dots) in searches.iter_mut().zip(dots.chunks(tile.len() / dim)) {
                    let mut bound = nearest.bound();
                    for ((index, &dot), &length) in (first..).zip(dots).zip(&lengths[first..]) {
                        if least_distance(probe, length, dot) <= bound {
                            let distance = probe.distance(Element::F32, vectors[index * dim..][..dim].as_bytes());
                            nearest.offer(Near::new(distance, rows[index]));
                            bound = nearest.bound();
                        }
                    }
                }
            }
        });
    }

    /// For each query, its nearest rows in order.
    pub fn finish(self) -> impl Iterator<Item = Vec<Near<u32>>> {
        self.searches.into_iter().map(|search| search.nearest.sorted())
    }
}
