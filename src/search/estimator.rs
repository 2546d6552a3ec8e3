//! Estimating one function of a vector from its code.

use zerocopy::IntoBytes;

use crate::codes::{Codebook, FIELD_MIDDLE, MAX_CENTROIDS, Trailer};
use crate::kernels::{FIELDS_PER_BYTE, FIELDS_PER_WORD, LINE, LineWeights, Simd, plane_len, prefetch};
use crate::metric::inverse_length;
use crate::{Element, Metric};

/// `slope × distance from the query + shift · vector`.
#[derive(Clone, Copy)]
pub(super) struct Aim<'a> {
    pub metric: Metric,
    pub query: &'a [f32],
    pub slope: f32,
    /// Empty for none.
    pub shift: &'a [f32],
}

impl<'a> Aim<'a> {
    pub fn at(query: &'a [f32], metric: Metric) -> Self {
        Self { metric, query, slope: 1.0, shift: &[] }
    }
}

/// What turns a sum of fields times integer weights into a dot product.
#[derive(Clone, Copy, Default)]
struct Rounding {
    unit: f32,
    /// The sum if every field were in the middle.
    middle: i32,
}

#[derive(Default)]
pub(super) struct Estimator {
    direction: Vec<f32>,
    rotated: Vec<f32>,
    /// The direction's dot product with each centroid, plus the function's constant.
    centroid_terms: Vec<f32>,
    norm_factor: f32,
    fine_weights: Vec<i16>,
    fine: Rounding,
    /// For four codes in a row, which fill whole lines.
    rough_weights: Vec<LineWeights>,
    rough: Rounding,
    sums: Vec<[i32; 16]>,
}

impl Estimator {
    pub fn aim(&mut self, simd: Simd, book: &Codebook, aim: Aim<'_>) {
        let Aim { metric, query, slope, shift } = aim;
        let dot = |a: &[f32], b: &[f32]| simd.dot_and_norm(a, Element::F32, b.as_bytes()).0;
        let (scale, factor) = match metric {
            Metric::InnerProduct => (1.0, 0.0),
            Metric::L2 => (1.0, slope),
            // Between unit vectors, one minus the cosine is half the squared distance.
            Metric::Cosine => (inverse_length(dot(query, query)), slope / 2.0),
        };
        self.norm_factor = factor;
        self.direction.clear();
        let mut constant = if metric == Metric::InnerProduct {
            self.direction.extend(query.iter().map(|value| -slope * value));
            dot(&self.direction, &book.mean)
        } else {
            self.direction.extend(query.iter().zip(&book.mean).map(|(q, mean)| -2.0 * factor * (q * scale - mean)));
            factor * simd.squared_l2(&book.mean, Element::F32, query.as_bytes(), scale)
        };
        self.direction.iter_mut().zip(shift).for_each(|(direction, shift)| *direction += shift);
        constant += dot(shift, &book.mean[..shift.len()]);

        self.centroid_terms.resize(MAX_CENTROIDS, 0.0);
        simd.combine(&self.direction, &book.centroids, &mut self.centroid_terms[..book.centroid_count()]);
        self.centroid_terms.iter_mut().for_each(|term| *term += constant);
        self.rotated.resize(self.direction.len(), 0.0);
        book.rotate(simd, &self.direction, &mut self.rotated);
        self.round_weights(book);
    }

    fn round_weights(&mut self, book: &Codebook) {
        let exact = || book.field_axes.iter().zip(&book.field_steps).map(|(&a, step)| self.rotated[a as usize] * step);
        let largest = exact().fold(f32::MIN_POSITIVE, |largest, weight| largest.max(weight.abs()));
        // The sum over all fields must fit an `i32`.
        let fine_limit = (i32::MAX as usize / 3 / book.field_axes.len()).min(i16::MAX as usize) as f32;
        let (rough_limit, plane) = (f32::from(i8::MAX), plane_len(book.code_bytes));
        self.fine_weights.clear();
        self.fine_weights.resize(FIELDS_PER_WORD * plane, 0);
        self.rough_weights.clear();
        self.rough_weights.resize(4 * book.code_bytes / LINE, [[0; LINE]; FIELDS_PER_BYTE]);
        let (mut fine_total, mut rough_total) = (0, 0);
        for (field, share) in exact().map(|weight| weight / largest).enumerate() {
            let (fine, rough) = ((share * fine_limit) as i16, (share * rough_limit + 0.5f32.copysign(share)) as i8);
            self.fine_weights[field % FIELDS_PER_WORD * plane + field / FIELDS_PER_WORD] = fine;
            for byte in (0..4).map(|code| code * book.code_bytes + field / FIELDS_PER_BYTE) {
                self.rough_weights[byte / LINE][field % FIELDS_PER_BYTE][byte % LINE] = rough;
            }
            fine_total += i32::from(fine);
            rough_total += i32::from(rough);
        }
        let middle = |total: i32| (f64::from(FIELD_MIDDLE) * f64::from(total)) as i32;
        self.fine = Rounding { unit: largest / fine_limit, middle: middle(fine_total) };
        self.rough = Rounding { unit: largest / rough_limit, middle: middle(rough_total) };
    }

    /// The function's value at each centroid, given their squared distances from the mean.
    pub fn at_centroids(&self, norms: &[f32]) -> impl Iterator<Item = f32> {
        self.centroid_terms.iter().zip(norms).map(|(term, norm)| term + self.norm_factor * norm)
    }

    /// A code's own part of its estimate: its centroid's term, its norm and its scale.
    #[inline(always)]
    fn terms(&self, book: &Codebook, trailer: Trailer) -> [f32; 3] {
        let centre = self.centroid_terms[..MAX_CENTROIDS][usize::from(trailer.centroid)];
        [centre, trailer.norm.get(), book.scales[usize::from(trailer.scale)]]
    }

    #[inline(always)]
    fn estimate(&self, rounding: Rounding, sum: i32, [centre, norm, scale]: [f32; 3]) -> f32 {
        centre + self.norm_factor * norm + sum.wrapping_sub(rounding.middle) as f32 * rounding.unit * scale
    }

    /// Calls `each` with the place in `slots`, the row and the estimate of each code.
    pub fn scan(
        &mut self,
        simd: Simd,
        book: &Codebook,
        codes: &[u8],
        slots: &[u32],
        mut each: impl FnMut(usize, u32, f32),
    ) {
        const STRIDE: usize = 16;
        let code = |slot: u32| &codes[slot as usize * book.code_bytes..][..book.code_bytes];
        let (mut ahead, mut sums) = (slots.iter(), [0; STRIDE]);
        for (chunk, slots) in slots.chunks(STRIDE).enumerate() {
            ahead.by_ref().take(if chunk == 0 { 2 * STRIDE } else { STRIDE }).for_each(|&slot| prefetch(code(slot)));
            simd.scan_codes(&self.fine_weights, codes, book.code_bytes, slots, &mut sums);
            for (place, (&slot, &sum)) in slots.iter().zip(&sums).enumerate() {
                let trailer = Trailer::of(code(slot));
                each(
                    chunk * STRIDE + place,
                    trailer.row.get(),
                    self.estimate(self.fine, sum, self.terms(book, trailer)),
                );
            }
        }
    }

    /// Like [`Self::scan`] on every one of `codes`, but rougher and several times as fast. It shows `each` only
    /// estimates below a bound, and `each` renews it. `next` is what will be swept next.
    pub fn sweep(
        &mut self,
        simd: Simd,
        book: &Codebook,
        [codes, next]: [&[u8]; 2],
        mut bound: f32,
        each: &mut dyn FnMut(usize, u32, f32) -> f32,
    ) {
        self.in_sixteens(
            simd,
            book,
            [codes, next],
            #[inline(always)]
            move |first, codes, size, estimates| {
                if estimates.iter().fold(false, |is_any_near, &estimate| is_any_near | (estimate < bound)) {
                    for (place, (code, estimate)) in codes.chunks_exact(size).zip(estimates).enumerate() {
                        if estimate < bound {
                            bound = each(first + place, Trailer::of(code).row.get(), estimate);
                        }
                    }
                }
            },
        );
    }

    /// Replaces `out` with the rough estimate of every one of `codes`, and some padding.
    pub fn sweep_into(&mut self, simd: Simd, book: &Codebook, codes: &[u8], out: &mut Vec<f32>) {
        out.clear();
        self.in_sixteens(
            simd,
            book,
            [codes, &[]],
            #[inline(always)]
            |_, _, _, estimates| out.extend(estimates),
        );
    }

    /// Calls `each` with the first one's place, the bytes, the size of one, and the estimates: infinite past the end.
    #[inline(always)]
    fn in_sixteens(
        &mut self,
        simd: Simd,
        book: &Codebook,
        codes_and_next: [&[u8]; 2],
        mut each: impl FnMut(usize, &[u8], usize, [f32; 16]),
    ) {
        let mut sums = std::mem::take(&mut self.sums);
        let this = &*self;
        // Each step has a loop of its own, so that the arithmetic is done on whole registers.
        simd.sweep_codes(
            &this.rough_weights,
            codes_and_next,
            &mut sums,
            #[inline(always)]
            move |first, codes, size, sums| {
                let (mut centres, mut norms, mut scales) = ([f32::INFINITY; 16], [0.0; 16], [0.0; 16]);
                for (place, code) in (0..16).zip(codes.chunks_exact(size)) {
                    [centres[place], norms[place], scales[place]] = this.terms(book, Trailer::of(code));
                }
                let mut estimates = [0.0; 16];
                for place in 0..16 {
                    estimates[place] =
                        this.estimate(this.rough, sums[place], [centres[place], norms[place], scales[place]]);
                }
                each(first, codes, size, estimates);
            },
        );
        self.sums = sums;
    }
}
