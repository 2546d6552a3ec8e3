//! A direction, rounded to the integers with which the kernels multiply a code's fields.

use zerocopy::IntoBytes;

use crate::vector::codes::{Codebook, FIELD_MIDDLE, field_count};
use crate::vector::kernels::{Batch, FIELDS_PER_BYTE, FIELDS_PER_WORD, LINE, LineWeights, Simd, plane_len};

/// The standard deviation of a field times its weight's rounding error, in steps of the weight.
const ROUNDING_NOISE: f64 = 0.35;
/// Weights below this are magnified first, since the reciprocal of the largest could overflow.
const TINY: f32 = 1e-20;
/// What a tiny direction is multiplied by, since rotating subnormal values would lose their digits. A power of two.
const MAGNIFICATION: f32 = (1u128 << 64) as f32;
/// Planes are multiples of this many weights.
const CHUNK: usize = 32;

/// What turns a sum of fields times integer weights into a dot product.
#[derive(Clone, Copy, Default)]
pub(super) struct Rounding {
    pub step: f64,
    /// The sum if every field were in the middle.
    pub middle: f64,
    /// The standard deviation that rounding adds to a dot product.
    pub noise: f64,
}

impl Rounding {
    fn new(step: f64, total: i32, fields: usize) -> Self {
        let middle = f64::from(FIELD_MIDDLE) * f64::from(total);
        Self { step, middle, noise: ROUNDING_NOISE * (fields as f64).sqrt() * step }
    }

    #[inline(always)]
    pub fn dot(self, sum: i32) -> f64 {
        (f64::from(sum) - self.middle) * self.step
    }
}

#[derive(Default)]
pub(super) struct Weights {
    /// Sixteen bits a field, for one code at a time.
    fine_weights: Vec<i16>,
    pub fine: Rounding,
    /// Eight bits a field, for four codes in a row, which fill whole lines.
    rough_weights: Vec<LineWeights>,
    pub rough: Rounding,
    /// Scratch: the direction along the axes, each field's exact weight, and the rough ones by the bytes of a code.
    rotated: Vec<f32>,
    exact: Vec<f32>,
    pairs: Vec<u16>,
}

/// Adding 1.5 × 2²³ leaves the nearest integer in the low bits. Unlike a cast, that vectorises.
#[inline(always)]
fn rounded(value: f32) -> i16 {
    (value + 12_582_912.0).to_bits() as i16
}

impl Weights {
    pub fn set(&mut self, simd: Simd, book: &Codebook, direction: &[f32]) {
        let plane = plane_len(book.code_bytes);
        self.rotated.resize(direction.len(), 0.0);
        let magnification = if direction.iter().all(|value| value.abs() < TINY) { MAGNIFICATION } else { 1.0 };
        self.exact.clear();
        self.exact.extend(direction.iter().map(|value| value * magnification));
        book.rotate(simd, &self.exact, &mut self.rotated);
        self.exact.clear();
        self.exact.resize(FIELDS_PER_WORD * plane, 0.0);
        for (field, (&axis, step)) in book.field_axes.iter().zip(&book.field_steps).enumerate() {
            self.exact[field % FIELDS_PER_WORD * plane + field / FIELDS_PER_WORD] = self.rotated[axis as usize] * step;
        }
        simd.vectorised(
            #[inline(always)]
            || self.round(book.code_bytes, magnification),
        );
    }

    #[inline(always)]
    fn round(&mut self, code_bytes: usize, magnification: f32) {
        let exact = &self.exact;
        let fields = field_count(code_bytes);
        // The bits of magnitudes order as they do, and integers vectorise.
        let largest = f32::from_bits(exact.iter().fold(1, |largest, weight| largest.max(weight.abs().to_bits())));
        let boost = if largest < TINY { TINY.recip() } else { 1.0 };
        // The sum over all fields must fit an `i32`.
        let fine_scale = (i32::MAX as usize / 3 / fields).min(i16::MAX as usize - 1) as f32 / (largest * boost);
        let rough_scale = f32::from(i8::MAX) / (largest * boost);
        let step = |scale: f32| (f64::from(scale) * f64::from(boost) * f64::from(magnification)).recip();

        self.fine_weights.resize(exact.len(), 0);
        let mut total = 0i32;
        for (fine, weight) in self.fine_weights.iter_mut().zip(exact) {
            *fine = rounded(weight * boost * fine_scale);
            total = total.wrapping_add((*fine).into());
        }
        self.fine = Rounding::new(step(fine_scale), total, fields);

        let plane = plane_len(code_bytes);
        let (low_bytes, high_bytes) = exact.split_at(FIELDS_PER_WORD / 2 * plane);
        self.pairs.resize(low_bytes.len(), 0);
        let mut total = 0i32;
        let weights = low_bytes.as_chunks::<CHUNK>().0.iter().zip(high_bytes.as_chunks::<CHUNK>().0);
        for (pairs, (low, high)) in self.pairs.as_chunks_mut::<CHUNK>().0.iter_mut().zip(weights) {
            for word in 0..CHUNK {
                let low = rounded(low[word] * boost * rough_scale);
                let high = rounded(high[word] * boost * rough_scale);
                pairs[word] = (low & 0xff | high << 8).cast_unsigned();
                total = total.wrapping_add(i32::from(low) + i32::from(high));
            }
        }
        self.rough = Rounding::new(step(rough_scale), total, fields);
        self.repeat_for_four_codes(code_bytes, plane);
    }

    #[inline(always)]
    fn repeat_for_four_codes(&mut self, code_bytes: usize, plane: usize) {
        const PIECE: usize = LINE / 4;
        self.rough_weights.resize(code_bytes / PIECE, [[0; LINE]; FIELDS_PER_BYTE]);
        for (field, pairs) in self.pairs.chunks(plane).enumerate() {
            let pieces = pairs.as_bytes()[..code_bytes].as_chunks::<PIECE>().0;
            let mut next = 0;
            for line in &mut self.rough_weights {
                for out in line[field].as_mut_bytes().as_chunks_mut::<PIECE>().0 {
                    *out = pieces[next];
                    next = if next + 1 == pieces.len() { 0 } else { next + 1 };
                }
            }
        }
    }

    /// A code's sum for [`Self::fine`].
    #[inline]
    pub fn fine_sum(&self, simd: Simd, code: &[u8]) -> i32 {
        let mut sum = [0];
        simd.scan_codes(&self.fine_weights, code, code.len(), &[0], &mut sum);
        sum[0]
    }

    /// Calls `each` on some of `codes` at a time, with their sums for [`Self::rough`]. `next` will be swept soon.
    #[inline(always)]
    pub fn sweep(
        &self,
        simd: Simd,
        [codes, next]: [&[u8]; 2],
        scratch: &mut Vec<[i32; 16]>,
        each: impl FnMut(Batch<'_>),
    ) {
        simd.sweep_codes(&self.rough_weights, [codes, next], scratch, each);
    }
}
