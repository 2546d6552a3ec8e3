//! Search over async storage.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, Waker};

use bimetric::{AsyncStorage, GRAPH_FILE, Index, Method, Metric, Query, Source};
use futures_executor::block_on;

use crate::support::*;

async fn yield_once() {
    let mut yielded = false;
    std::future::poll_fn(|context| {
        context.waker().wake_by_ref();
        if std::mem::replace(&mut yielded, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

/// Finishes reads out of order, and some only in part.
struct Slow(Vec<u8>);

impl AsyncStorage for Slow {
    async fn read_at(&self, offset: u64, mut buffer: Vec<u8>) -> (io::Result<usize>, Vec<u8>) {
        for _ in 0..=offset / 4096 % 5 {
            yield_once().await;
        }
        let len = buffer.len().min(3000);
        (io::Read::read(&mut &self.0[offset as usize..], &mut buffer[..len]), buffer)
    }
}

fn sendable<F: Future + Send>(future: F) -> F {
    future
}

#[test]
fn async_answers_equal_blocking_ones_even_after_queries_are_dropped_in_mid_read() {
    let pair = Pair::synthetic(2000, 6);
    let (directory, blocking) = pair.build(&settings(|_| ()), Metric::L2);
    let [graph, model] = [GRAPH_FILE, "default.model"].map(|name| {
        let bytes = std::fs::read(directory.path().join(name)).unwrap();
        Source::new_async(name, bytes.len() as u64, Slow(bytes))
    });
    let index = block_on(sendable(Index::from_source_async(graph))).unwrap();
    let index = block_on(sendable(index.with_model_source_async(model))).unwrap();
    for (number, query) in pair.queries().enumerate() {
        let asked = options(|o| {
            (o.method, o.budget) = (Some([Method::Guided, Method::Bimetric, Method::Rerank][number % 3]), 150)
        });
        {
            let mut dropped = pin!(index.search_async(query, &asked));
            assert!((0..=number).all(|_| dropped.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()));
        }
        let (answer, expected) =
            (block_on(sendable(index.search_async(query, &asked))).unwrap(), blocking.search(query, &asked).unwrap());
        assert_eq!((answer.hits, answer.stats.reads), (expected.hits, expected.stats.reads));

        let (query, by_row) = (Query::new(pair.proxy_queries.row(number)), |rows: &[u32]| {
            Ok(rows.iter().map(|&row| row as f32).collect())
        });
        let scorer = |rows: Vec<u32>| async move {
            yield_once().await;
            by_row(&rows)
        };
        let answer = block_on(sendable(index.search_with_async(query, &asked, scorer))).unwrap();
        assert_eq!(answer.hits, blocking.search_with(query, &asked, by_row).unwrap().hits);
    }
    assert_eq!(block_on(sendable(index.expensive_vectors_async(&[5]))).unwrap(), [pair.expensive.row(5)]);
    assert_eq!(block_on(sendable(index.find_async(&["17"]))).unwrap(), [(0, 17)]);
    assert_eq!(block_on(sendable(index.ids_async(&[17]))).unwrap(), ["17"]);
}

#[cfg(all(feature = "tokio-uring", target_os = "linux"))]
#[test]
fn the_tokio_uring_back_end_gives_the_same_answers() {
    let base = Set::gaussian(2000, 8, 1);
    let ((directory, blocking), asked) = (build(&base, &settings(|_| ())), options(|_| ()));
    tokio_uring::start(async {
        let index =
            Index::from_source_async(bimetric::TokioUringFile::open(directory.path().join(GRAPH_FILE)).await.unwrap())
                .await
                .unwrap();
        for query in base.rows().take(20).map(Query::new) {
            assert!(pin!(index.search_async(query, &asked)).poll(&mut Context::from_waker(Waker::noop())).is_pending());
            assert_eq!(
                index.search_async(query, &asked).await.unwrap().hits,
                blocking.search(query, &asked).unwrap().hits
            );
        }
    });
}

#[test]
fn texts_are_read_over_async_storage() {
    let bytes = include_bytes!("../fixtures/v2/texts/graph.bim").to_vec();
    let index =
        block_on(Index::from_source_async(Source::new_async("texts", bytes.len() as u64, Slow(bytes)))).unwrap();
    assert_eq!(block_on(sendable(index.texts_async(&[298, 9, 1]))).unwrap(), ["tëxt 298\n", "", "tëxt 1\n"]);
}

/// Every read takes one turn of the caller's loop, however many go out together.
struct OneTurn(Vec<u8>, Arc<AtomicUsize>);

impl AsyncStorage for OneTurn {
    async fn read_at(&self, offset: u64, mut buffer: Vec<u8>) -> (io::Result<usize>, Vec<u8>) {
        let asked_in = self.1.load(Ordering::Relaxed);
        while self.1.load(Ordering::Relaxed) == asked_in {
            yield_once().await;
        }
        (io::Read::read(&mut &self.0[offset as usize..], &mut buffer), buffer)
    }
}

/// Runs a job, and begins a new turn whenever it waits.
fn in_turns<T>(turn: &AtomicUsize, job: impl Future<Output = bimetric::Result<T>>) -> T {
    let mut job = pin!(job);
    loop {
        // A set of futures hands control back early if they wake themselves, so one poll may not reach them all.
        for _ in 0..300 {
            if let Poll::Ready(result) = job.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                return result.unwrap();
            }
        }
        turn.fetch_add(1, Ordering::Relaxed);
    }
}

#[test]
fn four_segments_take_about_as_many_rounds_of_reads_as_one() {
    let pair = Pair::wordnet();
    let turn = Arc::new(AtomicUsize::new(0));
    let open = |rows: std::ops::Range<usize>| {
        let (directory, _) = build(&pair.proxy.slice(rows.clone()), &settings(|s| s.metric = Metric::Cosine));
        attach(directory.path(), &pair.expensive.slice(rows), Metric::Cosine);
        let [graph, model] = [GRAPH_FILE, "default.model"].map(|name| {
            let bytes = std::fs::read(directory.path().join(name)).unwrap();
            Source::new_async(name, bytes.len() as u64, OneTurn(bytes, turn.clone()))
        });
        in_turns(&turn, async { Index::from_source_async(graph).await?.with_model_source_async(model).await })
    };
    let [one, four] = [1, 4].map(|count| {
        let rows = pair.proxy.len() / count;
        let index = Index::join(&Vec::from_iter((0..count).map(|part| open(part * rows..(part + 1) * rows)))).unwrap();
        turn.store(0, Ordering::Relaxed);
        for query in pair.queries().take(10) {
            in_turns(&turn, index.search_async(query, &Default::default()));
        }
        turn.load(Ordering::Relaxed)
    });
    println!("rounds of ten queries: {one} on one segment, {four} on four");
    assert!(one > 200 && four as f64 <= 1.3 * one as f64);
}
