//! Step 4: stream the shards into the graph file.

use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::IntoBytes;

use super::nodes::{NodeWriter, PendingNode};
use super::shard::{Built, Summary};
use super::{Build, Planned, SCRATCH, shard_name};
use crate::base::error::Result;
use crate::format::graph::GraphLayout;
use crate::format::sector::Table;
use crate::format::{GRAPH_FILE, u32_at, u32s};
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::job::scatter::{Ordered, Scatter};
use crate::job::spool::Spool;
use crate::vector::codes::Trailer;
use crate::write::build::calibrate::calibrate;
use crate::write::build::ids;
use crate::write::build::sizing::layout_of;

/// The position of each row: in memory if that fits, and otherwise read back from the output.
pub(super) struct Positions<'a> {
    resident: Option<Vec<u8>>,
    output: &'a Output,
    table: Table,
}

impl Positions<'_> {
    /// Replaces each row with its position.
    pub fn translate(&self, rows: &mut [u32]) -> Result<()> {
        if let Some(resident) = &self.resident {
            rows.iter_mut().for_each(|row| *row = u32_at(resident, 4 * *row as usize));
            return Ok(());
        }
        let mut distinct = rows.to_vec();
        distinct.sort_unstable();
        distinct.dedup();
        let found = self.output.gather(&self.table, &distinct)?;
        rows.iter_mut().for_each(|row| *row = u32_at(&found, 4 * distinct.partition_point(|other| other < row)));
        Ok(())
    }
}

impl Build<'_> {
    fn shard_files(&self) -> impl Iterator<Item = Result<Spool>> {
        (0..self.sizing().shards).map(|shard| self.needed(&shard_name(shard), &format!("shard {shard}")))
    }

    fn scatter(&self, name: &str, record_bytes: usize) -> Result<Scatter> {
        let sizing = self.sizing();
        Scatter::new(
            &self.resources.disk,
            &self.scratch(name),
            sizing.proxy.rows,
            record_bytes,
            sizing.working_memory / 4,
        )
    }

    pub fn merge(&self, meter: &Meter) -> Result<()> {
        let (sizing, disk) = (self.sizing(), &self.resources.disk);
        let (mut file_id, mut summaries) = (self.plan.tag, Vec::<Summary>::new());
        for shard in self.shard_files() {
            let shard = shard?;
            file_id = xxh3_64_with_seed(&shard.digest.to_le_bytes(), file_id);
            summaries.push(shard.read_json(Built::Summary as usize)?);
        }
        let summary = &summaries[0];
        let mut header = sizing.header(summary.link_slots, file_id);
        header.entries = (summaries.iter().map(|summary| summary.entries).sum::<usize>() as u32).into();
        header.groups = (summaries.iter().map(|summary| summary.groups).sum::<usize>() as u32).into();
        let layout = layout_of(header)?;
        let output = Output::new(disk.draft(&self.directory.join(GRAPH_FILE))?, file_id);
        output.write_bytes(layout.codebook, &self.planned(Planned::Codebook)?)?;
        output.write_bytes(layout.projection, &self.planned(Planned::Projection)?)?;
        if sizing.has_ids {
            let (ids, scratch) = (self.plan.stream(Planned::Ids as usize), self.directory.join(SCRATCH));
            header.id_text_sectors = ids::write(ids, &output, &layout, disk, &scratch, sizing)?.into();
        }

        self.concatenate(Built::Groups, &output, layout.groups)?;
        self.concatenate(Built::Entries, &output, layout.entries)?;
        let positions = self.write_codes_and_positions(&output, &layout)?;
        let mut start = [self.facts.imported_start.unwrap_or(summary.start_row)];
        positions.translate(&mut start[..layout.rows.min(1) as usize])?;
        header.start = start[0].into();

        let mut nodes = NodeWriter::new(&output, &layout, &positions, sizing.working_memory / 4);
        self.for_each_node(&positions, &meter.part(0.1, 0.6), |node| nodes.push(node))?;
        nodes.finish(&mut header)?;
        header.preamble.sectors = layout_of(header)?.end().into();
        drop(positions);

        output.write_header(header.as_bytes())?;
        header.calibration = calibrate(&output, &layout_of(header)?, sizing, &meter.stage("measuring", 0.6, 1.0))?;
        output.publish(header.as_bytes())
    }

    /// Joins one stream of every shard into a table.
    fn concatenate(&self, stream: Built, output: &Output, table: Table) -> Result<()> {
        let mut writer = output.table(table);
        for shard in self.shard_files() {
            shard?
                .read_stream(stream as usize)?
                .chunks(table.record_bytes)
                .try_for_each(|record| writer.push(record))?;
        }
        writer.finish()
    }

    fn write_codes_and_positions<'a>(&self, output: &'a Output, layout: &GraphLayout) -> Result<Positions<'a>> {
        let (mut codes, mut by_row) = (output.table(layout.codes), self.scatter("positions", 4)?);
        let (mut code, mut position) = (vec![0; layout.shape.code_bytes], 0u32);
        for shard in self.shard_files() {
            let shard = shard?;
            let mut stream = shard.stream(Built::Codes as usize);
            while stream.has_more() {
                stream.read(&mut code)?;
                codes.push(&code)?;
                by_row.put(Trailer::of(&code).row.get(), &position.to_le_bytes())?;
                position += 1;
            }
        }
        codes.finish()?;
        let (mut by_row, mut table) = (by_row.finish()?, output.table(layout.positions));
        (0..layout.rows).try_for_each(|_| table.push(by_row.next_record()?))?;
        table.finish()?;
        Ok(Positions { resident: by_row.into_resident(), output, table: layout.positions })
    }

    /// The links that each row got as a guest, in the order of positions.
    fn guest_links(&self, positions: &Positions<'_>) -> Result<Ordered> {
        let record_bytes = self.sizing().guest_bytes();
        let batch = (self.sizing().working_memory / 8) as usize / (record_bytes + 16) + 1;
        let (mut by_position, mut links) = (self.scatter("guests", record_bytes)?, Vec::new());
        for shard in self.shard_files() {
            let shard = shard?;
            let mut stream = shard.stream(Built::Guests as usize);
            while stream.has_more() {
                let (mut rows, mut records) = (Vec::new(), Vec::new());
                while stream.has_more() && rows.len() < batch {
                    rows.push(stream.u32()?);
                    stream.counted(&mut links)?;
                    records.extend((links.len() as u32 / 4).to_le_bytes());
                    records.extend(&links);
                    records.resize(rows.len() * record_bytes, 0);
                }
                positions.translate(&mut rows)?;
                rows.iter()
                    .zip(records.chunks(record_bytes))
                    .try_for_each(|(&at, record)| by_position.put(at, record))?;
            }
        }
        by_position.finish()
    }

    /// Every node, in the order of positions. Its links are still rows.
    fn for_each_node(
        &self,
        positions: &Positions<'_>,
        meter: &Meter,
        mut each: impl FnMut(PendingNode<'_>) -> Result<()>,
    ) -> Result<()> {
        let sizing = self.sizing();
        let mut guests = sizing.overlaps().then(|| self.guest_links(positions)).transpose()?;
        let (mut code, mut vector) = (vec![0; sizing.code_bytes], vec![0; sizing.proxy.row_bytes()]);
        let (mut stored_links, mut links, mut count) = (Vec::new(), Vec::new(), 0);
        for shard in self.shard_files() {
            let shard = shard?;
            let (mut codes, mut nodes) = (shard.stream(Built::Codes as usize), shard.stream(Built::Nodes as usize));
            while codes.has_more() {
                codes.read(&mut code)?;
                nodes.counted(&mut stored_links)?;
                nodes.read(&mut vector)?;
                links.clear();
                links.extend(u32s(&stored_links));
                if let Some(guests) = &mut guests {
                    let record = guests.next_record()?;
                    for link in u32s(&record[4..]).take(u32_at(record, 0) as usize) {
                        if links.len() < sizing.link_slots && !links.contains(&link) {
                            links.push(link);
                        }
                    }
                }
                each(PendingNode { row: Trailer::of(&code).row.get(), vector: &vector, links: &links })?;
                count += 1;
                if count % 4096 == 0 {
                    meter.advance(4096, sizing.proxy.rows)?;
                }
            }
        }
        Ok(())
    }
}
