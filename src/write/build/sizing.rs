//! Everything about a build that follows from the input's shape, the settings and the memory allowed.

use std::time::Duration;

use zerocopy::FromZeros;

use super::codebook::SAMPLE_CLUSTERS;
use super::derive::Derive;
use super::graph::LEAF;
use super::options::BuildOptions;
use crate::base::error::{Error, Result};
use crate::format::graph::{
    CODES_ON_DISK, GRAPH, GraphHeader, GraphKind, GraphLayout, HAS_IDS, PREFIX_PROXY, PROJECTED_PROXY, TREE_WORDS,
};
use crate::format::node::NodeShape;
use crate::format::sector::SECTOR;
use crate::job::resources::{BASE_MEMORY, Resources};
use crate::job::scatter::Scatter;
use crate::job::source::Shape;
use crate::job::spool::MIN_CHUNK;
use crate::vector::codes::Codebook;
use crate::vector::element::Element;
use crate::vector::kernels::CODE_ALIGNMENT;

/// Smaller shards would cut too many links.
const MIN_SHARD: u64 = 2000;
/// Shards have this much more room than an even split needs.
const SHARD_SLACK: f64 = 1.15;
/// Rows that the codebook and the shard boundaries are trained on.
const SAMPLE_ROWS: u64 = 32_768;
const MOST_GROUPS: u64 = 1024;
/// Bytes of a row's entry while ids are sorted by their hash.
pub(super) const HASHED_ID_BYTES: usize = 20;

/// What a build will need, known before it starts.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The number of vectors.
    pub rows: u64,
    /// Bytes of the graph file, without the text of ids.
    pub index_bytes: u64,
    /// Bytes of scratch files at their largest, which are removed at the end.
    pub scratch_bytes: u64,
    /// The memory that the build stays within.
    pub memory_bytes: u64,
    /// The shards that are built one after another, or side by side on a cluster.
    pub shards: usize,
    /// Bytes that a reader loads at open.
    pub search_ram_bytes: u64,
    /// The time it may take. It is rough: expect a factor of two either way.
    pub duration: Duration,
}

impl Estimate {
    /// Fails if the disk that `directory` is on, or would be on, lacks the room. A build checks this itself.
    pub fn check_room(&self, directory: impl AsRef<std::path::Path>) -> Result<()> {
        Resources::default().disk.check_room(directory.as_ref(), self.index_bytes + self.scratch_bytes)
    }
}

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(super) struct Sizing {
    pub options: BuildOptions,
    pub input: Shape,
    /// The input's shape, unless the proxy is derived from it.
    pub proxy: Shape,
    pub has_ids: bool,
    pub memory: u64,
    /// What is left of `memory` for the data of a step.
    pub working_memory: u64,
    pub workers: usize,
    pub code_bytes: usize,
    /// For an exact graph, an upper bound.
    pub link_slots: usize,
    pub shards: usize,
    /// The most rows whose home is one shard, and the most that are its guests.
    pub shard_room: u64,
    pub sample_rows: usize,
    /// The most clusters, and the most groups of them.
    pub entries: usize,
    pub groups: usize,
}

impl Sizing {
    /// `imported_degree` is the largest degree of a graph that is being imported.
    pub fn new(
        input: Shape,
        has_ids: bool,
        imported_degree: Option<usize>,
        options: &BuildOptions,
        resources: &Resources,
    ) -> Result<Self> {
        options.check(input)?;
        if (options.graph == GraphKind::Imported) != imported_degree.is_some() {
            return Err(Error::setting("an imported graph comes from `import`; choose another graph to build"));
        }
        resources.fit(|memory| Self::within(memory, input, has_ids, imported_degree, options))
    }

    fn within(
        memory: u64,
        input: Shape,
        has_ids: bool,
        imported_degree: Option<usize>,
        options: &BuildOptions,
    ) -> Option<Self> {
        let proxy = match options.derive {
            None => input,
            Some(Derive::Prefix(dim)) => Shape { dim, ..input },
            Some(Derive::Pca(dim)) => Shape { dim, element: Element::F32, ..input },
        };
        let (rows, dim, vector_bytes) = (proxy.rows, proxy.dim as u64, proxy.row_bytes() as u64);
        let code_bytes =
            options.code_bytes.unwrap_or((proxy.dim * 3).div_ceil(8).next_multiple_of(CODE_ALIGNMENT).max(32));
        let others = (rows as usize).saturating_sub(1).max(1);
        let link_slots = match options.graph {
            GraphKind::CoverTree => TREE_WORDS,
            GraphKind::Exact => others,
            // One more, for the link to the next node.
            _ => imported_degree.map_or(options.degree, |degree| degree + 1).min(others),
        };

        // Nothing here may depend on the number of threads, so their scratch gets a fixed share.
        let centroids = (rows as usize / 32).clamp(1, SAMPLE_CLUSTERS);
        let projection_bytes =
            if matches!(options.derive, Some(Derive::Pca(_))) { 4 * dim * input.dim as u64 } else { 0 };
        let fixed =
            BASE_MEMORY + 4 * Codebook::stored_bytes(proxy.dim, centroids, code_bytes) as u64 + 6 * projection_bytes;
        let usable = memory.checked_sub(fixed)?;
        let vectors_held = (2 * LEAF + 2 * options.build_list + 4 * options.degree) as u64;
        let worker_bytes = (5 << 19) + vectors_held.min(3 * rows) * 4 * dim + rows.min(usable / 512) / 8;
        let workers = (usable / 8 / worker_bytes).max(1);
        let working_memory = usable.checked_sub(worker_bytes.max(usable / 8))?;

        let degree = imported_degree.unwrap_or(options.degree).max(16) as u64;
        let member_bytes =
            vector_bytes + 96 + if options.graph == GraphKind::Exact { 8 * rows } else { 21 * degree / 2 };
        let capacity = working_memory / member_bytes;
        let (shards, shard_room) = if rows <= capacity {
            (1, rows)
        } else if capacity < MIN_SHARD || matches!(options.graph, GraphKind::Exact | GraphKind::CoverTree) {
            return None;
        } else {
            let room = if imported_degree.is_some() { capacity } else { capacity / 2 };
            let shards = (rows as f64 * SHARD_SLACK / room as f64).ceil() as usize;
            (shards, room)
        };
        let sample_rows =
            SAMPLE_ROWS.max(64 * shards as u64).min(working_memory / 3 / (4 * input.dim as u64)).min(rows);
        // Ranking the clusters and sweeping the nearest then take about as long. The last bound keeps their
        // centres small beside the links that are built next.
        let entries = (16 * rows.isqrt()).min(options.entry_bytes / code_bytes as u64).min(rows / (dim / 32).max(16));
        let entries = if options.graph == GraphKind::CoverTree { 0 } else { entries }.max(rows.min(shards as u64));

        let sizing = Self {
            options: options.clone(),
            input,
            proxy,
            has_ids,
            memory,
            working_memory,
            workers: workers as usize,
            code_bytes,
            link_slots,
            shards,
            shard_room,
            sample_rows: sample_rows as usize,
            entries: entries as usize,
            // A query then looks at about as many groups as there are entries in the nearest few.
            groups: (2 * entries.isqrt()).min(MOST_GROUPS).min(entries / 2).max(rows.min(shards as u64)) as usize,
        };
        let share = working_memory / 4;
        let fits = sample_rows >= rows.min(4 * (shards + centroids) as u64)
            && (shards * MIN_CHUNK) as u64 <= share
            && 4 * (sizing.node_shape(link_slots).table(0, 1).block_bytes() as u64) <= share
            && Scatter::fits(rows, if shards > 1 { sizing.guest_bytes() } else { 4 }, share)
            && Scatter::fits(if has_ids { rows } else { 0 }, 4 * HASHED_ID_BYTES, share);
        fits.then_some(sizing)
    }

    /// The part of some total that falls to a shard that is home to so many rows.
    pub fn share_of(&self, total: usize, homes: usize) -> usize {
        (total as u64 * homes as u64 / self.proxy.rows.max(1)) as usize
    }

    /// Whether each row is also a guest in a second shard, which is what links the shards.
    pub fn overlaps(&self) -> bool {
        self.shards > 1 && self.options.graph != GraphKind::Imported
    }

    /// A count, and the nearest links that a row got as a guest.
    pub fn guest_bytes(&self) -> usize {
        4 + 4 * self.link_slots.div_ceil(2)
    }

    pub fn node_shape(&self, link_slots: usize) -> NodeShape {
        let shape = NodeShape {
            vector_bytes: self.proxy.row_bytes(),
            link_slots,
            code_bytes: self.code_bytes,
            neighbour_codes: 0,
        };
        if !self.options.codes_on_disk {
            return shape;
        }
        // Nodes of one block share neighbours, so their union grows about as the root of their number.
        let table = shape.table(0, 0);
        let wanted = (link_slots as f64 * (table.per_block as f64).sqrt() * 1.2).ceil() as usize;
        let wanted = wanted.min(link_slots * table.per_block);
        let block_bytes = NodeShape { neighbour_codes: wanted, ..shape }.table(0, 0).block_bytes();
        let room = (block_bytes - table.per_block * table.record_bytes - 4) / (4 + self.code_bytes);
        NodeShape { neighbour_codes: room.min(crate::base::limits::MAX_DEGREE), ..shape }
    }

    /// The header as far as it is known before the graph is built.
    pub fn header(&self, link_slots: usize, file_id: u64) -> GraphHeader {
        let (options, size) = (&self.options, |value: usize| (value as u32).into());
        let features = [
            (self.has_ids, HAS_IDS),
            (options.codes_on_disk, CODES_ON_DISK),
            (matches!(options.derive, Some(Derive::Prefix(_))), PREFIX_PROXY),
            (matches!(options.derive, Some(Derive::Pca(_))), PROJECTED_PROXY),
        ];
        GraphHeader {
            preamble: GRAPH.preamble(
                features.iter().filter(|feature| feature.0).map(|feature| feature.1).sum(),
                file_id,
                0,
            ),
            rows: self.proxy.rows.into(),
            dim: size(self.proxy.dim),
            element: self.proxy.element as u8,
            metric: options.metric as u8,
            kind: options.graph as u8,
            link_slots: size(link_slots),
            code_bytes: size(self.code_bytes),
            groups: size(self.groups),
            neighbour_codes: size(self.node_shape(link_slots).neighbour_codes),
            entries: size(self.entries),
            source_dim: size(options.derive.map_or(0, |_| self.input.dim)),
            degree: size(options.degree),
            build_list: size(options.build_list),
            alpha: options.alpha.into(),
            tree_t: options.tree_t.into(),
            seed: options.seed.into(),
            ..GraphHeader::new_zeroed()
        }
    }

    pub fn estimate(&self, resources: &Resources) -> Result<Estimate> {
        let layout = layout_of(self.header(self.link_slots, 0))?;
        let (rows, vector_bytes, link_bytes) = (self.proxy.rows, self.proxy.row_bytes(), 4 * self.link_slots);
        let imported_bytes = if self.options.graph == GraphKind::Imported { link_bytes } else { 0 };
        let members = (12 + vector_bytes + imported_bytes) * (1 + usize::from(self.overlaps()));
        let guests = if self.overlaps() { 2 * (4 + self.guest_bytes()) + 8 } else { 0 };
        let ids = if self.has_ids { 32 + HASHED_ID_BYTES } else { 0 };
        let scratch_row = members + 4 + link_bytes + vector_bytes + self.code_bytes + guests + ids;

        // Core-microseconds for a row, fitted to measurements at 128 and 384 dimensions.
        let (count, dim) = (rows as f64, self.proxy.dim as f64);
        let linking = match self.options.graph {
            GraphKind::Vamana | GraphKind::Nsg => (100.0 + 1.2 * dim) * self.options.build_list as f64 / 125.0,
            GraphKind::Exact => count * (dim / 1e4 + count / 2e4),
            GraphKind::CoverTree => count * dim / 2e4,
            GraphKind::Imported => 2.0 + 0.03 * dim,
            _ => 30.0 + 0.45 * dim,
        };
        let serial = (layout.end() * SECTOR as u64 + rows * scratch_row as u64) as f64 / 400e6;
        Ok(Estimate {
            rows,
            index_bytes: layout.end() * SECTOR as u64,
            scratch_bytes: rows * scratch_row as u64 + layout.codebook.records + layout.projection.records,
            memory_bytes: self.memory,
            shards: self.shards,
            search_ram_bytes: layout.resident_bytes(),
            duration: Duration::from_secs_f64(
                serial + count * linking / 1e6 / resources.thread_count(self.workers) as f64,
            ),
        })
    }
}

pub(super) fn layout_of(header: GraphHeader) -> Result<GraphLayout> {
    GraphLayout::new(header)
        .map_err(|field| Error::setting(format_args!("the {field} is beyond what an index can hold")))
}
