//! Scoring a run of queries against ground truth and relevance labels.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use zerocopy::IntoBytes;

use super::matching::{check_labels, rows_of};
use crate::base::error::{Error, Result};
use crate::index::Index;
use crate::input::{Qrels, Truth};
use crate::search::answer::{Answer, Hit};
use crate::vector::element::Element;
use crate::vector::metric::Probe;

/// How many hits NDCG looks at.
pub const NDCG_DEPTH: usize = 10;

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
    /// Round trips to object storage for a query. Like the next two, `None` for an index that is not there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trips: Option<f64>,
    /// Requests to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requests: Option<f64>,
    /// Bytes that they brought.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes: Option<f64>,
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
    query_ids: Vec<String>,
    ignores_own_ids: bool,
    warnings: Vec<String>,
}

impl Judge {
    /// A judge of `queries` answers from `index`. It reports cost alone until it is given more.
    pub fn new(index: &Index, queries: usize) -> Self {
        Self {
            index: index.clone(),
            queries,
            expected: Vec::new(),
            labels: Vec::new(),
            query_ids: Vec::new(),
            ignores_own_ids: false,
            warnings: Vec::new(),
        }
    }

    /// What the truth or the labels name, and the index or the queries lack.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// BEIR's rule: NDCG passes over a hit whose id is the query's own. Answers then need one hit more.
    pub fn ignore_own_ids(&mut self) {
        self.ignores_own_ids = true;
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
        let listed = rows_of(truth, &self.index, &mut self.warnings)?;
        if let Some(row) = listed.iter().flatten().find(|&&row| row >= self.index.rows()) {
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
        self.expected = listed.iter().enumerate().map(expect).collect();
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
        self.query_ids = query_ids.to_vec();
        check_labels(qrels, query_ids, &self.index, &mut self.warnings)
    }

    /// The labelled queries that have their own id among the hits that NDCG looks at.
    pub fn own_id_hits(&self, answers: &[Answer]) -> Result<usize> {
        let mut count = 0;
        for (query, answer) in
            answers.iter().enumerate().filter(|(query, _)| matches!(self.labels.get(*query), Some(Some(_))))
        {
            count += usize::from(self.first_ids(answer, NDCG_DEPTH)?.contains(&self.query_ids[query]));
        }
        Ok(count)
    }

    /// The queries whose answer is all nearer than the truth's `k`th, though mostly not in the truth. A truth of the
    /// same rows, metric and model has none. It needs [`Self::measure_ties`].
    pub fn answers_beyond_truth(&self, answers: &[Answer]) -> usize {
        let is_beyond = |(expected, answer): &(&Expected, &Answer)| {
            let hits = &answer.hits[..expected.count.min(answer.hits.len())];
            let is_nearer = |hit: &Hit| expected.last_distance.is_some_and(|last| hit.distance < last);
            let unlisted = hits.iter().filter(|hit| !expected.rows.contains(&hit.row)).count();
            hits.iter().all(is_nearer) && 2 * unlisted > expected.count
        };
        self.expected.iter().zip(answers).filter(is_beyond).count()
    }

    fn first_ids(&self, answer: &Answer, count: usize) -> Result<Vec<String>> {
        self.index.ids(&answer.hits.iter().take(count).map(|hit| hit.row).collect::<Vec<_>>())
    }

    /// Judges the answers to the queries, in order, which took `wall_time` in all.
    pub fn figures(&self, answers: &[Answer], wall_time: Duration) -> Result<Figures> {
        let recalls =
            self.expected.iter().zip(answers).filter(|(expected, _)| expected.count > 0).map(|(expected, answer)| {
                let is_right =
                    |hit: &&Hit| expected.rows.contains(&hit.row) || expected.last_distance == Some(hit.distance);
                answer.hits.iter().take(expected.count).filter(is_right).count() as f64 / expected.count as f64
            });
        let asked = self.labels.iter().zip(&self.query_ids).zip(answers);
        let labelled = asked.filter_map(|((labels, id), answer)| Some(self.ndcg(labels.as_ref()?, id, answer)));
        let mut latencies: Vec<f64> = answers.iter().map(|answer| answer.stats.elapsed.as_secs_f64() * 1e3).collect();
        latencies.sort_by(f64::total_cmp);
        let percentile = |percent: usize| {
            latencies.get((latencies.len() * percent).div_ceil(100).saturating_sub(1)).copied().unwrap_or(0.0)
        };
        let mean_of = |cost: fn(&Answer) -> f64| mean(answers.iter().map(cost)).unwrap_or(0.0);
        let fetched = || answers.iter().filter_map(|answer| answer.stats.fetched);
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
            trips: mean(fetched().map(|it| it.trips as f64)),
            requests: mean(fetched().map(|it| it.requests as f64)),
            bytes: mean(fetched().map(|it| it.bytes as f64)),
        })
    }

    fn ndcg(&self, labels: &HashMap<String, i32>, query_id: &str, answer: &Answer) -> Result<f64> {
        let gain = |grades: Vec<i32>| -> f64 {
            (2..)
                .zip(grades)
                .take(NDCG_DEPTH)
                .map(|(rank, grade)| f64::from(grade.max(0)) / f64::from(rank).log2())
                .sum()
        };
        let mut ids = self.first_ids(answer, NDCG_DEPTH + 1)?;
        ids.retain(|id| !self.ignores_own_ids || id != query_id);
        let found = gain(ids.iter().map(|id| labels.get(id).copied().unwrap_or(0)).collect());
        let mut ideal: Vec<i32> = labels.values().copied().collect();
        ideal.sort_unstable_by(|a, b| b.cmp(a));
        Ok(if found > 0.0 { found / gain(ideal) } else { 0.0 })
    }
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, sum) = values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    (count > 0.0).then_some(sum / count)
}
