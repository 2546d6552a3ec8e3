//! The directory that a segment was opened from, and its models there.

use std::path::PathBuf;

use super::model::Model;
use crate::storage::source::{Io, Source};

pub(crate) struct Home {
    pub directory: PathBuf,
    pub io: Io,
    /// Whether a model is first looked for in the directory, where one may have been attached since.
    pub may_gain_models: bool,
    /// Opened with the segment, since a writer may remove their files at any time.
    pub models: Vec<(Model, Source)>,
}
