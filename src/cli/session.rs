//! What `search` and `eval` share: an open index, its queries, and a way to run them.

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bimetric::input::{ReadOptions, open_ids, open_vectors, read_row_set};
use bimetric::{Answer, Filter, Index, Io, Query, Resources, RoaringBitmap, SearchOptions};
use serde_json::{Value, json};

use crate::arguments::{Reading, one_of, seconds};
use crate::scorer::ChildScorer;

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// The index's directory. Several are searched as segments of one
    #[arg(required = true)]
    index: Vec<PathBuf>,
    /// The queries' proxy vectors; `-` reads CSV or JSON Lines from standard input
    #[arg(long, value_name = "FILE")]
    pub queries: PathBuf,
    /// The queries' vectors under an attached model
    #[arg(long, value_name = "FILE", conflicts_with = "scorer")]
    expensive_queries: Option<PathBuf>,
    /// The attached model [default: the only one, or `default`]
    #[arg(long, conflicts_with = "scorer")]
    name: Option<String>,
    /// A shell command that computes the expensive metric and speaks JSON Lines
    #[arg(long, value_name = "COMMAND")]
    scorer: Option<String>,
    /// How long to wait for each reply of the scorer
    #[arg(long, value_name = "SECONDS", default_value = "120", value_parser = seconds)]
    scorer_timeout: Duration,
    /// An id for each query, for the scorer, the output and qrels
    #[arg(long, value_name = "FILE")]
    query_ids: Option<PathBuf>,
    /// A text for each query, for the scorer: one on each line, or a `text` column
    #[arg(long, value_name = "FILE", requires = "scorer")]
    query_texts: Option<PathBuf>,
    /// Search a derived proxy alone, without the vectors that it came from
    #[arg(long, conflicts_with_all = ["expensive_queries", "scorer", "name"])]
    proxy_only: bool,
    /// Results for each query [default: 10; with --radius, all]
    #[arg(short)]
    k: Option<usize>,
    /// Return only rows within this distance
    #[arg(long, value_name = "DISTANCE", allow_negative_numbers = true)]
    radius: Option<f32>,
    /// Return only these rows: one id on each line, or a Roaring bitmap
    #[arg(long, value_name = "FILE", conflicts_with = "deny")]
    allow: Option<PathBuf>,
    /// Never return these rows
    #[arg(long, value_name = "FILE")]
    deny: Option<PathBuf>,
    /// Rows for each round trip to the expensive metric [default: the method's choice]
    #[arg(long, value_name = "N")]
    batch: Option<usize>,
    /// Stop early once this many calls in a row have left the top k unchanged
    #[arg(long, value_name = "CALLS")]
    patience: Option<usize>,
    /// The accuracy of a cover tree's search
    #[arg(long, default_value_t = SearchOptions::default().epsilon)]
    epsilon: f32,
    /// The most sectors that a query may read
    #[arg(long, value_name = "N")]
    read_limit: Option<u64>,
    /// The most blocks that a query reads in one round [default: from the list size]
    #[arg(long, value_name = "N")]
    beam: Option<usize>,
    /// Queries that each thread keeps in flight; 1 gives the lowest latency [default: up to 8]
    #[arg(long, value_name = "N")]
    in_flight: Option<usize>,
    /// Threads [default: one for each core; a scorer gets one query at a time]
    #[arg(long, value_name = "N")]
    threads: Option<usize>,
    /// How files are read
    #[arg(long, default_value = "auto", value_parser = one_of::<Io>(Io::NAMES))]
    pub io: Io,
    #[command(flatten)]
    reading: Reading,
}

pub struct Vectors {
    pub values: Vec<f32>,
    dim: usize,
}

impl Vectors {
    /// `dims` are the dimensions that will do.
    fn read(path: &PathBuf, options: &ReadOptions, dims: &[usize], owner: &str) -> Result<Self> {
        let mut source = open_vectors(&[path], options)?;
        let (dim, name) = (source.shape().dim, source.name());
        if !dims.contains(&dim) {
            bail!("{name}: has {dim} dimensions, and {owner} has {}; embed the queries with the same model", dims[0]);
        }
        Ok(Self { values: bimetric::read_all(&mut *source)?, dim })
    }

    fn count(&self) -> usize {
        self.values.len() / self.dim
    }

    pub fn row(&self, number: usize) -> &[f32] {
        &self.values[number * self.dim..][..self.dim]
    }
}

pub struct Session {
    pub index: Index,
    pub options: SearchOptions,
    pub proxy: Vectors,
    pub expensive: Option<Vectors>,
    pub query_ids: Option<Vec<String>>,
    pub resources: Resources,
    query_texts: Option<Vec<String>>,
    scorer: Option<std::cell::RefCell<ChildScorer>>,
    allowed: Option<RoaringBitmap>,
    denied: Option<RoaringBitmap>,
    pub has_ids: bool,
    has_texts: bool,
}

impl Arguments {
    pub fn options(&self) -> SearchOptions {
        let mut options = SearchOptions::default();
        options.k = self.k.unwrap_or(if self.radius.is_some() { bimetric::limits::MAX_K } else { options.k });
        (options.radius, options.batch, options.patience) = (self.radius, self.batch, self.patience);
        (options.epsilon, options.read_limit) = (self.epsilon, self.read_limit);
        (options.beam, options.in_flight) = (self.beam, self.in_flight);
        options
    }

    fn model_name(&self) -> Result<String> {
        if let Some(name) = &self.name {
            return Ok(name.clone());
        }
        let models = bimetric::list_models(&self.index[0]).unwrap_or_default();
        Ok(if let [only] = &models[..] { only.name.clone() } else { bimetric::AttachOptions::default().name })
    }

    fn per_query(&self, path: &PathBuf, column: Option<&str>, count: usize) -> Result<Vec<String>> {
        let mut options = self.reading.options(true);
        options.id_column = column.map(String::from).or(options.id_column);
        let lines = open_ids(&[path], &options)?.collect::<bimetric::Result<Vec<_>>>()?;
        self.check_count(path, lines.len(), count)?;
        Ok(lines)
    }

    fn check_count(&self, path: &std::path::Path, found: usize, count: usize) -> Result<()> {
        if found != count {
            bail!(
                "{}: has {found} queries, and {} has {count}; give the same queries in both",
                path.display(),
                self.queries.display()
            );
        }
        Ok(())
    }

    pub fn open(&self) -> Result<Session> {
        let segments =
            self.index.iter().map(|path| Index::open_with(path, self.io)).collect::<bimetric::Result<Vec<_>>>()?;
        let (mut index, reading) = (Index::join(&segments)?, self.reading.options(true));
        let full_dim = index.info()[0].derived_from_dim;
        let dims: Vec<usize> = full_dim.into_iter().chain([index.dim()]).collect();
        let proxy = Vectors::read(&self.queries, &reading, &dims, "the index")?;
        let count = proxy.count();

        let is_full = Some(proxy.dim) == full_dim && !self.proxy_only && self.scorer.is_none();
        if self.expensive_queries.is_some() || is_full {
            index = index.with_model(&self.model_name()?)?;
        } else if self.name.is_some() {
            return Err(bimetric::Error::Setting("--name needs --expensive-queries".to_owned()).into());
        }
        let mut expensive = None;
        if let Some((path, model)) = self.expensive_queries.as_ref().zip(index.model()) {
            let vectors = Vectors::read(path, &reading, &[model.dim], &format!("the model {:?}", model.name))?;
            self.check_count(path, vectors.count(), count)?;
            expensive = Some(vectors);
        }
        let query_ids =
            self.query_ids.as_ref().map(|path| self.per_query(path, None, count).and_then(|ids| distinct(path, ids)));
        let mut resources = Resources::default();
        resources.threads = self.threads;
        Ok(Session {
            options: self.options(),
            query_ids: query_ids.transpose()?,
            query_texts: self.query_texts.as_ref().map(|path| self.per_query(path, Some("text"), count)).transpose()?,
            allowed: self.allow.as_ref().map(|path| listed_rows(path, &index)).transpose()?,
            denied: self.deny.as_ref().map(|path| listed_rows(path, &index)).transpose()?,
            scorer: self
                .scorer
                .as_ref()
                .map(|command| ChildScorer::start(command, self.scorer_timeout))
                .transpose()?
                .map(Into::into),
            has_ids: index.info().iter().any(|info| info.has_ids),
            has_texts: index.info().iter().all(|info| info.has_texts),
            index,
            proxy,
            expensive,
            resources,
        })
    }
}

fn distinct(path: &std::path::Path, ids: Vec<String>) -> Result<Vec<String>> {
    let mut seen = std::collections::HashSet::new();
    if let Some(id) = ids.iter().find(|id| !seen.insert(*id)) {
        bail!("{}: two queries have the id {id:?}; make every id unique", path.display());
    }
    Ok(ids)
}

fn listed_rows(path: &PathBuf, index: &Index) -> Result<RoaringBitmap> {
    let set = read_row_set(path, index)?;
    if let Some(first) = set.first_unknown {
        let (name, count) = (path.display(), set.unknown);
        crate::output::tell(format_args!("warning: {name}: the index lacks {count} of these ids, such as {first:?}"));
    }
    Ok(set.rows)
}

impl Session {
    pub fn count(&self) -> usize {
        self.proxy.count()
    }

    pub fn has_scorer(&self) -> bool {
        self.scorer.is_some()
    }

    pub fn is_expensive(&self) -> bool {
        self.has_scorer() || self.index.model().is_some()
    }

    pub fn query_name(&self, number: usize) -> String {
        self.query_ids.as_ref().map_or(number.to_string(), |ids| ids[number].clone())
    }

    pub fn with_filter<'a>(&'a self, query: Query<'a>) -> Query<'a> {
        let filter = self.allowed.as_ref().map(Filter::Allow).or(self.denied.as_ref().map(Filter::Deny));
        filter.map_or(query, |filter| query.filter(filter))
    }

    fn query(&self, number: usize) -> Query<'_> {
        let query = self.with_filter(Query::new(self.proxy.row(number)));
        self.expensive.as_ref().map_or(query, |vectors| query.expensive(vectors.row(number)))
    }

    /// Row numbers, or strings if the index has ids; and the sectors read for them.
    fn json_ids(&self, rows: &[u32]) -> bimetric::Result<(Vec<Value>, u64)> {
        if !self.has_ids {
            return Ok((rows.iter().map(|&row| row.into()).collect(), 0));
        }
        self.index.ids_and_reads(rows).map(|(ids, reads)| (ids.into_iter().map(Value::String).collect(), reads))
    }

    /// The result of each of these queries, in order.
    pub fn run(&self, numbers: Range<usize>, options: &SearchOptions) -> Result<Vec<Result<Answer>>> {
        let Some(scorer) = &self.scorer else {
            let queries: Vec<Query<'_>> = numbers.map(|number| self.query(number)).collect();
            let answers = bimetric::search_parallel(&self.index, &queries, options, &self.resources)?;
            return Ok(answers.into_iter().map(|answer| Ok(answer?)).collect());
        };
        let scored = numbers.map(|number| self.run_scored(number, options, &mut scorer.borrow_mut()).map(Ok));
        scored.collect()
    }

    fn run_scored(&self, number: usize, options: &SearchOptions, scorer: &mut ChildScorer) -> Result<Answer> {
        let mut request = json!({ "query": number });
        let mut reads_for_scorer = 0;
        for (field, values) in [("query_id", &self.query_ids), ("text", &self.query_texts)] {
            if let Some(values) = values {
                request[field] = values[number].as_str().into();
            }
        }
        let score = |rows: &[u32]| {
            let (ids, reads) = self.json_ids(rows)?;
            request["ids"] = ids.into();
            reads_for_scorer += reads;
            if self.has_texts {
                let (texts, reads) = self.index.texts_and_reads(rows)?;
                request["texts"] = texts.into();
                reads_for_scorer += reads;
            }
            Ok(scorer.ask(&request)?)
        };
        let mut answer =
            self.index.search_with(self.query(number), options, score).with_context(|| format!("query {number}"))?;
        answer.stats.reads += reads_for_scorer;
        Ok(answer)
    }
}

/// Runs `job` and says how long it took.
pub fn timed<T>(job: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let started = Instant::now();
    Ok((job()?, started.elapsed()))
}
