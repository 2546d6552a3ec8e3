//! What a query returns.

use std::time::Duration;

use crate::storage::limits::CutShort;
use crate::storage::remote::Fetched;
use crate::vector::ranking::Near;

/// One result.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// The vector's place in the input. Rows of joined segments follow one another.
    pub row: u32,
    /// Under the expensive metric if the query made any expensive call, and under the proxy otherwise. With a
    /// ranker it is the rank.
    pub distance: f32,
}

/// The hits of rows in their order. Distances that differ too little for an `f32` are moved apart by its
/// least step, so that equal ones mean a tie.
pub(crate) fn hits_of<T: Copy + Into<u64>>(nearest: impl IntoIterator<Item = Near<T>>) -> Vec<Hit> {
    let mut last: Option<(f64, f32)> = None;
    let hit = |near: Near<T>| {
        let distance = match last {
            Some((exact, shown)) if exact == near.distance() => shown,
            Some((_, shown)) => (near.distance() as f32).max(shown.next_up()),
            None => near.distance() as f32,
        };
        last = Some((near.distance(), distance));
        // Adding zero turns -0 into 0.
        Hit { row: near.item().into() as u32, distance: distance + 0.0 }
    };
    nearest.into_iter().map(hit).collect()
}

/// What a query cost.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Rows scored under the expensive metric: never more than the budget. With an embedder, the new vectors; with
    /// a ranker, the rows of all windows.
    pub expensive_calls: usize,
    /// Batches in which they were scored.
    pub round_trips: usize,
    /// A ranker's replies that had to be repaired.
    pub repairs: usize,
    /// Sectors fetched from storage, from all files.
    pub reads: u64,
    /// What it fetched to read them. `None` unless the index is in object storage.
    pub fetched: Option<Fetched>,
    /// Time from the query's start to its end.
    pub elapsed: Duration,
}

/// The results of one query.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Answer {
    /// Nearest first; ties go to the lower row.
    pub hits: Vec<Hit>,
    /// If [`SearchOptions::with_ids`](crate::SearchOptions::with_ids) is set, the id of each hit: the one that it
    /// was built with, or else its number.
    pub ids: Vec<String>,
    /// If [`SearchOptions::with_texts`](crate::SearchOptions::with_texts) is set, the text of each hit.
    pub texts: Vec<String>,
    /// What the query cost.
    pub stats: Stats,
    /// Set when the hits are only the best found so far.
    pub cut_short: Option<CutShort>,
}
