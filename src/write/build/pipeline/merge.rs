//! Step 4: stream the shards into the graph file. It goes on after a kill from the last shard that it finished.

use zerocopy::IntoBytes;

use super::exchange::Exchange;
use super::nodes::{NodeWriter, Written};
use super::shard::Built;
use super::{Build, Planned, SCRATCH, TEXTS, remove_scratch, shard_name};
use crate::base::error::{Error, Result};
use crate::format::GRAPH_FILE;
use crate::format::graph::{GraphHeader, GraphLayout};
use crate::index::info::Info;
use crate::index::models::read_graph_layout;
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::job::spool::damaged;
use crate::write::attach::settle_waiting_models;
use crate::write::build::calibrate::calibrate;
use crate::write::build::sizing::layout_of;
use crate::write::build::{ids, texts};
use crate::write::update::debris::remove_debris;

/// The graph file while it is written, and how far that has come.
const DRAFT: &str = "graph";
const CHECKPOINT: &str = "merged";

#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Checkpoint {
    /// The draft has everything before the nodes, and the nodes of so many shards.
    shards: usize,
    written: Written,
}

impl Build<'_> {
    /// It counts only while the files that it speaks of are there.
    fn checkpoint(&self) -> Result<Option<Checkpoint>> {
        if self.scratch(DRAFT).exists() && self.has_exchanged()? { self.noted(CHECKPOINT) } else { Ok(None) }
    }

    /// Whether a job has died between publishing this build's graph and removing its scratch.
    fn is_published(&self) -> Result<bool> {
        if self.scratch(DRAFT).exists() || !self.scratch(CHECKPOINT).exists() {
            return Ok(false);
        }
        let published = read_graph_layout(self.directory).ok().map(|(_, seal, _)| seal.file_id);
        Ok(self.totals()?.is_some_and(|totals| Some(totals.file_id) == published))
    }

    /// The shards whose files are no longer needed.
    pub(super) fn merged_shards(&self) -> Result<usize> {
        if self.is_published()? {
            return Ok(self.sizing().shards);
        }
        Ok(self.checkpoint()?.map_or(0, |checkpoint| checkpoint.shards))
    }

    /// Returns the whole graph file, unless it is published already.
    pub fn merge(&self, meter: &Meter) -> Result<Option<Output>> {
        if self.is_published()? {
            return Ok(None);
        }
        let sizing = self.sizing();
        let disk = &self.resources.disk;
        let checkpoint = self.checkpoint()?;
        if checkpoint.is_none() {
            [CHECKPOINT, DRAFT].iter().try_for_each(|name| disk.remove_file(&self.scratch(name)))?;
        }
        let exchange = self.exchange(&meter.part(0.0, 0.1))?;
        let totals = &exchange.totals;
        let mut header = GraphHeader {
            start: totals.start.into(),
            groups: (totals.groups as u32).into(),
            districts: (totals.districts as u32).into(),
            entries: (totals.entries as u32).into(),
            ..sizing.header(totals.link_slots, totals.file_id)
        };
        let layout = layout_of(header)?;
        let draft = disk.lasting_draft(&self.scratch(DRAFT), &self.directory.join(GRAPH_FILE))?;
        let output = Output::new(draft, totals.file_id);
        if checkpoint.is_none() {
            self.write_before_nodes(&output, &layout)?;
        }
        let finish = || {
            self.write_nodes(&output, &layout, &exchange, checkpoint.unwrap_or_default(), &meter.part(0.15, 0.55))?
                .describe_in(&mut header);
            self.write_after_nodes(&output, &layout, &exchange, &mut header)?;
            output.write_header(header.as_bytes())?;
            header.calibration = calibrate(&output, &layout_of(header)?, sizing, &meter.stage("measuring", 0.6, 1.0))?;
            output.write_header(header.as_bytes())
        };
        match finish() {
            Err(Error::Corrupt { .. }) => Err(damaged(output.path())),
            outcome => outcome.map(|()| Some(output)),
        }
    }

    /// Replaces the index in the directory, and ends the build.
    pub fn publish(&self, graph: Option<Output>) -> Result<Info> {
        graph.map_or(Ok(()), Output::publish)?;
        settle_waiting_models(self.directory, &self.resources.disk)?;
        remove_debris(self.directory, None, &self.resources.disk)?;
        remove_scratch(self.directory, self.resources)?;
        Info::read(self.directory)
    }

    fn write_before_nodes(&self, output: &Output, layout: &GraphLayout) -> Result<()> {
        output.write_bytes(layout.codebook, &self.planned(Planned::Codebook)?)?;
        output.write_bytes(layout.projection, &self.planned(Planned::Projection)?)?;
        for (built, table) in [
            (Built::Groups, layout.groups),
            (Built::Districts, layout.districts),
            (Built::Entries, layout.entries),
            (Built::Codes, layout.codes),
        ] {
            let mut writer = output.table(table);
            let mut record = vec![0; table.record_bytes];
            for shard in 0..self.sizing().shards {
                let file = self.shard_file(shard)?;
                let mut stream = file.stream(built as usize);
                while stream.has_more() {
                    stream.read(&mut record)?;
                    writer.push(&record)?;
                }
            }
            writer.finish()?;
        }
        Ok(())
    }

    /// Each shard's file is removed once its nodes are durable, so the directory does not grow by much.
    fn write_nodes(
        &self,
        output: &Output,
        layout: &GraphLayout,
        exchange: &Exchange,
        checkpoint: Checkpoint,
        meter: &Meter,
    ) -> Result<Written> {
        let sizing = self.sizing();
        let remove = |shard| self.resources.disk.remove_file(&self.scratch(&shard_name(shard)));
        checkpoint.shards.checked_sub(1).map_or(Ok(()), remove)?;
        let batch_bytes = sizing.working_memory / 8;
        let mut nodes = NodeWriter::new(output, layout, exchange.totals.link_slots, batch_bytes, checkpoint.written);
        for shard in checkpoint.shards..sizing.shards {
            let guest_links = exchange.guest_links(shard, sizing.guest_links())?;
            let meter = meter.nth(shard, sizing.shards);
            nodes.add_shard(&self.shard_file(shard)?, &exchange.resolver(shard)?, &guest_links, &meter)?;
            output.sync()?;
            self.note(CHECKPOINT, &Checkpoint { shards: shard + 1, written: nodes.written.clone() })?;
            remove(shard)?;
        }
        Ok(nodes.written)
    }

    fn write_after_nodes(
        &self,
        output: &Output,
        layout: &GraphLayout,
        exchange: &Exchange,
        header: &mut GraphHeader,
    ) -> Result<()> {
        let mut positions = output.table(layout.positions);
        exchange.for_each_position(|position| positions.push(&position.to_le_bytes()))?;
        positions.finish()?;
        if self.sizing().has_ids {
            let ids = self.plan.stream(Planned::Ids as usize);
            let scratch = self.directory.join(SCRATCH);
            let sectors = ids::write(ids, output, layout, &self.resources.disk, &scratch, self.sizing())?;
            header.id_text_sectors = sectors.into();
        }
        // Only now is it known where the ids end.
        let layout = layout_of(*header)?;
        if self.sizing().pack_bytes.is_some() {
            texts::write(&self.needed(TEXTS, "plan")?, output, &layout)?;
        }
        header.preamble.sectors = layout.end().into();
        Ok(())
    }
}
