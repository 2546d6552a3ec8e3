//! One query: its vectors, its filter and its limits in time.

use std::sync::atomic::AtomicBool;
use std::time::Instant;

use roaring::RoaringBitmap;

use super::options::SearchOptions;
use crate::base::error::{Error, Result};
use crate::base::limits::{VALUE_REMEDY, unusable_value};

/// Which rows a query may return. An excluded row never costs an expensive call.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Filter<'a> {
    /// Only these rows.
    Allow(&'a RoaringBitmap),
    /// All but these rows.
    Deny(&'a RoaringBitmap),
    /// The rows for which this returns `true`.
    Predicate(&'a (dyn Fn(u32) -> bool + Sync)),
}

impl Filter<'_> {
    pub(super) fn passes(&self, row: u32) -> bool {
        match self {
            Self::Allow(rows) => rows.contains(row),
            Self::Deny(rows) => !rows.contains(row),
            Self::Predicate(passes) => passes(row),
        }
    }

    /// How many of an index's rows pass, at most.
    pub(super) fn most_passing(&self, rows: u32) -> u64 {
        match self {
            Self::Allow(allowed) => allowed.range_cardinality(..rows),
            Self::Deny(denied) => u64::from(rows) - denied.range_cardinality(..rows),
            Self::Predicate(_) => rows.into(),
        }
    }
}

/// One query.
///
/// ```
/// # use std::time::{Duration, Instant};
/// # let (proxy, expensive) = ([0.0; 4], [0.0; 8]);
/// let deleted = bimetric::RoaringBitmap::from([3, 17]);
/// let query = bimetric::Query::new(&proxy)
///     .expensive(&expensive)
///     .filter(bimetric::Filter::Deny(&deleted))
///     .deadline(Instant::now() + Duration::from_millis(50));
/// ```
#[derive(Clone, Copy)]
#[must_use]
pub struct Query<'a> {
    pub(super) proxy: &'a [f32],
    pub(crate) expensive: Option<&'a [f32]>,
    pub(super) filter: Option<Filter<'a>>,
    pub(super) deadline: Option<Instant>,
    pub(super) cancel: Option<&'a AtomicBool>,
}

impl<'a> Query<'a> {
    /// A query by its proxy vector.
    ///
    /// An index whose proxy was derived also takes the full vector here, and then uses it for its model too.
    pub fn new(proxy: &'a [f32]) -> Self {
        Self { proxy, expensive: None, filter: None, deadline: None, cancel: None }
    }

    /// The query's vector under the index's expensive model.
    pub fn expensive(self, vector: &'a [f32]) -> Self {
        Self { expensive: Some(vector), ..self }
    }

    /// Restricts the rows that may be returned.
    pub fn filter(self, filter: Filter<'a>) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// Starts no read or call after this time, and returns the best so far.
    pub fn deadline(self, deadline: Instant) -> Self {
        Self { deadline: Some(deadline), ..self }
    }

    /// Starts no read or call once this is `true`, and returns the best so far.
    pub fn cancel(self, signal: &'a AtomicBool) -> Self {
        Self { cancel: Some(signal), ..self }
    }

    /// Roughly how many nodes the query will hold in memory.
    pub(crate) fn weight(&self, options: &SearchOptions, derived: bool) -> usize {
        let scored = self.expensive.is_some() || options.method.is_some() || derived;
        options.plain_list().max(if scored { options.budget } else { 1 })
    }
}

/// Checks a query's vector against the file that it will be compared with.
pub(crate) fn check_vector(file: &str, dim: usize, vector: &[f32]) -> Result<()> {
    let name = format_args!("a query of {file}");
    let remedy = "embed the queries with the model that made that file";
    Error::unless_equal(name, "dimensions", dim as u64, vector.len() as u64, remedy)?;
    match unusable_value(vector) {
        Some((index, value)) => Err(Error::input(name, format_args!("value {index} is {value}"), VALUE_REMEDY)),
        None => Ok(()),
    }
}
