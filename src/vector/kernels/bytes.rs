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

/// Scratch for products of bytes.
#[derive(Default)]
pub(crate) struct ByteProducts {
    sides: [Rounded; 2],
    /// One tile's columns, with the same quad of each side by side.
    panel: Vec<[u32; TILE_COLUMNS]>,
}

impl ByteProducts {
    /// `out[r][c] ≈ −2 × rows[r] · columns[c]`. Returns the step that each column was rounded to, or `None` if bytes
    /// do not serve on this processor or at this width.
    pub fn multiply(&mut self, simd: Simd, [rows, columns]: [Measured<'_>; 2], out: &mut Vec<f32>) -> Option<&[f32]> {
        let dim = columns.vectors.len().checked_div(columns.norms.len())?;
        if matches!(simd.0, Level::Portable) || !WIDTHS.contains(&dim) {
            return None;
        }
        let [rounded_rows, rounded_columns] = &mut self.sides;
        out.resize(rows.norms.len() * columns.norms.len(), 0.0);
        // SAFETY: every other level has AVX2.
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

#[target_feature(enable = "avx2")]
unsafe fn multiply(rows: &Rounded, columns: &Rounded, panel: &mut Vec<[u32; TILE_COLUMNS]>, out: &mut [f32]) {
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
        for first_row in (0..rows.count).step_by(TILE_ROWS) {
            let tile = multiply_tile(&rows.quads[first_row * depth..][..TILE_ROWS * depth], panel);
            for (row, sums) in (first_row..rows.count).zip(tile) {
                let row_step = _mm256_set1_ps(-2.0 * rows.steps[row]);
                let row_excess = _mm256_set1_epi32(rows.excesses[row]);
                let products: [f32; TILE_COLUMNS] = std::mem::transmute([0, 1].map(|half| {
                    let dots = dots_of(sums[half], _mm256_add_epi32(row_excess, excesses[half]));
                    _mm256_mul_ps(dots, _mm256_mul_ps(row_step, steps[half]))
                }));
                let out = &mut out[row * columns.count + first_column..][..present];
                // A whole tile is stored without a call.
                match out.first_chunk_mut() {
                    Some(whole) => *whole = products,
                    None => out.copy_from_slice(&products[..present]),
                }
            }
        }
    }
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
