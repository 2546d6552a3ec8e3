//! One job's round trips to remote files.
//!
//! A job asks for reads as it would of a disk, and *hints* at those that may follow. While its reads are at hand, hints
//! cost nothing. The first read that is not takes all of them along, and what they bring stays with the job.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::time::Instant;

use super::files::Files;
use super::read::{FileId, Read};
use super::remote::{Failure, Fetch, Fetched, MOST_REQUESTS, Pieces, requests_for};

/// Ranges that lie at most so far apart go in one request.
const BRIDGED_BYTES: u64 = 32 << 10;

type Span = (FileId, Range<u64>);

pub(crate) type Trip = Pin<Box<dyn Future<Output = Arrival> + Send>>;

/// The reads of a trip, each filled or failed, and what else it brought.
pub(crate) struct Arrival {
    pub(super) reads: Vec<Read>,
    pub(super) cargo: Cargo,
}

#[derive(Default)]
pub(super) struct Cargo(BTreeMap<FileId, Pieces>);

impl Cargo {
    fn fill(&self, read: &mut Read) {
        if let Some(pieces) = self.0.get(&read.ticket.file) {
            pieces.fill(read);
        }
    }

    pub fn add(&mut self, more: Self) {
        more.0.into_iter().for_each(|(file, pieces)| self.0.entry(file).or_default().0.extend(pieces.0));
    }
}

#[derive(Default)]
pub(super) struct Journey {
    pub hints: Vec<Span>,
    pub cargo: Cargo,
    pub deadline: Option<Instant>,
    pub fetched: Fetched,
}

impl Journey {
    /// All `reads` are of remote files.
    pub fn set_out<S>(&mut self, files: &Files<S>, mut reads: Vec<Read>) -> Trip {
        reads.iter_mut().for_each(|read| self.cargo.fill(read));
        reads.sort_by_key(|read| read.ticket.file);
        for reads in reads.chunk_by_mut(|a, b| a.ticket.file == b.ticket.file) {
            if let Some(remote) = &files[reads[0].ticket.file].remote {
                remote.read_at_hand(reads);
            }
        }
        let mut spans: Vec<Span> = reads.iter().map(|read| (read.ticket.file, read.lacking())).collect();
        spans.retain(|(_, bytes)| !bytes.is_empty());
        let has_hints = !spans.is_empty() && !self.hints.is_empty();
        if has_hints {
            let is_lacking = |(file, bytes): &Span| {
                let is_loaded = self.cargo.0.get(file).is_some_and(|pieces| pieces.cover(bytes));
                !is_loaded && files[*file].remote.as_ref().is_some_and(|remote| !remote.has_at_hand(bytes))
            };
            spans.extend(self.hints.drain(..).filter(is_lacking));
        }
        let fetches = self.start(files, bridged(spans));
        Box::pin(arrive(reads, fetches, has_hints))
    }

    fn start<S>(&mut self, files: &Files<S>, spans: Vec<Span>) -> Vec<(FileId, u64, Fetch)> {
        let mut fetches = Vec::new();
        for (file, span) in spans {
            let Some(remote) = &files[file].remote else { continue };
            self.fetched.bytes += span.end - span.start;
            fetches.extend(requests_for(span).map(|bytes| (file, bytes.start, remote.fetch(bytes, self.deadline))));
        }
        self.fetched.requests += fetches.len();
        self.fetched.trips += fetches.len().div_ceil(MOST_REQUESTS);
        fetches
    }
}

fn bridged(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_unstable_by_key(|(file, bytes)| (*file, bytes.start));
    spans.dedup_by(|(file, bytes), (last_file, last)| {
        let is_near = file == last_file && bytes.start <= last.end + BRIDGED_BYTES;
        if is_near {
            last.end = last.end.max(bytes.end);
        }
        is_near
    });
    spans
}

/// Without hints nothing is kept, so that a pass over a whole file takes little memory.
async fn arrive(mut reads: Vec<Read>, fetches: Vec<(FileId, u64, Fetch)>, keeps_cargo: bool) -> Arrival {
    let mut cargo = Cargo::default();
    let outcome = async {
        for (file, offset, fetch) in fetches {
            let bytes = fetch.await?;
            cargo.0.entry(file).or_default().0.insert(offset, bytes);
        }
        Ok::<_, Failure>(())
    };
    match outcome.await {
        Ok(()) => reads.iter_mut().for_each(|read| cargo.fill(read)),
        Err(failure) => reads.iter_mut().for_each(|read| read.complete(Err(io::Error::other(failure.clone())))),
    }
    Arrival { reads, cargo: if keeps_cargo { cargo } else { Cargo::default() } }
}
