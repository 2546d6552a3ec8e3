//! Best-first search of a graph in memory, as the incremental builders need it.

use super::{Links, Space};
use crate::vector::ranking::{Ranked, keep_nearest};

#[derive(Default)]
pub(super) struct Searcher {
    query: Vec<f32>,
    seen: Vec<u64>,
    /// Every point whose bit is set in `seen`.
    met: Vec<u32>,
    /// The nearest so far, in order, and whether each has been expanded.
    list: Vec<(Ranked, bool)>,
    expanded: Vec<Ranked>,
}

impl Searcher {
    /// Adds to `out` the points that a search for `point` expands: at most twice `list`, the nearest.
    pub fn expanded(
        &mut self,
        space: &Space<'_>,
        links: &Links,
        start: u32,
        point: u32,
        list: usize,
        out: &mut Vec<u32>,
    ) {
        space.load(&[point], &mut self.query);
        self.seen.resize(space.len().div_ceil(64), 0);
        self.list.clear();
        self.expanded.clear();
        let mut next = self.meet(space, &[start], list);
        while let Some(place) = self.list.iter().skip(next).position(|entry| !entry.1).map(|skipped| next + skipped) {
            let entry = &mut self.list[place];
            entry.1 = true;
            self.expanded.push(entry.0);
            let neighbours = links.of(entry.0.item());
            next = self.meet(space, neighbours, list).min(place + 1);
        }
        self.met.drain(..).for_each(|point| self.seen[point as usize / 64] = 0);
        keep_nearest(&mut self.expanded, 2 * list);
        out.extend(self.expanded.iter().map(|ranked| ranked.item()));
    }

    /// Returns the first place in the list that changed.
    fn meet(&mut self, space: &Space<'_>, points: &[u32], capacity: usize) -> usize {
        let known = self.met.len();
        for &point in points {
            let (word, bit) = (&mut self.seen[point as usize / 64], 1 << (point % 64));
            if *word & bit == 0 {
                *word |= bit;
                self.met.push(point);
            }
        }
        space.prefetch(&self.met[known..]);
        let mut first_change = usize::MAX;
        for &point in &self.met[known..] {
            let ranked = space.distance(&self.query, point);
            if self.list.len() < capacity || ranked < self.list[capacity - 1].0 {
                let place = self.list.partition_point(|entry| entry.0 < ranked);
                self.list.truncate(capacity - 1);
                self.list.insert(place, (ranked, false));
                first_change = first_change.min(place);
            }
        }
        first_change
    }
}
