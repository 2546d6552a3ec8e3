//! Adjacency lists of a bounded length, in one allocation.

use rayon::prelude::*;

use crate::base::error::Result;
use crate::job::progress::Meter;
use crate::write::build::huge::huge_vec;

pub(in crate::write::build) struct Links {
    /// For each point, its degree and then its slots.
    cells: Vec<u32>,
    slots: usize,
}

fn fill(cell: &mut [u32], links: impl IntoIterator<Item = u32>) {
    cell[0] = cell[1..].iter_mut().zip(links).map(|(slot, link)| *slot = link).count() as u32;
}

/// Swaps two different chunks of `len` values.
pub(in crate::write::build) fn swap_chunks<T>(values: &mut [T], len: usize, a: usize, b: usize) {
    let (before, after) = values.split_at_mut(a.max(b) * len);
    before[a.min(b) * len..][..len].swap_with_slice(&mut after[..len]);
}

impl Links {
    pub fn new(points: usize, slots: usize) -> Self {
        Self { cells: huge_vec(0, points * (slots + 1)), slots }
    }

    /// Calls `choose` for every point, in parallel, with an empty list to fill.
    pub fn from_fn<S>(
        points: usize,
        slots: usize,
        meter: &Meter,
        scratch: impl Fn() -> S + Sync + Send,
        choose: impl Fn(&mut S, u32, &mut Vec<u32>) + Sync + Send,
    ) -> Result<Self> {
        const BATCH: usize = 64;
        let mut links = Self::new(points, slots);
        let batches = links.cells.par_chunks_mut(BATCH * (slots + 1)).enumerate();
        let scratch = || (scratch(), Vec::new());
        batches.try_for_each_init(scratch, |(scratch, chosen), (batch, cells)| {
            for (point, cell) in (batch * BATCH..).zip(cells.chunks_mut(slots + 1)) {
                chosen.clear();
                choose(scratch, point as u32, chosen);
                fill(cell, chosen.iter().copied());
            }
            meter.advance(BATCH, points as u64)
        })?;
        Ok(links)
    }

    pub fn len(&self) -> usize {
        self.cells.len() / (self.slots + 1)
    }

    pub fn slots(&self) -> usize {
        self.slots
    }

    fn cell(&mut self, point: u32) -> &mut [u32] {
        &mut self.cells[point as usize * (self.slots + 1)..][..self.slots + 1]
    }

    pub fn of(&self, point: u32) -> &[u32] {
        let cell = &self.cells[point as usize * (self.slots + 1)..];
        &cell[1..][..cell[0] as usize]
    }

    /// Links beyond the slots are dropped.
    pub fn set(&mut self, point: u32, links: impl IntoIterator<Item = u32>) {
        fill(self.cell(point), links);
    }

    pub fn swap(&mut self, a: usize, b: usize) {
        swap_chunks(&mut self.cells, self.slots + 1, a, b);
    }

    /// Returns false if the list is full.
    pub fn push(&mut self, point: u32, link: u32) -> bool {
        let cell = self.cell(point);
        let has_room = (cell[0] as usize) < cell.len() - 1;
        if has_room {
            cell[0] += 1;
            cell[cell[0] as usize] = link;
        }
        has_room
    }

    /// Gives each point that few others link to a link from its nearest neighbours that have room.
    pub fn adopt_orphans(&mut self) {
        const WANTED: u8 = 3;
        let mut incoming = vec![0u8; self.len()];
        for &link in (0..self.len() as u32).flat_map(|point| self.of(point)) {
            incoming[link as usize] = incoming[link as usize].saturating_add(1);
        }
        for (point, mut count) in (0..).zip(incoming).filter(|&(_, count)| count < WANTED) {
            for place in 0..self.of(point).len() {
                let neighbour = self.of(point)[place];
                if count < WANTED && !self.of(neighbour).contains(&point) && self.push(neighbour, point) {
                    count += 1;
                }
            }
        }
    }
}
