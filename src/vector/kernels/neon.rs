//! Lanes for NEON: two registers, so that eight bytes load at once.

#![allow(unsafe_op_in_unsafe_fn, reason = "each body is bare intrinsics, under the contract of `Lanes`")]

use std::arch::aarch64::*;

use super::generic::{Kernel, Lanes, LineWeights};
use super::{FIELDS_PER_WORD, LINE};
use crate::vector::element::Element;

/// # Safety
/// The processor must have NEON.
#[target_feature(enable = "neon")]
pub(super) unsafe fn run<K: Kernel>(kernel: K) -> K::Output {
    kernel.run::<Neon>()
}

#[derive(Clone, Copy)]
struct Neon(float32x4_t, float32x4_t);

impl Neon {
    #[inline(always)]
    unsafe fn from_integers(values: int16x8_t) -> Self {
        Self(vcvtq_f32_s32(vmovl_s16(vget_low_s16(values))), vcvtq_f32_s32(vmovl_high_s16(values)))
    }

    /// Moves each 16-bit value to the upper half of a lane.
    #[inline(always)]
    unsafe fn load_upper_halves(values: *const u8) -> (uint32x4_t, uint32x4_t) {
        let halves = vreinterpretq_u16_u8(vld1q_u8(values));
        (vshll_n_u16::<16>(vget_low_u16(halves)), vshll_high_n_u16::<16>(halves))
    }
}

/// Widens finite halves: shifts the exponent into place, then multiplies by 2^112 to correct its bias.
#[inline(always)]
unsafe fn from_f16(upper: uint32x4_t) -> float32x4_t {
    let moved = vreinterpretq_u32_s32(vshrq_n_s32::<3>(vreinterpretq_s32_u32(upper)));
    let biased = vreinterpretq_f32_u32(vandq_u32(moved, vdupq_n_u32(0x8fff_ffff)));
    let finite = vmulq_n_f32(biased, f32::from_bits(0x7780_0000));
    // Infinity and NaN come out as 65,536 or more; a full exponent restores them.
    let special = vandq_u32(vcageq_f32(finite, vdupq_n_f32(65_536.0)), vdupq_n_u32(0x7f80_0000));
    vreinterpretq_f32_u32(vorrq_u32(vreinterpretq_u32_f32(finite), special))
}

impl Lanes for Neon {
    const WIDTH: usize = 8;
    type Wide = [f64; 4];

    #[inline(always)]
    unsafe fn widen(self) -> [[f64; 4]; 2] {
        let mut halves = [[0.0f32; 4]; 2];
        self.store(halves.as_mut_ptr().cast());
        halves.map(|half| half.map(f64::from))
    }

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        Self(vdupq_n_f32(value), vdupq_n_f32(value))
    }

    #[inline(always)]
    unsafe fn load(element: Element, values: *const u8) -> Self {
        match element {
            Element::F32 => {
                Self(vreinterpretq_f32_u8(vld1q_u8(values)), vreinterpretq_f32_u8(vld1q_u8(values.add(16))))
            }
            Element::F16 => {
                let (low, high) = Self::load_upper_halves(values);
                Self(from_f16(low), from_f16(high))
            }
            Element::Bf16 => {
                let (low, high) = Self::load_upper_halves(values);
                Self(vreinterpretq_f32_u32(low), vreinterpretq_f32_u32(high))
            }
            Element::U8 => Self::from_integers(vreinterpretq_s16_u16(vmovl_u8(vld1_u8(values)))),
            Element::I8 => Self::from_integers(vmovl_s8(vld1_s8(values.cast()))),
        }
    }

    #[inline(always)]
    unsafe fn store(self, out: *mut f32) {
        vst1q_f32(out, self.0);
        vst1q_f32(out.add(4), self.1);
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        Self(vfmaq_f32(self.0, a.0, b.0), vfmaq_f32(self.1, a.1, b.1))
    }

    #[inline(always)]
    unsafe fn sum(self) -> f32 {
        vaddvq_f32(vaddq_f32(self.0, self.1))
    }

    #[inline(always)]
    unsafe fn code_dot(weights: &[i16], plane: usize, code: &[u8]) -> i32 {
        let (mut low, mut high) = (vdupq_n_s32(0), vdupq_n_s32(0));
        for (chunk, bytes) in code.chunks_exact(16).enumerate() {
            let mut words = vreinterpretq_u16_u8(vld1q_u8(bytes.as_ptr()));
            for field in 0..FIELDS_PER_WORD {
                let weights = vld1q_s16(weights.as_ptr().add(field * plane + chunk * 8));
                let values = vreinterpretq_s16_u16(vandq_u16(words, vdupq_n_u16(3)));
                low = vmlal_s16(low, vget_low_s16(values), vget_low_s16(weights));
                high = vmlal_high_s16(high, values, weights);
                words = vshrq_n_u16::<2>(words);
            }
        }
        vaddvq_s32(vaddq_s32(low, high))
    }

    #[inline(always)]
    unsafe fn line_dots(weights: [&LineWeights; 4], lines: &[u8; 4 * LINE]) -> [i32; 16] {
        let mut out = [0; 16];
        for (piece, out) in out.iter_mut().enumerate() {
            let (mut bytes, mut sums) = (vld1q_u8(lines.as_ptr().add(piece * 16)), vdupq_n_s16(0));
            for weights in weights[piece / 4] {
                let weights = vld1q_s8(weights.as_ptr().add(piece % 4 * 16));
                let values = vreinterpretq_s8_u8(vandq_u8(bytes, vdupq_n_u8(3)));
                sums = vmlal_high_s8(vmlal_s8(sums, vget_low_s8(values), vget_low_s8(weights)), values, weights);
                bytes = vshrq_n_u8::<2>(bytes);
            }
            *out = vaddlvq_s16(sums);
        }
        out
    }
}
