//! An open index.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;

use bimetric::{Answer, Filter, Location, Query, RoaringBitmap, ScorerError, SearchOptions};
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyList;

use crate::{BimetricError, Reach, interruptibly, raise, resources};

/// A cancelled query still takes some microseconds, so Ctrl-C must not find very many handed over.
const QUERIES_AT_ONCE: usize = 8192;

#[pyclass(frozen, module = "bimetric._native")]
pub struct Index(bimetric::Index);

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Request<'py> {
    proxy: PyReadonlyArray2<'py, f32>,
    expensive: Option<PyReadonlyArray2<'py, f32>>,
    /// Its role, and a function of a query's number and rows.
    callback: Option<(String, Py<PyAny>)>,
    round_trips: Option<usize>,
    window: usize,
    keep: bool,
    allow: Option<PyReadonlyArray1<'py, u32>>,
    deny: Option<PyReadonlyArray1<'py, u32>>,
    k: usize,
    recall: Option<f64>,
    list_size: Option<usize>,
    budget: usize,
    method: Option<String>,
    batch: Option<usize>,
    patience: Option<usize>,
    epsilon: f32,
    radius: Option<f32>,
    read_limit: Option<u64>,
    with_ids: bool,
    with_texts: bool,
    threads: Option<usize>,
}

impl Request<'_> {
    fn options(&self) -> bimetric::Result<SearchOptions> {
        let mut options = SearchOptions::default();
        (options.k, options.list, options.budget) = (self.k, self.list_size, self.budget);
        (options.batch, options.patience, options.epsilon) = (self.batch, self.patience, self.epsilon);
        (options.radius, options.read_limit) = (self.radius, self.read_limit);
        options.recall = self.recall;
        options.round_trips = self.round_trips;
        options.window = self.window;
        options.keeps_embeddings = self.keep;
        options.with_ids = self.with_ids;
        options.with_texts = self.with_texts;
        options.method = self.method.as_deref().map(str::parse).transpose()?;
        options.check().map(|()| options)
    }
}

fn rows_of<'a>(array: &'a PyReadonlyArray2<'_, f32>) -> PyResult<Vec<&'a [f32]>> {
    let (values, &[rows, dim]) = (array.as_slice()?, array.shape()) else { return Ok(Vec::new()) };
    Ok((0..rows).map(|row| &values[row * dim..][..dim]).collect())
}

fn bitmap(rows: Option<&PyReadonlyArray1<'_, u32>>) -> PyResult<Option<RoaringBitmap>> {
    rows.map(|rows| Ok(rows.as_slice()?.iter().collect())).transpose()
}

/// Ids and texts if they were asked for, rows, distances, expensive calls, round trips, reads, why it was cut
/// short, repairs, and the trips, requests and bytes of what was fetched.
type Reply = (Vec<String>, Vec<String>, Vec<u32>, Vec<f32>, usize, usize, u64, Option<&'static str>, usize, Fetched);
type Fetched = Option<(usize, usize, u64)>;

fn reply(Answer { hits, ids, texts, stats, cut_short, .. }: Answer) -> Reply {
    let (rows, distances) = hits.iter().map(|hit| (hit.row, hit.distance)).unzip();
    let cut_short = cut_short.map(|reason| reason.name());
    let bimetric::Stats { expensive_calls, round_trips, reads, repairs, .. } = stats;
    let fetched = stats.fetched.map(|it| (it.trips, it.requests, it.bytes));
    (ids, texts, rows, distances, expensive_calls, round_trips, reads, cut_short, repairs, fetched)
}

/// One query's view of a Python function.
struct Callback<'a> {
    function: &'a Py<PyAny>,
    query: usize,
}

impl Callback<'_> {
    fn call<T: for<'a, 'py> FromPyObject<'a, 'py, Error = PyErr>>(&self, rows: &[u32]) -> Result<T, ScorerError> {
        Ok(Python::attach(|python| {
            python.check_signals()?;
            self.function.call1(python, (self.query, rows.to_vec()))?.extract(python)
        })?)
    }

    fn search(
        &self,
        role: &str,
        index: &bimetric::Index,
        query: Query<'_>,
        options: &SearchOptions,
    ) -> bimetric::Result<Answer> {
        match role {
            "embedder" => index.search_with_embedder(query, options, |rows: &[u32]| self.call(rows)),
            "ranker" => index.search_with_ranker(query, options, |rows: &[u32]| self.call(rows)),
            _ => index.search_with(query, options, |rows: &[u32]| self.call(rows)),
        }
    }
}

#[pymethods]
impl Index {
    #[new]
    fn new(python: Python<'_>, paths: Vec<PathBuf>, io: &str, reach: Reach) -> PyResult<Self> {
        let options = reach.options()?;
        let open = |path| bimetric::Index::open_with(Location::new(path, &options)?, io.parse()?);
        python
            .detach(|| bimetric::Index::join(&paths.iter().map(open).collect::<Result<Vec<_>, _>>()?))
            .map(Self)
            .map_err(raise)
    }

    fn with_model(&self, python: Python<'_>, name: &str) -> PyResult<Self> {
        python.detach(|| self.0.with_model(name)).map(Self).map_err(raise)
    }

    fn with_growing_model(&self, python: Python<'_>, name: &str) -> PyResult<Self> {
        python.detach(|| self.0.with_growing_model(name)).map(Self).map_err(raise)
    }

    fn refreshed(&self, python: Python<'_>) -> PyResult<Self> {
        python.detach(|| self.0.refreshed()).map(Self).map_err(raise)
    }

    fn info(&self) -> PyResult<String> {
        serde_json::to_string(&self.0.info()).map_err(|error| BimetricError::new_err(error.to_string()))
    }

    fn live_rows<'py>(&self, python: Python<'py>) -> Bound<'py, PyArray1<u32>> {
        PyArray1::from_vec(python, python.detach(|| (0..self.0.rows()).filter(|&row| self.0.is_live(row)).collect()))
    }

    fn ids(&self, python: Python<'_>, rows: Vec<u32>) -> PyResult<Vec<String>> {
        python.detach(|| self.0.ids(&rows)).map_err(raise)
    }

    fn texts(&self, python: Python<'_>, rows: Vec<u32>) -> PyResult<Vec<String>> {
        python.detach(|| self.0.texts(&rows)).map_err(raise)
    }

    fn find(&self, python: Python<'_>, ids: Vec<String>) -> PyResult<Vec<(usize, u32)>> {
        python.detach(|| self.0.find(&ids.iter().map(String::as_str).collect::<Vec<_>>())).map_err(raise)
    }

    fn vectors(&self, python: Python<'_>, rows: Vec<u32>, expensive: bool) -> PyResult<Vec<Vec<f32>>> {
        python.detach(|| if expensive { self.0.expensive_vectors(&rows) } else { self.0.vectors(&rows) }).map_err(raise)
    }

    /// Adds each query's reply to `replies`, as far as the first that fails.
    fn search(&self, python: Python<'_>, request: Request<'_>, replies: &Bound<'_, PyList>) -> PyResult<()> {
        let (options, stop) = (request.options().map_err(raise)?, AtomicBool::new(false));
        let (allowed, denied) = (bitmap(request.allow.as_ref())?, bitmap(request.deny.as_ref())?);
        let filter = allowed.as_ref().map(Filter::Allow).or(denied.as_ref().map(Filter::Deny));
        let expensive = request.expensive.as_ref().map(rows_of).transpose()?.unwrap_or_default();
        let query = |(number, proxy)| {
            let query = Query::new(proxy).cancel(&stop);
            let query = filter.map_or(query, |filter| query.filter(filter));
            expensive.get(number).map_or(query, |vector: &&[f32]| query.expensive(vector))
        };
        let queries: Vec<Query<'_>> = rows_of(&request.proxy)?.into_iter().enumerate().map(query).collect();

        let add = |answer: bimetric::Result<Answer>| replies.append(reply(answer.map_err(raise)?));
        match (&request.callback, &queries[..]) {
            // On this thread, so that the function sees the caller's state and its signals.
            (Some((role, function)), _) => queries.iter().enumerate().try_for_each(|(number, &query)| {
                let callback = Callback { function, query: number };
                add(python.detach(|| callback.search(role, &self.0, query, &options)))
            }),
            (None, &[only]) => add(python.detach(|| self.0.search(only, &options))),
            (None, _) => {
                let resources = resources(request.threads);
                queries.chunks(QUERIES_AT_ONCE).try_for_each(|queries| {
                    python.check_signals()?;
                    let search = || bimetric::search_parallel(&self.0, queries, &options, &resources);
                    interruptibly(python, &stop, search)?.into_iter().try_for_each(add)
                })
            }
        }
    }
}
