//! Codes: compressed proxy vectors that rank a node before it is read.
//!
//! A code names a centroid and holds what is left of the vector, along principal axes, in two-bit
//! fields. Axes that vary more get more fields. Any linear function of the vector is then one integer
//! dot product with the code, so a query needs no lookup table and can change at little cost.

use std::ops::Range;

use zerocopy::little_endian::{F32, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::kernels::{FIELDS_PER_WORD, Simd, plane_len, prefetch};
use crate::metric::inverse_length;
use crate::{Element, Metric};

pub(crate) const MAX_CENTROIDS: usize = 256;
/// Axes mix only the dimensions of one span, which keeps training and queries linear in the dimension.
const MAX_SPAN: usize = 256;
/// Fields hold 0 to 3 and stand for -1.5 to 1.5.
pub(crate) const FIELD_MIDDLE: f32 = 1.5;

/// The end of every code, after its fields.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Trailer {
    pub row: U32,
    /// The squared distance of the decoded vector from the mean, less half its squared error.
    pub norm: F32,
    pub centroid: u8,
    pub scale: u8,
}

impl Trailer {
    pub const BYTES: usize = size_of::<Self>();

    pub fn of(code: &[u8]) -> Self {
        let bytes: [u8; Self::BYTES] = code.last_chunk().copied().unwrap_or_default();
        zerocopy::transmute!(bytes)
    }
}

pub(crate) fn field_count(code_bytes: usize) -> usize {
    (code_bytes - Trailer::BYTES) * 4
}

/// The runs of dimensions that are rotated together.
pub(crate) fn spans(dim: usize) -> impl Iterator<Item = Range<usize>> {
    let len = dim.div_ceil(dim.div_ceil(MAX_SPAN));
    (0..dim).step_by(len).map(move |start| start..dim.min(start + len))
}

pub(crate) fn scale_of(byte: u8) -> f32 {
    ((f32::from(byte) - 128.0) / 8.0).exp2()
}

/// What is needed to make and to read the codes of one index.
pub(crate) struct Codebook {
    pub code_bytes: usize,
    pub mean: Vec<f32>,
    /// Less the mean; a row for each dimension, a column for each centroid.
    pub centroids: Vec<f32>,
    /// A square matrix for each span; a row for each dimension, a column for each axis.
    pub axes: Vec<f32>,
    pub field_axes: Vec<u32>,
    pub field_steps: Vec<f32>,
    pub scales: [f32; 256],
}

impl Codebook {
    /// The lengths of `mean`, `centroids`, `axes`, `field_axes` and `field_steps`.
    fn part_lens(dim: usize, centroids: usize, code_bytes: usize) -> [usize; 5] {
        let fields = field_count(code_bytes);
        [dim, dim * centroids, spans(dim).map(|span| span.len().pow(2)).sum(), fields, fields]
    }

    pub fn stored_bytes(dim: usize, centroids: usize, code_bytes: usize) -> usize {
        4 * Self::part_lens(dim, centroids, code_bytes).iter().sum::<usize>()
    }

    /// Reads [`Self::stored_bytes`] bytes. `None` if a field names no axis.
    pub fn from_bytes(mut bytes: &[u8], dim: usize, centroids: usize, code_bytes: usize) -> Option<Self> {
        let [mean, centroids, axes, field_axes, field_steps] =
            Self::part_lens(dim, centroids, code_bytes).map(|len| bytes.split_off(..4 * len).unwrap_or_default());
        let field_axes: Vec<u32> = field_axes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
        field_axes.iter().all(|&axis| (axis as usize) < dim).then(|| Self {
            code_bytes,
            mean: floats(mean),
            centroids: floats(centroids),
            axes: floats(axes),
            field_axes,
            field_steps: floats(field_steps),
            scales: std::array::from_fn(|byte| scale_of(byte as u8)),
        })
    }

    pub fn centroid_count(&self) -> usize {
        self.centroids.len() / self.mean.len()
    }

    /// The coordinates of `vector` along the axes.
    pub fn rotate(&self, simd: Simd, vector: &[f32], rotated: &mut [f32]) {
        let mut axes = &self.axes[..];
        for span in spans(vector.len()) {
            let matrix = axes.split_off(..span.len().pow(2)).unwrap_or_default();
            simd.combine(&vector[span.clone()], matrix, &mut rotated[span]);
        }
    }
}

pub(crate) fn floats(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect()
}

/// Estimates one function of a vector from its code: a distance from a query, or a dot product.
#[derive(Default)]
pub(crate) struct Estimator {
    direction: Vec<f32>,
    rotated: Vec<f32>,
    /// The direction's dot product with each centroid, plus the function's constant.
    centroid_terms: Vec<f32>,
    weights: Vec<i16>,
    weight_unit: f32,
    middle_sum: f32,
    norm_factor: f32,
    sums: Vec<i32>,
}

impl Estimator {
    pub fn aim_at_query(&mut self, simd: Simd, book: &Codebook, metric: Metric, query: &[f32]) {
        let (scale, norm_factor) = match metric {
            Metric::InnerProduct => return self.aim_along(simd, book, query, -1.0),
            Metric::L2 => (1.0, 1.0),
            // Between unit vectors, one minus the cosine is half the squared distance.
            Metric::Cosine => (inverse_length(simd.dot_and_norm(query, Element::F32, query.as_bytes()).1), 0.5),
        };
        self.direction.clear();
        self.direction.extend(query.iter().zip(&book.mean).map(|(q, mean)| -2.0 * norm_factor * (q * scale - mean)));
        let from_mean = simd.squared_l2(&book.mean, Element::F32, query.as_bytes(), scale);
        self.prepare(simd, book, norm_factor * from_mean, norm_factor);
    }

    /// Estimates `factor × direction · vector`.
    pub fn aim_along(&mut self, simd: Simd, book: &Codebook, direction: &[f32], factor: f32) {
        self.direction.clear();
        self.direction.extend(direction.iter().map(|value| factor * value));
        let (at_mean, _) = simd.dot_and_norm(&self.direction, Element::F32, book.mean.as_bytes());
        self.prepare(simd, book, at_mean, 0.0);
    }

    fn prepare(&mut self, simd: Simd, book: &Codebook, constant: f32, norm_factor: f32) {
        self.norm_factor = norm_factor;
        self.centroid_terms.resize(MAX_CENTROIDS, 0.0);
        simd.combine(&self.direction, &book.centroids, &mut self.centroid_terms[..book.centroid_count()]);
        self.centroid_terms.iter_mut().for_each(|term| *term += constant);
        self.rotated.resize(self.direction.len(), 0.0);
        book.rotate(simd, &self.direction, &mut self.rotated);

        let exact = || book.field_axes.iter().zip(&book.field_steps).map(|(&a, step)| self.rotated[a as usize] * step);
        let largest = exact().fold(f32::MIN_POSITIVE, |largest, weight| largest.max(weight.abs()));
        // The sum over all fields must fit an `i32`.
        let limit = (i32::MAX as usize / 3 / book.field_axes.len()).min(i16::MAX as usize) as f32;
        let (plane, mut total) = (plane_len(book.code_bytes), 0.0);
        self.weights.clear();
        self.weights.resize(FIELDS_PER_WORD * plane, 0);
        for (field, weight) in exact().enumerate() {
            let weight = (weight / largest * limit) as i16;
            self.weights[field % FIELDS_PER_WORD * plane + field / FIELDS_PER_WORD] = weight;
            total += f32::from(weight);
        }
        self.weight_unit = largest / limit;
        self.middle_sum = FIELD_MIDDLE * total;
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
        self.sums.resize(STRIDE, 0);
        let mut ahead = slots.iter();
        for (chunk, slots) in slots.chunks(STRIDE).enumerate() {
            ahead.by_ref().take(if chunk == 0 { 2 * STRIDE } else { STRIDE }).for_each(|&slot| prefetch(code(slot)));
            simd.scan_codes(&self.weights, codes, book.code_bytes, slots, &mut self.sums);
            for (place, (&slot, &sum)) in slots.iter().zip(&self.sums).enumerate() {
                let trailer = Trailer::of(code(slot));
                let rest = (sum as f32 - self.middle_sum) * self.weight_unit * book.scales[usize::from(trailer.scale)];
                let centre = self.centroid_terms[usize::from(trailer.centroid)];
                each(chunk * STRIDE + place, trailer.row.get(), centre + rest + self.norm_factor * trailer.norm.get());
            }
        }
    }
}
