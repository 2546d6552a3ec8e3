//! The C ABI of bimetric. `include/bimetric.h` is generated from this crate.

#![allow(clippy::missing_safety_doc, reason = "the comments go into a C header, and say there what pointers must be")]

mod boundary;
mod search;
mod types;
#[cfg(feature = "write")]
mod write;

use std::ffi::{CStr, c_char, c_void};

use bimetric::Index;
use boundary::{Failure, Open, bad_argument, index_of, register, release, status_of};
pub use search::*;
pub use types::*;
#[cfg(feature = "write")]
pub use write::*;

/// The pointer must be null or lead to a string that ends with a zero.
unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<Option<&'a str>, Failure> {
    // SAFETY: the caller's promise.
    let text = (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) }.to_str());
    text.transpose().map_err(|_| bad_argument(format!("{name} is not UTF-8")))
}

/// The pointer must be null or lead to `len` values.
unsafe fn vector<'a>(pointer: *const f32, len: usize) -> Result<Option<&'a [f32]>, Failure> {
    if len > bimetric::limits::MAX_DIM {
        return Err(bad_argument(format!("a vector has {len} dimensions; the most is {}", bimetric::limits::MAX_DIM)));
    }
    // SAFETY: the caller's promise.
    Ok((!pointer.is_null()).then(|| unsafe { std::slice::from_raw_parts(pointer, len) }))
}

fn required<T>(value: Option<T>, name: &str) -> Result<T, Failure> {
    value.ok_or_else(|| bad_argument(format!("{name} is null")))
}

/// The message of this thread's last failure. It lasts until the thread's next one.
#[unsafe(no_mangle)]
pub extern "C" fn bimetric_last_error() -> *const c_char {
    boundary::last_message()
}

/// Opens the index in `directory` or at an `s3://` URL, with the model attached as `model` unless that is null.
/// Any number of threads may use the handle at once.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_open(directory: *const c_char, model: *const c_char, handle: *mut u64) -> i32 {
    status_of(|| {
        // SAFETY: each pointer is null or valid, as C callers promise.
        let (directory, model, handle) =
            unsafe { (text(directory, "directory")?, text(model, "model")?, handle.as_mut()) };
        let (handle, index) = (required(handle, "handle")?, Index::open(required(directory, "directory")?)?);
        *handle = register(Open::Index(model.map_or(Ok(index.clone()), |name| index.with_model(name))?));
        Ok(())
    })
}

/// Like `bimetric_open` for a URL, keeping what is fetched in the directory `cache`. That takes at most `cache_bytes`;
/// with 0 it keeps its size, and a new one gets 8 GiB.
#[cfg(feature = "s3")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_open_cached(
    url: *const c_char,
    model: *const c_char,
    cache: *const c_char,
    cache_bytes: u64,
    handle: *mut u64,
) -> i32 {
    status_of(|| {
        // SAFETY: each pointer is null or valid, as C callers promise.
        let (url, model, cache, handle) =
            unsafe { (text(url, "url")?, text(model, "model")?, text(cache, "cache")?, handle.as_mut()) };
        let handle = required(handle, "handle")?;
        let mut options = bimetric::BucketOptions::default();
        options.cache = Some(required(cache, "cache")?.into());
        options.cache_bytes = Some(cache_bytes).filter(|&bytes| bytes > 0);
        let index = Index::open(bimetric::Location::new(required(url, "url")?, &options)?)?;
        *handle = register(Open::Index(model.map_or(Ok(index.clone()), |name| index.with_model(name))?));
        Ok(())
    })
}

/// Like `bimetric_open`, for queries with an embedder. If there is no such model, the first vectors start one.
#[cfg(feature = "write")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_open_growing(
    directory: *const c_char,
    model: *const c_char,
    handle: *mut u64,
) -> i32 {
    status_of(|| {
        // SAFETY: each pointer is null or valid, as C callers promise.
        let (directory, model, handle) =
            unsafe { (text(directory, "directory")?, text(model, "model")?, handle.as_mut()) };
        let index = Index::open(required(directory, "directory")?)?.with_growing_model(required(model, "model")?)?;
        *required(handle, "handle")? = register(Open::Index(index));
        Ok(())
    })
}

/// Opens a handle to the newest version of the same index and model. The old one keeps its version until it is closed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_refresh(handle: u64, refreshed: *mut u64) -> i32 {
    status_of(|| {
        // SAFETY: the pointer is null or valid, as C callers promise.
        let refreshed = required(unsafe { refreshed.as_mut() }, "refreshed")?;
        *refreshed = register(Open::Index(index_of(handle)?.refreshed()?));
        Ok(())
    })
}

/// Writes the number of commits that have changed the index, and the number of rows that are not deleted.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_version(handle: u64, version: *mut u64, live_rows: *mut u64) -> i32 {
    status_of(|| {
        let index = index_of(handle)?;
        // SAFETY: each pointer is null or valid, as C callers promise.
        let (version, live_rows) = unsafe { (version.as_mut(), live_rows.as_mut()) };
        *required(version, "version")? = index.version();
        *required(live_rows, "live_rows")? = index.live_rows().into();
        Ok(())
    })
}

/// Closes a handle. Searches that are running finish first, on their own threads.
#[unsafe(no_mangle)]
pub extern "C" fn bimetric_close(handle: u64) -> i32 {
    status_of(|| release(handle).map(drop))
}

/// Writes the number of rows, deleted ones included, and the dimension of the proxy.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_shape(handle: u64, rows: *mut u64, dim: *mut usize) -> i32 {
    status_of(|| {
        // SAFETY: each pointer is null or valid, as C callers promise.
        let (index, (rows, dim)) = (index_of(handle)?, unsafe { (rows.as_mut(), dim.as_mut()) });
        (*required(rows, "rows")?, *required(dim, "dim")?) = (index.rows().into(), index.dim());
        Ok(())
    })
}

/// Writes a row's id and a closing zero into `buffer`. 4,001 bytes hold any id.
/// It takes two reads; a query's `id_receiver` gets the ids of its hits with none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_id(handle: u64, row: u32, buffer: *mut c_char, capacity: usize) -> i32 {
    status_of(|| {
        let id = index_of(handle)?.ids(&[row])?.concat() + "\0";
        if buffer.is_null() || capacity < id.len() {
            return Err(bad_argument(format!("the id needs a buffer of {} bytes", id.len())));
        }
        // SAFETY: the caller promises `capacity` bytes, which was just found to be enough.
        unsafe { buffer.copy_from_nonoverlapping(id.as_ptr().cast(), id.len()) };
        Ok(())
    })
}

/// Hands `receiver` the stored text of each of `count` rows, in turn. A scorer may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_texts(
    handle: u64,
    rows: *const u32,
    count: usize,
    receiver: BimetricTextReceiver,
    context: *mut c_void,
) -> i32 {
    status_of(|| {
        let index = index_of(handle)?;
        // SAFETY: the caller promises `count` rows.
        let rows = (!rows.is_null()).then(|| unsafe { std::slice::from_raw_parts(rows, count) });
        let receiver = required(receiver, "receiver")?;
        // SAFETY: the caller promises that the function may be called with its context.
        unsafe { hand_over(&index.texts(required(rows, "rows")?)?, receiver, context) };
        Ok(())
    })
}

/// It must be safe to call `receive` with `context`.
unsafe fn hand_over(
    strings: &[String],
    receive: unsafe extern "C" fn(*mut c_void, usize, *const c_char, usize),
    context: *mut c_void,
) {
    for (place, string) in strings.iter().enumerate() {
        let terminated = format!("{string}\0");
        // SAFETY: the caller's promise.
        unsafe { receive(context, place, terminated.as_ptr().cast(), string.len()) };
    }
}
