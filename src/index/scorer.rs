//! An expensive metric that the host computes.

use crate::base::error::{Error, ScorerError};

/// The expensive metric of one query. Any closure with the shape of [`score`](Self::score) is one.
pub trait Scorer {
    /// The distance from the query to each of `rows`: finite, and smaller for nearer. Negate scores for
    /// which higher is better. No row is asked for twice.
    fn score(&mut self, rows: &[u32]) -> Result<Vec<f32>, ScorerError>;
}

impl<F: FnMut(&[u32]) -> Result<Vec<f32>, ScorerError>> Scorer for F {
    fn score(&mut self, rows: &[u32]) -> Result<Vec<f32>, ScorerError> {
        self(rows)
    }
}

/// Takes an error of this crate out of that of the scorer which stood in for an embedder or a ranker.
pub(super) fn own_error(error: Error) -> Error {
    match error {
        Error::Scorer(cause) => cause.downcast().map_or_else(Error::Scorer, |own| *own),
        other => other,
    }
}

/// A [`Scorer`] that may wait. Any closure from rows to a future of distances is one.
#[cfg(feature = "async")]
pub trait AsyncScorer {
    /// As [`Scorer::score`].
    fn score(&mut self, rows: Vec<u32>) -> impl Future<Output = Result<Vec<f32>, ScorerError>>;
}

#[cfg(feature = "async")]
impl<F, Reply> AsyncScorer for F
where
    F: FnMut(Vec<u32>) -> Reply,
    Reply: Future<Output = Result<Vec<f32>, ScorerError>>,
{
    fn score(&mut self, rows: Vec<u32>) -> impl Future<Output = Result<Vec<f32>, ScorerError>> {
        self(rows)
    }
}
