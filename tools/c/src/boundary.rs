//! What keeps failures on this side of the ABI: statuses, the last message, and the table of handles.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{PoisonError, RwLock};

use bimetric::{Error, Index};

use crate::types::*;

thread_local! {
    static LAST_MESSAGE: RefCell<CString> = RefCell::default();
}

/// Handles are numbers that are never reused, so a closed one is an error and not a dangling pointer.
static OPEN: RwLock<BTreeMap<u64, Open>> = RwLock::new(BTreeMap::new());
static NEXT_HANDLE: AtomicU64 = AtomicU64::new(1);

#[derive(Clone)]
pub enum Open {
    Index(Index),
    #[cfg(feature = "write")]
    Writer(SharedWriter),
}

#[cfg(feature = "write")]
type SharedWriter = std::sync::Arc<std::sync::Mutex<bimetric::Writer>>;

pub struct Failure(pub i32, pub String);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Io { .. } | Error::Read { .. } | Error::Remote { .. } | Error::Space { .. } => BIMETRIC_IO_ERROR,
            Error::Corrupt { .. } | Error::Unsupported { .. } => BIMETRIC_UNREADABLE,
            Error::Scorer(_) | Error::Embedder(_) | Error::Ranker(_) => BIMETRIC_SCORER_FAILED,
            Error::Locked { .. } | Error::Overtaken { .. } => BIMETRIC_BUSY,
            _ => BIMETRIC_BAD_ARGUMENT,
        };
        Self(status, error.to_string())
    }
}

pub fn bad_argument(message: impl Into<String>) -> Failure {
    Failure(BIMETRIC_BAD_ARGUMENT, message.into())
}

pub fn status_of(call: impl FnOnce() -> Result<(), Failure>) -> i32 {
    let panicked = |_| Err(Failure(BIMETRIC_INTERNAL_ERROR, "bimetric hit a bug; please report it".to_owned()));
    let Err(Failure(status, message)) = catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(panicked) else {
        return BIMETRIC_OK;
    };
    leave_message(&message);
    status
}

pub fn leave_message(message: &str) {
    let _ = LAST_MESSAGE.try_with(|last| last.replace(CString::new(message.replace('\0', " ")).unwrap_or_default()));
}

pub fn last_message() -> *const c_char {
    LAST_MESSAGE.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

pub fn register(open: Open) -> u64 {
    let handle = NEXT_HANDLE.fetch_add(1, Ordering::Relaxed);
    OPEN.write().unwrap_or_else(PoisonError::into_inner).insert(handle, open);
    handle
}

fn not_open(handle: u64) -> Failure {
    Failure(BIMETRIC_CLOSED, format!("handle {handle} is not open; open the index again"))
}

fn opened(handle: u64) -> Result<Open, Failure> {
    OPEN.read().unwrap_or_else(PoisonError::into_inner).get(&handle).cloned().ok_or_else(|| not_open(handle))
}

pub fn index_of(handle: u64) -> Result<Index, Failure> {
    match opened(handle)? {
        Open::Index(index) => Ok(index),
        #[cfg(feature = "write")]
        Open::Writer(_) => Err(bad_argument(format!("handle {handle} is a writer; use one from bimetric_open"))),
    }
}

#[cfg(feature = "write")]
pub fn writer_of(handle: u64) -> Result<SharedWriter, Failure> {
    match opened(handle)? {
        Open::Writer(writer) => Ok(writer),
        Open::Index(_) => Err(bad_argument(format!("handle {handle} is no writer; use one from bimetric_open_writer"))),
    }
}

pub fn release(handle: u64) -> Result<Open, Failure> {
    OPEN.write().unwrap_or_else(PoisonError::into_inner).remove(&handle).ok_or_else(|| not_open(handle))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_panic_becomes_a_status() {
        assert_eq!(super::status_of(|| panic!("on purpose")), crate::BIMETRIC_INTERNAL_ERROR);
    }
}
