//! The positions whose codes a sweep has judged. A link to one of them is no news.

use std::ops::Range;

use crate::format::address::Position;
use crate::format::graph::GraphLayout;

/// The cells of a typical cluster, at least.
const CELLS_PER_CLUSTER: u32 = 4;
const MOST_WORDS: usize = 2048;

/// A bit for each of 32 cells of positions.
#[derive(Clone, Copy, Default)]
struct Word {
    number: u32,
    bits: u32,
}

/// It stays in the cache however many rows there are: a word has one slot, and takes it from any other. It may
/// also be wrong about half a cell at each end of a run. Either costs a link or some time.
#[derive(Default)]
pub(in crate::search) struct Swept {
    /// A power of two.
    words: Vec<Word>,
    cell_shift: u32,
}

impl Swept {
    pub fn reset(&mut self, layout: &GraphLayout) {
        let typical_cluster = layout.rows / layout.header.entries.get().max(1);
        self.cell_shift = (typical_cluster / CELLS_PER_CLUSTER).max(1).ilog2();
        let needed = (layout.rows >> self.cell_shift) as usize / 32 + 1;
        self.words.clear();
        self.words.resize(needed.min(MOST_WORDS).next_power_of_two(), Word::default());
    }

    pub fn insert(&mut self, run: &Range<u32>) {
        let nearest_cell = |position: u32| (position as usize + (1 << self.cell_shift >> 1)) >> self.cell_shift;
        let mask = self.words.len() - 1;
        let mut cells = nearest_cell(run.start)..nearest_cell(run.end);
        while !cells.is_empty() {
            let number = cells.start / 32;
            let count = cells.len().min(32 - cells.start % 32);
            let word = &mut self.words[number & mask];
            let earlier = if word.number == number as u32 { word.bits } else { 0 };
            *word = Word { number: number as u32, bits: earlier | u32::MAX >> (32 - count) << (cells.start % 32) };
            cells.start += count;
        }
    }

    #[inline]
    pub fn covers(&self, position: Position) -> bool {
        let cell = position.0 >> self.cell_shift;
        let word = self.words[(cell as usize / 32) & (self.words.len() - 1)];
        (word.number == cell / 32) & (word.bits >> (cell % 32) & 1 == 1)
    }
}
