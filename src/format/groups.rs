//! The record of a group: neighbouring clusters whose codes are relative to one exact centre.

use zerocopy::little_endian::{I16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// Every distance between two vectors of `f32` lies within 2 to the power of plus or minus this.
pub(crate) const MAX_UNIT_POWER: i16 = 160;

/// The centre follows, as `f32`s.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct GroupHead {
    pub first_position: U32,
    /// The group's unit of length is 2 to this power.
    pub unit_power: I16,
    /// 1 if it lies so far from the origin, for its size, that its centre is the pivot of its codes' norms.
    pub is_remote: u8,
    pub reserved: u8,
}

pub(crate) fn group_bytes(dim: usize) -> usize {
    size_of::<GroupHead>() + 4 * dim
}
