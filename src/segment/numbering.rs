//! The numbers that a segment's rows have in their index, and which of them are deleted.

use std::ops::Range;
use std::sync::Arc;

use roaring::RoaringBitmap;

use crate::format::address::LocalRow;

/// From this local row on, numbers follow one another.
#[derive(Clone, Copy)]
struct Run {
    local: u32,
    number: u32,
}

/// Numbers ascend with the local rows. A compaction leaves gaps where it drops deleted rows.
#[derive(Clone)]
pub(crate) struct Numbering {
    count: u32,
    /// The number of local row 0. Those of `later_runs` are relative to it.
    first: u32,
    later_runs: Arc<[Run]>,
}

impl Numbering {
    pub fn of_range(rows: Range<u32>) -> Self {
        Self { count: rows.len() as u32, first: rows.start, later_runs: Arc::new([]) }
    }

    pub fn of(rows: &RoaringBitmap) -> Self {
        let first = rows.min().unwrap_or(0);
        let mut ranges = rows.iter();
        let mut runs = Vec::new();
        let mut count = 0;
        while let Some(range) = ranges.next_range() {
            runs.extend((count > 0).then_some(Run { local: count, number: range.start() - first }));
            count += range.end() - range.start() + 1;
        }
        Self { count, first, later_runs: runs.into() }
    }

    /// The same rows, in an index that has so many before them.
    pub fn after(&self, rows: u32) -> Self {
        Self { first: self.first + rows, ..self.clone() }
    }

    /// From the first number to the last.
    pub fn span(&self) -> Range<u32> {
        let last = self.run(self.later_runs.len());
        self.first..self.first + last.number + (self.count - last.local)
    }

    #[inline]
    fn run(&self, index: usize) -> Run {
        index.checked_sub(1).map_or(Run { local: 0, number: 0 }, |index| self.later_runs[index])
    }

    #[inline]
    pub fn number(&self, local: LocalRow) -> Option<u32> {
        let run = self.run(self.later_runs.partition_point(|run| run.local <= local.0));
        (local.0 < self.count).then(|| self.first + run.number + (local.0 - run.local))
    }

    pub fn local(&self, number: u32) -> Option<LocalRow> {
        let number = number.checked_sub(self.first)?;
        let index = self.later_runs.partition_point(|run| run.number <= number);
        let run = self.run(index);
        let end = self.later_runs.get(index).map_or(self.count, |next| next.local);
        Some(LocalRow(run.local + (number - run.number))).filter(|local| local.0 < end)
    }
}

/// A bit for each local row, since a sweep asks about thousands.
#[derive(Clone, Default)]
pub(crate) struct Tombstones {
    pub count: u32,
    bits: Arc<[u64]>,
}

impl Tombstones {
    /// Those of an index's `dead` rows that `numbering` has.
    pub fn among(numbering: &Numbering, dead: &RoaringBitmap) -> Self {
        let mut bits = Vec::new();
        let mut count = 0;
        for local in dead.range(numbering.span()).filter_map(|number| numbering.local(number)) {
            bits.resize(local.0 as usize / 64 + 1, 0);
            bits[local.0 as usize / 64] |= 1 << (local.0 % 64);
            count += 1;
        }
        Self { count, bits: bits.into() }
    }

    #[inline]
    pub fn cover(&self, local: LocalRow) -> bool {
        self.bits.get(local.0 as usize / 64).is_some_and(|word| word >> (local.0 % 64) & 1 == 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_tombstones_agree_with_a_plain_list() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let share = random.f32();
            let listed: Vec<u32> = (65_400..65_700).filter(|_| random.f32() < share).collect();
            let dead: RoaringBitmap = (65_000..66_000).filter(|_| random.bool()).collect();
            let numbering = Numbering::of(&listed.iter().map(|number| number - 7).collect()).after(7);
            let tombstones = Tombstones::among(&numbering, &dead);
            for number in 65_000..66_000 {
                let local = listed.binary_search(&number).ok().map(|local| LocalRow(local as u32));
                assert_eq!(numbering.local(number), local);
                assert!(local.is_none_or(|local| numbering.number(local) == Some(number)));
                assert!(local.is_none_or(|local| tombstones.cover(local) == dead.contains(number)));
            }
            assert_eq!(numbering.number(LocalRow(listed.len() as u32)), None);
            assert_eq!(tombstones.count as usize, listed.iter().filter(|&&number| dead.contains(number)).count());
        }
    }
}
