//! Lanes in plain Rust: the fallback, and what the others are tested against.

use super::LINE;
use super::generic::{Lanes, LineWeights};
use crate::vector::element::Element;

#[derive(Clone, Copy)]
pub(super) struct Portable([f32; 4]);

impl Lanes for Portable {
    const WIDTH: usize = 4;
    type Wide = [f64; 2];

    #[inline(always)]
    unsafe fn widen(self) -> [[f64; 2]; 2] {
        let [a, b, c, d] = self.0.map(f64::from);
        [[a, b], [c, d]]
    }

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        Self([value; 4])
    }

    #[inline(always)]
    unsafe fn load(element: Element, values: *const u8) -> Self {
        // SAFETY: the caller promises `WIDTH` values.
        let bytes = unsafe { std::slice::from_raw_parts(values, Self::WIDTH * element.size()) };
        Self(std::array::from_fn(|lane| element.value(&bytes[lane * element.size()..])))
    }

    #[inline(always)]
    unsafe fn store(self, out: *mut f32) {
        // SAFETY: the caller promises room for `WIDTH` values.
        unsafe { out.cast::<[f32; 4]>().write_unaligned(self.0) }
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        Self(std::array::from_fn(|lane| self.0[lane] + a.0[lane] * b.0[lane]))
    }

    #[inline(always)]
    unsafe fn sum(self) -> f32 {
        self.0.iter().sum()
    }

    #[inline(always)]
    unsafe fn code_dot(weights: &[i16], plane: usize, code: &[u8]) -> i32 {
        let mut total = 0i32;
        for (field, weights) in weights.chunks_exact(plane).enumerate() {
            for (&word, &weight) in code.as_chunks().0.iter().zip(weights) {
                let value = u16::from_le_bytes(word) >> (2 * field) & 3;
                total = total.wrapping_add(i32::from(value) * i32::from(weight));
            }
        }
        total
    }

    #[inline(always)]
    unsafe fn line_dots(weights: [&LineWeights; 4], lines: &[u8; 4 * LINE]) -> [i32; 16] {
        let mut out = [0; 16];
        for (piece, (out, bytes)) in out.iter_mut().zip(lines.as_chunks::<16>().0).enumerate() {
            for (field, weights) in weights[piece / 4].iter().enumerate() {
                let terms = bytes.iter().zip(&weights[piece % 4 * 16..]);
                *out +=
                    terms.map(|(byte, &weight)| i32::from(byte >> (2 * field) & 3) * i32::from(weight)).sum::<i32>();
            }
        }
        out
    }
}
