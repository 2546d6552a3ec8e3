//! Changing and copying an index.

use std::ffi::{c_char, c_void};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bimetric::{Batch, BuildOptions, Element, Ids, InMemory, Resources, Rows, Texts, WriteOptions, Writer};

use crate::boundary::{Failure, Open, bad_argument, leave_message, register, status_of, writer_of};
use crate::{required, text};

/// A writer's settings. Zero it, set `size`, then set what you need: zero or null means the default.
#[repr(C)]
pub struct BimetricWriterOptions {
    /// `sizeof(BimetricWriterOptions)`, so that later releases can add fields.
    pub size: usize,
    /// "l2", "cosine" or "ip": if the directory holds no index, the first commit makes one with this metric.
    pub create: *const c_char,
    /// Peak memory in bytes.
    pub memory: u64,
    pub threads: usize,
    /// How long to wait for another writer. The default is a minute.
    pub wait_us: u64,
    /// Non-zero if commits leave compaction to `bimetric_compact`.
    pub defers_compaction: i32,
}

/// A vector for each new row, one after another.
#[repr(C)]
pub struct BimetricVectors {
    /// The attached model that they are for. Null for the proxy.
    pub model: *const c_char,
    pub values: *const c_void,
    pub dim: usize,
    /// "f32", "f16", "bf16", "u8" or "i8". Null is "f32".
    pub element: *const c_char,
}

/// The changes of one commit; its deletes come first. Zero it, set `size`, then set what you need.
#[repr(C)]
pub struct BimetricBatch {
    /// `sizeof(BimetricBatch)`, so that later releases can add fields.
    pub size: usize,
    /// The number of new rows.
    pub count: usize,
    pub proxy: BimetricVectors,
    /// One for each attached model.
    pub models: *const BimetricVectors,
    pub model_count: usize,
    /// One for each new row, if the index has them.
    pub ids: *const *const c_char,
    pub texts: *const *const c_char,
    /// Non-zero to replace the rows whose ids are live, and not to refuse the batch.
    pub replace: i32,
    pub deleted_ids: *const *const c_char,
    pub deleted_id_count: usize,
    pub deleted_rows: *const u32,
    pub deleted_row_count: usize,
}

/// What a commit has done.
#[repr(C)]
pub struct BimetricCommitted {
    pub version: u64,
    pub live_rows: u64,
    pub deleted: u64,
    pub replaced: u64,
    /// The number of the first new row. The others follow it.
    pub first_row: u32,
    /// Non-zero if the compaction after the commit failed, as `bimetric_last_error` tells. The commit stands.
    pub compaction_failed: i32,
}

/// The pointer must be null or lead to a struct whose first field is its size.
unsafe fn sized<'a, T>(pointer: *const T, name: &str) -> Result<Option<&'a T>, Failure> {
    // SAFETY: the caller's promise.
    if unsafe { pointer.cast::<usize>().as_ref() }.is_some_and(|&size| size != size_of::<T>()) {
        return Err(bad_argument(format!("the size is wrong; set it to sizeof({name})")));
    }
    // SAFETY: it has the size of a `T`.
    Ok(unsafe { pointer.as_ref() })
}

/// Unless `len` is zero, the pointer must be null or lead to so many values.
unsafe fn array<'a, T>(pointer: *const T, len: usize, name: &str) -> Result<&'a [T], Failure> {
    if len == 0 {
        return Ok(&[]);
    }
    required((!pointer.is_null()).then_some(()), name)?;
    if len > isize::MAX as usize / size_of::<T>() {
        return Err(bad_argument(format!("the length of {name} is more than memory holds")));
    }
    // SAFETY: the caller's promise.
    Ok(unsafe { std::slice::from_raw_parts(pointer, len) })
}

/// As for [`array`], of strings that end with a zero.
unsafe fn strings(
    pointer: *const *const c_char,
    len: usize,
    name: &str,
) -> Result<Vec<bimetric::Result<String>>, Failure> {
    let copy = |(place, &string)| {
        let name = format!("{name}[{place}]");
        // SAFETY: the caller's promise.
        Ok(Ok(required(unsafe { text(string, &name) }?, &name)?.to_owned()))
    };
    // SAFETY: the caller's promise.
    unsafe { array(pointer, len, name) }?.iter().enumerate().map(copy).collect()
}

/// Its pointers must be null or valid, for `count` rows.
unsafe fn source(vectors: &BimetricVectors, count: usize) -> Result<InMemory<'_>, Failure> {
    // SAFETY: the caller's promise.
    let element: Element = unsafe { text(vectors.element, "element") }?.unwrap_or("f32").parse()?;
    let len = count.saturating_mul(vectors.dim).saturating_mul(element.size());
    // SAFETY: the caller's promise.
    Ok(InMemory::of(unsafe { array(vectors.values.cast::<u8>(), len, "values") }?, vectors.dim, element)?)
}

/// Opens a writer, which `bimetric_close` closes. `options` may be null. Calls on one writer take turns.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_open_writer(
    directory: *const c_char,
    options: *const BimetricWriterOptions,
    handle: *mut u64,
) -> i32 {
    status_of(|| {
        // SAFETY: each pointer is null or valid, as C callers promise.
        let (directory, given, handle) =
            unsafe { (text(directory, "directory")?, sized(options, "BimetricWriterOptions")?, handle.as_mut()) };
        let mut options = WriteOptions::default();
        let mut resources = Resources::default();
        if let Some(given) = given {
            // SAFETY: as above.
            if let Some(metric) = unsafe { text(given.create, "create") }? {
                options.create.insert(BuildOptions::default()).metric = metric.parse()?;
            }
            options.wait = if given.wait_us > 0 { Duration::from_micros(given.wait_us) } else { options.wait };
            options.compacts = given.defers_compaction == 0;
            resources.memory = Some(given.memory).filter(|&bytes| bytes > 0);
            resources.threads = Some(given.threads).filter(|&threads| threads > 0);
        }
        let handle = required(handle, "handle")?;
        let writer = Writer::open(required(directory, "directory")?, &options, &resources)?;
        *handle = register(Open::Writer(Arc::new(Mutex::new(writer))));
        Ok(())
    })
}

/// Makes all of a batch's changes or none. They are on disk when it returns. `committed` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_commit(
    writer: u64,
    batch: *const BimetricBatch,
    committed: *mut BimetricCommitted,
) -> i32 {
    status_of(|| {
        let writer = writer_of(writer)?;
        // SAFETY: the batch and each pointer in it are null or valid, as C callers promise.
        let done = unsafe {
            let batch = required(sized(batch, "BimetricBatch")?, "batch")?;
            commit(&mut writer.lock().unwrap_or_else(PoisonError::into_inner), batch)?
        };
        let compaction_failed = done.warning.as_deref().map(leave_message).is_some().into();
        let bimetric::Committed { version, live_rows, deleted, replaced, rows, .. } = done;
        if !committed.is_null() {
            let first_row = rows.start;
            // SAFETY: it is not null, so the caller promises that it is valid.
            unsafe {
                committed.write(BimetricCommitted {
                    version,
                    live_rows,
                    deleted,
                    replaced,
                    first_row,
                    compaction_failed,
                })
            };
        }
        Ok(())
    })
}

/// Each pointer in `given` must be null or valid.
unsafe fn commit(writer: &mut Writer, given: &BimetricBatch) -> Result<bimetric::Committed, Failure> {
    // SAFETY: the caller's promise, here and below.
    let (deleted_ids, deleted_rows) = unsafe {
        let ids = strings(given.deleted_ids, given.deleted_id_count, "deleted_ids")?;
        (Ids::new("deleted_ids", ids), array(given.deleted_rows, given.deleted_row_count, "deleted_rows")?)
    };
    if given.count == 0 {
        return Ok(writer.commit(Batch::new().delete_ids(deleted_ids).delete_rows(deleted_rows.iter().copied()))?);
    }
    let mut models = Vec::new();
    // SAFETY: as above.
    let (mut proxy, ids, texts) = unsafe {
        for vectors in array(given.models, given.model_count, "models")? {
            models.push((required(text(vectors.model, "model")?, "model")?, source(vectors, given.count)?));
        }
        let ids = (!given.ids.is_null()).then(|| strings(given.ids, given.count, "ids")).transpose()?;
        let texts = (!given.texts.is_null()).then(|| strings(given.texts, given.count, "texts")).transpose()?;
        (source(&given.proxy, given.count)?, ids, texts)
    };
    let rows =
        Rows::new(&mut proxy).ids(ids.map(|ids| Ids::new("ids", ids))).texts(texts.map(|it| Texts::new("texts", it)));
    let batch = Batch::new().delete_ids(deleted_ids).delete_rows(deleted_rows.iter().copied());
    let batch = if given.replace == 0 { batch.insert(rows) } else { batch.replace(rows) };
    Ok(writer.commit(models.iter_mut().fold(batch, |batch, (name, vectors)| batch.model(name, vectors)))?)
}

/// Merges all rows into one segment or, if `only_if_due` is non-zero, does what a commit would go on to.
/// Searches go on meanwhile, and so do commits through other writers.
#[unsafe(no_mangle)]
pub extern "C" fn bimetric_compact(writer: u64, only_if_due: i32) -> i32 {
    status_of(|| {
        let writer = writer_of(writer)?;
        let mut writer = writer.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(if only_if_due == 0 { writer.compact().map(drop) } else { writer.compact_if_due().map(drop) }?)
    })
}

/// Copies the newest version of an index to a directory that holds none. Either side may be an `s3://` URL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_copy(from: *const c_char, to: *const c_char) -> i32 {
    status_of(|| {
        // SAFETY: each pointer is null or valid, as C callers promise.
        let (from, to) = unsafe { (text(from, "from")?, text(to, "to")?) };
        Ok(bimetric::copy(required(from, "from")?, required(to, "to")?, &Resources::default()).map(drop)?)
    })
}
