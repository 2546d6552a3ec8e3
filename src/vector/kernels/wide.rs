//! Sums over two vectors in double precision.

use super::generic::{Kernel, Lanes, floats_at, for_element, stored_at};
use crate::vector::element::Element;

/// A register of `f64` lanes.
///
/// # Safety
/// Every method needs the processor to have the implementor's instruction set.
#[allow(clippy::missing_safety_doc, reason = "the trait's own section covers every method")]
pub(super) trait WideLanes: Copy {
    unsafe fn splat(value: f64) -> Self;
    unsafe fn times(self, other: Self) -> Self;
    /// `self + a × b`.
    unsafe fn add_product(self, a: Self, b: Self) -> Self;
    unsafe fn sum(self) -> f64;
}

/// For any processor.
impl<const N: usize> WideLanes for [f64; N] {
    #[inline(always)]
    unsafe fn splat(value: f64) -> Self {
        [value; N]
    }

    #[inline(always)]
    unsafe fn times(self, other: Self) -> Self {
        std::array::from_fn(|lane| self[lane] * other[lane])
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        std::array::from_fn(|lane| self[lane] + a[lane] * b[lane])
    }

    #[inline(always)]
    unsafe fn sum(self) -> f64 {
        self.iter().sum()
    }
}

/// What a query's value and a stored one add to two sums.
pub(super) trait Terms: Copy {
    /// # Safety
    /// As for [`WideLanes`].
    unsafe fn add<W: WideLanes>(self, sums: [W; 2], asked: W, stored: W) -> [W; 2];
}

/// `(query × .0 − stored × .1)²`, in the first sum.
#[derive(Clone, Copy)]
pub(super) struct SquaredGap(pub f64, pub f64);

impl Terms for SquaredGap {
    #[inline(always)]
    unsafe fn add<W: WideLanes>(self, [sum, unused]: [W; 2], asked: W, stored: W) -> [W; 2] {
        // SAFETY: the caller's promise.
        unsafe {
            let gap = asked.times(W::splat(self.0)).add_product(stored, W::splat(-self.1));
            [sum.add_product(gap, gap), unused]
        }
    }
}

/// `query × stored` and `stored²`.
#[derive(Clone, Copy)]
pub(super) struct ProductAndSquare;

impl Terms for ProductAndSquare {
    #[inline(always)]
    unsafe fn add<W: WideLanes>(self, [dot, norm]: [W; 2], asked: W, stored: W) -> [W; 2] {
        // SAFETY: the caller's promise.
        unsafe { [dot.add_product(asked, stored), norm.add_product(stored, stored)] }
    }
}

pub(super) struct WideSums<'a, T> {
    pub query: &'a [f32],
    pub element: Element,
    pub stored: &'a [u8],
    pub terms: T,
}

impl<T: Terms> Kernel for WideSums<'_, T> {
    type Output = [f64; 2];

    #[inline(always)]
    unsafe fn run<L: Lanes>(self) -> [f64; 2] {
        let Self { query, stored, terms, .. } = self;
        assert_eq!(stored.len(), query.len() * self.element.size());
        // SAFETY: the loops stay below the length that both vectors were just checked to have.
        for_element!(self.element, element => unsafe {
            let mut low = [L::Wide::splat(0.0); 2];
            let mut high = low;
            let mut at = 0;
            while at + L::WIDTH <= query.len() {
                let asked = floats_at::<L>(query, at).widen();
                let values = stored_at::<L>(element, stored, at).widen();
                low = terms.add(low, asked[0], values[0]);
                high = terms.add(high, asked[1], values[1]);
                at += L::WIDTH;
            }
            let one = L::Wide::splat(1.0);
            let mut totals = [[low[0].add_product(high[0], one).sum()], [low[1].add_product(high[1], one).sum()]];
            for (at, &asked) in query.iter().enumerate().skip(at) {
                totals = terms.add(totals, [asked.into()], [element.value(&stored[at * element.size()..]).into()]);
            }
            [totals[0][0], totals[1][0]]
        })
    }
}
