//! The settings of a search.

use std::fmt;
use std::str::FromStr;

use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_BUDGET, MAX_IN_FLIGHT, MAX_K, MAX_WINDOW, check_range};
use crate::base::named::named_enum;

/// The list of a plain search for up to half as many results.
const DEFAULT_LIST: usize = 64;

named_enum! {
    /// How the budget of expensive calls is spent.
    Method, "a method" {
        /// Learns during the query where the proxy is wrong, and scores the rows that it expects to be best.
        Guided = 0, "guided";
        /// Scores the proxy's best rows, then walks the graph under the expensive metric.
        Bimetric = 1, "bimetric";
        /// Scores the proxy's best rows.
        Rerank = 2, "rerank";
        /// The single-metric baseline, for an index built on the expensive vectors: walks the graph from
        /// its default entry, and counts every distance as a call.
        Single = 3, "single";
        /// Algorithm 1 of the paper: from the default entry, moves to the best neighbour while that is better.
        Greedy = 4, "greedy";
        /// Descends a cover tree until the answer is within `1 + epsilon`.
        CoverTree = 5, "cover-tree";
    }
}

/// Where the second stage of [`Method::Bimetric`] starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// At the graph's default entry, with no first stage.
    Entry,
    /// At this many of the proxy's best rows.
    Top(usize),
    /// At the proxy's best `max(100, budget / 2)` rows.
    #[default]
    Half,
}

impl FromStr for Start {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "entry" => Ok(Self::Entry),
            "half" => Ok(Self::Half),
            _ => text.trim_start_matches("top").trim_start_matches('-').parse().map(Self::Top).map_err(|_| {
                Error::setting(format_args!("{text:?} is not a start; choose entry, half, or a count such as top100"))
            }),
        }
    }
}

impl fmt::Display for Start {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Entry => formatter.write_str("entry"),
            Self::Top(count) => write!(formatter, "top{count}"),
            Self::Half => formatter.write_str("half"),
        }
    }
}

/// The settings of a search. Start from [`Default`] and set the fields you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SearchOptions {
    /// The most results to return. Default 10.
    pub k: usize,
    /// The share of the proxy's true nearest rows to find, on average over queries: above 0 and below 1. Each
    /// query spends what it needs. Default 0.97, and 0.999 for up to 2,048 rows; a method's first stage is by
    /// default nearly exact.
    pub recall: Option<f64>,
    /// A fixed effort in place of a recall: how many rows the proxy search keeps. An index of format version 1
    /// always searches this way, by default with 64 or twice `k`.
    pub list: Option<usize>,
    /// The most blocks that the proxy search reads in one round. By default it follows the search.
    pub beam: Option<usize>,
    /// The most rows that may be scored under the expensive metric. Default 400.
    pub budget: usize,
    /// By default [`Method::Guided`] if there is an expensive metric, and plain proxy search if not.
    /// A cover tree is always searched as one.
    pub method: Option<Method>,
    /// Where [`Method::Bimetric`] starts its second stage.
    pub start: Start,
    /// Rows for each round trip to the expensive metric. By default each method picks its own.
    pub batch: Option<usize>,
    /// The most round trips to the expensive metric. The search plans its batches to fit. For a ranker it takes the
    /// place of the budget; by default there are as many windows as the budget has rows for.
    pub round_trips: Option<usize>,
    /// The most rows that a ranker orders at once. Default 20.
    pub window: usize,
    /// Whether an embedder's vectors are stored in the model, or serve their own query only. Default `true`.
    pub keeps_embeddings: bool,
    /// Stop early once this many calls in a row have left the top `k` unchanged.
    pub patience: Option<usize>,
    /// The accuracy of [`Method::CoverTree`]. Default 0.1; 0 is exact.
    pub epsilon: f32,
    /// Return only rows within this distance. Raise `k` to get all of them.
    pub radius: Option<f32>,
    /// The most sectors that a query may read.
    pub read_limit: Option<u64>,
    /// Queries that a batch keeps in flight at once. It changes no answer.
    pub in_flight: Option<usize>,
    /// Fill [`Answer::ids`](crate::Answer::ids). Nodes carry their ids, so that seldom takes a read; where it does,
    /// the limits do not apply to it.
    pub with_ids: bool,
    /// Fill [`Answer::texts`](crate::Answer::texts). That takes two more rounds of reads, or one round trip to a
    /// bucket, to which the limits do not apply.
    pub with_texts: bool,
}

impl Default for SearchOptions {
    fn default() -> Self {
        Self {
            k: 10,
            recall: None,
            list: None,
            beam: None,
            budget: 400,
            method: None,
            start: Start::default(),
            batch: None,
            round_trips: None,
            window: 20,
            keeps_embeddings: true,
            patience: None,
            epsilon: 0.1,
            radius: None,
            read_limit: None,
            in_flight: None,
            with_ids: false,
            with_texts: false,
        }
    }
}

impl SearchOptions {
    /// Checks that every setting is in range, as each search does.
    pub fn check(&self) -> Result<()> {
        let top = if let Start::Top(count) = self.start { Some(count) } else { None };
        let settings = [
            ("k", Some(self.k), MAX_K),
            ("the list size", self.list, MAX_K),
            ("the beam", self.beam, MAX_IN_FLIGHT),
            ("the budget", Some(self.budget), MAX_BUDGET),
            ("the start", top, MAX_BUDGET),
            ("the batch size", self.batch, MAX_BUDGET),
            ("the number of round trips", self.round_trips, MAX_BUDGET),
            ("the patience", self.patience, MAX_BUDGET),
            ("the number of queries in flight", self.in_flight, MAX_IN_FLIGHT),
        ];
        for (name, value, most) in settings {
            check_range(name, value.unwrap_or(1), 1..=most)?;
        }
        check_range("the window", self.window, 2..=MAX_WINDOW)?;
        if !(self.epsilon >= 0.0 && self.epsilon.is_finite()) {
            return Err(Error::setting(format_args!("epsilon is {}; choose a number from 0 up", self.epsilon)));
        }
        if let Some(recall) = self.recall.filter(|recall| !(0.0 < *recall && *recall < 1.0)) {
            return Err(Error::setting(format_args!(
                "the recall is {recall}; choose one above 0 and below 1, such as 0.99"
            )));
        }
        if self.recall.is_some() && self.list.is_some() {
            return Err(Error::setting("both a recall and a list size are set; give one of them"));
        }
        if self.radius.is_some_and(f32::is_nan) {
            return Err(Error::setting("the radius is NaN; choose a distance"));
        }
        Ok(())
    }

    /// How many results to plan for. Under a radius `k` is only a cap.
    pub(super) fn expected_hits(&self) -> usize {
        if self.radius.is_some() { self.k.min(10) } else { self.k }
    }

    pub(super) fn is_in_range(&self, distance: f32) -> bool {
        self.radius.is_none_or(|radius| distance <= radius)
    }

    pub(super) fn plain_list(&self) -> usize {
        let hits = self.expected_hits();
        self.list.map_or(DEFAULT_LIST.max(2 * hits), |list| list.max(hits))
    }
}
