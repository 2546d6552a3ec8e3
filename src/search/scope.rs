//! What one query searches, and for what. None of it changes while the query runs.

use super::query::Filter;
use crate::format::address::LocalRow;
use crate::segment::set::Segments;
use crate::segment::{Row, Segment};
use crate::vector::kernels::Simd;
use crate::vector::metric::Probe;

#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub segments: &'a Segments,
    /// The query's proxy vector.
    pub probe: Probe<'a>,
    pub filter: Option<Filter<'a>>,
    pub simd: Simd,
}

impl Scope<'_> {
    /// Whether the query may return a row.
    #[inline]
    pub fn passes(&self, row: Row) -> bool {
        self.filter.is_none_or(|filter| filter.passes(row.0))
    }

    /// Whether the filter rules out the row that a code names. One that the segment lacks is not ruled out, so
    /// that the damage is reported when the code is met.
    #[inline]
    pub fn excludes(&self, segment: &Segment, row: LocalRow) -> bool {
        segment.row(row).is_some_and(|row| !self.passes(row))
    }
}
