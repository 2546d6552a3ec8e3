//! Searching with a model that embeds a row when a query first needs it.

use std::sync::{Arc, PoisonError};

use zerocopy::IntoBytes;

use super::{PartialModel, Store, check_dim};
use crate::base::error::{Error, Result, ScorerError};
use crate::base::limits::{MAX_DIM, VALUE_REMEDY, check_range, unusable_value};
use crate::index::Index;
use crate::index::models::ModelInfo;
use crate::index::scorer::own_error;
use crate::job::disk::Disk;
use crate::search::answer::Answer;
use crate::search::options::SearchOptions;
use crate::search::oracle::{Callback, Expense};
use crate::search::query::{Query, check_vector};
use crate::vector::element::Element;
use crate::vector::metric::Probe;
use crate::vector::query_map::QueryMap;
use crate::vector::query_map::fit::{Sampled, fit, sample_size};

/// The most that fitting a map may take, for a moment.
const FIT_MEMORY: u64 = 256 << 20;

/// An expensive model that embeds rows. Any closure with the shape of [`embed`](Self::embed) is one.
pub trait Embedder {
    /// The vector of each of `rows`, as long as the query's expensive one.
    fn embed(&mut self, rows: &[u32]) -> Result<Vec<Vec<f32>>, ScorerError>;
}

impl<F: FnMut(&[u32]) -> Result<Vec<Vec<f32>>, ScorerError>> Embedder for F {
    fn embed(&mut self, rows: &[u32]) -> Result<Vec<Vec<f32>>, ScorerError> {
        self(rows)
    }
}

/// What a handle has learned from the stored rows. It learns again whenever they have doubled.
#[derive(Default)]
pub(super) struct Learned {
    map: Option<Arc<QueryMap>>,
    stored_rows: usize,
}

impl Index {
    /// Answers one query under this handle's model, and has `embedder` make the vectors that the model lacks.
    ///
    /// The query needs its expensive vector, and the handle comes from [`with_growing_model`](Self::with_growing_model).
    /// Stored rows are free: the budget and the calls count new vectors, which are on disk before the search goes on.
    ///
    /// ```
    /// use bimetric::{InMemory, Index, Query};
    ///
    /// # fn main() -> bimetric::Result<()> {
    /// # let scratch = tempfile::tempdir().unwrap();
    /// # let directory = scratch.path();
    /// let mut proxy = InMemory::new(&[0.0, 1.0, 2.0], 1)?;
    /// bimetric::build(directory, &mut proxy, None, &Default::default(), &Default::default())?;
    /// let index = Index::open(directory)?.with_growing_model("large")?;
    /// let embed = |rows: &[u32]| Ok(rows.iter().map(|&row| vec![row as f32, 1.0]).collect());
    /// let search = || index.search_with_embedder(Query::new(&[0.9]).expensive(&[1.9, 1.0]), &Default::default(), embed);
    /// let (first, second) = (search()?, search()?);
    /// assert_eq!((first.hits[0].row, first.stats.expensive_calls, second.stats.expensive_calls), (2, 3, 0));
    /// # Ok(())
    /// # }
    /// ```
    pub fn search_with_embedder(
        &self,
        query: Query<'_>,
        options: &SearchOptions,
        mut embedder: impl Embedder,
    ) -> Result<Answer> {
        if query.expensive.is_none() {
            return Err(Error::setting("an embedder needs the query's own vector under its model; give that too"));
        }
        match &self.0.partial {
            Some(model) => self.search_partial(model, query, options, Some(&mut embedder)),
            None => self.search_one(query, options, None, Expense { is_free: Some(&|_| true), ..Expense::default() }),
        }
    }

    /// Without an embedder every row that is scored counts as a call, and one that is not stored is an error.
    pub(in crate::index) fn search_partial<'a>(
        &self,
        model: &'a PartialModel,
        query: Query<'a>,
        options: &SearchOptions,
        embedder: Option<&'a mut dyn Embedder>,
    ) -> Result<Answer> {
        let Some(vector) = query.expensive else { return self.search_one(query, options, None, Expense::default()) };
        let store = model.newest()?;
        let dim = store.as_ref().map_or(vector.len(), |store| store.space().dim);
        check_range("the dimension of the expensive query", dim, 1..=MAX_DIM)?;
        check_vector(&model.path.display().to_string(), dim, vector)?;
        let metric = store.as_ref().map_or(model.metric, |store| store.space().metric);
        let map = store.as_ref().map(|store| self.map_of(model, store)).transpose()?.flatten();
        let has_embedder = embedder.is_some();
        let keeps = has_embedder && options.keeps_embeddings;

        let is_stored = |row| store.as_ref().is_some_and(|store| store.has(row));
        let expense = Expense {
            callback: Callback::PartialModel(metric),
            is_free: has_embedder.then_some(&is_stored as _),
            map: map.as_deref(),
        };
        let probe = Probe::new(vector, metric);
        let mut supply = Supply { model, store: store.as_deref(), probe, embedder, keeps, calls: 0, round_trips: 0 };
        let mut score = |rows: &[u32]| Ok(supply.distances(rows)?);
        let mut answer = self.search_one(query, options, Some(&mut score), expense).map_err(own_error)?;
        // Others may have stored some rows just in time.
        if has_embedder {
            answer.stats.expensive_calls = supply.calls;
            answer.stats.round_trips = supply.round_trips;
        }
        Ok(answer)
    }

    fn map_of(&self, model: &PartialModel, store: &Store) -> Result<Option<Arc<QueryMap>>> {
        let mut learned = model.learned.lock().unwrap_or_else(PoisonError::into_inner);
        let stored_rows = store.count();
        let is_due = stored_rows > 2 * learned.stored_rows
            || learned.map.as_ref().is_some_and(|it| !it.takes(store.space().dim));
        if is_due {
            *learned = Learned { map: self.fit_map(store)?.map(Arc::new), stored_rows };
        }
        Ok(learned.map.clone())
    }

    fn fit_map(&self, store: &Store) -> Result<Option<QueryMap>> {
        let layout = self.0.segments.first().layout();
        let space = store.space();
        let live = store.rows_among(|row| self.0.segments.is_live(row));
        let Some(count) = sample_size(live.len(), layout.dim, space.dim, FIT_MEMORY) else { return Ok(None) };
        let rows: Vec<u32> = (0..count).map(|at| live[at * live.len() / count]).collect();
        Ok(fit(
            Sampled { values: &self.vectors(&rows)?.concat(), dim: layout.dim, metric: layout.metric },
            Sampled { values: &store.vectors(&rows)?.concat(), dim: space.dim, metric: space.metric },
        ))
    }

    pub(in crate::index) fn partial_vectors(&self, model: &PartialModel, rows: &[u32]) -> Result<Vec<Vec<f32>>> {
        let store = model.newest()?;
        let stored =
            |row| store.as_ref().filter(|_| self.0.segments.is_live(row)).map_or(Ok(None), |it| it.vector(row));
        rows.iter().map(|&row| stored(row)?.ok_or_else(|| model.lacks(row))).collect()
    }
}

impl<S> Index<S> {
    pub(in crate::index) fn partial_model_info(&self) -> Option<ModelInfo> {
        Some(self.0.partial.as_ref()?.newest().ok()??.info(|row| self.0.segments.is_live(row)))
    }
}

impl PartialModel {
    fn lacks(&self, row: u32) -> Error {
        let cause = format_args!("has no vector for row {row}");
        Error::input(self.path.display(), cause, "search with an embedder, or attach the rows that it lacks")
    }
}

/// Where one query's vectors come from.
struct Supply<'a, 'store> {
    model: &'a PartialModel,
    /// As the query began. The search counts on its rows, even if the file is replaced.
    store: Option<&'store Store>,
    probe: Probe<'a>,
    embedder: Option<&'a mut dyn Embedder>,
    keeps: bool,
    calls: usize,
    round_trips: usize,
}

impl Supply<'_, '_> {
    fn distances(&mut self, rows: &[u32]) -> Result<Vec<f32>> {
        let mut vectors = vec![None; rows.len()];
        self.fill_from(self.store, rows, &mut vectors)?;
        if vectors.contains(&None) {
            self.fill_from(self.model.newest()?.as_deref(), rows, &mut vectors)?;
        }
        let missing: Vec<u32> = rows.iter().zip(&vectors).filter(|(_, it)| it.is_none()).map(|(&row, _)| row).collect();
        let mut made = self.embed(&missing)?.into_iter();
        let all = vectors.into_iter().filter_map(|vector| vector.or_else(|| made.next()));
        Ok(all.map(|vector| self.probe.distance(Element::F32, vector.as_bytes()) as f32).collect())
    }

    fn fill_from(&self, store: Option<&Store>, rows: &[u32], vectors: &mut [Option<Vec<f32>>]) -> Result<()> {
        let Some(store) = store else { return Ok(()) };
        check_dim(store, self.probe.values.len())?;
        for (&row, vector) in rows.iter().zip(vectors).filter(|(_, vector)| vector.is_none()) {
            *vector = store.vector(row)?;
        }
        Ok(())
    }

    fn embed(&mut self, rows: &[u32]) -> Result<Vec<Vec<f32>>> {
        let Some(&first) = rows.first() else { return Ok(Vec::new()) };
        let embedder = self.embedder.as_mut().ok_or_else(|| self.model.lacks(first))?;
        let dim = self.probe.values.len();
        if self.keeps && self.round_trips == 0 {
            // Nothing is paid for that could not be kept.
            self.model.check_writable()?;
        }
        let vectors = embedder.embed(rows).map_err(Error::Embedder)?;
        check_reply(rows, &vectors, dim).map_err(|cause| Error::Embedder(cause.into()))?;
        self.calls += rows.len();
        self.round_trips += 1;
        if self.keeps {
            self.model.add(&Disk::default(), dim, rows, &vectors.concat())?;
        }
        Ok(vectors)
    }
}

fn check_reply(rows: &[u32], vectors: &[Vec<f32>], dim: usize) -> Result<(), String> {
    if vectors.len() != rows.len() {
        return Err(format!("it gave {} vectors for {} rows; it must give one for each", vectors.len(), rows.len()));
    }
    for (row, vector) in rows.iter().zip(vectors) {
        if vector.len() != dim {
            let found = vector.len();
            return Err(format!(
                "it gave {found} values for row {row}, and the query has {dim}; use one model for both"
            ));
        }
        if let Some((_, value)) = unusable_value(vector) {
            return Err(format!("it gave {value} for row {row}; {VALUE_REMEDY}"));
        }
    }
    Ok(())
}
