//! Lanes for AVX-512 and AVX2.

#![allow(unsafe_op_in_unsafe_fn, reason = "each body is bare intrinsics, under the contract of `Lanes`")]

use std::arch::x86_64::*;

use super::generic::{Kernel, Lanes, LineWeights};
use super::sweep::{GROUP, GroupDots};
use super::wide::WideLanes;
use super::{FIELDS_PER_WORD, LINE};
use crate::vector::element::Element;

pub(super) fn has_avx2() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") && is_x86_feature_detected!("f16c")
}

pub(super) fn has_avx512() -> bool {
    has_avx2() && is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw")
}

pub(super) fn has_avx512_dots() -> bool {
    has_avx512() && is_x86_feature_detected!("avx512vnni") && is_x86_feature_detected!("gfni")
}

/// # Safety
/// [`has_avx512_dots`] must hold.
#[target_feature(enable = "avx512f,avx512bw,avx512vnni,gfni")]
pub(super) unsafe fn run_avx512_dots<K: Kernel>(kernel: K) -> K::Output {
    kernel.run::<__m512>()
}

/// # Safety
/// [`has_avx512`] must hold.
#[target_feature(enable = "avx512f,avx512bw")]
pub(super) unsafe fn run_avx512<K: Kernel>(kernel: K) -> K::Output {
    kernel.run::<__m512>()
}

/// # Safety
/// [`has_avx2`] must hold.
#[target_feature(enable = "avx2,fma,f16c")]
pub(super) unsafe fn run_avx2<K: Kernel>(kernel: K) -> K::Output {
    kernel.run::<__m256>()
}

impl Lanes for __m512 {
    const WIDTH: usize = 16;
    type Wide = __m512d;

    #[inline(always)]
    unsafe fn widen(self) -> [__m512d; 2] {
        let high = _mm256_castpd_ps(_mm512_extractf64x4_pd::<1>(_mm512_castps_pd(self)));
        [_mm512_cvtps_pd(_mm512_castps512_ps256(self)), _mm512_cvtps_pd(high)]
    }

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        _mm512_set1_ps(value)
    }

    #[inline(always)]
    unsafe fn load(element: Element, values: *const u8) -> Self {
        match element {
            Element::F32 => _mm512_loadu_ps(values.cast()),
            Element::F16 => _mm512_cvtph_ps(_mm256_loadu_si256(values.cast())),
            Element::Bf16 => {
                _mm512_castsi512_ps(_mm512_slli_epi32::<16>(_mm512_cvtepu16_epi32(_mm256_loadu_si256(values.cast()))))
            }
            Element::U8 => _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(_mm_loadu_si128(values.cast()))),
            Element::I8 => _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(_mm_loadu_si128(values.cast()))),
        }
    }

    #[inline(always)]
    unsafe fn store(self, out: *mut f32) {
        _mm512_storeu_ps(out, self);
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        _mm512_fmadd_ps(a, b, self)
    }

    #[inline(always)]
    unsafe fn sum(self) -> f32 {
        _mm512_reduce_add_ps(self)
    }

    #[inline(always)]
    unsafe fn code_dot(weights: &[i16], plane: usize, code: &[u8]) -> i32 {
        let mut sums = _mm512_setzero_si512();
        for (chunk, bytes) in code.chunks(64).enumerate() {
            // The mask keeps a short last chunk from being read past its end.
            let mut words = _mm512_maskz_loadu_epi8(u64::MAX >> (64 - bytes.len()), bytes.as_ptr().cast());
            for field in 0..FIELDS_PER_WORD {
                let weights = _mm512_loadu_si512(weights.as_ptr().add(field * plane + chunk * 32).cast());
                let values = _mm512_and_si512(words, _mm512_set1_epi16(3));
                sums = _mm512_add_epi32(sums, _mm512_madd_epi16(values, weights));
                words = _mm512_srli_epi16::<2>(words);
            }
        }
        _mm512_reduce_add_epi32(sums)
    }

    #[inline(always)]
    unsafe fn line_dots(weights: [&LineWeights; 4], lines: &[u8; 4 * LINE]) -> [i32; 16] {
        // 64 fields times a byte each fit 16 bits, so packing loses nothing.
        let (ones, mut sums) = (_mm512_set1_epi16(1), [_mm512_setzero_si512(); 4]);
        for (line, sum) in sums.iter_mut().enumerate() {
            let mut bytes = _mm512_loadu_si512(lines.as_ptr().add(line * LINE).cast());
            for weights in weights[line] {
                let values = _mm512_and_si512(bytes, _mm512_set1_epi8(3));
                *sum =
                    _mm512_add_epi16(*sum, _mm512_maddubs_epi16(values, _mm512_loadu_si512(weights.as_ptr().cast())));
                bytes = _mm512_srli_epi16::<2>(bytes);
            }
            *sum = _mm512_madd_epi16(*sum, ones);
        }
        sums_of_pieces(sums)
    }
}

/// Adds up every four neighbouring lanes, each of which must fit 14 bits.
#[inline(always)]
unsafe fn sums_of_pieces(lines: [__m512i; 4]) -> [i32; 16] {
    let ones = _mm512_set1_epi16(1);
    let low = _mm512_madd_epi16(_mm512_packs_epi32(lines[0], lines[1]), ones);
    let high = _mm512_madd_epi16(_mm512_packs_epi32(lines[2], lines[3]), ones);
    let order = _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
    std::mem::transmute(_mm512_permutexvar_epi32(order, _mm512_madd_epi16(_mm512_packs_epi32(low, high), ones)))
}

/// Needs [`has_avx512_dots`]. One instruction picks a field out of each byte and one multiplies and adds, which is
/// half as many as without.
pub(super) struct ByteDots;

impl GroupDots for ByteDots {
    #[inline(always)]
    unsafe fn group_dots<L: Lanes>(weights: [&LineWeights; 4], bytes: &[u8]) -> [i32; 16] {
        let mut sums = [_mm512_setzero_si512(); 4];
        for (line, sum) in sums.iter_mut().enumerate() {
            let at = bytes.as_ptr().wrapping_add(line * LINE);
            let packed = if bytes.len() == GROUP {
                _mm512_loadu_si512(at.cast())
            } else {
                // The mask keeps it from reading past the end.
                let present = bytes.len().saturating_sub(line * LINE).min(LINE);
                _mm512_maskz_loadu_epi8(((1u128 << present) - 1) as u64, at.cast())
            };
            for (field, weights) in weights[line].iter().enumerate() {
                // A bit matrix that moves the field's two bits to the bottom.
                let picker = _mm512_set1_epi64(0x0102_0000_0000_0000 << (2 * field));
                let values = _mm512_gf2p8affine_epi64_epi8::<0>(packed, picker);
                *sum = _mm512_dpbusd_epi32(*sum, values, _mm512_loadu_si512(weights.as_ptr().cast()));
            }
        }
        sums_of_pieces(sums)
    }
}

impl Lanes for __m256 {
    const WIDTH: usize = 8;
    type Wide = __m256d;

    #[inline(always)]
    unsafe fn widen(self) -> [__m256d; 2] {
        [_mm256_cvtps_pd(_mm256_castps256_ps128(self)), _mm256_cvtps_pd(_mm256_extractf128_ps::<1>(self))]
    }

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        _mm256_set1_ps(value)
    }

    #[inline(always)]
    unsafe fn load(element: Element, values: *const u8) -> Self {
        match element {
            Element::F32 => _mm256_loadu_ps(values.cast()),
            Element::F16 => _mm256_cvtph_ps(_mm_loadu_si128(values.cast())),
            Element::Bf16 => {
                _mm256_castsi256_ps(_mm256_slli_epi32::<16>(_mm256_cvtepu16_epi32(_mm_loadu_si128(values.cast()))))
            }
            Element::U8 => _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadl_epi64(values.cast()))),
            Element::I8 => _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadl_epi64(values.cast()))),
        }
    }

    #[inline(always)]
    unsafe fn store(self, out: *mut f32) {
        _mm256_storeu_ps(out, self);
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        _mm256_fmadd_ps(a, b, self)
    }

    #[inline(always)]
    unsafe fn sum(self) -> f32 {
        let four = _mm_add_ps(_mm256_castps256_ps128(self), _mm256_extractf128_ps::<1>(self));
        let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
        _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
    }

    #[inline(always)]
    unsafe fn code_dot(weights: &[i16], plane: usize, code: &[u8]) -> i32 {
        let mut sums = _mm256_setzero_si256();
        for (chunk, bytes) in code.chunks(32).enumerate() {
            let mut words = match bytes.len() {
                32 => _mm256_loadu_si256(bytes.as_ptr().cast()),
                _ => _mm256_zextsi128_si256(_mm_loadu_si128(bytes.as_ptr().cast())),
            };
            for field in 0..FIELDS_PER_WORD {
                let weights = _mm256_loadu_si256(weights.as_ptr().add(field * plane + chunk * 16).cast());
                let values = _mm256_and_si256(words, _mm256_set1_epi16(3));
                sums = _mm256_add_epi32(sums, _mm256_madd_epi16(values, weights));
                words = _mm256_srli_epi16::<2>(words);
            }
        }
        let four = _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256::<1>(sums));
        let two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
        _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32::<1>(two)))
    }

    #[inline(always)]
    unsafe fn line_dots(weights: [&LineWeights; 4], lines: &[u8; 4 * LINE]) -> [i32; 16] {
        let (ones, mut sums) = (_mm256_set1_epi16(1), [_mm256_setzero_si256(); 8]);
        for (half, sum) in sums.iter_mut().enumerate() {
            let mut bytes = _mm256_loadu_si256(lines.as_ptr().add(half * 32).cast());
            for weights in weights[half / 2] {
                let weights = _mm256_loadu_si256(weights.as_ptr().add(half % 2 * 32).cast());
                *sum =
                    _mm256_add_epi16(*sum, _mm256_maddubs_epi16(_mm256_and_si256(bytes, _mm256_set1_epi8(3)), weights));
                bytes = _mm256_srli_epi16::<2>(bytes);
            }
            *sum = _mm256_madd_epi16(*sum, ones);
        }
        let mut out = [_mm256_setzero_si256(); 2];
        for (out, sums) in out.iter_mut().zip(sums.chunks(4)) {
            let low = _mm256_madd_epi16(_mm256_packs_epi32(sums[0], sums[1]), ones);
            let high = _mm256_madd_epi16(_mm256_packs_epi32(sums[2], sums[3]), ones);
            let mixed = _mm256_madd_epi16(_mm256_packs_epi32(low, high), ones);
            *out = _mm256_permutevar8x32_epi32(mixed, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
        }
        std::mem::transmute(out)
    }
}

impl WideLanes for __m512d {
    #[inline(always)]
    unsafe fn splat(value: f64) -> Self {
        _mm512_set1_pd(value)
    }

    #[inline(always)]
    unsafe fn times(self, other: Self) -> Self {
        _mm512_mul_pd(self, other)
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        _mm512_fmadd_pd(a, b, self)
    }

    #[inline(always)]
    unsafe fn sum(self) -> f64 {
        _mm512_reduce_add_pd(self)
    }
}

impl WideLanes for __m256d {
    #[inline(always)]
    unsafe fn splat(value: f64) -> Self {
        _mm256_set1_pd(value)
    }

    #[inline(always)]
    unsafe fn times(self, other: Self) -> Self {
        _mm256_mul_pd(self, other)
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        _mm256_fmadd_pd(a, b, self)
    }

    #[inline(always)]
    unsafe fn sum(self) -> f64 {
        let two = _mm_add_pd(_mm256_castpd256_pd128(self), _mm256_extractf128_pd::<1>(self));
        _mm_cvtsd_f64(_mm_add_sd(two, _mm_unpackhi_pd(two, two)))
    }
}
