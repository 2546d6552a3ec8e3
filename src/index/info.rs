//! What the header of an index says.

use std::path::Path;

use super::head::Head;
use super::location::Locate;
use super::models::read_layout;
use super::snapshot::Snapshot;
use crate::base::error::{Error, Result};
use crate::format::graph::{CODES_ON_DISK, GraphKind, GraphLayout, HAS_IDS, HAS_TEXTS};
use crate::format::sector::SECTOR;
use crate::segment::Segment;
use crate::storage::source::Io;
use crate::vector::element::Element;
use crate::vector::metric::Metric;

/// The sizes and parameters of an index, or of one of its segments.
///
/// Of an index with several, counts and bytes are their sums, and the rest is that of the largest.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "build", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Info {
    /// The version of the file format.
    pub format_version: u32,
    /// The number of vectors that are stored, deleted ones included.
    pub rows: u32,
    /// Those that have not been deleted.
    pub live_rows: u32,
    /// The number of graph files.
    pub segments: usize,
    /// The number of commits that have changed the index since it was built.
    pub version: u64,
    /// The dimension of the proxy vectors.
    pub dim: usize,
    /// The type of their values.
    pub element: Element,
    /// The proxy metric.
    pub metric: Metric,
    /// The dimension of the full vectors, if the proxy was derived from them.
    pub derived_from_dim: Option<usize>,
    /// Whether rows have ids of their own.
    pub has_ids: bool,
    /// Whether rows have texts.
    pub has_texts: bool,
    /// Bytes of the graph file that the texts take, compressed and with their table.
    pub text_bytes: u64,
    /// How the links were chosen.
    pub graph: GraphKind,
    /// The degree that the build was given.
    pub degree: u32,
    /// The list size that the build was given.
    pub build_list: u32,
    /// The α that the build was given.
    pub alpha: f32,
    /// The T that the build was given, for a cover tree.
    pub tree_t: f32,
    /// The seed that the build was given.
    pub seed: u64,
    /// The fewest links, or children, that a node has.
    pub min_degree: u32,
    /// The mean number.
    pub mean_degree: f64,
    /// The most.
    pub max_degree: u32,
    /// Nodes that one read brings.
    pub nodes_per_block: usize,
    /// Sectors that one read takes.
    pub sectors_per_block: usize,
    /// Clusters in the entry region.
    pub entries: u32,
    /// Bytes of one code.
    pub code_bytes: usize,
    /// Whether codes lie beside the links instead of in RAM.
    pub codes_on_disk: bool,
    /// Bytes of the graph files, and of a log.
    pub file_bytes: u64,
    /// Bytes that a reader holds at rest.
    pub ram_bytes: u64,
    /// What the build measured. `None` for format version 1, for a cover tree, and for an index so small that
    /// every answer is exact.
    pub measured: Option<Measured>,
}

/// The means of default searches for some of an index's own rows, each hidden from its own search.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "build", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Measured {
    /// The rows that were searched for.
    pub probes: u32,
    /// The share of the true 10 nearest that was found.
    pub recall: f32,
    /// The sectors that a search read.
    pub sectors: f32,
    /// The codes that it swept.
    pub codes_swept: f32,
    /// Why the data makes search slow, and what helps. `None` if it does not.
    pub warning: Option<String>,
}

/// A search is slow beyond these. A million embeddings need a small part of either.
const SLOW_BLOCKS: f32 = 100.0;
const SLOW_SWEEP_BYTES: f32 = 16e6;

impl Measured {
    fn new(layout: &GraphLayout) -> Option<Self> {
        let calibration = Some(&layout.header.calibration).filter(|calibration| calibration.is_present())?;
        let mut measured = Self {
            probes: calibration.probes.get(),
            recall: calibration.recall.get(),
            sectors: calibration.sectors.get(),
            codes_swept: calibration.codes_swept.get(),
            warning: None,
        };
        measured.warning = measured.slowness(layout);
        Some(measured)
    }

    fn slowness(&self, layout: &GraphLayout) -> Option<String> {
        let code_bytes = layout.shape.code_bytes;
        let swept_bytes = self.codes_swept * code_bytes as f32;
        // A cluster seldom starts where a sector does, so each takes about one more.
        let clusters_swept = self.codes_swept * layout.entries.records as f32 / layout.rows as f32;
        let sectors_of_codes =
            if layout.has(CODES_ON_DISK) { swept_bytes / SECTOR as f32 + clusters_swept } else { 0.0 };
        if self.sectors - sectors_of_codes > SLOW_BLOCKS * layout.nodes.block_sectors as f32 {
            let remedy = if code_bytes < layout.dim {
                format!("build with --code-bytes {}", 2 * code_bytes)
            } else {
                "remove copies and near-copies of rows".to_owned()
            };
            return Some(format!(
                "the codes cannot tell many rows apart, so a search reads {:.0} sectors; {remedy}, or ask for a lower --recall",
                self.sectors
            ));
        }
        (swept_bytes > SLOW_SWEEP_BYTES || sectors_of_codes > 10.0 * SLOW_BLOCKS).then(|| {
            format!(
                "near rows do not lie in near clusters, so a search goes through {:.0}% of the codes; use vectors of fewer dimensions, or ask for a lower --recall",
                100.0 * self.codes_swept / layout.rows as f32
            )
        })
    }
}

impl Info {
    /// Reads the headers and the log of an index, and nothing else.
    pub fn read(location: impl Locate) -> Result<Self> {
        location.locate().resolved()?.settled(Io::Pread, Self::of_head)
    }

    pub(crate) fn of_head(directory: &Path, head: &Head) -> Result<Self> {
        match head.is_manifest {
            true => Self::of_snapshot(head, &Snapshot::open(directory, head, Io::Pread)?),
            false => Ok(Self::new(&read_layout(head.source.clone())?.0)),
        }
    }

    fn of_snapshot(head: &Head, snapshot: &Snapshot) -> Result<Self> {
        let schema = &snapshot.manifest.schema;
        let logged = schema.layout_of_logged(snapshot.logged_rows().len() as u32);
        let logged = Self::of_logged(&logged.map_err(|field| Error::corrupt(&head.source.name, 1, field))?);
        let parts: Vec<Self> = snapshot.segments.iter().map(|segment| Self::new(&segment.layout)).collect();
        let sum = |field: fn(&Self) -> u64| parts.iter().map(field).sum::<u64>();
        Ok(Self {
            rows: sum(|part| part.rows.into()) as u32 + logged.rows,
            live_rows: snapshot.live_rows() as u32,
            segments: parts.len(),
            version: snapshot.version(),
            derived_from_dim: schema.projection.as_ref().map(|projection| projection.source_dim),
            entries: sum(|part| part.entries.into()) as u32,
            text_bytes: sum(|part| part.text_bytes),
            file_bytes: sum(|part| part.file_bytes) + head.source.len + snapshot.log.place.end,
            ram_bytes: sum(|part| part.ram_bytes) + snapshot.log.place.end,
            ..parts.iter().max_by_key(|part| part.rows).unwrap_or(&logged).clone()
        })
    }

    pub(super) fn of_segment(segment: &Segment, version: u64) -> Self {
        let describe = if segment.logged.is_some() { Self::of_logged } else { Self::new };
        Self {
            live_rows: segment.live_rows(),
            derived_from_dim: segment.graph.projection.as_ref().map(|projection| projection.source_dim),
            version,
            ..describe(segment.layout())
        }
    }

    /// Logged rows have no file, no codes and no clusters.
    fn of_logged(layout: &GraphLayout) -> Self {
        let ram_bytes = u64::from(layout.rows) * layout.shape.vector_bytes as u64;
        Self { segments: 0, entries: 0, code_bytes: 0, text_bytes: 0, ram_bytes, ..Self::new(layout) }
    }

    pub(crate) fn new(layout: &GraphLayout) -> Self {
        let header = &layout.header;
        Self {
            format_version: header.preamble.version.get(),
            rows: layout.rows,
            live_rows: layout.rows,
            segments: 1,
            version: 0,
            dim: layout.dim,
            element: layout.element,
            metric: layout.metric,
            derived_from_dim: Some(header.source_dim.get() as usize).filter(|&dim| dim > 0),
            has_ids: layout.has(HAS_IDS),
            has_texts: layout.has(HAS_TEXTS),
            text_bytes: (layout.packs.end() - layout.text_places.first_sector) * SECTOR as u64,
            graph: layout.kind,
            degree: header.degree.get(),
            build_list: header.build_list.get(),
            alpha: header.alpha.get(),
            tree_t: header.tree_t.get(),
            seed: header.seed.get(),
            min_degree: header.min_degree.get(),
            mean_degree: header.links.get() as f64 / f64::from(layout.rows.max(1)),
            max_degree: header.max_degree.get(),
            nodes_per_block: layout.nodes.per_block,
            sectors_per_block: layout.nodes.block_sectors,
            entries: header.entries.get(),
            code_bytes: layout.shape.code_bytes,
            codes_on_disk: layout.has(CODES_ON_DISK),
            file_bytes: header.preamble.sectors.get() * SECTOR as u64,
            ram_bytes: layout.resident_bytes(),
            measured: Measured::new(layout),
        }
    }
}
