//! The parts of a graph file that are loaded at open, and the checks on the nodes that are read later.

use std::sync::Arc;

use memmap2::MmapMut;

use super::entries::Entries;
use super::groups::Groups;
use super::signposts::Signposts;
use crate::base::error::{Error, Result};
use crate::format::address::{LocalRow, Position};
use crate::format::graph::{CODES_ON_DISK, GraphLayout};
use crate::format::node::Node;
use crate::format::sector::{SECTOR, Seal, Table};
use crate::format::u32_at;
use crate::storage::port::{FileRef, Port};
use crate::storage::read::FileId;
use crate::vector::codes::{Codebook, floats};
use crate::vector::projection::Projection;

pub(crate) struct Graph {
    pub seal: Seal,
    pub layout: GraphLayout,
    pub codebook: Codebook,
    /// How a full vector becomes a proxy vector, if the proxy was derived.
    pub projection: Option<Arc<Projection>>,
    pub groups: Groups,
    pub entries: Entries,
    /// The squared distance of each of the codebook's centroids from its origin.
    pub centroid_norms: Vec<f32>,
    /// By position. `None` when codes stay on disk.
    pub codes: Option<MmapMut>,
    /// Those of its ids and of its texts, if it is remote and its codes are in RAM.
    pub signposts: Option<[Signposts; 2]>,
}

/// The sectors that [`Graph::load`] reads of a remote file, after its first.
#[cfg(feature = "object-store")]
pub(crate) fn loaded_sectors(layout: &GraphLayout) -> impl Iterator<Item = std::ops::Range<u64>> {
    let with_codes = [&layout.codes, &layout.id_places, &layout.text_places].map(|it| it.first_sector..it.end());
    std::iter::once(1..layout.entries.end()).chain(with_codes.into_iter().filter(|_| !layout.has(CODES_ON_DISK)))
}

pub(crate) async fn read_first_sector(port: &mut Port<'_>, name: &str, len: u64) -> Result<Vec<u8>> {
    if len < SECTOR as u64 || !port.request(FileId::FIRST, 0, 1) {
        return Err(Error::corrupt(name, 0, format_args!("the file has only {len} bytes")));
    }
    port.receive_raw(name, 0).await
}

/// Reads the header of a job's only file.
pub(crate) async fn read_graph_header(port: &mut Port<'_>, name: &Arc<str>, len: u64) -> Result<(GraphLayout, Seal)> {
    GraphLayout::read(name, len, &mut read_first_sector(port, name, len).await?)
}

/// The position of each row. A limit may leave it short.
pub(crate) async fn read_positions(
    port: &mut Port<'_>,
    file: FileRef<'_>,
    layout: &GraphLayout,
    rows: &[LocalRow],
) -> Result<Vec<Position>> {
    let mut found = vec![None; rows.len()];
    port.gather(file, &layout.positions, rows, |index, record| {
        let position = u32_at(record, 0);
        if position >= layout.rows {
            return Err(file.seal.corrupt(layout.positions.sector_of(rows[index].into()), "a row has no position"));
        }
        found[index] = Some(Position(position));
        Ok(())
    })
    .await?;
    Ok(found.into_iter().flatten().collect())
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

pub(crate) async fn read_projection(
    port: &mut Port<'_>,
    file: FileRef<'_>,
    layout: &GraphLayout,
) -> Result<Option<Arc<Projection>>> {
    let axes = floats(&load(port, file, &layout.projection).await?);
    let source_dim = layout.header.source_dim.get() as usize;
    Ok((source_dim > 0).then(|| Arc::new(Projection { source_dim, dim: layout.dim, axes })))
}

impl Graph {
    /// For rows that have no codes and no links, and so are never swept.
    pub fn unlinked(seal: Seal, layout: GraphLayout, projection: Option<Arc<Projection>>) -> Self {
        let codebook = Codebook { code_bytes: layout.shape.code_bytes, ..Codebook::default() };
        let (groups, entries, centroid_norms) = Default::default();
        Self { seal, layout, codebook, projection, groups, entries, centroid_norms, codes: None, signposts: None }
    }

    /// Loads a job's only file.
    pub async fn load(port: &mut Port<'_>, name: &Arc<str>, len: u64) -> Result<Self> {
        let mut graph = Self::load_without_codes(port, name, len).await?;
        if !graph.layout.has(CODES_ON_DISK) {
            let (file, layout) = (FileRef::only(&graph.seal), &graph.layout);
            graph.codes = Some(load(port, file, &layout.codes).await?);
            if port.is_remote() {
                let of_ids = Signposts::of_ids(port, file, layout).await?;
                graph.signposts = Some([of_ids, Signposts::of_texts(port, file, layout).await?]);
            }
        }
        Ok(graph)
    }

    /// It can be searched all the same: codes are then read as they are needed.
    pub async fn load_without_codes(port: &mut Port<'_>, name: &Arc<str>, len: u64) -> Result<Self> {
        let (layout, seal) = read_graph_header(port, name, len).await?;
        let file = FileRef::only(&seal);

        let stored = load(port, file, &layout.codebook).await?;
        let centroids = layout.header.centroids.get() as usize;
        let codebook = Codebook::from_bytes(&stored, layout.dim, centroids, layout.shape.code_bytes)
            .ok_or_else(|| seal.corrupt(layout.codebook.first_sector, "the codebook holds an impossible value"))?;
        let projection = read_projection(port, file, &layout).await?;
        let groups = Groups::new(&layout, &seal, &codebook, &load(port, file, &layout.groups).await?)?;
        let districts = load(port, file, &layout.districts).await?;
        let entries = load(port, file, &layout.entries).await?;
        let entries = Entries::new(&layout, &seal, &codebook, &groups, [&districts, &entries])?;
        let norm = |number| codebook.centroids.iter().skip(number).step_by(centroids).map(|value| value * value).sum();
        let centroid_norms = (0..centroids).map(norm).collect();
        Ok(Self { seal, layout, codebook, projection, groups, entries, centroid_norms, codes: None, signposts: None })
    }

    /// Where a search starts that has no better place. `None` if there are no rows.
    pub fn default_entry(&self) -> Option<Position> {
        (self.layout.rows > 0).then(|| Position(self.layout.header.start.get()))
    }

    #[inline]
    pub fn code_in_ram(&self, position: Position) -> Option<&[u8]> {
        let code_bytes = self.codebook.code_bytes;
        self.codes.as_deref()?.get(position.0 as usize * code_bytes..)?.get(..code_bytes)
    }

    /// The node that `record` holds, with its row and degree checked.
    pub fn node<'a>(&self, position: Position, record: &'a [u8]) -> Result<Node<'a>> {
        let node = self.layout.shape.node(record).filter(|node| node.row.0 < self.layout.rows);
        node.ok_or_else(|| self.corrupt_node(position, "a node's row or degree is impossible"))
    }

    /// Checks the links that were read at `position`.
    #[inline]
    pub fn check_links(&self, position: Position, links: impl Iterator<Item = Position>) -> Result<()> {
        if links.fold(0, |last, link| last.max(link.0)) < self.layout.rows {
            return Ok(());
        }
        Err(self.corrupt_node(position, "a link points past the last node"))
    }

    #[cold]
    pub fn corrupt_node(&self, position: Position, cause: &str) -> Error {
        self.seal.corrupt(self.layout.nodes.sector_of(position.into()), cause)
    }

    #[cold]
    pub fn corrupt_code(&self, position: Position) -> Error {
        self.seal.corrupt(self.layout.codes.sector_of(position.into()), "a code names no row")
    }
}
