//! What one query searches, and for what. None of it changes while the query runs.

use super::query::Filter;
use crate::format::address::LocalRow;
use crate::segment::Segment;
use crate::segment::set::Segments;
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
    /// Whether the query may return a row. One that the segment lacks passes, so that the damage is reported when
    /// its code or node is met.
    #[inline]
    pub fn passes(&self, segment: &Segment, row: LocalRow) -> bool {
        !segment.dead.cover(row) && self.filter.is_none_or(|it| segment.row(row).is_none_or(|row| it.passes(row.0)))
    }

    /// How many rows pass, at most.
    pub fn most_passing(&self) -> u64 {
        let live = self.segments.live_rows().into();
        self.filter.map_or(live, |filter| filter.most_passing(self.segments.numbers()).min(live))
    }

    /// Whether so many rows may fail to pass that links among the others cannot be counted on: one in twenty under a
    /// filter, or more deleted ones than compaction leaves.
    pub fn may_be_selective(&self) -> bool {
        let segments = self.segments;
        let live = u64::from(segments.live_rows());
        let passing = match self.filter {
            None => live,
            Some(Filter::Predicate(_)) => return true,
            // Rows that a filter denies may be live ones, whatever else has been deleted.
            Some(Filter::Deny(denied)) => live.saturating_sub(denied.range_cardinality(..segments.numbers())),
            Some(Filter::Allow(_)) => self.most_passing(),
        };
        20 * passing < 19 * live || segments.dead_rows() > segments.stored_rows() / 3
    }
}
