//! Nearest-neighbour search from SSD, indexed with a cheap *proxy* metric and answered with a costly one.
//!
//! The graph is built from proxy vectors alone. A query then scores at most a *budget* of rows under the
//! *expensive* metric, which is either a file of better vectors or a [`Scorer`] such as a cross-encoder.
//!
//! ```
//! use bimetric::{InMemory, Index, Query, SearchOptions};
//!
//! # fn main() -> bimetric::Result<()> {
//! # let scratch = tempfile::tempdir().unwrap();
//! # let directory = scratch.path();
//! // The cheap model sees one coordinate of each point, and the costly one sees both.
//! let proxy = [0.0, 1.0, 2.0, 3.0];
//! let expensive = [0.0, 0.0, 1.0, 9.0, 2.0, 0.0, 3.0, 0.0];
//! let resources = Default::default();
//! bimetric::build(directory, &mut InMemory::new(&proxy, 1)?, None, &Default::default(), &resources)?;
//! bimetric::attach(directory, &mut InMemory::new(&expensive, 2)?, &Default::default(), &resources)?;
//!
//! let index = Index::open(directory)?.with_model("default")?;
//! let mut options = SearchOptions::default();
//! options.budget = 3;
//! let cheap = index.search(Query::new(&[1.2]), &options)?;
//! let costly = index.search(Query::new(&[1.2]).expensive(&[1.2, 0.0]), &options)?;
//! assert_eq!((cheap.hits[0].row, costly.hits[0].row), (1, 2));
//! assert_eq!(costly.stats.expensive_calls, 3);
//! # Ok(())
//! # }
//! ```
//!
//! # Features
//!
//! With none of them, the crate is the reader alone.
//!
//! | feature | default | what it adds |
//! |---|---|---|
//! | `io-uring` | yes | reads through io_uring on Linux |
//! | `build` | yes | `build`, `attach`, `verify` and `exact_neighbours` |
//! | `input`, `parquet`, `hdf5` | yes | the `input` module: readers for users' files, and `import` |
//! | `eval` | yes | the `eval` module: recall, NDCG and plots |
//! | `cli` | yes | the `bimetric` program |
//! | `async` | no | search over `AsyncStorage`, on any runtime |
//! | `tokio-uring` | no | such a storage for that runtime |
//! | `tracing` | no | a span for each query |

#![deny(unsafe_code)]
#![warn(clippy::print_stdout, clippy::print_stderr, clippy::exit)]
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

#[cfg(target_endian = "big")]
compile_error!("bimetric reads little-endian vectors in place, so it needs a little-endian processor");

mod error;
pub mod limits;
mod named;

mod codes;
mod element;
mod kernels;
mod metric;
mod projection;

mod format;
mod index;
mod search;
mod storage;

#[cfg(feature = "build")]
mod attach;
#[cfg(feature = "build")]
mod build;
#[cfg(feature = "build")]
mod job;
#[cfg(feature = "build")]
mod parallel;
#[cfg(feature = "build")]
mod truth;
#[cfg(feature = "build")]
mod verify;

#[cfg(feature = "eval")]
pub mod eval;
#[cfg(feature = "input")]
pub mod input;

pub use element::Element;
pub use error::{Error, Result, ScorerError};
pub use format::GRAPH_FILE;
pub use format::graph::GraphKind;
pub use index::{Index, Info, ModelInfo, Scorer, list_models};
pub use metric::Metric;
/// The bitmap that [`Filter`] takes.
pub use roaring::RoaringBitmap;
pub use search::{Answer, CutShort, Filter, Hit, Method, Query, SearchOptions, Start, Stats};
#[cfg(all(feature = "tokio-uring", target_os = "linux"))]
pub use storage::TokioUringFile;
pub use storage::{Blocking, Io, Read, Source, Storage};
#[cfg(feature = "build")]
pub use {
    attach::{AttachOptions, attach, detach},
    build::{BuildOptions, Derive, Estimate, build, estimate, step},
    job::progress::Progress,
    job::resources::Resources,
    job::source::{Ids, InMemory, Shape, VectorSource, read_all},
    parallel::search_parallel,
    truth::{exact_neighbours, write_truth},
    verify::{Verified, verify},
};
#[cfg(feature = "async")]
pub use {index::AsyncScorer, storage::AsyncStorage};

/// The instruction set that the kernels use on this processor: `avx512`, `avx2`, `neon` or `portable`.
pub fn simd() -> &'static str {
    kernels::Simd::best().name()
}
