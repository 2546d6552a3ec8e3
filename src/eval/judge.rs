//! Scoring a run of queries against ground truth and relevance labels.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use zerocopy::IntoBytes;

use crate::base::error::{Error, Result};
use crate::index::Index;
use crate::input::{Qrels, Truth};
use crate::search::answer::Answer;
use crate::vector::element::Element;
use crate::vector::metric::Probe;

const NDCG_DEPTH: usize = 10;

/// The means over one run of queries.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// The share of the true `k` nearest that was found. A row that ties with the `k`th counts.
    pub recall: Option<f64>,
    /// NDCG@10 as `trec_eval` defines it, over the queries that have labels.
    pub ndcg: Option<f64>,
    /// Expensive calls for a query.
    pub calls: f64,
    /// Round trips to the expensive metric for a query.
    pub round_trips: f64,
    /// Sectors read for a query.
    pub reads: f64,
    /// Queries answered in a second.
    pub qps: f64,
    /// The mean latency in milliseconds. With several queries in flight it includes their waiting.
    pub mean_ms: f64,
    /// The median latency.
    pub p50_ms: f64,
    /// The 95th percentile.
    pub p95_ms: f64,
    /// The 99th percentile.
    pub p99_ms: f64,
}

struct Expected {
    /// The true nearest, and the listed rows that tie with the last of them.
    rows: HashSet<u32>,
    count: usize,
    last: Option<u32>,
    /// The distance of `last`, as a search computes it.
    last_distance: Option<f32>,
}

/// What the answers to one set of queries should be.
pub struct Judge {
    index: Index,
    queries: usize,
    expected: Vec<Expected>,
    labels: Vec<Option<HashMap<String, i32>>>,
}

impl Judge {
    /// A judge of `queries` answers from `index`. It reports cost alone until it is given more.
    pub fn new(index: &Index, queries: usize) -> Self {
        Self { index: index.clone(), queries, expected: Vec::new(), labels: Vec::new() }
    }

    /// Adds recall@`k`.
    pub fn set_truth(&mut self, truth: &Truth, k: usize) -> Result<()> {
        Error::unless_equal(
            &truth.name,
            "queries",
            self.queries as u64,
            truth.rows.len() as u64,
            "give the truth of these queries",
        )?;
        let wanted = k.min(self.index.live_rows() as usize);
        if truth.rows.iter().all(|rows| rows.len() < wanted) && !truth.rows.is_empty() {
            let cause = format_args!("lists {} neighbours, fewer than k = {k}", truth.rows[0].len());
            return Err(Error::input(&truth.name, cause, "lower k, or make a deeper truth"));
        }
        if let Some(row) = truth.rows.iter().flatten().find(|&&row| row >= self.index.rows()) {
            let cause = format_args!("names row {row}, and the index has {} rows", self.index.rows());
            return Err(Error::input(&truth.name, cause, "give the truth of this index"));
        }
        let expect = |(query, rows): (usize, &Vec<u32>)| {
            let count = wanted.min(rows.len());
            let distances = truth.distances.as_ref().and_then(|all| all.get(query)?.get(count.checked_sub(1)?..));
            let ties =
                distances.map_or(0, |rest| rest.iter().skip(1).take_while(|&distance| *distance == rest[0]).count());
            let last = rows[..count].last().copied();
            Expected { rows: rows.iter().take(count + ties).copied().collect(), count, last, last_distance: None }
        };
        self.expected = truth.rows.iter().enumerate().map(expect).collect();
        Ok(())
    }

    /// Also counts ties that the truth does not list, by measuring each query's `k`th true neighbour.
    ///
    /// `vectors` are the queries under the index's model if it has one, and under the proxy if not.
    pub fn measure_ties(&mut self, vectors: &[f32]) -> Result<()> {
        let (model, dim) = (self.index.model(), (vectors.len() / self.queries.max(1)).max(1));
        let metric = model.as_ref().map_or(self.index.info()[0].metric, |model| model.metric);
        for (expected, query) in self.expected.iter_mut().zip(vectors.chunks(dim)) {
            let last = expected.last.as_slice();
            let stored = if model.is_some() { self.index.expensive_vectors(last) } else { self.index.vectors(last) }?;
            let stored = stored.first().filter(|stored| stored.len() == query.len());
            let distance = stored.map(|stored| Probe::new(query, metric).distance(Element::F32, stored.as_bytes()));
            // One that is too small for an `f32` would tie with others that are.
            expected.last_distance = distance.filter(|&it| it == 0.0 || (it as f32).is_normal()).map(|it| it as f32);
        }
        Ok(())
    }

    /// Adds NDCG@10. `query_ids` name the queries as the labels do.
    pub fn set_qrels(&mut self, qrels: &Qrels, query_ids: &[String]) -> Result<()> {
        Error::unless_equal(
            "the query ids",
            "ids",
            self.queries as u64,
            query_ids.len() as u64,
            "give one for each query",
        )?;
        self.labels = query_ids.iter().map(|id| qrels.get(id).cloned()).collect();
        if self.labels.iter().all(Option::is_none) {
            return Err(Error::input(
                "the qrels",
                "they name none of the queries",
                "give the queries' ids with --query-ids",
            ));
        }
        let labelled: Vec<&str> = self.labels.iter().flatten().flat_map(HashMap::keys).map(String::as_str).collect();
        if self.index.find(&labelled)?.is_empty() {
            return Err(Error::input("the qrels", "they name none of the index's rows", "build the index with --ids"));
        }
        Ok(())
    }

    /// Judges the answers to the queries, in order, which took `wall_time` in all.
    pub fn figures(&self, answers: &[Answer], wall_time: Duration) -> Result<Figures> {
        let recalls =
            self.expected.iter().zip(answers).filter(|(expected, _)| expected.count > 0).map(|(expected, answer)| {
                let is_right = |hit: &&crate::search::answer::Hit| {
                    expected.rows.contains(&hit.row) || expected.last_distance == Some(hit.distance)
                };
                answer.hits.iter().take(expected.count).filter(is_right).count() as f64 / expected.count as f64
            });
        let labelled =
            self.labels.iter().zip(answers).filter_map(|(labels, answer)| Some(self.ndcg(labels.as_ref()?, answer)));
        let mut latencies: Vec<f64> = answers.iter().map(|answer| answer.stats.elapsed.as_secs_f64() * 1e3).collect();
        latencies.sort_by(f64::total_cmp);
        let percentile = |percent: usize| {
            latencies.get((latencies.len() * percent).div_ceil(100).saturating_sub(1)).copied().unwrap_or(0.0)
        };
        let mean_of = |cost: fn(&Answer) -> f64| mean(answers.iter().map(cost)).unwrap_or(0.0);
        Ok(Figures {
            recall: mean(recalls),
            ndcg: mean(labelled.collect::<Result<Vec<_>>>()?.into_iter()),
            calls: mean_of(|answer| answer.stats.expensive_calls as f64),
            round_trips: mean_of(|answer| answer.stats.round_trips as f64),
            reads: mean_of(|answer| answer.stats.reads as f64),
            qps: answers.len() as f64 / wall_time.as_secs_f64(),
            mean_ms: mean(latencies.iter().copied()).unwrap_or(0.0),
            p50_ms: percentile(50),
            p95_ms: percentile(95),
            p99_ms: percentile(99),
        })
    }

    fn ndcg(&self, labels: &HashMap<String, i32>, answer: &Answer) -> Result<f64> {
        let gain = |grades: Vec<i32>| -> f64 {
            (2..)
                .zip(grades)
                .take(NDCG_DEPTH)
                .map(|(rank, grade)| f64::from(grade.max(0)) / f64::from(rank).log2())
                .sum()
        };
        let rows: Vec<u32> = answer.hits.iter().take(NDCG_DEPTH).map(|hit| hit.row).collect();
        let found = gain(self.index.ids(&rows)?.iter().map(|id| labels.get(id).copied().unwrap_or(0)).collect());
        let mut ideal: Vec<i32> = labels.values().copied().collect();
        ideal.sort_unstable_by(|a, b| b.cmp(a));
        Ok(if found > 0.0 { found / gain(ideal) } else { 0.0 })
    }
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, sum) = values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    (count > 0.0).then_some(sum / count)
}
