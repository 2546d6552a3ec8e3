//! Rounding a residual to the fields of a code.

use super::codebook::{STEPS, unbiased_step};
use super::dense::squared_norm;
use crate::vector::codes::Codebook;
use crate::vector::kernels::Simd;

/// The widths of the grid that are tried, as multiples of the best for normal values. Few residuals are quite normal.
const WIDTHS: [f32; 3] = [1.0, 1.3, 0.8];

/// The levels that each axis can take, for a residual of length 1. Each vector has a value for every axis.
pub(super) struct Grid {
    /// One over the step by which values are rounded, and the step by which they are decoded.
    per_step: Vec<f32>,
    steps: Vec<f32>,
    /// Levels run from 0 to this. It is 0 for an axis without fields.
    tops: Vec<f32>,
    /// The axes that have fields, each with its first. They follow one another, least significant first.
    first_fields: Vec<(usize, usize)>,
    simd: Simd,
}

/// A residual on the [`Grid`].
#[derive(Default)]
pub(super) struct Rounded {
    levels: Vec<f32>,
    /// What they decode to at scale 1.
    pub values: Vec<f32>,
}

impl Grid {
    pub fn new(book: &Codebook) -> Self {
        let zeros = vec![0.0; book.dim()];
        let mut grid = Self {
            per_step: zeros.clone(),
            steps: zeros.clone(),
            tops: zeros,
            first_fields: Vec::new(),
            simd: Simd::best(),
        };
        let fields: Vec<usize> = (0..book.field_steps.len()).filter(|&field| book.field_steps[field] > 0.0).collect();
        for fields in fields.chunk_by(|&a, &b| book.field_axes[a] == book.field_axes[b]) {
            let axis = book.field_axes[fields[0]] as usize;
            grid.steps[axis] = book.field_steps[fields[0]];
            grid.per_step[axis] = unbiased_step(fields.len()) / STEPS[fields.len()] / grid.steps[axis];
            grid.tops[axis] = ((1 << (2 * fields.len())) - 1) as f32;
            grid.first_fields.push((axis, fields[0]));
        }
        grid
    }

    /// Leaves in `best` the levels that point most nearly along `direction`, which has length 1 or 0, and returns
    /// their dot product with it.
    pub fn round(&self, direction: &[f32], best: &mut Rounded, spare: &mut Rounded) -> f32 {
        let mut best_cosine = f32::NEG_INFINITY;
        for width in WIDTHS {
            self.round_at(width, direction, spare);
            let length = squared_norm(self.simd, &spare.values).sqrt().max(f32::MIN_POSITIVE);
            let cosine = self.simd.dot(&spare.values, direction) / length;
            if cosine > best_cosine {
                best_cosine = cosine;
                std::mem::swap(best, spare);
            }
        }
        self.simd.dot(&best.values, direction)
    }

    fn round_at(&self, width: f32, direction: &[f32], Rounded { levels, values }: &mut Rounded) {
        let dim = direction.len();
        levels.resize(dim, 0.0);
        values.resize(dim, 0.0);
        let [per_step, steps, tops] = [&self.per_step, &self.steps, &self.tops].map(|all| &all[..dim]);
        let per_width = width.recip();
        self.simd.vectorised(
            #[inline(always)]
            || {
                for (axis, (level, value)) in levels.iter_mut().zip(values).enumerate() {
                    let middle = tops[axis] / 2.0;
                    let unbounded = (direction[axis] * per_width * per_step[axis] + middle + 0.5).floor();
                    *level = unbounded.max(0.0).min(tops[axis]);
                    *value = (*level - middle) * steps[axis];
                }
            },
        );
    }

    /// `code` is zero.
    pub fn write(&self, rounded: &Rounded, code: &mut [u8]) {
        for &(axis, field) in &self.first_fields {
            let [low, high] = ((rounded.levels[axis] as u16) << (field % 4 * 2)).to_le_bytes();
            code[field / 4] |= low;
            code[field / 4 + 1] |= high;
        }
    }
}
