//! The threads on which requests run, so that callers need no runtime, and may have any.

use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

use super::failure::lasting;
use crate::storage::remote::Failure;

const MOST_THREADS: usize = 4;

/// With its process, since a forked child has none of the threads.
static RUNTIME: Mutex<Option<(u32, &'static Runtime)>> = Mutex::new(None);

fn runtime() -> Result<&'static Runtime, Failure> {
    let mut held = RUNTIME.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, runtime)) = held.filter(|(process, _)| *process == std::process::id()) {
        return Ok(runtime);
    }
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MOST_THREADS);
    let built = Builder::new_multi_thread().worker_threads(threads).thread_name("bimetric-fetch").enable_all().build();
    let runtime = built.map_err(|cause| lasting(format!("cannot start threads: {cause}"), "raise the limits"))?;
    Ok(held.insert((std::process::id(), Box::leak(Box::new(runtime)))).1)
}

/// Work that is under way until it ends or this is dropped.
pub(crate) struct Task<T>(Result<JoinHandle<Result<T, Failure>>, Failure>);

impl<T: Send + 'static> Task<T> {
    pub(super) fn start(work: impl Future<Output = Result<T, Failure>> + Send + 'static) -> Self {
        Self(runtime().map(|runtime| runtime.spawn(work)))
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T, Failure>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let died = |_| Err(lasting("the store's client gave up", "check its settings"));
        match &mut self.0 {
            Ok(handle) => Pin::new(handle).poll(context).map(|joined| joined.unwrap_or_else(died)),
            Err(failure) => Poll::Ready(Err(failure.clone())),
        }
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.0.iter().for_each(JoinHandle::abort);
    }
}
