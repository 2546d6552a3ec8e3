//! The codes that a sweep goes through, in RAM or fetched from disk.

use std::ops::Range;

use crate::base::error::Result;
use crate::format::address::Position;
use crate::format::sector::Table;
use crate::search::estimator::{CodeAt, Estimator, Sink};
use crate::segment::Segment;
use crate::storage::port::{Port, merge_into_runs};
use crate::vector::kernels::Simd;

#[derive(Default)]
pub(super) struct Runs {
    /// In the order in which they are swept. None is empty until [`Self::fetch`] is cut short.
    pub positions: Vec<Range<u32>>,
    /// When codes are on disk: the blocks that were read, ascending, and their codes.
    fetched_blocks: Vec<u64>,
    fetched_codes: Vec<u8>,
}

impl Runs {
    fn blocks(&self, table: &Table) -> Vec<Range<u64>> {
        let covering = |run: &Range<u32>| table.block_of(run.start.into())..=table.block_of(u64::from(run.end) - 1);
        let mut blocks: Vec<u64> = self.positions.iter().flat_map(covering).collect();
        blocks.sort_unstable();
        merge_into_runs(blocks.into_iter())
    }

    /// Takes in every code of the blocks that must be read anyway.
    pub fn widen_to_blocks(&mut self, table: &Table) {
        let whole =
            |run: Range<u64>| table.records_in(run.start).start as u32..table.records_in(run.end - 1).end as u32;
        self.positions = self.blocks(table).into_iter().map(whole).collect();
    }

    /// Reads the codes unless they are in RAM. What a limit keeps from being read is cut from the runs.
    pub async fn fetch(&mut self, port: &mut Port<'_>, segment: &Segment) -> Result<()> {
        if segment.graph.codes.is_some() {
            return Ok(());
        }
        let table = &segment.layout().codes;
        self.fetched_blocks.clear();
        self.fetched_codes.clear();
        port.blocks(segment.file(), table, &self.blocks(table), |block, payload| {
            self.fetched_blocks.push(block);
            self.fetched_codes.extend_from_slice(&payload[..table.records_in(block).count() * table.record_bytes]);
            Ok(())
        })
        .await?;
        let end = self.fetched_blocks.last().map_or(0, |&block| table.records_in(block).end as u32);
        self.positions.iter_mut().for_each(|run| run.end = run.end.min(end));
        Ok(())
    }

    /// What the slots of [`Self::locate`] point into.
    pub fn codes<'a>(&'a self, segment: &'a Segment) -> &'a [u8] {
        segment.graph.codes.as_deref().unwrap_or(&self.fetched_codes)
    }

    /// `position` must be in one of the runs.
    pub fn locate(&self, segment: &Segment, position: Position) -> CodeAt {
        if segment.graph.codes.is_some() {
            return CodeAt::in_ram(position);
        }
        let table = &segment.layout().codes;
        let blocks_before = self.fetched_blocks.partition_point(|&block| block < table.block_of(position.into()));
        CodeAt { position, slot: (blocks_before * table.per_block + position.0 as usize % table.per_block) as u32 }
    }

    fn codes_of<'a>(&'a self, segment: &'a Segment, run: usize) -> &'a [u8] {
        let Some(run) = self.positions.get(run).filter(|run| !run.is_empty()) else { return &[] };
        let code_bytes = segment.graph.codebook.code_bytes;
        let first = self.locate(segment, Position(run.start)).slot as usize;
        &self.codes(segment)[first * code_bytes..][..run.len() * code_bytes]
    }

    pub fn sweep(&self, run: usize, simd: Simd, estimator: &mut Estimator, segment: &Segment, sink: &mut impl Sink) {
        // One run is too short a lead for memory to keep up.
        let codes_and_next = [self.codes_of(segment, run), self.codes_of(segment, run + 2)];
        estimator.sweep(simd, &segment.graph, Position(self.positions[run].start), codes_and_next, sink);
    }
}
