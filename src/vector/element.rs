//! The number types that vectors are stored in.

use half::{bf16, f16};

use crate::base::named::named_enum;

named_enum! {
    /// The type of a stored vector's values. All are little-endian.
    Element, "an element type" {
        /// IEEE single precision.
        F32 = 0, "f32";
        /// IEEE half precision.
        F16 = 1, "f16";
        /// The upper half of an `f32`.
        Bf16 = 2, "bf16";
        /// An unsigned byte.
        U8 = 3, "u8";
        /// A signed byte.
        I8 = 4, "i8";
    }
}

impl Element {
    /// Bytes of one value.
    #[inline(always)]
    pub const fn size(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F16 | Self::Bf16 => 2,
            Self::U8 | Self::I8 => 1,
        }
    }

    /// Every value of a stored vector.
    pub(crate) fn decoded(self, stored: &[u8]) -> Vec<f32> {
        stored.chunks_exact(self.size()).map(|bytes| self.value(bytes)).collect()
    }

    /// The value that `bytes` starts with.
    #[inline(always)]
    pub(crate) fn value(self, bytes: &[u8]) -> f32 {
        match self {
            Self::F32 => f32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]),
            Self::F16 => f16::from_le_bytes([bytes[0], bytes[1]]).to_f32(),
            Self::Bf16 => bf16::from_le_bytes([bytes[0], bytes[1]]).to_f32(),
            Self::U8 => f32::from(bytes[0]),
            Self::I8 => f32::from(bytes[0].cast_signed()),
        }
    }
}
