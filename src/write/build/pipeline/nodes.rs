//! Writing the blocks of nodes, a batch at a time.

use zerocopy::IntoBytes;

use super::merge::Positions;
use crate::base::error::Result;
use crate::format::graph::{GraphHeader, GraphKind, GraphLayout};
use crate::job::output::{Output, TableWriter};
use crate::vector::ranking::{Ranked, keep_nearest};

const MOST_BATCH_BYTES: u64 = 32 << 20;
/// The rank at which a link counts half as much toward having its code stored.
const APPEAL_HALVING: f32 = 16.0;

pub(super) struct PendingNode<'a> {
    pub row: u32,
    pub vector: &'a [u8],
    /// Rows, or a tree's words.
    pub links: &'a [u32],
}

pub(super) struct NodeWriter<'a> {
    output: &'a Output,
    layout: &'a GraphLayout,
    positions: &'a Positions<'a>,
    table: TableWriter<'a>,
    batch_nodes: usize,
    /// The position of the batch's first node.
    first: u32,
    /// The row of each node in the batch, and its number of links.
    heads: Vec<(u32, usize)>,
    vectors: Vec<u8>,
    /// Every slot of every node.
    links: Vec<u32>,
    total_links: u64,
    least_and_most: Option<(u32, u32)>,
}

impl<'a> NodeWriter<'a> {
    pub fn new(output: &'a Output, layout: &'a GraphLayout, positions: &'a Positions<'a>, memory: u64) -> Self {
        let blocks = (memory.min(MOST_BATCH_BYTES) as usize / 4 / layout.nodes.block_bytes()).max(1);
        Self {
            output,
            layout,
            positions,
            table: output.table(layout.nodes),
            batch_nodes: blocks * layout.nodes.per_block,
            first: 0,
            heads: Vec::new(),
            vectors: Vec::new(),
            links: Vec::new(),
            total_links: 0,
            least_and_most: None,
        }
    }

    pub fn push(&mut self, node: PendingNode<'_>) -> Result<()> {
        self.heads.push((node.row, node.links.len()));
        self.vectors.extend_from_slice(node.vector);
        self.links.extend_from_slice(node.links);
        self.links.resize(self.heads.len() * self.layout.shape.link_slots, 0);
        if self.heads.len() == self.batch_nodes { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let (shape, per_block) = (self.layout.shape, self.layout.nodes.per_block);
        let is_tree = self.layout.kind == GraphKind::CoverTree;
        if !is_tree {
            self.positions.translate(&mut self.links)?;
        }
        for ((position, (_, count)), slots) in
            (self.first..).zip(&mut self.heads).zip(self.links.chunks_mut(shape.link_slots))
        {
            slots[*count..].fill(0);
            if !is_tree && self.layout.rows > 1 {
                link_to_next(slots, count, (position + 1) % self.layout.rows);
            }
            let degree = if is_tree { slots[2] } else { *count as u32 };
            self.total_links += u64::from(degree);
            let (least, most) = self.least_and_most.unwrap_or((degree, degree));
            self.least_and_most = Some((least.min(degree), most.max(degree)));
        }

        let blocks = || self.heads.chunks(per_block).zip(self.links.chunks(per_block * shape.link_slots));
        let mut coded = Vec::new();
        if shape.neighbour_codes > 0 {
            let firsts = (u64::from(self.first)..).step_by(per_block);
            coded.extend(
                blocks().zip(firsts).map(|((heads, links), first)| self.neighbours_to_code(first as u32, heads, links)),
            );
        }
        let mut wanted = coded.concat();
        wanted.sort_unstable();
        wanted.dedup();
        let (codes, mut block) = (self.output.gather(&self.layout.codes, &wanted)?, Vec::new());

        let mut vectors = self.vectors.chunks(shape.vector_bytes);
        for (number, (heads, links)) in blocks().enumerate() {
            block.clear();
            for ((&(row, count), slots), vector) in heads.iter().zip(links.chunks(shape.link_slots)).zip(&mut vectors) {
                for part in [[row, count as u32].as_bytes(), vector, slots.as_bytes()] {
                    block.extend_from_slice(part);
                }
            }
            if let Some(neighbours) = coded.get(number) {
                block.resize(per_block * shape.node_bytes(), 0);
                block.extend_from_slice(&(neighbours.len() as u32).to_le_bytes());
                block.extend_from_slice(neighbours.as_bytes());
                block.resize(block.len() + 4 * (shape.neighbour_codes - neighbours.len()), 0);
                for place in neighbours.iter().map(|position| wanted.partition_point(|other| other < position)) {
                    block.extend_from_slice(&codes[place * shape.code_bytes..][..shape.code_bytes]);
                }
            }
            self.table.push_block(&block)?;
        }
        self.first += self.heads.len() as u32;
        self.heads.clear();
        self.vectors.clear();
        self.links.clear();
        Ok(())
    }

    /// The neighbours outside a block whose codes it carries, ascending.
    ///
    /// If they do not all fit, those are kept that the block's nodes link to most often and most closely.
    fn neighbours_to_code(&self, first: u32, heads: &[(u32, usize)], links: &[u32]) -> Vec<u32> {
        let (shape, inside) = (self.layout.shape, first..first + heads.len() as u32);
        let lists = heads.iter().zip(links.chunks(shape.link_slots));
        let mut mentions: Vec<(u32, u32)> =
            lists.flat_map(|(head, slots)| slots[..head.1].iter().copied().zip(0..)).collect();
        mentions.retain(|(link, _)| !inside.contains(link));
        mentions.sort_unstable();
        let appeal = |mentions: &[(u32, u32)]| {
            mentions.iter().map(|&(_, rank)| 1.0 / (rank as f32 + APPEAL_HALVING)).sum::<f32>()
        };
        let mut best: Vec<Ranked> =
            mentions.chunk_by(|a, b| a.0 == b.0).map(|same| Ranked::new(-appeal(same), same[0].0)).collect();
        keep_nearest(&mut best, shape.neighbour_codes);
        let mut chosen: Vec<u32> = best.into_iter().map(Ranked::item).collect();
        chosen.sort_unstable();
        chosen
    }

    pub fn finish(mut self, header: &mut GraphHeader) -> Result<()> {
        self.flush()?;
        let (least, most) = self.least_and_most.unwrap_or_default();
        (header.links, header.min_degree, header.max_degree) = (self.total_links.into(), least.into(), most.into());
        self.table.finish()
    }
}

/// Every node links to the next on disk, and the last to the first. That ring makes every row reachable
/// from every other, whatever the data and however it was sharded. It is mostly there already.
fn link_to_next(slots: &mut [u32], count: &mut usize, next: u32) {
    if !slots[..*count].contains(&next) {
        *count = slots.len().min(*count + 1);
        slots[*count - 1] = next;
    }
}
