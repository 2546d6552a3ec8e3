//! Readers for the files that users bring. `docs/formats.md` lists them.
//!
//! ```no_run
//! use bimetric::input::{ReadOptions, open_vectors};
//!
//! let mut vectors = open_vectors(&["embeddings/"], &ReadOptions::default())?;
//! bimetric::build("index", &mut *vectors, None, &Default::default(), &Default::default())?;
//! # Ok::<(), bimetric::Error>(())
//! ```

mod binary;
mod detect;
mod diskann;
#[cfg(feature = "hdf5")]
mod hdf5;
mod ids;
mod judgements;
mod matrix;
#[cfg(feature = "parquet")]
mod parquet;
mod parts;
mod text;
mod texts;
mod vectors;

pub use diskann::{ImportOptions, import};
pub use ids::{RowSet, open_ids, read_row_set};
pub use judgements::{Qrels, Truth, read_qrels, read_truth};
pub use texts::open_texts;
pub use vectors::open_vectors;

use crate::vector::element::Element;

/// What a file does not say about itself. Start from [`Default`] and set the fields you need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The type of the values, for files that do not store it.
    pub element: Option<Element>,
    /// The column, field or data set that holds the vectors. By default it is found by itself.
    pub column: Option<String>,
    /// The column or field that holds the ids. By default it is found by its name.
    pub id_column: Option<String>,
    /// The columns or fields that hold the texts. Several are joined with a space. By default one is found by its name.
    pub text_columns: Vec<String>,
    /// Read queries: an ann-benchmarks file then gives `test` instead of `train`.
    pub queries: bool,
}
