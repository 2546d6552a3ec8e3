//! What the last eight bytes of a code add to its estimate, in each format version.

use std::sync::LazyLock;

use crate::vector::codes::{Codebook, Lengths, MAX_CENTROIDS};
use crate::vector::kernels::Simd;

/// Lengths are in the unit of the code's group.
#[derive(Clone, Copy)]
pub(super) struct Parts {
    /// Added to the estimate as it is.
    pub term: f32,
    pub norm: f32,
    pub scale: f32,
    /// Infinite if the code tells nothing.
    pub error: f32,
}

pub(super) trait TailReader: Copy {
    fn parts(self, tail: u64) -> Parts;

    #[inline(always)]
    fn parts_of(self, code: &[u8]) -> Parts {
        self.parts(u64::from_le_bytes(code.last_chunk().copied().unwrap_or_default()))
    }
}

#[inline(always)]
fn norm_in(tail: u64) -> f32 {
    f32::from_bits((tail >> 16) as u32)
}

/// Reads a [`Trailer`](crate::vector::codes::Trailer), in a way that vectorises.
#[derive(Clone, Copy)]
pub(super) struct Current;

impl TailReader for Current {
    #[inline(always)]
    fn parts(self, tail: u64) -> Parts {
        let lengths = Lengths::from_bits((tail >> 48) as u16);
        Parts { term: 0.0, norm: norm_in(tail), scale: lengths.scale(), error: lengths.error() }
    }
}

/// Codes of format version 1 name a centroid of the codebook in place of their error, which is not known.
pub(super) struct Version1 {
    /// What each centroid adds.
    pub terms: [f32; MAX_CENTROIDS],
    scales: &'static [f32; 256],
}

impl Version1 {
    /// For the dot product with `direction`. `None` for a later version.
    pub fn new(simd: Simd, book: &Codebook, direction: &[f32]) -> Option<Box<Self>> {
        static SCALES: LazyLock<[f32; 256]> =
            LazyLock::new(|| std::array::from_fn(|byte| ((byte as f32 - 128.0) / 8.0).exp2()));
        (book.centroid_count() > 0).then(|| {
            let mut terms = [0.0; MAX_CENTROIDS];
            simd.combine(direction, &book.centroids, &mut terms[..book.centroid_count()]);
            Box::new(Self { terms, scales: &SCALES })
        })
    }
}

impl TailReader for &Version1 {
    #[inline(always)]
    fn parts(self, tail: u64) -> Parts {
        let term = self.terms[usize::from((tail >> 48) as u8)];
        Parts { term, norm: norm_in(tail), scale: self.scales[(tail >> 56) as usize], error: 0.0 }
    }
}
