//! Answering many queries on several threads.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::base::error::Result;
use crate::index::Index;
use crate::job::resources::Resources;
use crate::search::answer::Answer;
use crate::search::options::SearchOptions;
use crate::search::query::Query;

/// Runs [`Index::search_batch`] on each of the threads of `resources`, and returns the results in order.
pub fn search_parallel(
    index: &Index,
    queries: &[Query<'_>],
    options: &SearchOptions,
    resources: &Resources,
) -> Result<Vec<Result<Answer>>> {
    let taken = AtomicUsize::new(0);
    let work = || {
        let numbers = std::iter::repeat_with(|| taken.fetch_add(1, Ordering::Relaxed));
        let (unanswered, mut answers) = (numbers.map_while(|number| Some((number, *queries.get(number)?))), Vec::new());
        index.search_batch(unanswered, options, |number, answer| answers.push((number, answer))).map(|()| answers)
    };
    let shares = resources
        .on_threads(queries.len().max(1), || rayon::broadcast(|_| work()).into_iter().collect::<Result<Vec<_>>>())?;
    let mut answers: Vec<_> = shares.into_iter().flatten().collect();
    answers.sort_unstable_by_key(|(number, _)| *number);
    Ok(answers.into_iter().map(|(_, answer)| answer).collect())
}
