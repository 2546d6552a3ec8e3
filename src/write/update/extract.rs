//! Reading the live rows of a segment back, in the order of their numbers and in bounded memory.

use std::path::Path;

use roaring::RoaringBitmap;

use super::column::Column;
use super::staged::{Staged, Vectors};
use crate::base::error::Result;
use crate::format::address::LocalRow;
use crate::format::graph::HAS_TEXTS;
use crate::format::tag::Tag;
use crate::index::driver::run_on;
use crate::index::snapshot::SegmentFiles;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::scatter::Scatter;
use crate::segment::numbering::Tombstones;
use crate::segment::{ids, texts};
use crate::storage::port::FileRef;

/// Ids and texts that are held at once. At their longest they take 4 and 16 MiB.
const IDS_AT_ONCE: usize = 1024;
const TEXTS_AT_ONCE: usize = 16;

pub(super) struct Extraction<'a> {
    pub directory: &'a Path,
    pub resources: &'a Resources,
    pub dead: &'a RoaringBitmap,
}

impl Extraction<'_> {
    pub fn append(&self, segment: &SegmentFiles, staged: &mut Staged, meter: &Meter) -> Result<()> {
        let dead = Tombstones::among(&segment.numbering, self.dead);
        if dead.count < segment.layout.rows {
            self.append_vectors(segment, &dead, staged, meter)?;
            append_strings(segment, &dead, staged, meter)?;
        }
        Ok(())
    }

    /// Files hold vectors by position, and are read from start to end.
    fn append_vectors(
        &self,
        segment: &SegmentFiles,
        dead: &Tombstones,
        staged: &mut Staged,
        meter: &Meter,
    ) -> Result<()> {
        let SegmentFiles { layout, seal, source, models, .. } = segment;
        let steps = u64::from(layout.rows) * (1 + models.len() as u64);
        let mut row_at = Column::new(&self.resources.disk, staged.tag.path(self.directory, "rows"));
        let mut by_row = self.scatter(staged.tag, layout.rows, &staged.proxy)?;
        let take_nodes = |first: u64, records: &[u8]| {
            for record in records.chunks(layout.nodes.record_bytes) {
                let node = layout.shape.node(record).filter(|node| node.row.0 < layout.rows);
                let node = node.ok_or_else(|| seal.corrupt(layout.nodes.sector_of(first), "a node has no row"))?;
                row_at.push(&node.row.0.to_le_bytes())?;
                by_row.put(node.row.0, node.vector)?;
            }
            meter.advance(records.len() / layout.nodes.record_bytes, steps)
        };
        run_on(source, async |mut port| port.scan(FileRef::only(seal), &layout.nodes, take_nodes).await)?;
        append_live(by_row, layout.rows, dead, &mut staged.proxy)?;

        for ((model, source), vectors) in models.iter().zip(&mut staged.models) {
            let table = &model.layout.vectors;
            let mut by_row = self.scatter(staged.tag, layout.rows, vectors)?;
            let mut rows = row_at.reader();
            let take = |_, records: &[u8]| {
                records.chunks(table.record_bytes).try_for_each(|vector| by_row.put(rows.u32()?, vector))?;
                meter.advance(records.len() / table.record_bytes, steps)
            };
            run_on(source, async |mut port| port.scan(FileRef::only(&model.layout.seal), table, take).await)?;
            append_live(by_row, layout.rows, dead, vectors)?;
        }
        Ok(())
    }

    fn scatter(&self, tag: Tag, rows: u32, vectors: &Vectors) -> Result<Scatter> {
        let row_bytes = vectors.space.row_bytes();
        let memory = Scatter::memory_for(rows.into(), row_bytes, self.resources)?;
        Scatter::new(&self.resources.disk, &tag.path(self.directory, "scatter"), rows.into(), row_bytes, memory)
    }
}

fn append_live(by_row: Scatter, rows: u32, dead: &Tombstones, vectors: &mut Vectors) -> Result<()> {
    let mut ordered = by_row.finish()?;
    (0..rows).map(LocalRow).try_for_each(|row| {
        let vector = ordered.next_record()?;
        if dead.cover(row) { Ok(()) } else { vectors.column.push(vector) }
    })
}

fn append_strings(segment: &SegmentFiles, dead: &Tombstones, staged: &mut Staged, meter: &Meter) -> Result<()> {
    let SegmentFiles { layout, seal, source, .. } = segment;
    run_on(source, async |mut port| {
        for first in (0..layout.rows).step_by(IDS_AT_ONCE) {
            let rows = (first..layout.rows).take(IDS_AT_ONCE).map(LocalRow);
            let live: Vec<LocalRow> = rows.filter(|&row| !dead.cover(row)).collect();
            if layout.has_ids() {
                let ids = ids::read(&mut port, FileRef::only(seal), layout, &live).await?;
                ids.iter().try_for_each(|id| staged.ids.push_string(id))?;
            }
            for rows in live.chunks(TEXTS_AT_ONCE).filter(|_| layout.has(HAS_TEXTS)) {
                let texts = texts::read(&mut port, FileRef::only(seal), layout, rows).await?;
                texts.iter().try_for_each(|text| staged.texts.push_string(text))?;
            }
            meter.check_not_stopped()?;
        }
        Ok(())
    })
}
