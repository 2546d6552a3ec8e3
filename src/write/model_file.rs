//! Writing the file of one model: its vectors in the graph's order, and the map that they teach.

use std::path::Path;

use xxhash_rust::xxh3::Xxh3;
use zerocopy::IntoBytes;

use super::attach::AttachOptions;
use crate::base::error::{Error, Result};
use crate::format::address::LocalRow;
use crate::format::graph::GraphLayout;
use crate::format::model::{HAS_MAP, MODEL, ModelHeader};
use crate::format::schema::Space;
use crate::format::sector::{SECTOR, Seal, Table};
use crate::index::driver::{Workspace, run_on};
use crate::index::models::{ModelInfo, read_layout};
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::job::resources::{BASE_MEMORY, Resources};
use crate::job::scatter::Scatter;
use crate::job::source::{VectorSource, for_each_chunk};
use crate::segment::graph::read_positions;
use crate::storage::files::Files;
use crate::storage::port::{FileRef, Port};
use crate::storage::source::Source;
use crate::vector::query_map::QueryMap;
use crate::vector::query_map::fit::{Sampled, fit, sample_size};

/// Rows whose positions are looked up at once.
const ROWS_AT_ONCE: usize = 1 << 14;

pub(super) struct ModelWriter<'a> {
    pub options: &'a AttachOptions,
    pub resources: &'a Resources,
    /// One map serves a whole index, so only its oldest segment needs one.
    pub fits_map: bool,
}

/// The file that the model is for.
struct GraphFile {
    layout: GraphLayout,
    seal: Seal,
    source: Source,
}

impl ModelWriter<'_> {
    pub fn write(
        &self,
        path: &Path,
        graph: Source,
        vectors: &mut dyn VectorSource,
        meter: &Meter,
    ) -> Result<ModelInfo> {
        let disk = &self.resources.disk;
        let graph = read_layout(graph).map(|(layout, seal, source)| GraphFile { layout, seal, source })?;
        let shape = vectors.shape().check(vectors.name())?;
        let metric = self.options.metric.unwrap_or(graph.layout.metric);
        let space = Space { dim: shape.dim, element: shape.element, metric };
        let remedy = "attach one vector for each row of the index, in the same order";
        Error::unless_equal(vectors.name(), "rows", graph.layout.rows.into(), shape.rows, remedy)?;

        let row_bytes = shape.row_bytes();
        let table = Table::new(1, shape.rows, row_bytes);
        let memory = Scatter::memory_for(shape.rows, row_bytes, self.resources)?;
        let spilled = Some(shape.rows * (row_bytes as u64 + 4)).filter(|&bytes| bytes > memory).unwrap_or(0);
        disk.check_room(path.parent().unwrap_or(path), table.end() * SECTOR as u64 + spilled)?;

        // Vectors are stored in the graph's order, so that rows which are scored together lie together.
        let mut by_position = Scatter::new(disk, &path.with_extension("scratch"), shape.rows, row_bytes, memory)?;
        let file_id = graph.scatter(vectors, space, &mut by_position, &meter.part(0.0, 0.6))?;
        let output = Output::new(disk.draft(path)?, file_id);
        write_in_order(by_position, &output, table, &meter.part(0.6, 1.0))?;

        let map = self.fit_map(&graph, space, &output, &table)?.map(|map| map.to_bytes()).unwrap_or_default();
        let map_table = Table::bytes(table.end(), map.len());
        output.write_bytes(map_table, &map)?;
        let mut header = ModelHeader {
            preamble: MODEL.preamble(0, file_id, map_table.end()),
            rows: shape.rows.into(),
            dim: (shape.dim as u32).into(),
            element: shape.element as u8,
            metric: metric as u8,
            reserved: [0; 2],
            graph_id: graph.seal.file_id.into(),
            proxy_dim: 0.into(),
        };
        if !map.is_empty() {
            header.preamble.optional_features = HAS_MAP.into();
            header.proxy_dim = (graph.layout.dim as u32).into();
        }
        output.write_header(header.as_bytes())?;
        output.publish()?;
        Ok(ModelInfo::of_space(&self.options.name, space, map_table.end() * SECTOR as u64))
    }

    /// On evenly spaced positions, so that every part of the data has its share.
    fn fit_map(&self, graph: &GraphFile, space: Space, output: &Output, table: &Table) -> Result<Option<QueryMap>> {
        let GraphFile { layout, seal, source } = graph;
        let memory = self.resources.memory_bytes().saturating_sub(BASE_MEMORY) * 3 / 4;
        let Some(count) = sample_size(layout.rows as usize, layout.dim, space.dim, memory).filter(|_| self.fits_map)
        else {
            return Ok(None);
        };
        let positions: Vec<u32> = (0..count as u64).map(|at| (at * table.records / count as u64) as u32).collect();
        let expensive = space.element.decoded(&output.gather(table, &positions)?);
        let mut proxy = Vec::new();
        let take = |_, record: &[u8]| {
            let node = layout.shape.node(record);
            let node =
                node.ok_or_else(|| seal.corrupt(layout.nodes.first_sector, "a node has more links than slots"))?;
            proxy.extend(layout.element.decoded(node.vector));
            Ok(())
        };
        run_on(source, async |mut port| port.gather(FileRef::only(seal), &layout.nodes, &positions, take).await)?;
        Ok(fit(
            Sampled { values: &proxy, dim: layout.dim, metric: layout.metric },
            Sampled { values: &expensive, dim: space.dim, metric: space.metric },
        ))
    }
}

impl GraphFile {
    /// Puts each vector at its row's position, and returns the id of the file that they make.
    fn scatter(&self, vectors: &mut dyn VectorSource, space: Space, out: &mut Scatter, meter: &Meter) -> Result<u64> {
        let Self { layout, seal, source } = self;
        let row_bytes = space.row_bytes();
        let mut workspace = Workspace::default();
        let files = Files::only(source.clone());
        let mut hash = Xxh3::with_seed(seal.file_id);
        hash.update(&[space.element as u8, space.metric as u8]);
        for_each_chunk(vectors, meter, |chunk| {
            hash.update(chunk.bytes);
            let parts = chunk.bytes.chunks(row_bytes * ROWS_AT_ONCE);
            for (first, vectors) in (chunk.first_row..).step_by(ROWS_AT_ONCE).zip(parts) {
                let rows: Vec<_> = (first..).take(vectors.len() / row_bytes).map(|row| LocalRow(row as u32)).collect();
                let job =
                    async |mut port: Port<'_>| read_positions(&mut port, FileRef::only(seal), layout, &rows).await;
                let positions = workspace.run(&files, None, job)?;
                positions.iter().zip(vectors.chunks(row_bytes)).try_for_each(|(&at, vector)| out.put(at.0, vector))?;
            }
            Ok(())
        })?;
        Ok(hash.digest())
    }
}

fn write_in_order(by_position: Scatter, output: &Output, table: Table, meter: &Meter) -> Result<()> {
    let mut ordered = by_position.finish()?;
    let mut writer = output.table(table);
    for row in 1..=table.records {
        writer.push(ordered.next_record()?)?;
        if row % 4096 == 0 {
            meter.advance(4096, table.records)?;
        }
    }
    writer.finish()
}
