//! Codes: compressed proxy vectors that rank a node before it is read. `format-spec/codes.md` has their bytes.
//!
//! A code holds what is left of a vector once its cluster's centre is taken away, along principal axes, in
//! two-bit fields. Axes that vary more get more fields. Any linear function of the vector is then one integer
//! dot product with the code, so a query needs no lookup table and can change at little cost.

use std::ops::Range;

use zerocopy::little_endian::{F32, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::vector::kernels::Simd;

/// Of format version 1, whose codes name a centroid in one byte.
pub(crate) const MAX_CENTROIDS: usize = 256;
/// Axes mix only the dimensions of one span, which keeps training and queries linear in the dimension.
const MAX_SPAN: usize = 256;
/// Fields hold 0 to 3 and stand for -1.5 to 1.5.
pub(crate) const FIELD_MIDDLE: f32 = 1.5;

/// A length from 2⁻³² to 2³² in one byte: a float with six bits of exponent and two of mantissa.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(transparent)]
pub(crate) struct Length(pub u8);

impl Length {
    /// As an error, it says that the code tells nothing.
    pub const MAX: Self = Self(u8::MAX);
    const DROPPED_BITS: u32 = 21;
    const BIAS: u32 = (127 - 32) << 2;

    #[inline(always)]
    pub fn get(self) -> f32 {
        f32::from_bits((u32::from(self.0) + Self::BIAS) << Self::DROPPED_BITS)
    }

    #[cfg(feature = "build")]
    pub fn nearest(length: f32) -> Self {
        let rounded = (length.abs().to_bits() + (1 << (Self::DROPPED_BITS - 1))) >> Self::DROPPED_BITS;
        Self(rounded.saturating_sub(Self::BIAS).min(u8::MAX.into()) as u8)
    }
}

/// The end of every code, after its fields. Lengths are in the unit of the code's group.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Trailer {
    pub row: U32,
    /// How much farther from its group's pivot the decoded vector is than the group's centre, in squared
    /// distance, less half its squared error.
    pub norm: F32,
    /// The distance of the decoded vector from the true one.
    pub error: Length,
    /// What the fields are multiplied by.
    pub scale: Length,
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

/// What is needed to make and to read the codes of one index.
pub(crate) struct Codebook {
    pub code_bytes: usize,
    /// The middle of the data.
    pub origin: Vec<f32>,
    /// Only in format version 1. Less the origin; a row for each dimension, a column for each centroid.
    pub centroids: Vec<f32>,
    /// A square matrix for each span; a row for each dimension, a column for each axis.
    pub axes: Vec<f32>,
    pub field_axes: Vec<u32>,
    pub field_steps: Vec<f32>,
}

impl Codebook {
    /// The lengths of `origin`, `centroids`, `axes`, `field_axes` and `field_steps`.
    fn part_lens(dim: usize, centroids: usize, code_bytes: usize) -> [usize; 5] {
        let fields = field_count(code_bytes);
        [dim, dim * centroids, spans(dim).map(|span| span.len().pow(2)).sum(), fields, fields]
    }

    pub fn stored_bytes(dim: usize, centroids: usize, code_bytes: usize) -> usize {
        4 * Self::part_lens(dim, centroids, code_bytes).iter().sum::<usize>()
    }

    /// Reads [`Self::stored_bytes`] bytes. `None` if a field names no axis, or a value is not finite.
    pub fn from_bytes(mut bytes: &[u8], dim: usize, centroids: usize, code_bytes: usize) -> Option<Self> {
        let [origin, centroids, axes, field_axes, field_steps] =
            Self::part_lens(dim, centroids, code_bytes).map(|len| bytes.split_off(..4 * len).unwrap_or_default());
        let field_axes: Vec<u32> = field_axes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
        let parts = [origin, centroids, axes, field_steps].map(floats);
        let is_sound =
            field_axes.iter().all(|&axis| (axis as usize) < dim) && parts.iter().all(|part| are_finite(part));
        let [origin, centroids, axes, field_steps] = parts;
        is_sound.then_some(Self { code_bytes, origin, centroids, axes, field_axes, field_steps })
    }

    pub fn dim(&self) -> usize {
        self.origin.len()
    }

    pub fn centroid_count(&self) -> usize {
        self.centroids.len() / self.dim()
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

pub(crate) fn are_finite(values: &[f32]) -> bool {
    values.iter().all(|value| value.is_finite())
}

#[cfg(all(test, feature = "build"))]
mod tests {
    use super::*;

    #[test]
    fn a_length_is_kept_to_an_eighth_and_saturates() {
        for length in (-31..31).flat_map(|power| [1.0, 1.12, 1.13, 1.6, 1.9].map(|digits| digits * 2f32.powi(power))) {
            assert!((Length::nearest(length).get() / length - 1.0).abs() <= 0.125, "{length}");
        }
        assert_eq!([0.0, 1.0, 1e20, f32::INFINITY].map(Length::nearest), [0, 128, 255, 255].map(Length));
    }
}
