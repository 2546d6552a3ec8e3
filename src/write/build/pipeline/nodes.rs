//! Writing the blocks of nodes: a batch is read in order, and then resolved and written on all threads.

use rayon::prelude::*;
use zerocopy::IntoBytes;

use super::exchange::Resolver;
use super::shard::Built;
use crate::base::error::Result;
use crate::format::graph::{GraphHeader, GraphKind, GraphLayout};
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::job::spool::Spool;
use crate::vector::codes::Trailer;
use crate::vector::ranking::{Ranked, keep_nearest};
use crate::write::build::graph::Links;

const MOST_BATCH_BYTES: u64 = 32 << 20;
/// About what one thread writes at a time.
const TASK_BYTES: usize = 512 << 10;
/// The rank at which a link counts half as much toward having its code stored.
const APPEAL_HALVING: f32 = 16.0;
/// A node's words before its links: its row and its number of links.
const HEAD: usize = 2;

/// Nodes that follow one another.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Nodes {
    first_position: u32,
    /// For each, its head and its slots.
    words: Vec<u32>,
    /// For each, its vector and its id's slot.
    payloads: Vec<u8>,
}

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
struct Degrees {
    total: u64,
    least: u32,
    most: u32,
}

impl Default for Degrees {
    fn default() -> Self {
        Self { total: 0, least: u32::MAX, most: 0 }
    }
}

impl Degrees {
    fn and(self, other: Self) -> Self {
        Self { total: self.total + other.total, least: self.least.min(other.least), most: self.most.max(other.most) }
    }
}

/// All that a writer needs to go on.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub(super) struct Written {
    degrees: Degrees,
    /// Those that wait for the next shard to fill their block.
    pending: Nodes,
}

impl Written {
    pub fn describe_in(&self, header: &mut GraphHeader) {
        let Degrees { total, least, most } = self.degrees;
        header.links = total.into();
        header.min_degree = least.min(most).into();
        header.max_degree = most.into();
    }
}

pub(super) struct NodeWriter<'a> {
    output: &'a Output,
    layout: &'a GraphLayout,
    /// The words and the payload bytes of a node. It may have more slots here than on disk.
    node_words: usize,
    payload_bytes: usize,
    task_nodes: usize,
    batch_nodes: usize,
    pub written: Written,
}

fn links_of(node: &[u32]) -> &[u32] {
    &node[HEAD..][..node[1] as usize]
}

impl<'a> NodeWriter<'a> {
    pub fn new(output: &'a Output, layout: &'a GraphLayout, slots: usize, memory: u64, written: Written) -> Self {
        let nodes_in = |bytes: usize| (bytes / layout.nodes.block_bytes()).max(1) * layout.nodes.per_block;
        Self {
            output,
            layout,
            node_words: HEAD + slots,
            payload_bytes: layout.shape.vector_bytes + layout.shape.id_bytes,
            task_nodes: nodes_in(TASK_BYTES),
            batch_nodes: nodes_in(memory.min(MOST_BATCH_BYTES) as usize),
            written,
        }
    }

    pub fn add_shard(&mut self, file: &Spool, resolver: &Resolver, guest_links: &Links, meter: &Meter) -> Result<()> {
        let mut codes = file.stream(Built::Codes as usize);
        let mut records = file.stream(Built::Nodes as usize);
        let mut code = vec![0; self.layout.shape.code_bytes];
        let mut links = Vec::new();
        for first in (0..guest_links.len()).step_by(self.batch_nodes) {
            let count = self.batch_nodes.min(guest_links.len() - first);
            let Nodes { words, payloads, .. } = &mut self.written.pending;
            let held_words = words.len();
            let held_bytes = payloads.len();
            words.resize(held_words + count * self.node_words, 0);
            payloads.resize(held_bytes + count * self.payload_bytes, 0);
            let new_nodes = words[held_words..].chunks_mut(self.node_words);
            for (node, payload) in new_nodes.zip(payloads[held_bytes..].chunks_mut(self.payload_bytes)) {
                codes.read(&mut code)?;
                records.counted_u32s(&mut links)?;
                records.read(payload)?;
                node[..HEAD].copy_from_slice(&[Trailer::of(&code).row.get(), links.len() as u32]);
                node[HEAD..][..links.len()].copy_from_slice(&links);
            }
            // A tree's words are not links.
            if self.layout.kind != GraphKind::CoverTree {
                let new_nodes = words[held_words..].par_chunks_mut(self.node_words).with_min_len(256).enumerate();
                new_nodes.for_each(|(index, node)| resolve(node, resolver, guest_links.of((first + index) as u32)));
            }
            self.write_whole_blocks()?;
            meter.advance(count, guest_links.len() as u64)?;
        }
        Ok(())
    }

    fn write_whole_blocks(&mut self) -> Result<()> {
        let Nodes { first_position, words, payloads } = &self.written.pending;
        let held = words.len() / self.node_words;
        let is_last = *first_position as usize + held == self.layout.rows as usize;
        let count = if is_last { held } else { held - held % self.layout.nodes.per_block };
        let tasks = words[..count * self.node_words]
            .par_chunks(self.task_nodes * self.node_words)
            .zip(payloads.par_chunks(self.task_nodes * self.payload_bytes));
        let degrees = tasks
            .enumerate()
            .map(|(task, (words, payloads))| {
                self.write(first_position + (task * self.task_nodes) as u32, words, payloads)
            })
            .try_reduce(Degrees::default, |a, b| Ok(a.and(b)))?;
        let Written { degrees: so_far, pending } = &mut self.written;
        *so_far = so_far.and(degrees);
        pending.first_position += count as u32;
        pending.words.drain(..count * self.node_words);
        pending.payloads.drain(..count * self.payload_bytes);
        Ok(())
    }

    /// `first_position` starts a block.
    fn write(&self, first_position: u32, words: &[u32], payloads: &[u8]) -> Result<Degrees> {
        let GraphLayout { shape, nodes: table, .. } = *self.layout;
        let firsts = (u64::from(first_position)..).step_by(table.per_block).map(|first| first as u32);
        let blocks = firsts.zip(words.chunks(table.per_block * self.node_words));
        let mut coded = Vec::new();
        if shape.neighbour_codes > 0 {
            coded.extend(blocks.clone().map(|(first, words)| self.neighbours_to_code(first, words)));
        }
        let mut wanted = coded.concat();
        wanted.sort_unstable();
        wanted.dedup();
        let codes = self.output.gather(&self.layout.codes, &wanted)?;

        let mut writer = self.output.table_from(table, table.block_of(first_position.into()));
        let mut payloads = payloads.chunks(self.payload_bytes);
        let mut degrees = Degrees::default();
        let mut block = Vec::new();
        let mut links = Vec::new();
        for (number, (first, words)) in blocks.enumerate() {
            block.clear();
            for (index, (node, payload)) in words.chunks(self.node_words).zip(&mut payloads).enumerate() {
                let degree = self.own_links(first + index as u32, links_of(node), &mut links);
                degrees = degrees.and(Degrees { total: degree.into(), least: degree, most: degree });
                let head = [node[0], links.len() as u32];
                links.resize(shape.link_slots, 0);
                let (vector, id_slot) = payload.split_at(shape.vector_bytes);
                [head.as_bytes(), vector, links.as_bytes(), id_slot].iter().for_each(|part| block.extend(*part));
            }
            if let Some(neighbours) = coded.get(number) {
                block.resize(table.per_block * shape.node_bytes(), 0);
                block.extend((neighbours.len() as u32).to_le_bytes());
                block.extend(neighbours.as_bytes());
                block.resize(block.len() + 4 * (shape.neighbour_codes - neighbours.len()), 0);
                for place in neighbours.iter().map(|position| wanted.partition_point(|other| other < position)) {
                    block.extend(&codes[place * shape.code_bytes..][..shape.code_bytes]);
                }
            }
            writer.push_block(&block)?;
        }
        writer.finish()?;
        Ok(degrees)
    }

    /// Replaces `own` with the words that a node stores, and returns its degree.
    fn own_links(&self, position: u32, links: &[u32], own: &mut Vec<u32>) -> u32 {
        let slots = self.layout.shape.link_slots;
        own.clear();
        if self.layout.kind == GraphKind::CoverTree {
            own.extend(links);
            return links[2];
        }
        own.extend(thinned(links, slots));
        let next = (position + 1) % self.layout.rows;
        // The ring makes every row reachable. Its link is mostly there already.
        if next != position && !own.contains(&next) {
            own.truncate(slots - 1);
            own.push(next);
        }
        own.len() as u32
    }

    /// The neighbours outside a block whose codes it carries, ascending.
    ///
    /// If they do not all fit, those are kept that the block's nodes link to most often and most closely.
    fn neighbours_to_code(&self, first: u32, words: &[u32]) -> Vec<u32> {
        let nodes = words.chunks(self.node_words);
        let inside = first..first + nodes.len() as u32;
        let mut mentions: Vec<(u32, u32)> = nodes.flat_map(|node| links_of(node).iter().copied().zip(0..)).collect();
        mentions.retain(|(link, _)| !inside.contains(link));
        mentions.sort_unstable();
        let appeal = |mentions: &[(u32, u32)]| {
            mentions.iter().map(|&(_, rank)| 1.0 / (rank as f32 + APPEAL_HALVING)).sum::<f32>()
        };
        let mut best: Vec<Ranked> =
            mentions.chunk_by(|a, b| a.0 == b.0).map(|same| Ranked::new(-appeal(same), same[0].0)).collect();
        keep_nearest(&mut best, self.layout.shape.neighbour_codes);
        let mut chosen: Vec<u32> = best.into_iter().map(Ranked::item).collect();
        chosen.sort_unstable();
        chosen
    }
}

/// Turns a node's references into positions, and adds the links that it got as a guest while there is room.
fn resolve(node: &mut [u32], resolver: &Resolver, as_guest: &[u32]) {
    let (head, slots) = node.split_at_mut(HEAD);
    let mut count = head[1] as usize;
    slots[..count].iter_mut().for_each(|link| *link = resolver.position(*link));
    for link in as_guest {
        if count < slots.len() && !slots[..count].contains(link) {
            slots[count] = *link;
            count += 1;
        }
    }
    head[1] = count as u32;
}

/// At most `slots` of the links: the nearest for half of them, and the rest evenly spaced, since long links are
/// what leads across the graph.
fn thinned(links: &[u32], slots: usize) -> impl Iterator<Item = u32> {
    let (nearest, rest) = links.split_at(links.len().min(slots / 2));
    let spaced = rest.len().min(slots - nearest.len());
    nearest.iter().copied().chain((1..=spaced).map(move |pick| rest[pick * rest.len() / spaced - 1]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_the_nearest_and_the_farthest_links_and_all_that_fit() {
        let links: Vec<u32> = (0..12).collect();
        assert!(thinned(&links, 6).eq([0, 1, 2, 5, 8, 11]));
        for slots in [12, 13, 40] {
            assert!(thinned(&links, slots).eq(0..12));
        }
    }
}
