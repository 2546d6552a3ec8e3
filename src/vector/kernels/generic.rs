//! Each kernel, written once over the lanes of any instruction set.
//!
//! Everything here is inlined into a function that enables the instruction set. Closures would not be, so there are none.

use super::wide::WideLanes;
use super::{CODE_ALIGNMENT, FIELDS_PER_BYTE, FIELDS_PER_WORD, LINE, plane_len};
use crate::vector::element::Element;

/// A register of `f32` lanes.
///
/// # Safety
/// Every method needs the processor to have the implementor's instruction set. Pointers must be
/// valid for `WIDTH` values, and need no alignment.
#[allow(clippy::missing_safety_doc, reason = "the trait's own section covers every method")]
pub(super) trait Lanes: Copy {
    const WIDTH: usize;
    /// Half as many lanes, of `f64`.
    type Wide: WideLanes;
    unsafe fn widen(self) -> [Self::Wide; 2];
    unsafe fn splat(value: f32) -> Self;
    unsafe fn load(element: Element, values: *const u8) -> Self;
    unsafe fn store(self, out: *mut f32);
    /// `self + a × b`.
    unsafe fn add_product(self, a: Self, b: Self) -> Self;
    unsafe fn sum(self) -> f32;
    /// `code` has a multiple of [`CODE_ALIGNMENT`] bytes, and `weights` has all its planes.
    unsafe fn code_dot(weights: &[i16], plane: usize, code: &[u8]) -> i32;
    /// For each [`CODE_ALIGNMENT`] bytes of four lines, the sum of their fields times that line's weights.
    unsafe fn line_dots(weights: [&LineWeights; 4], lines: &[u8; 4 * LINE]) -> [i32; 16];
}

/// For each field of a byte, a weight for each byte of a line.
pub(crate) type LineWeights = [[i8; LINE]; FIELDS_PER_BYTE];

pub(super) trait Kernel {
    type Output;
    /// # Safety
    /// The processor must have `L`'s instruction set. Lengths are checked inside.
    unsafe fn run<L: Lanes>(self) -> Self::Output;
}

/// Compiles `body` once for each element type, so that no loop branches on it.
macro_rules! for_element {
    ($value:expr, $element:ident => $body:expr) => {
        for_element!($value, $element, $body, F32 F16 Bf16 U8 I8)
    };
    ($value:expr, $element:ident, $body:expr, $($each:ident)+) => {
        match $value {
            $(Element::$each => {
                let $element = Element::$each;
                $body
            })+
        }
    };
}

pub(super) use for_element;

/// Plain Rust, which the compiler vectorises for the instruction set that it is inlined into.
pub(super) struct Inlined<F>(pub F);

impl<T, F: FnOnce() -> T> Kernel for Inlined<F> {
    type Output = T;

    #[inline(always)]
    unsafe fn run<L: Lanes>(self) -> T {
        self.0()
    }
}

/// # Safety
/// As for [`Lanes`]; `stored` has at least `at + L::WIDTH` values.
#[inline(always)]
pub(super) unsafe fn stored_at<L: Lanes>(element: Element, stored: &[u8], at: usize) -> L {
    // SAFETY: the caller's promise.
    unsafe { L::load(element, stored.as_ptr().add(at * element.size())) }
}

/// # Safety
/// As for [`stored_at`].
#[inline(always)]
pub(super) unsafe fn floats_at<L: Lanes>(values: &[f32], at: usize) -> L {
    // SAFETY: the caller's promise.
    unsafe { L::load(Element::F32, values.as_ptr().add(at).cast()) }
}

pub(super) struct SquaredL2<'a> {
    pub query: &'a [f32],
    pub element: Element,
    pub stored: &'a [u8],
    pub scale: f32,
}

impl Kernel for SquaredL2<'_> {
    type Output = f32;

    #[inline(always)]
    unsafe fn run<L: Lanes>(self) -> f32 {
        let Self { query, stored, scale, .. } = self;
        assert_eq!(stored.len(), query.len() * self.element.size());
        // SAFETY: the loops stay below the length that both vectors were just checked to have.
        for_element!(self.element, element => unsafe {
            let (negated, mut sums, mut at) = (L::splat(-scale), [L::splat(0.0); 2], 0);
            while at + 2 * L::WIDTH <= query.len() {
                for sum in &mut sums {
                    let gap = floats_at::<L>(query, at).add_product(negated, stored_at(element, stored, at));
                    *sum = sum.add_product(gap, gap);
                    at += L::WIDTH;
                }
            }
            let mut total = sums[0].add_product(sums[1], L::splat(1.0)).sum();
            for (at, value) in query.iter().enumerate().skip(at) {
                let gap = value - scale * element.value(&stored[at * element.size()..]);
                total += gap * gap;
            }
            total
        })
    }
}

pub(super) struct DotAndNorm<'a> {
    pub query: &'a [f32],
    pub element: Element,
    pub stored: &'a [u8],
}

impl Kernel for DotAndNorm<'_> {
    type Output = (f32, f32);

    #[inline(always)]
    unsafe fn run<L: Lanes>(self) -> (f32, f32) {
        let Self { query, stored, .. } = self;
        assert_eq!(stored.len(), query.len() * self.element.size());
        // SAFETY: the loops stay below the length that both vectors were just checked to have.
        for_element!(self.element, element => unsafe {
            let (mut dots, mut norms, mut at) = (L::splat(0.0), L::splat(0.0), 0);
            while at + L::WIDTH <= query.len() {
                let values = stored_at::<L>(element, stored, at);
                dots = dots.add_product(floats_at(query, at), values);
                norms = norms.add_product(values, values);
                at += L::WIDTH;
            }
            let (mut dot, mut norm) = (dots.sum(), norms.sum());
            for (at, asked) in query.iter().enumerate().skip(at) {
                let value = element.value(&stored[at * element.size()..]);
                dot += asked * value;
                norm += value * value;
            }
            (dot, norm)
        })
    }
}

pub(super) struct Decode<'a> {
    pub element: Element,
    pub stored: &'a [u8],
    pub scale: f32,
    pub out: &'a mut [f32],
}

impl Kernel for Decode<'_> {
    type Output = ();

    #[inline(always)]
    unsafe fn run<L: Lanes>(self) {
        let Self { stored, scale, out, .. } = self;
        assert_eq!(stored.len(), out.len() * self.element.size());
        // SAFETY: the loops stay below the length that both vectors were just checked to have.
        for_element!(self.element, element => unsafe {
            let mut at = 0;
            while at + L::WIDTH <= out.len() {
                let scaled = L::splat(0.0).add_product(L::splat(scale), stored_at(element, stored, at));
                scaled.store(out.as_mut_ptr().add(at));
                at += L::WIDTH;
            }
            for (at, value) in out.iter_mut().enumerate().skip(at) {
                *value = scale * element.value(&stored[at * element.size()..]);
            }
        })
    }
}

pub(super) struct Combine<'a> {
    pub factors: &'a [f32],
    pub rows: &'a [f32],
    pub out: &'a mut [f32],
}

impl Combine<'_> {
    /// Fills `N` registers' worth of columns at a time from `at` on, and returns where it stopped.
    ///
    /// # Safety
    /// As for [`Lanes`]; `rows` has a row as long as `out` for each factor.
    #[inline(always)]
    unsafe fn columns<L: Lanes, const N: usize>(&mut self, mut at: usize) -> usize {
        let width = self.out.len();
        while at + N * L::WIDTH <= width {
            // SAFETY: these columns lie inside `out` and inside every row.
            unsafe {
                let mut sums = [L::splat(0.0); N];
                for (row, &factor) in self.factors.iter().enumerate() {
                    for (lane, sum) in sums.iter_mut().enumerate() {
                        let values = floats_at(self.rows, row * width + at + lane * L::WIDTH);
                        *sum = sum.add_product(L::splat(factor), values);
                    }
                }
                for sum in sums {
                    sum.store(self.out.as_mut_ptr().add(at));
                    at += L::WIDTH;
                }
            }
        }
        at
    }
}

impl Kernel for Combine<'_> {
    type Output = ();

    #[inline(always)]
    unsafe fn run<L: Lanes>(mut self) {
        let width = self.out.len();
        assert_eq!(self.rows.len(), self.factors.len() * width);
        // SAFETY: the lengths were just checked.
        let done = unsafe {
            let wide = self.columns::<L, 8>(0);
            self.columns::<L, 1>(wide)
        };
        for (column, out) in self.out.iter_mut().enumerate().skip(done) {
            *out = 0.0;
            for (row, factor) in self.factors.iter().enumerate() {
                *out += factor * self.rows[row * width + column];
            }
        }
    }
}

pub(super) struct Dots<'a> {
    pub vector: &'a [f32],
    pub rows: &'a [f32],
    pub out: &'a mut [f32],
}

impl Dots<'_> {
    /// Does `N` rows at a time from `row` on, and returns where it stopped.
    ///
    /// # Safety
    /// As for [`Lanes`]; `rows` has a row as long as `vector` for each of `out`.
    #[inline(always)]
    unsafe fn rows<L: Lanes, const N: usize>(&mut self, mut row: usize) -> usize {
        let width = self.vector.len();
        while row + N <= self.out.len() {
            // SAFETY: these rows exist, and the loop stays inside them.
            unsafe {
                let (mut sums, mut at) = ([L::splat(0.0); N], 0);
                while at + L::WIDTH <= width {
                    for (offset, sum) in sums.iter_mut().enumerate() {
                        *sum = sum
                            .add_product(floats_at(self.vector, at), floats_at(self.rows, (row + offset) * width + at));
                    }
                    at += L::WIDTH;
                }
                for sum in sums {
                    self.out[row] = sum.sum();
                    for column in at..width {
                        self.out[row] += self.vector[column] * self.rows[row * width + column];
                    }
                    row += 1;
                }
            }
        }
        row
    }
}

impl Kernel for Dots<'_> {
    type Output = ();

    #[inline(always)]
    unsafe fn run<L: Lanes>(mut self) {
        assert_eq!(self.rows.len(), self.vector.len() * self.out.len());
        // SAFETY: the lengths were just checked.
        unsafe {
            let done = self.rows::<L, 4>(0);
            self.rows::<L, 1>(done);
        }
    }
}

pub(super) struct ScanCodes<'a> {
    pub weights: &'a [i16],
    pub codes: &'a [u8],
    pub code_bytes: usize,
    pub slots: &'a [u32],
    pub out: &'a mut [i32],
}

impl Kernel for ScanCodes<'_> {
    type Output = ();

    #[inline(always)]
    unsafe fn run<L: Lanes>(self) {
        let Self { weights, codes, code_bytes, slots, out } = self;
        let plane = plane_len(code_bytes);
        assert!(code_bytes.is_multiple_of(CODE_ALIGNMENT) && weights.len() == FIELDS_PER_WORD * plane);
        for (&slot, out) in slots.iter().zip(out) {
            let code = &codes[slot as usize * code_bytes..][..code_bytes];
            // SAFETY: both lengths were just checked.
            *out = unsafe { L::code_dot(weights, plane, code) };
        }
    }
}
