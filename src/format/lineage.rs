//! What tells a row of this index from one of another that has the same number, as after a rebuild.

/// It stays the same through every commit, compaction and copy.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Lineage {
    /// The id and the rows of the graph file that a build left.
    pub built_id: u64,
    pub built_rows: u32,
    /// Drawn at the first commit. Building the same rows again gives the same id, and other rows may follow them.
    pub updated_id: u64,
}

impl Lineage {
    pub fn of_built(file_id: u64, rows: u32) -> Self {
        Self { built_id: file_id, built_rows: rows, updated_id: 0 }
    }
}

#[cfg(feature = "build")]
impl Lineage {
    /// It has no row.
    pub const NONE: Self = Self { built_id: 0, built_rows: 0, updated_id: 0 };

    pub fn origin_of(&self, row: u32) -> u64 {
        if row < self.built_rows { self.built_id } else { self.updated_id }
    }
}
