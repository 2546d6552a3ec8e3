//! The bytes on disk. `format-spec/` is the specification; these modules follow it.

pub(crate) mod address;
pub(crate) mod calibration;
#[cfg(feature = "object-store")]
pub(crate) mod catalog;
mod fields;
pub(crate) mod graph;
pub(crate) mod groups;
pub(crate) mod ids;
pub(crate) mod lineage;
pub(crate) mod log;
pub(crate) mod manifest;
pub(crate) mod model;
pub(crate) mod node;
#[cfg(feature = "build")]
pub(crate) mod partial;
pub(crate) mod preamble;
pub(crate) mod schema;
pub(crate) mod sector;
pub(crate) mod tag;
pub(crate) mod texts;

use std::path::{Path, PathBuf};

use crate::base::error::{Error, Result};

/// The name of the graph file in an index's directory. A model called `NAME` is in `NAME.model`.
///
/// Once an index has been updated, this file is a list of its other files.
pub const GRAPH_FILE: &str = "graph.bim";
pub(crate) const MODEL_SUFFIX: &str = ".model";
pub(crate) const WAITING_MODEL_SUFFIX: &str = ".model-next";
#[cfg(any(feature = "build", feature = "object-store"))]
pub(crate) const PARTIAL_MODEL_SUFFIX: &str = ".partial";
#[cfg(feature = "build")]
pub(crate) const DEFAULT_MODEL: &str = "default";

/// Where the model called `name` lies. A name cannot lead out of the directory.
pub(crate) fn model_path(directory: &Path, name: &str) -> Result<PathBuf> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if name.is_empty() || name.len() > 100 || name.starts_with('.') || !name.chars().all(allowed) {
        return Err(Error::setting(format_args!(
            "{name:?} cannot name a model; use up to 100 letters, digits, '-', '_' and '.', with no '.' first"
        )));
    }
    Ok(directory.join(format!("{name}{MODEL_SUFFIX}")))
}

/// Where the model at `path` waits while the graph that it was made with is published.
pub(crate) fn waiting_model_path(path: &Path) -> PathBuf {
    path.with_extension(&WAITING_MODEL_SUFFIX[1..])
}

/// Where the model at `path` lies if it has only some rows.
#[cfg(feature = "build")]
pub(crate) fn partial_model_path(path: &Path) -> PathBuf {
    path.with_extension(&PARTIAL_MODEL_SUFFIX[1..])
}

pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes([bytes[offset], bytes[offset + 1], bytes[offset + 2], bytes[offset + 3]])
}

pub(crate) fn u32s(bytes: &[u8]) -> impl ExactSizeIterator<Item = u32> + Clone + '_ {
    bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes)
}
