//! The parts of an index that are loaded at open.

use std::sync::Arc;

use memmap2::MmapMut;

use super::entries::Entries;
use super::{FileRef, Port};
use crate::codes::{Codebook, floats};
use crate::format::graph::{CODES_ON_DISK, GraphLayout};
use crate::format::model::ModelLayout;
use crate::format::node::Node;
use crate::format::sector::{SECTOR, Seal, Table};
use crate::projection::Projection;
use crate::{Error, Result};

pub(crate) struct Graph {
    pub seal: Seal,
    pub layout: GraphLayout,
    pub codebook: Codebook,
    pub projection: Option<Projection>,
    pub(super) entries: Entries,
    /// By position. `None` when codes stay on disk.
    pub codes: Option<MmapMut>,
}

/// One of the graphs that are searched together. Its rows and its positions both count from `first`.
#[derive(Clone)]
pub(crate) struct Segment {
    pub graph: Arc<Graph>,
    pub model: Option<ModelLayout>,
    pub first: u32,
    pub number: usize,
}

impl Segment {
    /// The graph file; the model's file has the next number.
    pub fn file(&self) -> FileRef<'_> {
        FileRef { number: 2 * self.number, seal: &self.graph.seal }
    }

    pub fn model_file(&self) -> Option<(FileRef<'_>, &ModelLayout)> {
        self.model.as_ref().map(|model| (FileRef { number: 2 * self.number + 1, seal: &model.seal }, model))
    }

    pub fn range(&self) -> std::ops::Range<u32> {
        self.first..self.first + self.graph.layout.rows
    }
}

async fn read_first_sector(port: &mut Port<'_>, name: &str, len: u64) -> Result<Vec<u8>> {
    if len < SECTOR as u64 || !port.request(0, 0, 1) {
        return Err(Error::corrupt(name, 0, format_args!("the file has only {len} bytes")));
    }
    port.receive_raw(name, 0).await
}

pub(crate) async fn read_graph_header(port: &mut Port<'_>, name: &Arc<str>, len: u64) -> Result<(GraphLayout, Seal)> {
    GraphLayout::read(name, len, &mut read_first_sector(port, name, len).await?)
}

pub(crate) async fn read_model_header(port: &mut Port<'_>, name: &Arc<str>, len: u64) -> Result<ModelLayout> {
    ModelLayout::read(name, len, &mut read_first_sector(port, name, len).await?)
}

/// Memory is touched only as checked sectors arrive, so a header that lies costs none.
async fn load(port: &mut Port<'_>, file: FileRef<'_>, table: &Table) -> Result<MmapMut> {
    let len = usize::try_from(table.records * table.record_bytes as u64).unwrap_or(usize::MAX);
    let mut memory = MmapMut::map_anon(len).map_err(Error::io(&file.seal.name, "find the memory to open it"))?;
    // Huge pages halve the time to open and spare the TLB. They are a hint, so a refusal is no error.
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    port.scan(file, table, |first, records| {
        memory[first as usize * table.record_bytes..][..records.len()].copy_from_slice(records);
        Ok(())
    })
    .await?;
    Ok(memory)
}

impl Graph {
    pub async fn load(port: &mut Port<'_>, name: &Arc<str>, len: u64) -> Result<Self> {
        let (layout, seal) = read_graph_header(port, name, len).await?;
        let (file, header) = (FileRef { number: 0, seal: &seal }, &layout.header);

        let stored = load(port, file, &layout.codebook).await?;
        let codebook =
            Codebook::from_bytes(&stored, layout.dim, header.centroids.get() as usize, layout.shape.code_bytes)
                .ok_or_else(|| {
                    seal.corrupt(layout.codebook.first_sector, "the codebook names an axis that it lacks")
                })?;
        let axes = floats(&load(port, file, &layout.projection).await?);
        let source_dim = header.source_dim.get() as usize;
        let projection = (source_dim > 0).then_some(Projection { source_dim, dim: layout.dim, axes });
        let entries = Entries::new(&layout, &seal, &codebook, &load(port, file, &layout.entries).await?)?;
        let codes = if layout.has(CODES_ON_DISK) { None } else { Some(load(port, file, &layout.codes).await?) };
        Ok(Self { seal, layout, codebook, projection, entries, codes })
    }

    /// The node that `record` holds, with its row and degree checked.
    pub fn node<'a>(&self, position: u32, record: &'a [u8]) -> Result<Node<'a>> {
        let node = self.layout.shape.node(record).filter(|node| node.row < self.layout.rows);
        node.ok_or_else(|| self.corrupt_node(position, "a node's row or degree is impossible"))
    }

    #[inline]
    pub fn check_link(&self, position: u32, link: u32) -> Result<()> {
        if link < self.layout.rows {
            Ok(())
        } else {
            Err(self.corrupt_node(position, "a link points past the last node"))
        }
    }

    #[cold]
    pub fn corrupt_node(&self, position: u32, cause: &str) -> Error {
        self.seal.corrupt(self.layout.nodes.sector_of(position.into()), cause)
    }
}
