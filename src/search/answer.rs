//! What a query returns.

use std::time::Duration;

use crate::storage::limits::CutShort;

/// One result.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// The vector's place in the input. Rows of joined segments follow one another.
    pub row: u32,
    /// Under the expensive metric if the query made any expensive call, and under the proxy otherwise.
    pub distance: f32,
}

/// What a query cost.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Rows scored under the expensive metric. Never more than the budget.
    pub expensive_calls: usize,
    /// Batches in which they were scored.
    pub round_trips: usize,
    /// Sectors fetched from storage, from all files.
    pub reads: u64,
    /// Time from the query's start to its end.
    pub elapsed: Duration,
}

/// The results of one query.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Answer {
    /// Nearest first; ties go to the lower row.
    pub hits: Vec<Hit>,
    /// What the query cost.
    pub stats: Stats,
    /// Set when the hits are only the best found so far.
    pub cut_short: Option<CutShort>,
}
