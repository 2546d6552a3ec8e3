//! One file of an index in a bucket, and what of it is at hand.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use object_store::path::Path as Key;

use super::Bucket;
use super::cache::Shelf;
use super::failure::passing;
use super::runtime::Task;
use crate::storage::read::Read;
use crate::storage::remote::{Failure, Fetch, Pieces, Remote, requests_for};

pub(crate) struct Object {
    bucket: Arc<Bucket>,
    pub key: Key,
    shelf: Shelf,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    for_good: Pieces,
    until_read: Pieces,
}

/// How long a part of an object stays in memory.
#[derive(Clone, Copy)]
pub(crate) enum Stay {
    ForGood,
    UntilRead,
}

impl Object {
    /// `front` is its first sector or more. `identity` differs for any other contents.
    pub fn new(bucket: &Arc<Bucket>, key: Key, identity: u64, file_id: u64, front: &[u8]) -> Self {
        let part = |bytes: Range<u64>| (bytes.start, front[bytes.start as usize..bytes.end as usize].to_vec());
        let for_good = Pieces(requests_for(0..front.len() as u64).map(part).collect());
        let shelf = Shelf { place: bucket.id, identity, file_id };
        Self { bucket: bucket.clone(), key, shelf, held: Mutex::new(Held { for_good, ..Held::default() }) }
    }

    pub fn identity(&self) -> u64 {
        self.shelf.identity
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts to fetch what is not at hand of these bytes. They are once the future has ended.
    pub fn load(self: &Arc<Self>, bytes: Range<u64>, stay: Stay) -> impl Future<Output = Result<(), Failure>> + use<> {
        let lacking = requests_for(bytes).filter(|part| !self.has_at_hand(part));
        let fetches: Vec<(u64, Fetch)> = lacking.map(|part| (part.start, self.fetch(part, None))).collect();
        let object = self.clone();
        async move {
            for (offset, fetch) in fetches {
                let bytes = fetch.await?;
                match stay {
                    Stay::ForGood => object.held().for_good.0.insert(offset, bytes),
                    Stay::UntilRead => object.held().until_read.0.insert(offset, bytes),
                };
            }
            Ok(())
        }
    }
}

impl Remote for Object {
    fn read_at_hand(&self, reads: &mut [Read]) {
        for read in reads.iter_mut() {
            let Held { for_good, until_read } = &mut *self.held();
            for_good.fill(read);
            for offset in until_read.fill(read) {
                until_read.0.remove(&offset);
            }
        }
        if let Some(cache) = &self.bucket.cache {
            cache.read(self.shelf, reads);
        }
    }

    fn has_at_hand(&self, bytes: &Range<u64>) -> bool {
        let is_held = self.held().for_good.cover(bytes);
        is_held || self.bucket.cache.as_ref().is_some_and(|cache| cache.has(self.shelf, bytes))
    }

    fn fetch(&self, range: Range<u64>, deadline: Option<Instant>) -> Fetch {
        let (bucket, key, shelf) = (self.bucket.clone(), self.key.clone(), self.shelf);
        Box::pin(Task::start(async move {
            let read = bucket.client.read(&key, range.clone());
            let late = |_| Err(passing("the store has not answered by the query's deadline"));
            let bytes = match deadline {
                Some(deadline) => tokio::time::timeout_at(deadline.into(), read).await.unwrap_or_else(late)?,
                None => read.await?,
            };
            if let Some(cache) = &bucket.cache {
                cache.write(shelf, range.start, &bytes);
            }
            Ok(bytes)
        }))
    }
}
