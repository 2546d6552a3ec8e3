//! The smallest few values in each column of a matrix.
//!
//! It is plain Rust, which the compiler vectorises for the instruction set that it is inlined into.

use super::generic::{Kernel, Lanes};

/// So many ranks of so many columns stay in registers while the rows go by.
const RANKS: usize = 4;
const COLUMNS: usize = 16;

pub(super) struct SmallestInColumns<'a> {
    pub matrix: &'a [f32],
    pub row_terms: &'a [f32],
    pub column_terms: &'a [f32],
    pub row_mask: u32,
    pub smallest: &'a mut [u32],
}

impl SmallestInColumns<'_> {
    /// Fills every rank of the `N` columns from `first` on.
    #[inline(always)]
    fn rank_columns<const N: usize>(&mut self, first: usize) {
        let width = self.column_terms.len();
        let mut floors = [0; N];
        for ranks in self.smallest.chunks_mut(RANKS * width) {
            let mut kept = [[u32::MAX; N]; RANKS];
            let column_terms = &self.column_terms[first..][..N];
            for ((row, values), row_term) in (0..).zip(self.matrix.chunks_exact(width)).zip(self.row_terms) {
                let values = &values[first..][..N];
                for column in 0..N {
                    let bits = (values[column] + row_term + column_terms[column]).to_bits().cast_signed();
                    let packed = bits.max(0).cast_unsigned() & !self.row_mask | row;
                    // What an earlier pass has ranked wraps around, and so comes last.
                    let mut carried = packed.wrapping_sub(floors[column]);
                    for kept in &mut kept {
                        (kept[column], carried) = (kept[column].min(carried), kept[column].max(carried));
                    }
                }
            }
            for (rank, kept) in ranks.chunks_exact_mut(width).zip(kept) {
                for (column, out) in rank[first..][..N].iter_mut().enumerate() {
                    *out = kept[column].wrapping_add(floors[column]);
                }
            }
            for column in 0..N {
                floors[column] = floors[column].wrapping_add(kept[RANKS - 1][column]).wrapping_add(1);
            }
        }
    }
}

impl Kernel for SmallestInColumns<'_> {
    type Output = ();

    #[inline(always)]
    unsafe fn run<L: Lanes>(mut self) {
        let width = self.column_terms.len();
        if width < COLUMNS {
            return (0..width).for_each(|column| self.rank_columns::<1>(column));
        }
        for first in (0..width).step_by(COLUMNS) {
            self.rank_columns::<COLUMNS>(first.min(width - COLUMNS));
        }
    }
}
