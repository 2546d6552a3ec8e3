//! Codes: compressed proxy vectors that rank a node before it is read.
//!
//! A code names a centroid and holds what is left of the vector, along principal axes, in two-bit
//! fields. Axes that vary more get more fields. Any linear function of the vector is then one integer
//! dot product with the code, so a query needs no lookup table and can change at little cost.

use std::ops::Range;

use zerocopy::little_endian::{F32, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::vector::kernels::Simd;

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
