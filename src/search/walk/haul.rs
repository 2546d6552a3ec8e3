//! What a walk over remote files has in hand.
//!
//! A round of reads would cost a round trip there. So when a round needs one, it orders much more than it reads, and the
//! next rounds find their blocks in hand. All this goes by what was ordered and never by what a cache holds, so that
//! answers do not depend on the cache.

use std::ops::Range;

use roaring::RoaringBitmap;

use super::agenda::Block;
use super::candidates::Candidate;
use crate::format::address::Position;
use crate::format::sector::Table;
use crate::segment::set::Segments;
use crate::segment::{Segment, SegmentId};
use crate::storage::port::Port;

/// In sectors: the widest gap that one request bridges, and all such gaps of a trip together.
const BRIDGES_OF_NODES: (u64, u64) = (32, 192);
const BRIDGES_WITH_MODEL: (u64, u64) = (64, 512);

pub(in crate::search) struct Haul {
    /// Positions, by [`Segment::key_of`].
    in_hand: RoaringBitmap,
    /// Whether their vectors in the model come along with the nodes.
    pub with_model: bool,
    /// The orders so far.
    pub trips: usize,
}

impl Haul {
    pub(super) fn new(with_model: bool) -> Self {
        Self { in_hand: RoaringBitmap::new(), with_model, trips: 0 }
    }

    pub fn holds(&self, segments: &Segments, candidate: &Candidate) -> bool {
        candidate.is_read() || self.in_hand.contains(segments[candidate.segment].key_of(candidate.position))
    }

    pub(super) fn holds_block(&self, segments: &Segments, Block { segment, number }: Block) -> bool {
        let segment = &segments[segment];
        self.in_hand.contains(segment.key_of(Position(segment.layout().nodes.records_in(number).start as u32)))
    }

    /// Plans one trip for those of these blocks that are not in hand.
    pub(super) fn order(&mut self, port: &mut Port<'_>, segments: &Segments, mut blocks: Vec<Block>) {
        blocks.retain(|&block| segments[block.segment].logged.is_none() && !self.holds_block(segments, block));
        blocks.sort_unstable();
        blocks.dedup();
        self.trips += usize::from(!blocks.is_empty());
        for (segment, run) in self.runs(segments, &blocks) {
            self.take(port, &segments[segment], run);
        }
    }

    /// Blocks that lie close go in one request with all between them, the closest first. Those rows are near too.
    fn runs(&self, segments: &Segments, blocks: &[Block]) -> Vec<(SegmentId, Range<u64>)> {
        let sectors_between = |last: &Block, next: &Block| match last.segment == next.segment {
            true => (next.number - last.number - 1) * self.sectors_of_a_block(&segments[next.segment]),
            false => u64::MAX,
        };
        let mut gaps: Vec<u64> = blocks.windows(2).map(|pair| sectors_between(&pair[0], &pair[1])).collect();
        let (widest_gap, filler) = if self.with_model { BRIDGES_WITH_MODEL } else { BRIDGES_OF_NODES };
        gaps.retain(|&gap| gap <= widest_gap);
        gaps.sort_unstable();
        let mut filled = 0;
        let first_too_wide = gaps.into_iter().find(|gap| {
            filled += gap;
            filled > filler
        });
        let runs = blocks.chunk_by(|last, next| sectors_between(last, next) < first_too_wide.unwrap_or(widest_gap + 1));
        runs.map(|run| (run[0].segment, run[0].number..run[run.len() - 1].number + 1)).collect()
    }

    fn sectors_of_a_block(&self, segment: &Segment) -> u64 {
        let nodes = &segment.layout().nodes;
        let vectors = segment.model().filter(|_| self.with_model).map(|model| &model.layout.vectors);
        (nodes.block_sectors + vectors.map_or(0, |it| (nodes.per_block * it.block_sectors).div_ceil(it.per_block)))
            as u64
    }

    fn take(&mut self, port: &mut Port<'_>, segment: &Segment, blocks: Range<u64>) {
        let nodes = &segment.layout().nodes;
        let [first, last] = [nodes.records_in(blocks.start).start, nodes.records_in(blocks.end - 1).end - 1];
        self.in_hand.insert_range(segment.key_of(Position(first as u32))..=segment.key_of(Position(last as u32)));
        let sectors = |table: &Table| table.sector_of(first)..table.sector_of(last) + table.block_sectors as u64;
        port.hint(segment.file().id, sectors(nodes));
        if let Some(model) = segment.model().filter(|_| self.with_model) {
            port.hint(model.file().id, sectors(&model.layout.vectors));
        }
    }
}
