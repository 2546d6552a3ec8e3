//! Many rows at once as offsets from a point, and their lengths: what a build does before each product.

use super::generic::{Kernel, Lanes, floats_at, for_element, stored_at};
use crate::vector::element::Element;

pub(super) struct Offsets<'a> {
    pub element: Element,
    pub stored: &'a [u8],
    /// Each one's row in `stored`, and its scale.
    pub rows: &'a [(u32, f32)],
    pub origin: &'a [f32],
    pub out: &'a mut [f32],
}

impl Kernel for Offsets<'_> {
    type Output = ();

    #[inline(always)]
    unsafe fn run<L: Lanes>(self) {
        let Self { rows, origin, out, .. } = self;
        let dim = origin.len();
        // SAFETY: the loops stay below `dim`, which is the length that every slice was just given.
        for_element!(self.element, element => unsafe {
            for (&(row, scale), out) in rows.iter().zip(out.chunks_exact_mut(dim)) {
                let stored = &self.stored[row as usize * dim * element.size()..][..dim * element.size()];
                let mut at = 0;
                while at + L::WIDTH <= dim {
                    // In two steps, so that a row less itself is exactly zero.
                    let scaled = L::splat(0.0).add_product(L::splat(scale), stored_at(element, stored, at));
                    scaled.add_product(L::splat(-1.0), floats_at(origin, at)).store(out.as_mut_ptr().add(at));
                    at += L::WIDTH;
                }
                for at in at..dim {
                    out[at] = scale * element.value(&stored[at * element.size()..]) - origin[at];
                }
            }
        })
    }
}

pub(super) struct SquaredNorms<'a> {
    pub vectors: &'a [f32],
    pub dim: usize,
    pub out: &'a mut [f32],
}

impl SquaredNorms<'_> {
    /// Does `N` vectors at a time from `first` on, and returns where it stopped.
    ///
    /// # Safety
    /// As for [`Lanes`].
    #[inline(always)]
    unsafe fn side_by_side<L: Lanes, const N: usize>(&mut self, mut first: usize) -> usize {
        let dim = self.dim;
        while first + N <= self.out.len() {
            let vectors = &self.vectors[first * dim..][..N * dim];
            // SAFETY: the loop stays inside the `N` vectors.
            unsafe {
                let (mut sums, mut at) = ([L::splat(0.0); N], 0);
                while at + L::WIDTH <= dim {
                    for (number, sum) in sums.iter_mut().enumerate() {
                        let values = floats_at(vectors, number * dim + at);
                        *sum = sum.add_product(values, values);
                    }
                    at += L::WIDTH;
                }
                for (number, sum) in sums.into_iter().enumerate() {
                    let mut norm = sum.sum();
                    for value in &vectors[number * dim..][at..dim] {
                        norm += value * value;
                    }
                    self.out[first + number] = norm;
                }
            }
            first += N;
        }
        first
    }
}

impl Kernel for SquaredNorms<'_> {
    type Output = ();

    #[inline(always)]
    unsafe fn run<L: Lanes>(mut self) {
        // SAFETY: the caller's promise.
        unsafe {
            let done = self.side_by_side::<L, 8>(0);
            self.side_by_side::<L, 1>(done);
        }
    }
}
