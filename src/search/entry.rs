//! The entry region: a small graph over a sample of the nodes, searched in RAM on their codes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use memmap2::MmapMut;

use crate::Result;
use crate::codes::{Codebook, Estimator};
use crate::format::graph::{ENTRY_NODE_BYTES, GraphLayout, NO_LINK};
use crate::format::sector::Seal;
use crate::format::{u32_at, u32s};
use crate::kernels::{Simd, prefetch};
use crate::metric::{Nearest, Ranked};

pub(super) struct EntryGraph {
    nodes: MmapMut,
    pub codes: MmapMut,
    start: u32,
}

#[derive(Default)]
pub(super) struct EntryScratch {
    seen: Vec<u64>,
    frontier: BinaryHeap<Reverse<Ranked>>,
    nearest: Nearest,
    fresh: Vec<u32>,
}

impl EntryGraph {
    pub fn new(layout: &GraphLayout, seal: &Seal, nodes: MmapMut, codes: MmapMut) -> Result<Self> {
        let (graph, count) =
            (Self { nodes, codes, start: layout.header.entry_start.get() }, layout.header.entries.get());
        match (0..count).find(|&e| graph.position(e) >= layout.rows || graph.links(e).any(|link| link >= count)) {
            Some(entry) => Err(seal.corrupt(layout.entry_nodes.sector_of(entry.into()), "an entry points nowhere")),
            None => Ok(graph),
        }
    }

    fn node(&self, entry: u32) -> &[u8] {
        &self.nodes[entry as usize * ENTRY_NODE_BYTES..][..ENTRY_NODE_BYTES]
    }

    pub fn position(&self, entry: u32) -> u32 {
        u32_at(self.node(entry), 0)
    }

    fn links(&self, entry: u32) -> impl Iterator<Item = u32> {
        u32s(&self.node(entry)[4..]).take_while(|&link| link != NO_LINK)
    }

    /// The `count` entries that look nearest. The graph must not be empty.
    pub fn nearest(
        &self,
        simd: Simd,
        book: &Codebook,
        estimator: &mut Estimator,
        count: usize,
        scratch: &mut EntryScratch,
    ) -> Vec<Ranked> {
        let EntryScratch { seen, frontier, nearest, fresh } = scratch;
        seen.clear();
        seen.resize((self.nodes.len() / ENTRY_NODE_BYTES).div_ceil(64), 0);
        let mut is_new = |entry: &u32| {
            let (word, bit) = (&mut seen[*entry as usize / 64], 1 << (entry % 64));
            std::mem::replace(word, *word | bit) & bit == 0
        };
        frontier.clear();
        nearest.reset(count);
        fresh.clear();
        fresh.extend(Some(self.start).filter(&mut is_new));
        loop {
            estimator.scan(simd, book, &self.codes, fresh, |place, _, estimate| {
                let found = Ranked::new(estimate, fresh[place]);
                if nearest.offer(found) {
                    prefetch(self.node(found.item()));
                    frontier.push(Reverse(found));
                }
            });
            let Some(Reverse(next)) = frontier.pop().filter(|next| next.0.distance() <= nearest.bound()) else {
                return nearest.sorted();
            };
            fresh.clear();
            fresh.extend(self.links(next.item()).filter(&mut is_new));
        }
    }
}
