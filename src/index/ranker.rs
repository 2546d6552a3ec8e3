//! An expensive model that gives an order and no scores, such as a language model.

use std::collections::HashMap;

use super::Index;
use super::scorer::own_error;
use crate::base::error::{Error, Result, ScorerError};
use crate::search::answer::Answer;
use crate::search::options::SearchOptions;
use crate::search::oracle::Callback;
use crate::search::query::Query;

/// Orders a window of rows for one query. Any closure with the shape of [`rank`](Self::rank) is one.
pub trait Ranker {
    /// `rows`, best first. They come in the order that the search expects, and a row may come in several windows.
    ///
    /// A reply that is not just those rows is repaired: others are dropped, a repeated row keeps its first place, and
    /// missing ones go last, in the order in which they came. [`Stats::repairs`](crate::Stats::repairs) counts them.
    fn rank(&mut self, rows: &[u32]) -> Result<Vec<u32>, ScorerError>;
}

impl<F: FnMut(&[u32]) -> Result<Vec<u32>, ScorerError>> Ranker for F {
    fn rank(&mut self, rows: &[u32]) -> Result<Vec<u32>, ScorerError> {
        self(rows)
    }
}

/// The place of each of `rows` in a ranker's reply, which is counted in `repairs` if it needs that.
fn places(rows: &[u32], reply: Result<Vec<u32>, ScorerError>, repairs: &mut usize) -> Result<Vec<f32>, ScorerError> {
    let reply = reply.map_err(Error::Ranker)?;
    let mut unplaced: HashMap<u32, usize> = rows.iter().copied().zip(0..).collect();
    *repairs += usize::from(reply.len() != rows.len() || rows.iter().any(|row| !reply.contains(row)));
    let mut places = vec![0.0; rows.len()];
    for (place, index) in reply.iter().chain(rows).filter_map(|row| unplaced.remove(row)).enumerate() {
        places[index] = place as f32;
    }
    Ok(places)
}

impl Index {
    /// Answers one query in the order that `ranker` gives. Each hit's distance is its rank, from 1.
    ///
    /// The ranker sees [`SearchOptions::window`] rows at a time, [`SearchOptions::round_trips`] times.
    pub fn search_with_ranker(
        &self,
        query: Query<'_>,
        options: &SearchOptions,
        mut ranker: impl Ranker,
    ) -> Result<Answer> {
        let mut repairs = 0;
        let mut score = |rows: &[u32]| places(rows, ranker.rank(rows), &mut repairs);
        let mut answer =
            self.search_one(query, options, Some(&mut score), Callback::Ranker.into()).map_err(own_error)?;
        answer.stats.repairs = repairs;
        Ok(answer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_repaired_by_the_stated_rule_and_counted() {
        let mut repairs = 0;
        let mut places_in = |reply: &[u32]| places(&[5, 6, 7, 8], Ok(reply.to_vec()), &mut repairs).unwrap();
        assert_eq!(places_in(&[8, 7, 5, 6]), [2.0, 3.0, 1.0, 0.0]);
        assert_eq!(places_in(&[7, 99, 5, 7]), [1.0, 2.0, 0.0, 3.0]);
        assert_eq!(places_in(&[8, 7, 6, 5, 8]), [3.0, 2.0, 1.0, 0.0]);
        assert_eq!(places_in(&[]), [0.0, 1.0, 2.0, 3.0]);
        assert_eq!(repairs, 3);
    }
}
