//! Opening and searching an index on async storage, under any runtime.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::{AsyncScorer, Index};
use crate::search::{Graph, Mailbox, Port, lookup, read_model_header, search};
use crate::{Answer, AsyncStorage, Error, Query, Result, ScorerError, SearchOptions, Source};

struct NoScorer;

impl AsyncScorer for NoScorer {
    async fn score(&mut self, _: Vec<u32>) -> Result<Vec<f32>, ScorerError> {
        Err("none was given".into())
    }
}

/// Runs one job. Dropping this drops its reads, each of which owns its buffer.
async fn drive<S: AsyncStorage, T>(
    sources: &[Option<Source<S>>],
    mailbox: &Mailbox,
    mut scorer: impl AsyncScorer,
    job: impl Future<Output = Result<T>>,
) -> Result<T> {
    let (mut job, mut in_flight) = (pin!(job), FuturesUnordered::new());
    loop {
        if let Poll::Ready(result) = job.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return result;
        }
        let rows_to_score = {
            let mut mail = mailbox.open();
            for read in mail.reads.drain(..) {
                if let Some(source) = &sources[read.ticket.file] {
                    in_flight.push(source.fill(read));
                }
            }
            mail.rows_to_score.take()
        };
        if let Some(rows) = rows_to_score {
            let scores = scorer.score(rows).await;
            mailbox.open().scores = Some(scores);
        } else {
            while !mailbox.deliver(in_flight.next().await.ok_or(Error::Stopped)?) {}
        }
    }
}

/// Each method gives the same result as the blocking one without `_async`. A future may be dropped at any time.
impl<S: AsyncStorage> Index<S> {
    /// As [`Index::from_source`].
    pub async fn from_source_async(source: Source<S>) -> Result<Self> {
        let (mailbox, sources) = (Mailbox::default(), [Some(source.clone())]);
        let mut port = Port::new(&mailbox);
        let graph = drive(&sources, &mailbox, NoScorer, Graph::load(&mut port, &source.name, source.len)).await?;
        Ok(Self::of_one(graph, source, None))
    }

    /// As [`Index::with_model_source`].
    pub async fn with_model_source_async(&self, source: Source<S>) -> Result<Self> {
        let (mailbox, sources) = (Mailbox::default(), [Some(source.clone())]);
        let mut port = Port::new(&mailbox);
        let model = drive(&sources, &mailbox, NoScorer, read_model_header(&mut port, &source.name, source.len)).await?;
        self.with_models(vec![(model, source)])
    }

    /// As [`Index::search`].
    pub async fn search_async(&self, query: Query<'_>, options: &SearchOptions) -> Result<Answer> {
        self.search_one_async(query, options, NoScorer, false).await
    }

    /// As [`Index::search_with`].
    pub async fn search_with_async(
        &self,
        query: Query<'_>,
        options: &SearchOptions,
        scorer: impl AsyncScorer,
    ) -> Result<Answer> {
        self.search_one_async(query, options, scorer, true).await
    }

    async fn search_one_async(
        &self,
        query: Query<'_>,
        options: &SearchOptions,
        scorer: impl AsyncScorer,
        has_scorer: bool,
    ) -> Result<Answer> {
        let mut workspace = self.take_workspace();
        let (mut scratch, mailbox) = (workspace.scratches.pop().unwrap_or_default(), &workspace.mailboxes[0]);
        let job = search(Port::new(mailbox), &mut scratch, &self.0.segments, query, options, has_scorer);
        let answer = drive(&self.0.sources, mailbox, scorer, job).await?;
        workspace.scratches.push(scratch);
        self.put_back(workspace);
        Ok(answer)
    }

    /// As [`Index::ids`].
    pub async fn ids_async(&self, rows: &[u32]) -> Result<Vec<String>> {
        let mailbox = Mailbox::default();
        drive(&self.0.sources, &mailbox, NoScorer, lookup::ids(&mut Port::new(&mailbox), &self.0.segments, rows)).await
    }

    /// As [`Index::find`].
    pub async fn find_async(&self, ids: &[&str]) -> Result<Vec<(usize, u32)>> {
        let mailbox = Mailbox::default();
        drive(&self.0.sources, &mailbox, NoScorer, lookup::rows(&mut Port::new(&mailbox), &self.0.segments, ids)).await
    }

    /// As [`Index::vectors`].
    pub async fn vectors_async(&self, rows: &[u32]) -> Result<Vec<Vec<f32>>> {
        self.stored_vectors(rows, false).await
    }

    /// As [`Index::expensive_vectors`].
    pub async fn expensive_vectors_async(&self, rows: &[u32]) -> Result<Vec<Vec<f32>>> {
        self.stored_vectors(rows, true).await
    }

    async fn stored_vectors(&self, rows: &[u32], expensive: bool) -> Result<Vec<Vec<f32>>> {
        let mailbox = Mailbox::default();
        let mut port = Port::new(&mailbox);
        drive(&self.0.sources, &mailbox, NoScorer, lookup::vectors(&mut port, &self.0.segments, rows, expensive)).await
    }
}
