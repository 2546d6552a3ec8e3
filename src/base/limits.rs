//! The largest inputs and settings that are accepted. Anything beyond is refused before it is allocated.

use std::ops::RangeInclusive;

use crate::base::error::{Error, Result};

/// Rows in an index, or in all the segments of a joined one.
pub const MAX_ROWS: u64 = u32::MAX as u64;
/// Values in a vector.
pub const MAX_DIM: usize = 65_536;
/// Magnitude of a value. Below it no distance overflows an `f32`.
pub const MAX_VALUE: f32 = 1e15;
/// Links of one node.
pub const MAX_DEGREE: usize = 16_384;
/// Results of one query, and the length of its search list.
pub const MAX_K: usize = 1_000_000;
/// Expensive calls of one query.
pub const MAX_BUDGET: usize = 10_000_000;
/// Rows that a ranker orders at once.
pub const MAX_WINDOW: usize = 1000;
/// Reads that one query keeps in flight, and queries that one thread keeps in flight.
pub const MAX_IN_FLIGHT: usize = 1024;
/// Bytes of an id, in UTF-8.
pub const MAX_ID_BYTES: usize = 4000;
/// Bytes of a row's text, in UTF-8.
pub const MAX_TEXT_BYTES: usize = 1 << 20;
/// Bytes of a line in a text input, or in a scorer's reply.
pub const MAX_LINE_BYTES: usize = 16 << 20;

pub(crate) fn check_range(name: &str, value: usize, range: RangeInclusive<usize>) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::setting(format_args!("{name} is {value}; choose one from {} to {}", range.start(), range.end())))
}

/// The first value that is not a usable number, and its place.
pub(crate) fn unusable_value(values: &[f32]) -> Option<(usize, f32)> {
    let usable = |value: f32| value.abs() <= MAX_VALUE;
    // No early exit, so that the common case vectorises.
    if values.iter().fold(true, |all, &value| all & usable(value)) {
        return None;
    }
    values.iter().copied().enumerate().find(|&(_, value)| !usable(value))
}

pub(crate) const VALUE_REMEDY: &str = "every value must be finite and at most 1e15 in size";
