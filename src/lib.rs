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
//! | `build` | yes | `build`, `attach`, `Writer`, `copy`, `verify`, `exact_neighbours`, and partial models with their `Embedder` |
//! | `input`, `parquet`, `arrow`, `hdf5` | yes | the `input` module: readers for users' files, and `import` |
//! | `eval` | yes | the `eval` module: recall, NDCG and plots |
//! | `object-store` | yes | indexes in a host's `object_store`, with a local cache: see [`Location`] |
//! | `s3` | yes | `s3://` URLs |
//! | `cli` | yes | the `bimetric` program |
//! | `async` | no | search over `AsyncStorage`, on any runtime |
//! | `tokio-uring` | no | such a storage for that runtime |
//! | `tracing` | no | a span for each query |

#![deny(unsafe_code)]
#![warn(clippy::print_stdout, clippy::print_stderr, clippy::exit)]
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

#[cfg(target_endian = "big")]
compile_error!("bimetric reads little-endian vectors in place, so it needs a little-endian processor");

// The layers. Each uses only those above it, which `tests/layers.rs` checks.
mod base;

mod vector;

mod format;

mod storage;

#[cfg(feature = "build")]
mod job;

mod segment;

mod search;

mod index;

#[cfg(feature = "build")]
mod write;

#[cfg(feature = "input")]
pub mod input;

#[cfg(feature = "eval")]
pub mod eval;

pub use base::error::{Error, Result, ScorerError};
pub use base::limits;
pub use format::GRAPH_FILE;
pub use format::graph::GraphKind;
pub use index::Index;
pub use index::info::{Info, Measured};
pub use index::location::{Locate, Location};
pub use index::models::{ModelInfo, list_models};
pub use index::ranker::Ranker;
pub use index::scorer::Scorer;
/// The bitmap that [`Filter`] takes.
pub use roaring::RoaringBitmap;
pub use search::answer::{Answer, Hit, Stats};
pub use search::options::{Method, SearchOptions, Start};
pub use search::query::{Filter, Query};
pub use storage::Storage;
pub use storage::limits::CutShort;
pub use storage::read::Read;
pub use storage::remote::Fetched;
pub use storage::source::{Blocking, Io, Source};
#[cfg(all(feature = "tokio-uring", target_os = "linux"))]
pub use storage::tokio_file::TokioUringFile;
pub use vector::element::Element;
pub use vector::metric::Metric;
#[cfg(feature = "build")]
pub use {
    index::parallel::search_parallel,
    index::partial::Embedder,
    job::file_system::weakened_guarantees,
    job::notes::Notes,
    job::progress::Progress,
    job::resources::Resources,
    job::rows::{Rows, Texts},
    job::source::{Ids, InMemory, Shape, VectorSource, read_all},
    write::attach::{AttachOptions, attach, detach},
    write::attach_rows::attach_rows,
    write::build::derive::Derive,
    write::build::needs::Estimate,
    write::build::options::BuildOptions,
    write::build::{build, build_and_attach, build_rows, estimate, step},
    write::truth::{exact_neighbours, write_truth},
    write::update::batch::{Batch, Committed},
    write::update::copy::copy,
    write::update::{WriteOptions, Writer},
    write::verify::{Verified, verify},
};
#[cfg(feature = "async")]
pub use {index::scorer::AsyncScorer, storage::asynchronous::AsyncStorage};
#[cfg(feature = "object-store")]
pub use {object_store, storage::bucket::BucketOptions};

/// The instruction set that the kernels use on this processor: `avx512`, `avx2`, `neon` or `portable`.
///
/// The environment variable `BIMETRIC_SIMD` can name a slower one, so that unlike machines build identical files.
pub fn simd() -> &'static str {
    vector::kernels::Simd::best().name()
}
