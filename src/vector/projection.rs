//! A proxy vector derived from an expensive one.

use crate::vector::kernels::Simd;

/// Maps a full vector to a shorter one: its prefix, or its coordinates along stored axes.
#[derive(PartialEq)]
pub(crate) struct Projection {
    pub source_dim: usize,
    pub dim: usize,
    /// A row for each source dimension and a column for each axis. Empty for a prefix.
    pub axes: Vec<f32>,
}

impl Projection {
    #[cfg(feature = "build")]
    pub fn apply_to_all(&self, vectors: &[f32]) -> Vec<f32> {
        let mut projected = vec![0.0; vectors.len() / self.source_dim * self.dim];
        for (vector, out) in vectors.chunks(self.source_dim).zip(projected.chunks_mut(self.dim)) {
            self.apply(Simd::best(), vector, out);
        }
        projected
    }

    pub fn apply(&self, simd: Simd, source: &[f32], proxy: &mut [f32]) {
        match self.axes.is_empty() {
            true => proxy.copy_from_slice(&source[..self.dim]),
            false => simd.combine(source, &self.axes, proxy),
        }
    }
}
