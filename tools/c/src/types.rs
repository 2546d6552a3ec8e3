//! The constants and structs of the ABI.

use std::ffi::{c_char, c_void};

/// The call succeeded. After any other status, `bimetric_last_error` tells more.
pub const BIMETRIC_OK: i32 = 0;
/// A null pointer, a wrong shape, or a setting out of range.
pub const BIMETRIC_BAD_ARGUMENT: i32 = 1;
/// The handle is not open.
pub const BIMETRIC_CLOSED: i32 = 2;
/// A file could not be opened, read or written.
pub const BIMETRIC_IO_ERROR: i32 = 3;
/// A file is damaged, or from a later release.
pub const BIMETRIC_UNREADABLE: i32 = 4;
/// The scorer, the embedder or the ranker failed, or gave a value that is not finite.
pub const BIMETRIC_SCORER_FAILED: i32 = 5;
/// A bug in the library.
pub const BIMETRIC_INTERNAL_ERROR: i32 = 6;
/// Another writer kept the index for longer than this one waits.
pub const BIMETRIC_BUSY: i32 = 7;

/// Writes the distance of each row, smaller for nearer, and returns 0. It must not unwind.
pub type BimetricScorer =
    Option<unsafe extern "C" fn(context: *mut c_void, rows: *const u32, count: usize, distances: *mut f32) -> i32>;

/// Writes the rows into `order`, best first, and returns 0. Rows that it repeats, invents or leaves out are repaired.
/// It must not unwind.
pub type BimetricRanker =
    Option<unsafe extern "C" fn(context: *mut c_void, rows: *const u32, count: usize, order: *mut u32) -> i32>;

/// Writes `expensive_dim` values for each row in turn, and returns 0. It must not unwind.
pub type BimetricEmbedder =
    Option<unsafe extern "C" fn(context: *mut c_void, rows: *const u32, count: usize, vectors: *mut f32) -> i32>;

/// Returns non-zero for a row that may be returned. It must not unwind.
pub type BimetricPredicate = Option<unsafe extern "C" fn(context: *mut c_void, row: u32) -> i32>;

/// Gets the id of the hit at `place`: `length` bytes and a closing zero, valid during the call. It must not unwind.
pub type BimetricIdReceiver =
    Option<unsafe extern "C" fn(context: *mut c_void, place: usize, id: *const c_char, length: usize)>;

/// Gets the text of the row at `place`: `length` bytes and a closing zero, valid during the call. A text may hold
/// zeros of its own. It must not unwind.
pub type BimetricTextReceiver =
    Option<unsafe extern "C" fn(context: *mut c_void, place: usize, text: *const c_char, length: usize)>;

/// One query. Zero it, set `size`, then set what you need: zero or null means the default.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct BimetricQuery {
    /// `sizeof(BimetricQuery)`, so that later releases can add fields.
    pub size: usize,
    /// The proxy vector.
    pub proxy: *const f32,
    pub proxy_dim: usize,
    /// The vector under the model that the index was opened with.
    pub expensive: *const f32,
    pub expensive_dim: usize,
    /// The expensive metric, in place of `expensive`.
    pub scorer: BimetricScorer,
    /// The rows that may be returned.
    pub predicate: BimetricPredicate,
    /// Passed to the query's functions, which are called on the searching thread.
    pub context: *mut c_void,
    /// A method's name, such as "guided", "bimetric" or "rerank".
    pub method: *const c_char,
    /// The most rows to score under the expensive metric.
    pub budget: usize,
    /// Rows for each call of the scorer.
    pub batch: usize,
    /// Rows that the proxy search keeps.
    pub list: usize,
    /// Return the best so far after this many microseconds.
    pub timeout_us: u64,
    /// Return the best so far after this many sectors.
    pub read_limit: u64,
    /// The share of the proxy's true nearest rows to find, in place of `list`.
    pub recall: f64,
    /// Called for each hit in turn, before the search returns.
    pub id_receiver: BimetricIdReceiver,
    /// The most calls of the scorer, the embedder or the ranker. Batches are planned to fit.
    pub round_trips: usize,
    /// Orders a window of rows, in place of a scorer. Each hit's distance is then its rank.
    pub ranker: BimetricRanker,
    /// The most rows in a window.
    pub window: usize,
    /// Gets the number of the ranker's replies that were repaired.
    pub repairs: *mut usize,
    /// Makes the vectors that the model lacks, beside `expensive`. The budget then counts only those.
    pub embedder: BimetricEmbedder,
    /// Non-zero if the embedder's vectors are not to be stored.
    pub no_keep: i32,
}

/// One result.
#[repr(C)]
pub struct BimetricHit {
    pub row: u32,
    pub distance: f32,
}

/// What a query found and what it cost.
#[repr(C)]
pub struct BimetricOutcome {
    /// How many hits were written.
    pub hits: usize,
    pub expensive_calls: usize,
    pub round_trips: usize,
    /// Sectors read.
    pub reads: u64,
    /// Non-zero if a limit ended the query early.
    pub cut_short: i32,
}
