//! The positions whose codes a sweep has judged. A link to one of them is no news.

use std::ops::Range;

use crate::format::address::Position;
use crate::format::graph::GraphLayout;

/// The cells of a typical cluster, at least.
const CELLS_PER_CLUSTER: u32 = 4;

/// A bit for each cell of positions, so that it stays in the cache. It may be wrong about half a cell at each end
/// of a run, which costs a link or some time.
#[derive(Default)]
pub(in crate::search) struct Swept {
    words: Vec<u64>,
    cell_shift: u32,
}

impl Swept {
    pub fn reset(&mut self, layout: &GraphLayout) {
        let typical_cluster = layout.rows / layout.header.entries.get().max(1);
        self.cell_shift = (typical_cluster / CELLS_PER_CLUSTER).max(1).ilog2();
        self.words.clear();
        self.words.resize((layout.rows >> self.cell_shift) as usize / 64 + 1, 0);
    }

    pub fn insert(&mut self, run: &Range<u32>) {
        let nearest_cell = |position: u32| (position as usize + (1 << self.cell_shift >> 1)) >> self.cell_shift;
        for cell in nearest_cell(run.start)..nearest_cell(run.end) {
            self.words[cell / 64] |= 1 << (cell % 64);
        }
    }

    /// `position` must be one that the segment has.
    #[inline]
    pub fn covers(&self, position: Position) -> bool {
        let cell = (position.0 >> self.cell_shift) as usize;
        self.words[cell / 64] >> (cell % 64) & 1 == 1
    }
}
