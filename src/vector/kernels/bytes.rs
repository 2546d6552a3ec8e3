//! Rough matrix products on vectors rounded to bytes, which AVX2 multiplies four times as fast as floats.
//!
//! A rounded vector is so short that any dot product fits 16 bits. Sums may then wrap around on the way.

#![allow(unsafe_op_in_unsafe_fn, reason = "each body is bare intrinsics, under its function's contract")]

use std::arch::x86_64::*;

use super::{Level, Measured, Simd};

/// Narrower vectors gain nothing, and wider ones would be rounded to too few levels.
const WIDTHS: std::ops::RangeInclusive<usize> = 24..=4096;
/// In steps: the greatest length whose square fits 15 bits, and the greatest value.
const MOST_LENGTH: f32 = 181.0;
const MOST_VALUE: f32 = 63.0;
/// Added to every value. Bytes below 128 can be taken as signed or not, and no pair of their products saturates.
const OFFSET: i32 = 64;
const LANES: usize = 8;
/// The values that fill a register once they are bytes.
const CHUNK: usize = 32;
/// A tile of sums stays in registers.
const TILE_ROWS: usize = 4;
const TILE_COLUMNS: usize = 2 * LANES;
const PAIRS_AT_ONCE: usize = 4;

/// Scratch for products of bytes.
#[derive(Default)]
pub(crate) struct ByteProducts {
    sides: [Rounded; 2],
    /// One tile's columns, with the same quad of each side by side.
    panel: Vec<[u32; TILE_COLUMNS]>,
}

/// The length of each of `vectors`, if bytes serve on this processor and at that length.
fn served_width(simd: Simd, Measured { vectors, norms }: Measured<'_>) -> Option<usize> {
    vectors.len().checked_div(norms.len()).filter(|dim| WIDTHS.contains(dim) && !matches!(simd.0, Level::Portable))
}

impl ByteProducts {
    /// `out[r][c] ≈ −2 × rows[r] · columns[c]`. Returns the step that each column was rounded to, or `None` if bytes
    /// do not serve.
    pub fn multiply(&mut self, simd: Simd, [rows, columns]: [Measured<'_>; 2], out: &mut Vec<f32>) -> Option<&[f32]> {
        let dim = served_width(simd, columns)?;
        let [rounded_rows, rounded_columns] = &mut self.sides;
        out.resize(rows.norms.len() * columns.norms.len(), 0.0);
        // SAFETY: every level that is served has AVX2.
        unsafe {
            rounded_columns.set(columns, dim);
            if std::ptr::eq(rows.vectors, columns.vectors) {
                multiply(rounded_columns, rounded_columns, &mut self.panel, out);
            } else {
                rounded_rows.set(rows, dim);
                multiply(rounded_rows, rounded_columns, &mut self.panel, out);
            }
        }
        Some(&rounded_columns.steps)
    }

    /// For products of only some pairs of `vectors`. `None` if bytes do not serve.
    pub fn pairs(&mut self, simd: Simd, vectors: Measured<'_>) -> Option<Pairs<'_>> {
        let dim = served_width(simd, vectors)?;
        // SAFETY: every level that is served has AVX2.
        unsafe { self.sides[0].set(vectors, dim) };
        Some(Pairs(&self.sides[0]))
    }
}

/// It exists only where the processor has AVX2.
pub(crate) struct Pairs<'a>(&'a Rounded);

impl Pairs<'_> {
    /// Replaces `out` with what [`ByteProducts::multiply`] gives for `one` and each of `others`.
    pub fn multiply(&self, one: usize, others: &[u32], out: &mut Vec<f32>) {
        out.resize(others.len().next_multiple_of(PAIRS_AT_ONCE), 0.0);
        // SAFETY: see the type.
        unsafe { multiply_pairs(self.0, one, others, out) };
        out.truncate(others.len());
    }
}

/// Vectors as bytes, each with its own step. Every table is padded to whole tiles.
#[derive(Default)]
struct Rounded {
    count: usize,
    /// Four bytes in each.
    quads: Vec<u32>,
    quads_per_vector: usize,
    steps: Vec<f32>,
    /// What the other side's [`OFFSET`] adds to each product with a vector.
    excesses: Vec<i32>,
}

impl Rounded {
    /// # Safety
    /// This and the functions below need AVX2.
    #[target_feature(enable = "avx2")]
    unsafe fn set(&mut self, Measured { vectors, norms }: Measured<'_>, dim: usize) {
        self.count = norms.len();
        self.quads_per_vector = dim.div_ceil(CHUNK) * LANES;
        let padded = self.count.next_multiple_of(TILE_COLUMNS);
        self.quads.resize(padded * self.quads_per_vector, 0);
        self.steps.resize(padded, 0.0);
        self.excesses.resize(padded, 0);
        // Rounding moves each value by half a step at most.
        let per_length = (MOST_LENGTH - (dim as f32).sqrt() / 2.0).recip();
        let mut last = [0.0; CHUNK];
        for (number, (vector, norm)) in vectors.chunks_exact(dim).zip(norms).enumerate() {
            let (whole, rest) = vector.as_chunks::<CHUNK>();
            if !rest.is_empty() {
                last[..rest.len()].copy_from_slice(rest);
            }
            let chunks = whole.iter().chain((!rest.is_empty()).then_some(&last));
            let step = (largest(chunks.clone()) / MOST_VALUE).max(norm.sqrt() * per_length).max(f32::MIN_POSITIVE);
            let quads = &mut self.quads[number * self.quads_per_vector..][..self.quads_per_vector];
            self.steps[number] = step;
            self.excesses[number] = OFFSET * round(chunks, step.recip(), quads);
        }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
unsafe fn load(chunk: &[f32; CHUNK]) -> [__m256; 4] {
    std::mem::transmute(*chunk)
}

#[inline]
#[target_feature(enable = "avx2")]
unsafe fn largest<'a>(chunks: impl Iterator<Item = &'a [f32; CHUNK]>) -> f32 {
    let mut largest = _mm256_setzero_ps();
    for chunk in chunks {
        let [a, b, c, d] = load(chunk).map(|values| _mm256_andnot_ps(_mm256_set1_ps(-0.0), values));
        largest = _mm256_max_ps(largest, _mm256_max_ps(_mm256_max_ps(a, b), _mm256_max_ps(c, d)));
    }
    let four = _mm_max_ps(_mm256_castps256_ps128(largest), _mm256_extractf128_ps::<1>(largest));
    let two = _mm_max_ps(four, _mm_movehl_ps(four, four));
    _mm_cvtss_f32(_mm_max_ss(two, _mm_movehdup_ps(two)))
}

/// Returns the sum of the bytes. Packing shuffles the values, but alike in every vector.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn round<'a>(chunks: impl Iterator<Item = &'a [f32; CHUNK]>, per_step: f32, quads: &mut [u32]) -> i32 {
    let mut sums = _mm256_setzero_si256();
    for (chunk, quads) in chunks.zip(quads.chunks_exact_mut(LANES)) {
        let [a, b, c, d] =
            load(chunk).map(|values| _mm256_cvtps_epi32(_mm256_mul_ps(values, _mm256_set1_ps(per_step))));
        let signed = _mm256_packs_epi16(_mm256_packs_epi32(a, b), _mm256_packs_epi32(c, d));
        let bytes = _mm256_add_epi8(signed, _mm256_set1_epi8(OFFSET as i8));
        sums = _mm256_add_epi64(sums, _mm256_sad_epu8(bytes, _mm256_setzero_si256()));
        _mm256_storeu_si256(quads.as_mut_ptr().cast(), bytes);
    }
    std::mem::transmute::<__m256i, [i64; 4]>(sums).iter().sum::<i64>() as i32
}

/// Of a matrix with itself, only the tiles on and below the diagonal are worked out.
#[target_feature(enable = "avx2")]
unsafe fn multiply(rows: &Rounded, columns: &Rounded, panel: &mut Vec<[u32; TILE_COLUMNS]>, out: &mut [f32]) {
    let is_symmetric = std::ptr::eq(rows, columns);
    let depth = rows.quads_per_vector;
    panel.resize(depth, [0; TILE_COLUMNS]);
    for first_column in (0..columns.count).step_by(TILE_COLUMNS) {
        for (column, quads) in (0..TILE_COLUMNS).zip(columns.quads[first_column * depth..].chunks_exact(depth)) {
            panel.iter_mut().zip(quads).for_each(|(line, &quad)| line[column] = quad);
        }
        let present = (columns.count - first_column).min(TILE_COLUMNS);
        let steps: [__m256; 2] =
            columns.steps[first_column..][..TILE_COLUMNS].as_ptr().cast::<[_; 2]>().read_unaligned();
        let excesses: [__m256i; 2] =
            columns.excesses[first_column..][..TILE_COLUMNS].as_ptr().cast::<[_; 2]>().read_unaligned();
        for first_row in (if is_symmetric { first_column } else { 0 }..rows.count).step_by(TILE_ROWS) {
            let sums = multiply_tile(&rows.quads[first_row * depth..][..TILE_ROWS * depth], panel);
            let mut tile = [[0.0; TILE_COLUMNS]; TILE_ROWS];
            for ((row, sums), products) in (first_row..rows.count).zip(sums).zip(&mut tile) {
                let row_step = _mm256_set1_ps(-2.0 * rows.steps[row]);
                let row_excess = _mm256_set1_epi32(rows.excesses[row]);
                *products = std::mem::transmute::<[__m256; 2], [f32; TILE_COLUMNS]>([0, 1].map(|half| {
                    let dots = dots_of(sums[half], _mm256_add_epi32(row_excess, excesses[half]));
                    _mm256_mul_ps(dots, _mm256_mul_ps(row_step, steps[half]))
                }));
                store(products, &mut out[row * columns.count + first_column..][..present]);
            }
            if is_symmetric && first_row >= first_column + TILE_COLUMNS {
                let present = (rows.count - first_row).min(TILE_ROWS);
                for (column, products) in (first_column..).zip(transposed(tile)) {
                    store(&products, &mut out[column * rows.count + first_row..][..present]);
                }
            }
        }
    }
}

/// As many as `out` takes. All of them are stored without a call.
#[inline(always)]
fn store<const N: usize>(products: &[f32; N], out: &mut [f32]) {
    match out.first_chunk_mut() {
        Some(whole) => *whole = *products,
        None => out.copy_from_slice(&products[..out.len()]),
    }
}

#[inline]
#[target_feature(enable = "avx2")]
unsafe fn transposed(tile: [[f32; TILE_COLUMNS]; TILE_ROWS]) -> [[f32; TILE_ROWS]; TILE_COLUMNS] {
    let rows: [[__m128; 4]; TILE_ROWS] = std::mem::transmute(tile);
    let mut squares = [[_mm_setzero_ps(); TILE_ROWS]; 4];
    for (square, [a, b, c, d]) in squares.iter_mut().enumerate() {
        [*a, *b, *c, *d] = [rows[0][square], rows[1][square], rows[2][square], rows[3][square]];
        _MM_TRANSPOSE4_PS(a, b, c, d);
    }
    std::mem::transmute(squares)
}

/// `out` has room for whole batches.
#[target_feature(enable = "avx2")]
unsafe fn multiply_pairs(all: &Rounded, one: usize, others: &[u32], out: &mut [f32]) {
    let chunks_of = |vector: usize| all.quads[vector * all.quads_per_vector..][..all.quads_per_vector].as_chunks().0;
    let own: &[[u32; LANES]] = chunks_of(one);
    let (own_step, own_excess) = (_mm_set1_ps(-2.0 * all.steps[one]), _mm_set1_epi32(all.excesses[one]));
    for (others, out) in others.chunks(PAIRS_AT_ONCE).zip(out.as_chunks_mut::<PAIRS_AT_ONCE>().0) {
        let last = others.len() - 1;
        let [a, b, c, d] = [0, 1, 2, 3].map(|place: usize| others[place.min(last)] as usize);
        let theirs = [chunks_of(a), chunks_of(b), chunks_of(c), chunks_of(d)];
        let mut sums = [_mm256_setzero_si256(); PAIRS_AT_ONCE];
        for (chunk, &own) in own.iter().enumerate() {
            for (sum, theirs) in sums.iter_mut().zip(theirs) {
                let [own, theirs] = std::mem::transmute::<[[u32; LANES]; 2], [__m256i; 2]>([own, theirs[chunk]]);
                *sum = _mm256_add_epi16(*sum, _mm256_maddubs_epi16(own, theirs));
            }
        }
        let excesses = _mm_setr_epi32(all.excesses[a], all.excesses[b], all.excesses[c], all.excesses[d]);
        let steps = _mm_setr_ps(all.steps[a], all.steps[b], all.steps[c], all.steps[d]);
        let excesses = _mm256_zextsi128_si256(_mm_add_epi32(own_excess, excesses));
        let dots = _mm256_castps256_ps128(dots_of(_mm256_zextsi128_si256(folded(sums)), excesses));
        _mm_storeu_ps(out.as_mut_ptr(), _mm_mul_ps(dots, _mm_mul_ps(own_step, steps)));
    }
}

/// Adds up each register's 16 sums until two are left.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn folded([a, b, c, d]: [__m256i; PAIRS_AT_ONCE]) -> __m128i {
    let first = _mm256_add_epi16(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
    let second = _mm256_add_epi16(_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
    let halves = _mm256_add_epi16(_mm256_unpacklo_epi64(first, second), _mm256_unpackhi_epi64(first, second));
    _mm_add_epi16(_mm256_castsi256_si128(halves), _mm256_extracti128_si256::<1>(halves))
}

/// Two sums for each row and column. `rows` must be a tile's rows, each as deep as `panel`.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn multiply_tile(rows: &[u32], panel: &[[u32; TILE_COLUMNS]]) -> [[__m256i; 2]; TILE_ROWS] {
    let mut tile = [[_mm256_setzero_si256(); 2]; TILE_ROWS];
    for (quad, &line) in panel.iter().enumerate() {
        let columns: [__m256i; 2] = std::mem::transmute(line);
        for (row, sums) in tile.iter_mut().enumerate() {
            let bytes = _mm256_set1_epi32(rows.get_unchecked(row * panel.len() + quad).cast_signed());
            for (sum, columns) in sums.iter_mut().zip(columns) {
                *sum = _mm256_add_epi16(*sum, _mm256_maddubs_epi16(columns, bytes));
            }
        }
    }
    tile
}

/// Only the low 16 bits count. The product of the two offsets, over whole chunks, adds nothing to those.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn dots_of(sums: __m256i, excesses: __m256i) -> __m256 {
    let dots = _mm256_sub_epi32(_mm256_madd_epi16(sums, _mm256_set1_epi16(1)), excesses);
    _mm256_cvtepi32_ps(_mm256_srai_epi32::<16>(_mm256_slli_epi32::<16>(dots)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_are_near_the_true_ones_and_alike_whichever_way_they_are_worked_out() {
        let (simd, mut random) = (Simd::best(), fastrand::Rng::with_seed(1));
        for (count, dim) in [(1, 24), (16, 32), (19, 33), (53, 128), (38, 700)] {
            let vectors: Vec<f32> = (0..count * dim).map(|_| random.f32() - 0.4).collect();
            let dot = |a: usize, b: usize| simd.dot(&vectors[a * dim..][..dim], &vectors[b * dim..][..dim]);
            let norms: Vec<f32> = (0..count).map(|it| dot(it, it)).collect();
            let (copy, mut bytes) = (vectors.clone(), ByteProducts::default());
            let [measured, copy] = [&vectors, &copy].map(|vectors| Measured { vectors, norms: &norms });
            let (mut whole, mut mirrored, mut some) = (Vec::new(), Vec::new(), Vec::new());
            if bytes.multiply(simd, [measured, copy], &mut whole).is_none() {
                return assert_eq!(simd.name(), "portable");
            }
            bytes.multiply(simd, [measured; 2], &mut mirrored).unwrap();
            assert_eq!(mirrored, whole);
            let pairs = bytes.pairs(simd, measured).unwrap();
            for (row, products) in whole.chunks(count).enumerate() {
                let others: Vec<u32> = (0..row).map(|_| random.u32(..count as u32)).collect();
                pairs.multiply(row, &others, &mut some);
                assert!(others.iter().map(|&other| products[other as usize]).eq(some.iter().copied()));
                for (column, product) in products.iter().enumerate() {
                    assert!((product + 2.0 * dot(row, column)).abs() < 0.05 * (norms[row] * norms[column]).sqrt());
                }
            }
        }
    }
}
