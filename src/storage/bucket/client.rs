//! Requests to a store. Each is tried again while that may help, and ends by a deadline.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use object_store::path::Path as Key;
use object_store::{GetOptions, ObjectMeta, ObjectStore};
use tokio::time::{sleep, timeout};

use super::failure::{lasting, passing, silence};
use super::runtime::Task;
use super::turns::Turns;
use crate::format::sector::SECTOR;
use crate::storage::remote::{Failure, FailureKind};

/// How long the first attempt may be silent, and the pause after it. Both double with each attempt.
const FIRST_SILENCE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// No patience is longer, so that it can be added to a time.
const MOST_PATIENCE: Duration = Duration::from_secs(24 * 3600);

pub(super) type Store = Arc<dyn ObjectStore>;
type Connect = Box<dyn Fn() -> Result<Store, Failure> + Send + Sync>;

pub(crate) struct Client {
    /// Gives a store with fresh credentials and connections, where it can.
    connect: Connect,
    current: Mutex<Connection>,
    pub(super) patience: Duration,
    /// Until a server has answered, an address that cannot be reached is more likely wrong than down.
    has_been_answered: AtomicBool,
}

#[derive(Clone)]
struct Connection {
    store: Store,
    turns: Arc<Turns>,
    process: u32,
}

impl Connection {
    fn new(store: Store) -> Self {
        Self { store, turns: Arc::new(Turns::new()), process: std::process::id() }
    }
}

impl Client {
    pub(super) fn new(connect: Connect, patience: Duration) -> Result<Self, Failure> {
        let current = Mutex::new(Connection::new(connect()?));
        Ok(Self { connect, current, patience: patience.min(MOST_PATIENCE), has_been_answered: AtomicBool::new(false) })
    }

    fn connection(&self) -> Result<Connection, Failure> {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        if current.process != std::process::id() {
            // A forked child must neither use nor close its parent's connections.
            std::mem::forget(std::mem::replace(&mut *current, Connection::new((self.connect)()?)));
        }
        Ok(current.clone())
    }

    /// Of many requests that are denied together, only the first renews it.
    fn renew(&self, denied: &Store) -> Result<(), Failure> {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        if Arc::ptr_eq(&current.store, denied) {
            current.store = (self.connect)()?;
        }
        Ok(())
    }

    /// Runs `attempt` until it succeeds. Each may be silent for `transfer` longer than a small request.
    pub(super) fn request<T, F>(
        self: &Arc<Self>,
        transfer: Duration,
        attempt: impl Fn(Store) -> F + Send + 'static,
    ) -> Task<T>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send,
    {
        let client = self.clone();
        Task::start(async move {
            let mut attempts = Attempts::new(&client, transfer);
            loop {
                let store = client.connection()?.store;
                let outcome = attempt(store.clone());
                match attempts.hear(outcome).await {
                    Ok(done) => return Ok(done),
                    Err(failure) => attempts.recover(failure, &store).await?,
                }
            }
        })
    }

    /// What lies right below a prefix.
    pub fn list(self: &Arc<Self>, prefix: Key) -> Task<Vec<ObjectMeta>> {
        self.request(self.patience / 2, move |store| {
            let prefix = prefix.clone();
            async move { Ok(store.list_with_delimiter(Some(&prefix)).await?.objects) }
        })
    }

    /// A whole object that may be replaced at any time. It fails as unmet if that still has the tag `known`.
    pub fn get(self: &Arc<Self>, key: Key, known: Option<String>) -> Task<(Vec<u8>, ObjectMeta)> {
        let client = self.clone();
        Task::start(async move { client.download(&key, GetOptions::new().with_if_none_match(known), None).await })
    }

    /// A part of an object that never changes.
    pub fn get_range(self: &Arc<Self>, key: Key, range: Range<u64>) -> Task<Vec<u8>> {
        let client = self.clone();
        Task::start(async move { client.read(&key, range).await })
    }

    pub(super) async fn read(&self, key: &Key, range: Range<u64>) -> Result<Vec<u8>, Failure> {
        Ok(self.download(key, GetOptions::new(), Some(range)).await?.0)
    }

    /// A range goes on where an attempt broke off.
    async fn download(
        &self,
        key: &Key,
        options: GetOptions,
        range: Option<Range<u64>>,
    ) -> Result<(Vec<u8>, ObjectMeta), Failure> {
        let turns = self.connection()?.turns;
        let mut attempts = Attempts::new(self, Duration::ZERO);
        let mut bytes = Vec::new();
        loop {
            let turn = turns.take(&mut attempts.deadline).await.ok_or_else(|| attempts.give_up(attempts.unheard()))?;
            let store = self.connection()?.store;
            let before = bytes.len();
            let rest = range.as_ref().map(|range| range.start + before as u64..range.end);
            bytes.reserve_exact(rest.as_ref().map_or(0, |rest| (rest.end - rest.start) as usize));
            let outcome = attempts.receive(&store, key, options.clone(), rest, &mut bytes).await;
            // "Not modified" is as good an answer as any.
            turn.end(outcome.as_ref().err().is_none_or(|failure| failure.kind == FailureKind::Unmet));
            let failure = match outcome {
                Ok(meta) => return Ok((bytes, meta)),
                Err(failure) => failure,
            };
            if range.is_none() {
                bytes.clear();
            } else if bytes.len() >= before + SECTOR {
                attempts = Attempts::new(self, Duration::ZERO);
            }
            attempts.recover(failure, &store).await?;
        }
    }
}

/// Those of one request.
struct Attempts<'a> {
    client: &'a Client,
    deadline: Instant,
    silence: Duration,
    pause: Duration,
    has_renewed: bool,
    /// The last failure that said more than silence does.
    told: Option<Failure>,
}

impl<'a> Attempts<'a> {
    fn new(client: &'a Client, transfer: Duration) -> Self {
        let deadline = Instant::now() + client.patience + transfer;
        Self { client, deadline, silence: FIRST_SILENCE + transfer, pause: FIRST_PAUSE, has_renewed: false, told: None }
    }

    fn unheard(&self) -> Failure {
        self.told.clone().unwrap_or_else(|| silence(self.client.has_been_answered.load(Ordering::Relaxed)))
    }

    fn give_up(&self, failure: Failure) -> Failure {
        Failure { cause: format!("{}, for {:?} now", failure.cause, self.client.patience), ..failure }
    }

    async fn hear<T>(&mut self, reply: impl Future<Output = object_store::Result<T>>) -> Result<T, Failure> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        let Ok(heard) = timeout(self.silence.min(left), reply).await else {
            return Err(self.unheard());
        };
        let heard = heard.map_err(Failure::from);
        self.told = heard.as_ref().err().cloned();
        if self.told.as_ref().is_none_or(|failure| failure.kind != FailureKind::Unreachable) {
            self.client.has_been_answered.store(true, Ordering::Relaxed);
        }
        heard
    }

    /// Adds what comes to `bytes`, which never get more than was asked for.
    async fn receive(
        &mut self,
        store: &Store,
        key: &Key,
        options: GetOptions,
        range: Option<Range<u64>>,
        bytes: &mut Vec<u8>,
    ) -> Result<ObjectMeta, Failure> {
        let reply = self.hear(store.get_opts(key, options.with_range(range.clone()))).await?;
        if range.is_some_and(|range| range != reply.range) {
            return Err(lasting("it is shorter than the index says", "copy the index there again"));
        }
        let (meta, mut left) = (reply.meta.clone(), reply.range.end - reply.range.start);
        let mut body = reply.into_stream();
        while left > 0 {
            let part = self.hear(async { body.next().await.transpose() }).await?;
            let part = part.filter(|part| part.len() as u64 <= left).ok_or_else(|| passing("its reply broke off"))?;
            left -= part.len() as u64;
            bytes.extend_from_slice(&part);
            if part.len() >= SECTOR {
                self.deadline = Instant::now() + self.client.patience;
            }
        }
        // Only a body that is read to its end leaves its connection fit for another request.
        let _ = timeout(FIRST_PAUSE, body.next()).await;
        Ok(meta)
    }

    /// Gets ready for another attempt, or gives the failure back.
    async fn recover(&mut self, failure: Failure, store: &Store) -> Result<(), Failure> {
        match failure.kind {
            FailureKind::Denied if !std::mem::replace(&mut self.has_renewed, true) => return self.client.renew(store),
            FailureKind::Unreachable if self.client.has_been_answered.load(Ordering::Relaxed) => {}
            FailureKind::Passing => {}
            _ => return Err(failure),
        }
        if Instant::now() + self.pause >= self.deadline {
            return Err(self.give_up(failure));
        }
        sleep(self.pause).await;
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        self.silence = self.silence.saturating_mul(2);
        Ok(())
    }
}
