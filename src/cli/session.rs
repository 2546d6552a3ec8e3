//! What `search` and `eval` share: an open index, its queries, and a way to run them.

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bimetric::input::{ReadOptions, open_ids, read_row_set};
use bimetric::{Answer, Filter, Index, Io, Location, Query, Resources, RoaringBitmap, SearchOptions};
use serde_json::json;

use crate::cli::arguments::{Caching, one_of, seconds};
use crate::cli::dialogue::Dialogue;
use crate::cli::reading::{self, Reading};
use crate::cli::scorer::{ChildScorer, Role};

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// The index's directory, or its s3:// URL. Several are searched as segments of one
    #[arg(required = true)]
    index: Vec<PathBuf>,
    /// The queries' proxy vectors; `-` reads CSV or JSON Lines from standard input
    #[arg(long, value_name = "FILE")]
    pub queries: PathBuf,
    /// The queries' vectors under an attached model
    #[arg(long, value_name = "FILE", conflicts_with_all = ["scorer", "ranker"])]
    expensive_queries: Option<PathBuf>,
    /// The attached model [default: the only one, or `default`]
    #[arg(long, conflicts_with_all = ["scorer", "ranker"])]
    name: Option<String>,
    /// A shell command that computes the expensive metric and speaks JSON Lines
    #[arg(long, value_name = "COMMAND", group = "child")]
    scorer: Option<String>,
    /// A shell command that embeds the rows that the model lacks. The model keeps them, and is started if there is none
    #[arg(long, value_name = "COMMAND", group = "child", requires = "expensive_queries")]
    embedder: Option<String>,
    /// Let the embedder's vectors serve their own query only
    #[arg(long, requires = "embedder")]
    no_keep: bool,
    /// A shell command that orders a window of rows. Its budget is --round-trips
    #[arg(long, value_name = "COMMAND", group = "child", conflicts_with_all = ["radius", "batch", "patience"])]
    ranker: Option<String>,
    /// The most rows that the ranker orders at once
    #[arg(long, value_name = "N", default_value_t = SearchOptions::default().window, requires = "ranker")]
    window: usize,
    /// How long to wait for each reply of the scorer, the embedder or the ranker
    #[arg(long, value_name = "SECONDS", default_value = "120", value_parser = seconds)]
    scorer_timeout: Duration,
    /// An id for each query, for the scorer, the output and qrels
    #[arg(long, value_name = "FILE")]
    query_ids: Option<PathBuf>,
    /// A text for each query, for the scorer or the ranker: one on each line, or a `text` column
    #[arg(long, value_name = "FILE", requires = "child")]
    query_texts: Option<PathBuf>,
    /// Search a derived proxy alone, without the vectors that it came from
    #[arg(long, conflicts_with_all = ["expensive_queries", "child", "name"])]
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
    /// The most round trips to the expensive metric. Batches are planned to fit
    #[arg(long, value_name = "N")]
    round_trips: Option<usize>,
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
    #[command(flatten)]
    pub caching: Caching,
}

pub struct Vectors {
    pub values: Vec<f32>,
    dim: usize,
}

impl Vectors {
    /// `dims` are the dimensions that will do. If there are none, any will.
    fn read(path: &PathBuf, options: &ReadOptions, dims: &[usize], owner: &str) -> Result<Self> {
        let mut source = reading::vectors(&[path], options)?;
        let (dim, name) = (source.shape().dim, source.name());
        if !dims.is_empty() && !dims.contains(&dim) {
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
        options.round_trips = self.round_trips;
        options.window = self.window;
        options.keeps_embeddings = !self.no_keep;
        options
    }

    fn child(&self) -> Option<(Role, &str)> {
        let commands = [(Role::Scorer, &self.scorer), (Role::Embedder, &self.embedder), (Role::Ranker, &self.ranker)];
        commands.into_iter().find_map(|(role, command)| Some((role, command.as_deref()?)))
    }

    fn model_name(&self, location: &Location) -> Result<String> {
        if let Some(name) = &self.name {
            return Ok(name.clone());
        }
        let models = bimetric::list_models(location).unwrap_or_default();
        Ok(if let [only] = &models[..] { only.name.clone() } else { bimetric::AttachOptions::default().name })
    }

    fn per_query(&self, path: &PathBuf, column: Option<&str>, count: usize) -> Result<Vec<String>> {
        let mut options = self.reading.options(true);
        options.id_column = column.map(String::from).or(options.id_column);
        let lines = reading::ids(&[path], &options)?.collect::<bimetric::Result<Vec<_>>>()?;
        self.check_count(path, lines.len(), count)?;
        Ok(lines)
    }

    /// Those in the file of the queries' vectors, if it has a column `id`.
    pub fn ids_beside_queries(&self) -> Option<Vec<String>> {
        let mut options = ReadOptions::default();
        options.id_column = Some("id".to_owned());
        let is_table = self.queries.is_file() && self.queries.extension().is_some_and(|it| it != "txt");
        is_table.then(|| open_ids(&[&self.queries], &options))?.ok()?.collect::<bimetric::Result<_>>().ok()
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
        let locations =
            self.index.iter().map(|path| self.caching.locate(path)).collect::<bimetric::Result<Vec<_>>>()?;
        let segments =
            locations.iter().map(|it| Index::open_with(it, self.io)).collect::<bimetric::Result<Vec<_>>>()?;
        let (mut index, reading) = (Index::join(&segments)?, self.reading.options(true));
        let full_dim = index.info()[0].derived_from_dim;
        let dims: Vec<usize> = full_dim.into_iter().chain([index.dim()]).collect();
        let proxy = Vectors::read(&self.queries, &reading, &dims, "the index")?;
        let count = proxy.count();

        let is_full = Some(proxy.dim) == full_dim && !self.proxy_only && self.child().is_none();
        if self.embedder.is_some() {
            index = index.with_growing_model(&self.model_name(&locations[0])?)?;
        } else if self.expensive_queries.is_some() || is_full {
            index = index.with_model(&self.model_name(&locations[0])?)?;
        } else if self.name.is_some() {
            return Err(bimetric::Error::Setting("--name needs --expensive-queries".to_owned()).into());
        }
        let mut expensive = None;
        if let Some(path) = &self.expensive_queries {
            let vectors = match index.model() {
                Some(model) => Vectors::read(path, &reading, &[model.dim], &format!("the model {:?}", model.name))?,
                None => Vectors::read(path, &reading, &[], "")?,
            };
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
                .child()
                .map(|(role, command)| ChildScorer::start(role, command, self.scorer_timeout))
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
    reading::tell_which_ids(&set.notes, &path.display().to_string());
    set.notes.warnings.iter().for_each(crate::cli::output::warn);
    Ok(set.rows)
}

impl Session {
    pub fn count(&self) -> usize {
        self.proxy.count()
    }

    pub fn has_scorer(&self) -> bool {
        self.scorer.is_some()
    }

    pub fn has_ranker(&self) -> bool {
        self.scorer.as_ref().is_some_and(|child| child.borrow().role == Role::Ranker)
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
        for (field, values) in [("query_id", &self.query_ids), ("text", &self.query_texts)] {
            if let Some(values) = values {
                request[field] = values[number].as_str().into();
            }
        }
        let Self { ref index, has_ids, has_texts, .. } = *self;
        let dialogue = Dialogue { index, has_ids, has_texts, request, reads: 0 };
        dialogue.search(scorer, self.query(number), options).with_context(|| format!("query {number}"))
    }
}

/// Runs `job` and says how long it took.
pub fn timed<T>(job: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let started = Instant::now();
    Ok((job()?, started.elapsed()))
}
