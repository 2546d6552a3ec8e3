//! The blocking driver: runs many jobs on one thread, over one ring or any other blocking storage.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use crate::base::error::{Error, Result};
use crate::index::scorer::Scorer;
use crate::search::run::Scratch;
use crate::storage::files::Files;
use crate::storage::mailbox::Mailbox;
use crate::storage::port::Port;
use crate::storage::read::Read;
use crate::storage::ring::Ring;
use crate::storage::source::{Blocking, Source};
use crate::storage::trip::Trip;
use crate::storage::waiting::block_on;

/// Reads that may gather before they are submitted while other jobs are still ready to run.
const SUBMIT_AT: usize = 24;

pub(crate) type Job<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// What a thread needs to run queries, kept from one call to the next.
pub(crate) struct Workspace {
    pub driver: Driver,
    pub mailboxes: Vec<Mailbox>,
    pub scratches: Vec<Scratch>,
    process: u32,
}

impl Default for Workspace {
    fn default() -> Self {
        let mailboxes = vec![Mailbox::default()];
        Self { driver: Driver::default(), mailboxes, scratches: Vec::new(), process: std::process::id() }
    }
}

impl Workspace {
    /// A forked child must not share its parent's ring.
    pub fn is_of_this_process(&self) -> bool {
        self.process == std::process::id()
    }

    /// Runs one job to its end.
    pub fn run<T>(
        &mut self,
        files: &Files<Blocking>,
        scorer: Option<&mut dyn Scorer>,
        job: impl AsyncFnOnce(Port<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut job = Some(job);
        let mut outcome = None;
        self.driver.drive(files, &self.mailboxes[..1], scorer, |mailbox, finished| {
            outcome = finished;
            job.take().map(|job| Box::pin(job(Port::new(mailbox))) as Job<'_, _>)
        })?;
        outcome.unwrap_or(Err(Error::Stopped))
    }
}

/// Runs one job that reads a single file.
pub(crate) fn run_on<T>(source: &Source, job: impl AsyncFnOnce(Port<'_>) -> Result<T>) -> Result<T> {
    Workspace::default().run(&Files::only(source.clone()), None, job)
}

/// The same for a job of a read or two, which take less time than making a ring does.
pub(crate) fn run_briefly_on<T>(source: &Source, job: impl AsyncFnOnce(Port<'_>) -> Result<T>) -> Result<T> {
    let driver = Driver { ring: Some(None), ..Driver::default() };
    Workspace { driver, ..Workspace::default() }.run(&Files::only(source.clone()), None, job)
}

#[derive(Default)]
pub(crate) struct Driver {
    /// The inner `None` means that no ring is wanted, or that the kernel would not give another.
    ring: Option<Option<Ring>>,
    /// Reads for storage other than the ring.
    batch: Vec<Read>,
    finished: Vec<Read>,
    unsubmitted: usize,
}

impl Driver {
    /// Keeps a job running on each mailbox. `next` gets each job's result and gives its successor.
    pub fn drive<'a, T>(
        &mut self,
        files: &Files<Blocking>,
        mailboxes: &'a [Mailbox],
        mut scorer: Option<&mut dyn Scorer>,
        mut next: impl FnMut(&'a Mailbox, Option<T>) -> Option<Job<'a, T>>,
    ) -> Result<()> {
        self.ring.get_or_insert_with(|| {
            let on_ring: Vec<_> = files.iter().map(|source| source.storage.ring_file()).collect();
            on_ring.iter().any(Option::is_some).then(|| Ring::new(&on_ring).ok())?
        });
        let is_remote = files.has_remote();
        mailboxes.iter().for_each(|mailbox| mailbox.open().is_remote = is_remote);
        let mut trips: Vec<(usize, Trip)> = Vec::new();
        let mut jobs: Vec<_> = mailboxes.iter().map(|mailbox| next(mailbox, None)).collect();
        let mut ready: VecDeque<usize> = (0..jobs.len()).collect();
        loop {
            while self.unsubmitted < SUBMIT_AT {
                let Some(number) = ready.pop_front() else { break };
                let Some(job) = &mut jobs[number] else { continue };
                if let Poll::Ready(result) = job.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                    jobs[number] = next(&mailboxes[number], Some(result));
                    ready.push_front(number);
                    continue;
                }
                let mut mail = mailboxes[number].open();
                trips.extend(mail.set_out(files).map(|trip| (number, trip)));
                mail.reads.drain(..).for_each(|read| self.route(files, number, read));
                if let (Some(rows), Some(scorer)) = (mail.rows_to_score.take(), &mut scorer) {
                    mail.scores = Some(scorer.score(&rows));
                    ready.push_back(number);
                }
            }
            let is_idle = self.batch.is_empty() && self.ring.iter().flatten().all(Ring::is_idle);
            if !trips.is_empty() {
                block_on(unload(&mut trips, mailboxes, is_idle && ready.is_empty(), &mut ready));
            } else if is_idle && ready.is_empty() {
                return Ok(());
            }
            if is_idle {
                self.unsubmitted = 0;
                continue;
            }
            self.transfer(files, ready.is_empty())?;
            for read in self.finished.drain(..) {
                let number = read.ticket.job;
                if mailboxes[number].open().deliver(read) {
                    ready.push_back(number);
                }
            }
        }
    }

    fn route(&mut self, files: &Files<Blocking>, job: usize, mut read: Read) {
        let source = &files[read.ticket.file];
        read.ticket.job = job;
        read.start += source.offset;
        self.unsubmitted += 1;
        match (&mut self.ring, source.storage.ring_file()) {
            (Some(Some(ring)), Some(_)) => ring.push(read),
            _ => self.batch.push(read),
        }
    }

    /// Moves reads along, and leaves the finished ones in `finished`.
    fn transfer(&mut self, files: &Files<Blocking>, may_sleep: bool) -> Result<()> {
        self.unsubmitted = 0;
        if let Some(Some(ring)) = &mut self.ring {
            let name = files.iter().next().map_or("", |source| &source.name);
            let turned = ring.turn(may_sleep && self.batch.is_empty(), &mut self.finished);
            turned.map_err(Error::io(name, "read it through io_uring"))?;
        }
        self.batch.sort_by_key(|read| read.ticket.file);
        for reads in self.batch.chunk_by_mut(|a, b| a.ticket.file == b.ticket.file) {
            files[reads[0].ticket.file].storage.read(reads);
        }
        self.finished.extend(self.batch.extract_if(.., |read| {
            let storage = &files[read.ticket.file].storage;
            !read.needs_another_attempt(|| storage.patience())
        }));
        if may_sleep && self.finished.is_empty() {
            std::thread::sleep(self.batch.iter().map(Read::pause).min().unwrap_or_default());
        }
        Ok(())
    }
}

/// Hands the trips that have ended to their jobs. If it `waits`, there is at least one.
async fn unload(trips: &mut Vec<(usize, Trip)>, mailboxes: &[Mailbox], waits: bool, ready: &mut VecDeque<usize>) {
    let under_way = trips.len();
    poll_fn(|context| {
        trips.retain_mut(|(number, trip)| {
            let Poll::Ready(arrival) = trip.as_mut().poll(context) else { return true };
            ready.extend(mailboxes[*number].open().unload(arrival).then_some(*number));
            false
        });
        if waits && trips.len() == under_way { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
}
