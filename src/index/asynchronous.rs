//! Opening and searching an index on async storage, under any runtime.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;

use super::Index;
use super::scorer::AsyncScorer;
use crate::base::error::{Error, Result, ScorerError};
use crate::search::answer::Answer;
use crate::search::options::SearchOptions;
use crate::search::oracle::Callback;
use crate::search::query::Query;
use crate::search::run::{Scratch, search};
use crate::segment::graph::Graph;
use crate::segment::model::{Model, read_model_header};
use crate::segment::set::{Segments, Side};
use crate::storage::asynchronous::AsyncStorage;
use crate::storage::files::Files;
use crate::storage::mailbox::Mailbox;
use crate::storage::port::Port;
use crate::storage::source::Source;

struct NoScorer;

impl AsyncScorer for NoScorer {
    async fn score(&mut self, _: Vec<u32>) -> Result<Vec<f32>, ScorerError> {
        Err("none was given".into())
    }
}

/// The two large jobs are boxed here. Otherwise every host's crate would compile them again.
#[inline(never)]
fn searching<'a>(
    port: Port<'a>,
    scratch: &'a mut Scratch,
    segments: &'a Segments,
    query: Query<'a>,
    options: &'a SearchOptions,
    callback: Callback,
) -> BoxFuture<'a, Result<Answer>> {
    Box::pin(search(port, scratch, segments, query, options, callback.into()))
}

#[inline(never)]
fn loading<'a>(mut port: Port<'a>, name: &'a Arc<str>, len: u64) -> BoxFuture<'a, Result<Graph>> {
    Box::pin(async move { Graph::load(&mut port, name, len).await })
}

/// Runs one job. Dropping this drops its reads, each of which owns its buffer.
async fn drive<S: AsyncStorage, T>(
    files: &Files<S>,
    mailbox: &Mailbox,
    mut scorer: impl AsyncScorer,
    job: impl Future<Output = Result<T>>,
) -> Result<T> {
    let mut job = pin!(job);
    let mut in_flight = FuturesUnordered::new();
    mailbox.open().is_remote = files.has_remote();
    loop {
        if let Poll::Ready(result) = job.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return result;
        }
        let trip = mailbox.open().set_out(files);
        let mut is_ready = false;
        if let Some(trip) = trip {
            let arrival = trip.await;
            is_ready = mailbox.open().unload(arrival);
        }
        let rows_to_score = {
            let mut mail = mailbox.open();
            for read in mail.reads.drain(..) {
                in_flight.push(files[read.ticket.file].fill(read));
            }
            mail.rows_to_score.take()
        };
        if let Some(rows) = rows_to_score {
            let scores = scorer.score(rows).await;
            mailbox.open().scores = Some(scores);
        } else {
            while !is_ready {
                let read = in_flight.next().await.ok_or(Error::Stopped)?;
                is_ready = mailbox.open().deliver(read);
            }
        }
    }
}

/// Each method gives the same result as the blocking one without `_async`. A future may be dropped at any time.
impl<S: AsyncStorage> Index<S> {
    /// As [`Index::from_source`].
    pub async fn from_source_async(source: Source<S>) -> Result<Self> {
        let mailbox = Mailbox::default();
        let files = Files::only(source.clone());
        let graph = drive(&files, &mailbox, NoScorer, loading(Port::new(&mailbox), &source.name, source.len)).await?;
        Ok(Self::new(Segments::of_one(graph, None)?, files, None))
    }

    /// As [`Index::with_model_source`].
    pub async fn with_model_source_async(&self, source: Source<S>) -> Result<Self> {
        let mailbox = Mailbox::default();
        let files = Files::only(source.clone());
        let mut port = Port::new(&mailbox);
        let model = drive(&files, &mailbox, NoScorer, read_model_header(&mut port, &source.name, source.len)).await?;
        let model = drive(&files, &mailbox, NoScorer, Model::new(&source.name, model).with_map(&mut port)).await?;
        self.with_models(vec![(model, source)], None)
    }

    /// As [`Index::search`].
    pub async fn search_async(&self, query: Query<'_>, options: &SearchOptions) -> Result<Answer> {
        self.search_one_async(query, options, NoScorer, Callback::None).await
    }

    /// As [`Index::search_with`].
    pub async fn search_with_async(
        &self,
        query: Query<'_>,
        options: &SearchOptions,
        scorer: impl AsyncScorer,
    ) -> Result<Answer> {
        self.search_one_async(query, options, scorer, Callback::Scorer).await
    }

    async fn search_one_async(
        &self,
        query: Query<'_>,
        options: &SearchOptions,
        scorer: impl AsyncScorer,
        callback: Callback,
    ) -> Result<Answer> {
        let mut workspace = self.take_workspace();
        let mut scratch = workspace.scratches.pop().unwrap_or_default();
        let mailbox = &workspace.mailboxes[0];
        let job = searching(Port::new(mailbox), &mut scratch, &self.0.segments, query, options, callback);
        let answer = drive(&self.0.files, mailbox, scorer, job).await?;
        workspace.scratches.push(scratch);
        self.put_back(workspace);
        Ok(answer)
    }

    /// As [`Index::ids`].
    pub async fn ids_async(&self, rows: &[u32]) -> Result<Vec<String>> {
        let mailbox = Mailbox::default();
        drive(&self.0.files, &mailbox, NoScorer, self.0.segments.ids(&mut Port::new(&mailbox), rows)).await
    }

    /// As [`Index::texts`].
    pub async fn texts_async(&self, rows: &[u32]) -> Result<Vec<String>> {
        let mailbox = Mailbox::default();
        drive(&self.0.files, &mailbox, NoScorer, self.0.segments.texts(&mut Port::new(&mailbox), rows)).await
    }

    /// As [`Index::find`].
    pub async fn find_async(&self, ids: &[&str]) -> Result<Vec<(usize, u32)>> {
        let mailbox = Mailbox::default();
        drive(&self.0.files, &mailbox, NoScorer, self.0.segments.find(&mut Port::new(&mailbox), ids)).await
    }

    /// As [`Index::vectors`].
    pub async fn vectors_async(&self, rows: &[u32]) -> Result<Vec<Vec<f32>>> {
        self.stored_vectors(rows, Side::Proxy).await
    }

    /// As [`Index::expensive_vectors`].
    pub async fn expensive_vectors_async(&self, rows: &[u32]) -> Result<Vec<Vec<f32>>> {
        self.stored_vectors(rows, Side::Expensive).await
    }

    async fn stored_vectors(&self, rows: &[u32], side: Side) -> Result<Vec<Vec<f32>>> {
        let mailbox = Mailbox::default();
        let mut port = Port::new(&mailbox);
        drive(&self.0.files, &mailbox, NoScorer, self.0.segments.vectors(&mut port, rows, side)).await
    }
}
