//! Codes: compressed proxy vectors that rank a node before it is read. `format-spec/codes.md` has their bytes.
//!
//! A code holds what is left of a vector once its cluster's centre is taken away, along principal axes, in
//! two-bit fields. Axes that vary more get more fields. Any linear function of the vector is then one integer
//! dot product with the code, so a query needs no lookup table and can change at little cost.

use std::ops::Range;

use zerocopy::little_endian::{F32, U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::vector::kernels::Simd;

/// Of format version 1, whose codes name a centroid in one byte.
pub(crate) const MAX_CENTROIDS: usize = 256;
/// Axes mix only the dimensions of one span, which keeps training and queries linear in the dimension.
const MAX_SPAN: usize = 256;
/// Fields hold 0 to 3 and stand for -1.5 to 1.5.
pub(crate) const FIELD_MIDDLE: f32 = 1.5;

/// Two lengths in 16 bits: what a code's fields are multiplied by, and how far the result is from the true vector.
///
/// The high 11 bits are the scale, a float from 2⁻³² to 2³² with five bits of mantissa. The low five are the error
/// as a share of the scale, a float from 2⁻⁷ to 1.5 with two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(transparent)]
pub(crate) struct Lengths(U16);

impl Lengths {
    const ERROR_BITS: u32 = 5;
    /// As an error, it says that the code tells nothing.
    const UNKNOWN: u32 = (1 << Self::ERROR_BITS) - 1;
    const SCALE: SmallFloat = SmallFloat { mantissa_bits: 5, least_power: -32 };
    const SHARE: SmallFloat = SmallFloat { mantissa_bits: 2, least_power: -7 };

    #[inline(always)]
    pub fn from_bits(bits: u16) -> Self {
        Self(bits.into())
    }

    #[inline(always)]
    pub fn scale(self) -> f32 {
        Self::SCALE.value(u32::from(self.0.get()) >> Self::ERROR_BITS)
    }

    /// Infinite if the code tells nothing.
    #[inline(always)]
    pub fn error(self) -> f32 {
        let share = u32::from(self.0.get()) & Self::UNKNOWN;
        if share == Self::UNKNOWN { f32::INFINITY } else { self.scale() * Self::SHARE.value(share) }
    }

    /// The nearest scale, with an error that is not known yet.
    #[cfg(feature = "build")]
    pub fn of_scale(scale: f32) -> Self {
        let number = Self::SCALE.nearest(scale).min(u32::from(u16::MAX) >> Self::ERROR_BITS);
        Self::from_bits((number << Self::ERROR_BITS | Self::UNKNOWN) as u16)
    }

    /// An error that is too large for the scale stays unknown.
    #[cfg(feature = "build")]
    pub fn with_error(self, error: f32) -> Self {
        let share = Self::SHARE.nearest(error / self.scale()).min(Self::UNKNOWN);
        Self::from_bits((u32::from(self.0.get()) & !Self::UNKNOWN | share) as u16)
    }
}

/// Positive floats of a few bits, numbered upward from 2 to the `least_power`.
struct SmallFloat {
    mantissa_bits: u32,
    least_power: i32,
}

impl SmallFloat {
    #[inline(always)]
    fn dropped_bits(&self) -> u32 {
        f32::MANTISSA_DIGITS - 1 - self.mantissa_bits
    }

    #[inline(always)]
    fn bias(&self) -> u32 {
        (127 + self.least_power).cast_unsigned() << self.mantissa_bits
    }

    #[inline(always)]
    fn value(&self, number: u32) -> f32 {
        f32::from_bits((number + self.bias()) << self.dropped_bits())
    }

    #[cfg(feature = "build")]
    fn nearest(&self, value: f32) -> u32 {
        let rounded = (value.abs().to_bits() + (1 << (self.dropped_bits() - 1))) >> self.dropped_bits();
        rounded.saturating_sub(self.bias())
    }
}

/// The end of every code, after its fields. Lengths are in the unit of the code's group.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Trailer {
    pub row: U32,
    /// How much farther from its group's pivot the decoded vector is than the group's centre, in squared
    /// distance, less its squared error.
    pub norm: F32,
    pub lengths: Lengths,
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
#[derive(Default)]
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
    fn a_scale_is_kept_to_a_sixty_fourth_and_an_error_to_an_eighth_or_not_at_all() {
        for scale in (-31..31).flat_map(|power| [1.0, 1.015, 1.016, 1.6, 1.99].map(|digits| digits * 2f32.powi(power)))
        {
            for share in [0.008, 0.1, 1.12, 1.5] {
                let lengths = Lengths::of_scale(scale).with_error(share * scale);
                assert!((lengths.scale() / scale - 1.0).abs() <= 1.0 / 64.0, "{scale}");
                assert!((lengths.error() / (share * scale) - 1.0).abs() <= 0.125, "{scale} {share}");
            }
            assert_eq!(Lengths::of_scale(scale).with_error(2.0 * scale).error(), f32::INFINITY);
        }
        let scales = [0.0, 1e20, f32::INFINITY].map(|scale| Lengths::of_scale(scale).scale());
        assert_eq!(scales, [2f32.powi(-32), 63.0 * 2f32.powi(26), 63.0 * 2f32.powi(26)]);
    }
}
