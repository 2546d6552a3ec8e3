//! Estimating one function of a vector from its code.

use zerocopy::IntoBytes;

use crate::format::address::{LocalRow, Position};
use crate::vector::codes::{Codebook, FIELD_MIDDLE, MAX_CENTROIDS, Trailer};
use crate::vector::element::Element;
use crate::vector::kernels::{FIELDS_PER_BYTE, FIELDS_PER_WORD, LINE, LineWeights, Simd, plane_len, prefetch};
use crate::vector::metric::{Metric, inverse_length};

/// A code: whose it is, and where it lies among some codes in memory.
#[derive(Clone, Copy, Default)]
pub(super) struct CodeAt {
    pub position: Position,
    pub slot: u32,
}

impl CodeAt {
    /// Among all the codes of a segment.
    pub fn in_ram(position: Position) -> Self {
        Self { position, slot: position.0 }
    }

    #[inline]
    pub fn within(self, codes: &[u8], code_bytes: usize) -> &[u8] {
        &codes[self.slot as usize * code_bytes..][..code_bytes]
    }
}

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
    /// The function is `direction · (vector − mean) + norm_factor × ‖vector − mean‖²`, plus a constant.
    direction: Vec<f32>,
    /// The direction, along the codebook's axes.
    rotated: Vec<f32>,
    /// The direction's dot product with each centroid, plus the function's constant.
    centroid_terms: Vec<f32>,
    norm_factor: f32,
    /// The weight of each field, for [`Self::scan`].
    fine_weights: Vec<i16>,
    fine: Rounding,
    /// For [`Self::sweep`]: of four codes in a row, which fill whole lines.
    rough_weights: Vec<LineWeights>,
    rough: Rounding,
    sums: Vec<[i32; 16]>,
}

impl Estimator {
    pub fn aim(&mut self, simd: Simd, book: &Codebook, aim: Aim<'_>) {
        let Aim { metric, query, slope, shift } = aim;
        let (scale, factor) = match metric {
            Metric::InnerProduct => (1.0, 0.0),
            Metric::L2 => (1.0, slope),
            // Between unit vectors, one minus the cosine is half the squared distance.
            Metric::Cosine => (inverse_length(simd.dot(query, query)), slope / 2.0),
        };
        self.norm_factor = factor;
        self.direction.clear();
        let mut constant = if metric == Metric::InnerProduct {
            self.direction.extend(query.iter().map(|value| -slope * value));
            simd.dot(&self.direction, &book.mean)
        } else {
            self.direction.extend(query.iter().zip(&book.mean).map(|(q, mean)| -2.0 * factor * (q * scale - mean)));
            factor * simd.squared_l2(&book.mean, Element::F32, query.as_bytes(), scale)
        };
        self.direction.iter_mut().zip(shift).for_each(|(direction, shift)| *direction += shift);
        constant += simd.dot(shift, &book.mean[..shift.len()]);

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
        let rough_limit = f32::from(i8::MAX);
        let plane = plane_len(book.code_bytes);
        self.fine_weights.clear();
        self.fine_weights.resize(FIELDS_PER_WORD * plane, 0);
        self.rough_weights.clear();
        self.rough_weights.resize(4 * book.code_bytes / LINE, [[0; LINE]; FIELDS_PER_BYTE]);
        let mut fine_total = 0;
        let mut rough_total = 0;
        for (field, share) in exact().map(|weight| weight / largest).enumerate() {
            let fine = (share * fine_limit) as i16;
            let rough = (share * rough_limit + 0.5f32.copysign(share)) as i8;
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

    /// Calls `each` with the row and the estimate of some of `codes`, in the order of `which`.
    pub fn scan(
        &self,
        simd: Simd,
        book: &Codebook,
        codes: &[u8],
        mut which: impl Iterator<Item = CodeAt> + Clone,
        mut each: impl FnMut(CodeAt, LocalRow, f32),
    ) {
        const STRIDE: usize = 16;
        let mut ahead = which.clone();
        let mut fetch_more = || ahead.by_ref().take(STRIDE).for_each(|at| prefetch(at.within(codes, book.code_bytes)));
        let mut batch = [CodeAt::default(); STRIDE];
        let mut sums = [0; STRIDE];
        fetch_more();
        loop {
            let len = batch.iter_mut().zip(&mut which).map(|(held, at)| *held = at).count();
            if len == 0 {
                return;
            }
            fetch_more();
            simd.scan_codes(&self.fine_weights, codes, book.code_bytes, &batch.map(|at| at.slot)[..len], &mut sums);
            for (&at, &sum) in batch[..len].iter().zip(&sums) {
                let trailer = Trailer::of(at.within(codes, book.code_bytes));
                each(at, LocalRow(trailer.row.get()), self.estimate(self.fine, sum, self.terms(book, trailer)));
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
        each: &mut dyn FnMut(usize, LocalRow, f32) -> f32,
    ) {
        self.in_sixteens(
            simd,
            book,
            [codes, next],
            #[inline(always)]
            move |first, codes, size, estimates| {
                if estimates.iter().fold(false, |is_any_near, &estimate| is_any_near | (estimate < bound)) {
                    for (index, (code, estimate)) in codes.chunks_exact(size).zip(estimates).enumerate() {
                        if estimate < bound {
                            bound = each(first + index, LocalRow(Trailer::of(code).row.get()), estimate);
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

    /// Calls `each` with the first one's index, the bytes, the size of one, and the estimates: infinite past the end.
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
                let mut centres = [f32::INFINITY; 16];
                let mut norms = [0.0; 16];
                let mut scales = [0.0; 16];
                for (index, code) in (0..16).zip(codes.chunks_exact(size)) {
                    [centres[index], norms[index], scales[index]] = this.terms(book, Trailer::of(code));
                }
                let mut estimates = [0.0; 16];
                for index in 0..16 {
                    estimates[index] =
                        this.estimate(this.rough, sums[index], [centres[index], norms[index], scales[index]]);
                }
                each(first, codes, size, estimates);
            },
        );
        self.sums = sums;
    }
}
