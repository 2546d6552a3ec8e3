//! Searching an index on blocking storage.

use super::Index;
use super::driver::{Job, run_briefly_on};
use super::models::read_model;
use super::scorer::Scorer;
use crate::base::error::Result;
use crate::search::answer::Answer;
use crate::search::options::SearchOptions;
use crate::search::oracle::{Callback, Expense};
use crate::search::query::Query;
use crate::search::run::search;
use crate::segment::graph::Graph;
use crate::segment::model::Model;
use crate::segment::set::{Segments, Side};
use crate::storage::mailbox::Mailbox;
use crate::storage::port::Port;
use crate::storage::source::{Io, Source};

/// A batch keeps so many queries in flight that they hold about this many nodes between them.
const NODES_IN_FLIGHT: usize = 2048;
/// More would push one another out of the cache, and these keep over a hundred reads in flight.
const MOST_QUERIES_IN_FLIGHT: usize = 8;

impl Index {
    /// Like [`with_model`](Self::with_model), from the bytes of a `.model` file.
    pub fn with_model_source(&self, source: Source) -> Result<Self> {
        let (layout, source) = read_model(source)?;
        let model =
            run_briefly_on(&source, async |mut port| Model::new(&source.name, layout).with_map(&mut port).await)?;
        self.with_models(vec![(model, source)], None)
    }

    /// How the graph file is read: `None` for a host's storage.
    pub fn io(&self) -> Option<Io> {
        self.0.files[self.0.segments.first().file().id].io()
    }

    /// Answers one query: under the model if the query has an expensive vector, else under the proxy.
    pub fn search(&self, query: Query<'_>, options: &SearchOptions) -> Result<Answer> {
        #[cfg(feature = "build")]
        if let Some(model) = &self.0.partial {
            return self.search_partial(model, query, options, None);
        }
        self.search_one(query, options, None, Expense::default())
    }

    /// Answers one query under the metric that `scorer` computes.
    pub fn search_with(&self, query: Query<'_>, options: &SearchOptions, mut scorer: impl Scorer) -> Result<Answer> {
        self.search_one(query, options, Some(&mut scorer), Callback::Scorer.into())
    }

    pub(super) fn search_one(
        &self,
        query: Query<'_>,
        options: &SearchOptions,
        scorer: Option<&mut dyn Scorer>,
        expense: Expense<'_>,
    ) -> Result<Answer> {
        let mut workspace = self.take_workspace();
        let mut scratch = workspace.scratches.pop().unwrap_or_default();
        let job = async |port: Port<'_>| search(port, &mut scratch, &self.0.segments, query, options, expense).await;
        let answer = workspace.run(&self.0.files, scorer, job)?;
        workspace.scratches.push(scratch);
        self.put_back(workspace);
        Ok(answer)
    }

    /// Answers many queries on this thread, with several in flight at once.
    ///
    /// `answered` gets each query's number and its result, in the order in which they finish. To use more
    /// threads, call this on each with an iterator over a shared queue.
    pub fn search_batch<'q>(
        &self,
        queries: impl IntoIterator<Item = (usize, Query<'q>)>,
        options: &SearchOptions,
        mut answered: impl FnMut(usize, Result<Answer>),
    ) -> Result<()> {
        options.check()?;
        #[cfg(feature = "build")]
        if self.0.partial.is_some() {
            queries.into_iter().for_each(|(number, query)| answered(number, self.search(query, options)));
            return Ok(());
        }
        let segments = &self.0.segments;
        let mut queries = queries.into_iter().fuse().peekable();
        let Some((_, first)) = queries.peek() else { return Ok(()) };
        let width = options.in_flight.unwrap_or_else(|| queries_in_flight(&segments.first().graph, first, options));

        let mut workspace = self.take_workspace();
        workspace.mailboxes.resize_with(width.max(workspace.mailboxes.len()), Mailbox::default);
        let scratches = &mut workspace.scratches;
        workspace.driver.drive(&self.0.files, &workspace.mailboxes[..width], None, |mailbox, finished| {
            if let Some((number, answer, scratch)) = finished {
                scratches.push(scratch);
                answered(number, answer);
            }
            let (number, query) = queries.next()?;
            let mut scratch = scratches.pop().unwrap_or_default();
            Some(Box::pin(async move {
                let answer =
                    search(Port::new(mailbox), &mut scratch, segments, query, options, Expense::default()).await;
                (number, answer, scratch)
            }) as Job<'_, _>)
        })?;
        self.put_back(workspace);
        Ok(())
    }

    /// The id of each row: the one it was built with, or else its number.
    pub fn ids(&self, rows: &[u32]) -> Result<Vec<String>> {
        Ok(self.ids_and_reads(rows)?.0)
    }

    /// Like [`ids`](Self::ids), with the number of sectors that were read for them.
    pub fn ids_and_reads(&self, rows: &[u32]) -> Result<(Vec<String>, u64)> {
        self.run(async |mut port, segments| Ok((segments.ids(&mut port, rows).await?, port.limits.sectors_read())))
    }

    /// The text of each row. It fails if the index was built without texts. A [`Scorer`] may call it.
    pub fn texts(&self, rows: &[u32]) -> Result<Vec<String>> {
        Ok(self.texts_and_reads(rows)?.0)
    }

    /// Like [`texts`](Self::texts), with the number of sectors that were read for them.
    pub fn texts_and_reads(&self, rows: &[u32]) -> Result<(Vec<String>, u64)> {
        self.run(async |mut port, segments| Ok((segments.texts(&mut port, rows).await?, port.limits.sectors_read())))
    }

    /// The live rows that have these ids, each with the id's place in `ids`, in no set order.
    /// An unknown id has no row, and one that several joined indexes hold has several.
    pub fn find(&self, ids: &[&str]) -> Result<Vec<(usize, u32)>> {
        self.run(async |mut port, segments| segments.find(&mut port, ids).await)
    }

    /// The stored proxy vector of each row.
    pub fn vectors(&self, rows: &[u32]) -> Result<Vec<Vec<f32>>> {
        self.run(async |mut port, segments| segments.vectors(&mut port, rows, Side::Proxy).await)
    }

    /// The vector of each row in this handle's model.
    pub fn expensive_vectors(&self, rows: &[u32]) -> Result<Vec<Vec<f32>>> {
        #[cfg(feature = "build")]
        if let Some(model) = &self.0.partial {
            return self.partial_vectors(model, rows);
        }
        self.run(async |mut port, segments| segments.vectors(&mut port, rows, Side::Expensive).await)
    }

    fn run<T>(&self, job: impl AsyncFnOnce(Port<'_>, &Segments) -> Result<T>) -> Result<T> {
        let mut workspace = self.take_workspace();
        let result = workspace.run(&self.0.files, None, async |port: Port<'_>| job(port, &self.0.segments).await)?;
        self.put_back(workspace);
        Ok(result)
    }
}

/// How many queries like this one a batch runs at once.
fn queries_in_flight(graph: &Graph, query: &Query<'_>, options: &SearchOptions) -> usize {
    let weight = query.weight(options, graph.projection.is_some()) * graph.layout.nodes.block_sectors;
    // Codes are put on disk to save RAM, and each query then holds those that it has met.
    let weight = if graph.codes.is_some() { weight } else { 4 * weight };
    (NODES_IN_FLIGHT / weight).clamp(1, MOST_QUERIES_IN_FLIGHT)
}
