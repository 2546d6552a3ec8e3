//! The requests that change a bucket. They block.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use object_store::path::Path as Key;
use object_store::{MultipartUpload, ObjectStoreExt, PutMode, PutPayload};
use tokio::sync::Mutex;

use super::client::Client;
use super::failure::passing;
use super::runtime::Task;
use crate::storage::remote::{Failure, FailureKind};
use crate::storage::waiting::block_on;

/// S3 takes up to 10,000 parts, of 5 MiB or more.
const LEAST_PART_BYTES: u64 = 8 << 20;
const MOST_PARTS: u64 = 9000;
const PARTS_IN_FLIGHT: usize = 4;
/// An upload shows no progress, so it counts as stalled if it is slower than so many bytes in one patience.
const BYTES_PER_PATIENCE: f64 = (4 << 20) as f64;

impl Client {
    fn time_to_send(&self, bytes: usize) -> Duration {
        self.patience.mul_f64(bytes as f64 / BYTES_PER_PATIENCE)
    }

    /// `None` if there is no such object.
    pub fn size_of(self: &Arc<Self>, key: &Key) -> Result<Option<u64>, Failure> {
        let key = key.clone();
        let head = self.request(Duration::ZERO, move |store| {
            let key = key.clone();
            async move { store.head(&key).await }
        });
        match block_on(head) {
            Err(failure) if failure.kind == FailureKind::Missing => Ok(None),
            outcome => outcome.map(|meta| Some(meta.size)),
        }
    }

    pub fn put(self: &Arc<Self>, key: &Key, bytes: Vec<u8>, mode: PutMode) -> Result<(), Failure> {
        let (key, transfer, payload) = (key.clone(), self.time_to_send(bytes.len()), PutPayload::from(bytes));
        block_on(self.request(transfer, move |store| {
            let (key, payload, mode) = (key.clone(), payload.clone(), mode.clone());
            async move { store.put_opts(&key, payload, mode.into()).await.map(drop) }
        }))
    }

    pub fn delete(self: &Arc<Self>, key: Key) -> Result<(), Failure> {
        block_on(self.request(Duration::ZERO, move |store| {
            let key = key.clone();
            async move { store.delete(&key).await }
        }))
    }
}

type Parts = Arc<Mutex<Box<dyn MultipartUpload>>>;

/// An object that appears whole when it is finished, or not at all.
pub(crate) struct Upload {
    client: Arc<Client>,
    key: Key,
    part_bytes: usize,
    unsent: Vec<u8>,
    /// `None` until there is more than one part.
    parts: Option<Parts>,
    in_flight: VecDeque<Task<()>>,
}

impl Upload {
    pub fn new(client: &Arc<Client>, key: Key, len: u64) -> Self {
        let part_bytes = LEAST_PART_BYTES.max(len / MOST_PARTS) as usize;
        Self { client: client.clone(), key, part_bytes, unsent: Vec::new(), parts: None, in_flight: VecDeque::new() }
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.unsent.extend_from_slice(bytes);
        while self.unsent.len() > self.part_bytes {
            // Some stores want all parts but the last to be of one size.
            let rest = self.unsent.split_off(self.part_bytes);
            self.send_part()?;
            self.unsent = rest;
        }
        Ok(())
    }

    fn begun(&mut self) -> Result<Parts, Failure> {
        if let Some(parts) = &self.parts {
            return Ok(parts.clone());
        }
        let key = self.key.clone();
        let parts = block_on(self.client.request(Duration::ZERO, move |store| {
            let key = key.clone();
            async move { store.put_multipart(&key).await }
        }))?;
        Ok(self.parts.insert(Arc::new(Mutex::new(parts))).clone())
    }

    fn send_part(&mut self) -> Result<(), Failure> {
        self.wait_until(PARTS_IN_FLIGHT - 1)?;
        let parts = self.begun()?;
        let payload = std::mem::take(&mut self.unsent).into();
        // Parts are numbered as they are handed over, so that is done in turn, and only the sending side by side.
        let (sending,) = block_on(self.once(async move { Ok((parts.lock().await.put_part(payload),)) }))?;
        self.in_flight.push_back(self.once(sending));
        Ok(())
    }

    fn wait_until(&mut self, in_flight: usize) -> Result<(), Failure> {
        let due = self.in_flight.len().saturating_sub(in_flight);
        self.in_flight.drain(..due).try_for_each(block_on)
    }

    /// For a step that cannot be repeated from here. The store's client repeats it.
    fn once<T: Send + 'static>(&self, step: impl Future<Output = object_store::Result<T>> + Send + 'static) -> Task<T> {
        let allowed = self.client.patience + self.client.time_to_send(self.part_bytes);
        Task::start(async move {
            let outcome = tokio::time::timeout(allowed, step).await;
            Ok(outcome.map_err(|_| passing(format!("the store has not taken a part in {allowed:.0?}")))??)
        })
    }

    pub fn finish(mut self) -> Result<(), Failure> {
        let Some(parts) = self.parts.clone() else {
            return self.client.put(&self.key, std::mem::take(&mut self.unsent), PutMode::Overwrite);
        };
        self.send_part()?;
        self.wait_until(0)?;
        block_on(self.once(async move { parts.lock().await.complete().await }))?;
        self.parts = None;
        Ok(())
    }
}

impl Drop for Upload {
    /// A store keeps the parts of an upload that is neither finished nor called off, and charges for them.
    fn drop(&mut self) {
        self.in_flight.clear();
        if let Some(parts) = self.parts.take() {
            let _ = block_on(self.once(async move { parts.lock().await.abort().await }));
        }
    }
}
