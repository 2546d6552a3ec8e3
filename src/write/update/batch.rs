//! What one commit is asked to do, and what it has done.

use std::ops::Range;

use roaring::RoaringBitmap;

use crate::job::rows::Rows;
use crate::job::source::{Ids, VectorSource};

/// The changes of one commit. Its deletes come before its inserts, so an id may be in both.
#[derive(Default)]
#[must_use]
pub struct Batch<'a> {
    pub(super) rows: Option<Rows<'a>>,
    pub(super) models: Vec<(String, &'a mut dyn VectorSource)>,
    pub(super) replaces: bool,
    pub(super) deleted_ids: Option<Ids<'a>>,
    pub(super) deleted_rows: RoaringBitmap,
}

impl<'a> Batch<'a> {
    /// No changes yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds these rows. The commit is refused if one of their ids is live.
    ///
    /// They have ids and texts if the index has. Where the proxy is derived, their vectors are the full ones.
    pub fn insert(self, rows: Rows<'a>) -> Self {
        Self { rows: Some(rows), replaces: false, ..self }
    }

    /// Like [`insert`](Self::insert), but a live row with one of their ids is deleted.
    pub fn replace(self, rows: Rows<'a>) -> Self {
        Self { rows: Some(rows), replaces: true, ..self }
    }

    /// The vectors of the new rows under an attached model. Every model needs them.
    pub fn model(mut self, name: &str, vectors: &'a mut dyn VectorSource) -> Self {
        self.models.push((name.to_owned(), vectors));
        self
    }

    /// Deletes the rows with these ids, which are row numbers if the index has none. An unknown one is no error.
    pub fn delete_ids(self, ids: Ids<'a>) -> Self {
        Self { deleted_ids: Some(ids), ..self }
    }

    /// Deletes these rows. One that is not live is no error.
    pub fn delete_rows(mut self, rows: impl IntoIterator<Item = u32>) -> Self {
        self.deleted_rows.extend(rows);
        self
    }
}

/// What a commit has done.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Committed {
    /// The number of commits that have changed the index.
    pub version: u64,
    /// The numbers of the new rows, in the order in which they were given.
    pub rows: Range<u32>,
    /// The live rows that it was asked to delete.
    pub deleted: u64,
    /// The ids that it was asked to delete, and that no live row had.
    pub unknown: u64,
    /// The live rows that gave way to new ones with their ids.
    pub replaced: u64,
    /// The rows that are live now.
    pub live_rows: u64,
    /// Why the compaction that followed it failed. The commit stands, and the next one tries again.
    pub warning: Option<String>,
}
