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

/// Of some rows.
struct Lengths {
    plain: Vec<f64>,
    inverse: Vec<f64>,
}

impl Lengths {
    fn of(vectors: &[f32], dim: usize) -> Self {
        let squares = vectors.chunks(dim).map(|vector| Simd::best().wide_norm(Element::F32, vector.as_bytes()));
        let (plain, inverse) = squares.map(|squared| (squared.sqrt(), inverse_length(squared))).unzip();
        Self { plain, inverse }
    }
}

/// Fills `out` with the least distance that each row can have, whose dot product came out so in single precision.
#[inline(always)]
fn least_distances(probe: &Probe<'_>, rows: &Lengths, dots: &[f32], out: &mut [f64]) {
    let terms = probe.values.len() as f64 + 8.0;
    for (((out, &dot), plain), inverse) in out.iter_mut().zip(dots).zip(&rows.plain).zip(&rows.inverse) {
        let rounding = f64::from(f32::EPSILON) * probe.length * plain + f64::from(f32::MIN_POSITIVE);
        let most_dot = f64::from(dot) + terms * rounding;
        *out = match probe.metric {
            Metric::L2 => (probe.length.powi(2) + plain.powi(2)) * (1.0 - 1e-10) - 2.0 * most_dot,
            Metric::Cosine => 1.0 - most_dot * probe.scale * inverse,
            Metric::InnerProduct => -most_dot,
        };
    }
}

/// Some rows, and their vectors.
struct Tile<'a> {
    rows: &'a [u32],
    vectors: &'a [f32],
    lengths: Lengths,
}

impl Search<'_> {
    fn offer(&mut self, tile: &Tile<'_>, dots: &[f32]) {
        let Self { probe, nearest } = self;
        let least = &mut [0.0; TILE_ROWS][..dots.len()];
        let bound = nearest.bound();
        // Most tiles have none, and counting them is vectorised where finding them is not.
        let contenders = Simd::best().vectorised(
            #[inline(always)]
            || {
                least_distances(probe, &tile.lengths, dots, least);
                least.iter().filter(|&&least| least <= bound).count()
            },
        );
        let dim = probe.values.len();
        for index in (0..least.len()).filter(|&index| least[index] <= bound).take(contenders) {
            if least[index] <= nearest.bound() {
                let distance = probe.distance(Element::F32, tile.vectors[index * dim..][..dim].as_bytes());
                nearest.offer(Near::new(distance, tile.rows[index]));
            }
        }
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
        let tiles = rows.par_chunks(TILE_ROWS).zip(vectors.par_chunks(TILE_ROWS * dim));
        let tiles: Vec<Tile<'_>> =
            tiles.map(|(rows, vectors)| Tile { rows, vectors, lengths: Lengths::of(vectors, dim) }).collect();
        let groups = self.searches.par_chunks_mut(QUERY_GROUP).zip(self.queries.par_chunks(QUERY_GROUP * dim));
        groups.for_each_init(Vec::new, |dots, (searches, queries)| {
            for tile in &tiles {
                multiply(1.0, View::new(queries, dim), View::new(tile.vectors, dim).transposed(), dots);
                searches.iter_mut().zip(dots.chunks(tile.rows.len())).for_each(|(it, dots)| it.offer(tile, dots));
            }
        });
    }

    /// For each query, its nearest rows in order.
    pub fn finish(self) -> impl Iterator<Item = Vec<Near<u32>>> {
        self.searches.into_iter().map(|search| search.nearest.sorted())
    }
}
