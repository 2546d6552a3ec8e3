//! Distance and code-scan kernels for each instruction set, behind safe wrappers.

#![allow(unsafe_code)]

#[cfg(feature = "build")]
#[cfg_attr(not(target_arch = "x86_64"), path = "no_bytes.rs")]
pub(crate) mod bytes;
mod generic;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(feature = "build")]
mod offsets;
mod portable;
mod smallest;
mod sweep;
#[cfg(test)]
mod tests;
mod wide;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::marker::PhantomData;
use std::sync::LazyLock;

use zerocopy::IntoBytes;

pub(crate) use generic::LineWeights;
use generic::{Combine, Decode, DotAndNorm, Dots, Inlined, Kernel, ScanCodes, SquaredL2};
use smallest::SmallestInColumns;
pub(crate) use sweep::Batch;
use sweep::{ByLanes, SweepCodes};
use wide::{ProductAndSquare, SquaredGap, WideSums};

use crate::vector::element::Element;

/// Two-bit fields in a 16-bit word of a code.
pub(crate) const FIELDS_PER_WORD: usize = 8;
pub(crate) const FIELDS_PER_BYTE: usize = 4;
/// The bytes of a cache line.
pub(crate) const LINE: usize = 64;
/// Code lengths are multiples of this.
pub(crate) const CODE_ALIGNMENT: usize = 16;

/// The length of each of the [`FIELDS_PER_WORD`] planes of weights for codes of `code_bytes`.
/// Field `f` of word `w` has its weight at `f * plane_len + w`.
pub(crate) fn plane_len(code_bytes: usize) -> usize {
    (code_bytes / 2).next_multiple_of(32)
}

/// Vectors one after another, and the squared length of each.
#[cfg(feature = "build")]
#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(crate) struct Measured<'a> {
    pub vectors: &'a [f32],
    pub norms: &'a [f32],
}

/// An instruction set that this processor has: the field is private, and only detection sets it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Simd(Level);

#[derive(Clone, Copy, Debug)]
enum Level {
    /// With VNNI and GFNI, which only sweeps use.
    #[cfg(target_arch = "x86_64")]
    Avx512Dots,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Portable,
}

impl Simd {
    /// Fastest first, ending with the portable one.
    pub fn available() -> impl Iterator<Item = Self> {
        let levels = [
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512Dots, x86::has_avx512_dots()),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512, x86::has_avx512()),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, x86::has_avx2()),
            #[cfg(target_arch = "aarch64")]
            (Level::Neon, std::arch::is_aarch64_feature_detected!("neon")),
            (Level::Portable, true),
        ];
        levels.into_iter().filter_map(|(level, present)| present.then_some(Self(level)))
    }

    /// The fastest, or the one that `BIMETRIC_SIMD` names if the processor has that.
    pub fn best() -> Self {
        static BEST: LazyLock<Simd> = LazyLock::new(|| {
            let asked = std::env::var("BIMETRIC_SIMD").unwrap_or_default();
            let named = Simd::available().find(|simd| simd.name() == asked);
            named.or(Simd::available().next()).unwrap_or(Simd(Level::Portable))
        });
        *BEST
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512Dots | Level::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            #[cfg(target_arch = "aarch64")]
            Level::Neon => "neon",
            Level::Portable => "portable",
        }
    }

    #[inline]
    fn run<K: Kernel>(self, kernel: K) -> K::Output {
        // SAFETY: a `Simd` holds only a level that `available` detected.
        unsafe {
            match self.0 {
                #[cfg(target_arch = "x86_64")]
                Level::Avx512Dots | Level::Avx512 => x86::run_avx512(kernel),
                #[cfg(target_arch = "x86_64")]
                Level::Avx2 => x86::run_avx2(kernel),
                #[cfg(target_arch = "aarch64")]
                Level::Neon => neon::run(kernel),
                Level::Portable => kernel.run::<portable::Portable>(),
            }
        }
    }

    /// `‖query − scale × stored‖²`.
    #[cfg_attr(not(feature = "build"), allow(dead_code))]
    pub fn squared_l2(self, query: &[f32], element: Element, stored: &[u8], scale: f32) -> f32 {
        self.run(SquaredL2 { query, element, stored, scale })
    }

    /// `query · stored` and `‖stored‖²`.
    pub fn dot_and_norm(self, query: &[f32], element: Element, stored: &[u8]) -> (f32, f32) {
        self.run(DotAndNorm { query, element, stored })
    }

    pub fn dot(self, a: &[f32], b: &[f32]) -> f32 {
        self.dot_and_norm(a, Element::F32, b.as_bytes()).0
    }

    /// `‖query − stored‖²`. This and the other wide sums are in double precision.
    pub fn wide_l2(self, query: &[f32], element: Element, stored: &[u8]) -> f64 {
        self.wide_scaled_l2(query, element, stored, [1.0, 1.0])
    }

    /// `‖a × query − b × stored‖²`.
    pub fn wide_scaled_l2(self, query: &[f32], element: Element, stored: &[u8], [a, b]: [f64; 2]) -> f64 {
        self.run(WideSums { query, element, stored, terms: SquaredGap(a, b) })[0]
    }

    pub fn wide_dot(self, query: &[f32], element: Element, stored: &[u8]) -> f64 {
        self.wide_dot_and_norm(query, element, stored)[0]
    }

    pub fn wide_dot_and_norm(self, query: &[f32], element: Element, stored: &[u8]) -> [f64; 2] {
        self.run(WideSums { query, element, stored, terms: ProductAndSquare })
    }

    /// `‖stored‖²`.
    pub fn wide_norm(self, element: Element, stored: &[u8]) -> f64 {
        static UNUSED: [f32; 1024] = [0.0; 1024];
        let of_part =
            |stored: &[u8]| self.wide_dot_and_norm(&UNUSED[..stored.len() / element.size()], element, stored)[1];
        stored.chunks(UNUSED.len() * element.size()).map(of_part).sum()
    }

    /// Runs `code` as compiled for this instruction set. It must be marked `#[inline(always)]`.
    #[inline]
    pub fn vectorised<T>(self, code: impl FnOnce() -> T) -> T {
        self.run(Inlined(code))
    }

    /// `out = scale × stored`.
    pub fn decode(self, element: Element, stored: &[u8], scale: f32, out: &mut [f32]) {
        self.run(Decode { element, stored, scale, out });
    }

    /// Fills `out` with `scale × row − origin`, for the row of `stored` and the scale of each of `rows`.
    #[cfg(feature = "build")]
    pub fn offsets(self, element: Element, stored: &[u8], rows: &[(u32, f32)], origin: &[f32], out: &mut [f32]) {
        self.run(offsets::Offsets { element, stored, rows, origin, out });
    }

    /// Replaces `out` with the squared length of each of `vectors`.
    #[cfg(feature = "build")]
    pub fn squared_norms(self, vectors: &[f32], dim: usize, out: &mut Vec<f32>) {
        out.resize(vectors.len() / dim, 0.0);
        self.run(offsets::SquaredNorms { vectors, dim, out });
    }

    /// `out = Σ factors[i] × rows[i]`, where each row is as long as `out`.
    pub fn combine(self, factors: &[f32], rows: &[f32], out: &mut [f32]) {
        self.run(Combine { factors, rows, out });
    }

    /// `out[i] = vector · rows[i]`, where each row is as long as `vector`.
    pub fn dots(self, vector: &[f32], rows: &[f32], out: &mut [f32]) {
        self.run(Dots { vector, rows, out });
    }

    /// For each of `slots`, the sum of that code's two-bit fields times `weights`, which is exact.
    pub fn scan_codes(self, weights: &[i16], codes: &[u8], code_bytes: usize, slots: &[u32], out: &mut [i32]) {
        self.run(ScanCodes { weights, codes, code_bytes, slots, out });
    }

    /// Calls `each` on up to 16 codes at a time. `weights` span four codes, and `sums` is scratch. The start of
    /// `next` is prefetched.
    #[inline]
    pub fn sweep_codes(
        self,
        weights: &[LineWeights],
        [codes, next]: [&[u8]; 2],
        sums: &mut Vec<[i32; 16]>,
        each: impl FnMut(Batch<'_>),
    ) {
        #[cfg(target_arch = "x86_64")]
        if matches!(self.0, Level::Avx512Dots) {
            let kernel = SweepCodes { dots: PhantomData::<x86::ByteDots>, weights, codes, next, sums, each };
            // SAFETY: a `Simd` holds only a level that `available` detected.
            return unsafe { x86::run_avx512_dots(kernel) };
        }
        self.run(SweepCodes { dots: PhantomData::<ByLanes>, weights, codes, next, sums, each });
    }

    /// Finds the smallest values of `matrix + row_terms + column_terms` in each column, taking negative ones
    /// as zero. Each row of `smallest` gets the next rank, as a value's bits with its row in the place of `row_mask`.
    #[cfg_attr(not(feature = "build"), allow(dead_code))]
    pub fn smallest_in_columns(self, matrix: &[f32], terms: [&[f32]; 2], row_mask: u32, smallest: &mut [u32]) {
        let [row_terms, column_terms] = terms;
        self.run(SmallestInColumns { matrix, row_terms, column_terms, row_mask, smallest });
    }
}

/// Asks for `bytes` to be brought into the cache.
#[inline]
pub(crate) fn prefetch(bytes: &[u8]) {
    for line in 0..(bytes.as_ptr().addr() % LINE + bytes.len()).div_ceil(LINE) {
        prefetch_line(bytes.as_ptr().wrapping_add(LINE * line));
    }
}

#[inline]
pub(crate) fn prefetch_value<T>(value: &T) {
    prefetch_line(std::ptr::from_ref(value).cast());
}

#[inline(always)]
fn prefetch_line(place: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch reads nothing.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(place.cast())
    };
    #[cfg(not(target_arch = "x86_64"))]
    let _ = place;
}

/// Into the second level only. That has room for twice as many lines in flight, which is what bounds a sweep.
#[inline(always)]
fn prefetch_streamed(place: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as for `prefetch_line`.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(place.cast())
    };
    #[cfg(not(target_arch = "x86_64"))]
    let _ = place;
}
