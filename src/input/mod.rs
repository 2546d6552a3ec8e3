//! Readers for the files that users bring. `docs/formats.md` lists them.
//!
//! ```no_run
//! use bimetric::input::{ReadOptions, open_vectors};
//!
//! let mut vectors = open_vectors(&["embeddings/"], &ReadOptions::default())?;
//! bimetric::build("index", &mut *vectors, None, &Default::default(), &Default::default())?;
//! # Ok::<(), bimetric::Error>(())
//! ```

mod arrays;
mod binary;
mod content;
mod detect;
mod diskann;
mod file;
mod matrix;
mod names;
mod packing;
mod parts;
mod qrels;
mod row_set;
mod strings;
#[cfg(any(feature = "parquet", feature = "arrow"))]
mod table;
mod text;
mod truth;
mod vectors;

pub use diskann::{ImportOptions, import, import_notes};
pub use qrels::{Qrels, read_qrels, read_qrels_with_notes};
pub use row_set::{RowSet, read_row_set};
pub use strings::{open_ids, open_texts};
pub use truth::{Truth, read_truth};
pub use vectors::open_vectors;

use crate::vector::element::Element;

/// What a file does not say about itself. Start from [`Default`] and set the fields you need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The type of the values, for files that do not store it.
    pub element: Option<Element>,
    /// The column, field or data set that holds the vectors. By default it is found by itself. In a table with one
    /// column for each dimension, `dim_*` takes those whose names start with `dim_`.
    pub column: Option<String>,
    /// The column or field that holds the ids. By default it is found by its name. Where a text table has no header,
    /// its columns are called `1`, `2` and so on.
    pub id_column: Option<String>,
    /// The columns or fields that hold the texts. Several are joined with a space. By default one is found by its name.
    pub text_columns: Vec<String>,
    /// Read queries: an ann-benchmarks file then gives `test` instead of `train`.
    pub queries: bool,
}

/// A cause and a remedy, for a caller that knows the file and the place.
type Complaint = (String, &'static str);
