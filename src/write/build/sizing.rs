//! Everything about a build that follows from the input's shape, the settings and the memory allowed.

use zerocopy::FromZeros;

use super::codebook::SAMPLE_CLUSTERS;
use super::derive::Derive;
use super::graph::{LEAF, Tiers};
use super::options::BuildOptions;
use super::placement::{Demand, Placement, with_neighbour_codes};
use crate::base::error::{Error, Result};
use crate::format::graph::{
    CODES_ON_DISK, GRAPH, GraphHeader, GraphKind, GraphLayout, HAS_IDS, HAS_TEXTS, PREFIX_PROXY, PROJECTED_PROXY,
    TREE_WORDS,
};
use crate::format::node::NodeShape;
use crate::job::resources::{BASE_MEMORY, Resources};
use crate::job::scatter::Scatter;
use crate::job::source::Shape;
use crate::job::spool::MIN_CHUNK;
use crate::vector::codes::Codebook;
use crate::vector::element::Element;

/// Smaller shards would cut too many links.
const MIN_SHARD: u64 = 2000;
/// Shards have this much more room than an even split needs.
const SHARD_SLACK: f64 = 1.15;
/// Rows that the codebook and the shard boundaries are trained on.
const SAMPLE_ROWS: u64 = 32_768;
/// Bytes of a row's entry while ids are sorted by their hash.
pub(super) const HASHED_ID_BYTES: usize = 20;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(super) struct Sizing {
    pub options: BuildOptions,
    pub input: Shape,
    /// The input's shape, unless the proxy is derived from it.
    pub proxy: Shape,
    pub has_ids: bool,
    /// The room for an id in each node. Zero until the ids have been read.
    pub id_bytes: usize,
    /// The size of the compressed texts, if there are texts and they have been read.
    pub pack_bytes: Option<u64>,
    /// The largest degree of a graph that is being imported.
    imported_degree: Option<usize>,
    pub memory: u64,
    /// What is left of `memory` for the data of a step.
    pub working_memory: u64,
    pub workers: usize,
    pub placement: Placement,
    /// For an exact graph, an upper bound.
    pub link_slots: usize,
    pub shards: usize,
    /// The most rows whose home is one shard, and the most that are its guests.
    pub shard_room: u64,
    pub sample_rows: usize,
    pub tiers: Tiers,
}

impl Sizing {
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
        let sizing =
            resources.fit(|memory| Self::within(memory, input, has_ids.then_some(0), imported_degree, options))?;
        sizing.check_reader_memory()
    }

    /// The same with room for ids in the nodes, unless the memory does not allow that.
    pub fn with_id_bytes(self, id_bytes: usize) -> Self {
        let roomy = Self::within(self.memory, self.input, Some(id_bytes), self.imported_degree, &self.options);
        roomy.and_then(|roomy| roomy.check_reader_memory().ok()).unwrap_or(self)
    }

    fn check_reader_memory(self) -> Result<Self> {
        let demand = Demand { options: &self.options, input: self.input, proxy: self.proxy };
        let needed = demand.resident_bytes(self.placement, self.tiers);
        match self.options.reader_memory {
            Some(allowed) if allowed < needed => Err(Error::setting(format_args!(
                "a reader of this index cannot make do with {allowed} bytes; give it at least {}K",
                needed.div_ceil(1 << 10)
            ))),
            _ => Ok(self),
        }
    }

    fn within(
        memory: u64,
        input: Shape,
        id_bytes: Option<usize>,
        imported_degree: Option<usize>,
        options: &BuildOptions,
    ) -> Option<Self> {
        let proxy = match options.derive {
            None => input,
            Some(Derive::Prefix(dim)) => Shape { dim, ..input },
            Some(Derive::Pca(dim)) => Shape { dim, element: Element::F32, ..input },
        };
        let (rows, dim, vector_bytes) = (proxy.rows, proxy.dim as u64, proxy.row_bytes() as u64);
        let demand = Demand { options, input, proxy };
        let placement = demand.place();
        let others = (rows as usize).saturating_sub(1).max(1);
        let link_slots = match options.graph {
            GraphKind::CoverTree => TREE_WORDS,
            GraphKind::Exact => others,
            // One more, for the link to the next node.
            _ => imported_degree.map_or(options.degree, |degree| degree + 1).min(others),
        };

        // Nothing here may depend on the number of threads, so their scratch gets a fixed share.
        let centroids = (rows as usize / 32).clamp(1, SAMPLE_CLUSTERS);
        let codebook_bytes = Codebook::stored_bytes(proxy.dim, centroids, placement.code_bytes) as u64;
        let fixed = BASE_MEMORY + 4 * codebook_bytes + 6 * demand.projection_bytes();
        let usable = memory.checked_sub(fixed)?;
        let vectors_held = (2 * LEAF + 2 * options.build_list + 4 * options.degree) as u64;
        let worker_bytes = (5 << 19) + vectors_held.min(3 * rows) * 4 * dim + rows.min(usable / 512) / 8;
        let workers = (usable / 8 / worker_bytes).max(1);
        let working_memory = usable.checked_sub(worker_bytes.max(usable / 8))?;

        let degree = imported_degree.unwrap_or(options.degree).max(16) as u64;
        let link_bytes = match options.graph {
            GraphKind::Exact => 8 * rows,
            GraphKind::Imported => 14 * degree,
            _ => 21 * degree / 2,
        };
        let member_bytes = vector_bytes + id_bytes.unwrap_or(0) as u64 + 96 + link_bytes;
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

        let sizing = Self {
            options: options.clone(),
            input,
            proxy,
            has_ids: id_bytes.is_some(),
            id_bytes: id_bytes.unwrap_or(0),
            pack_bytes: None,
            imported_degree,
            memory,
            working_memory,
            workers: workers as usize,
            placement,
            link_slots,
            shards,
            shard_room,
            sample_rows: sample_rows as usize,
            tiers: demand.tiers(placement, shards),
        };
        let share = working_memory / 4;
        let fits = sample_rows >= rows.min(4 * (shards + centroids) as u64)
            && (shards * MIN_CHUNK) as u64 <= share
            && 4 * (sizing.node_shape(link_slots).table(0, 1).block_bytes() as u64) <= share
            && Scatter::fits(2 * rows, 4, share)
            && Scatter::fits(if sizing.has_ids { rows } else { 0 }, 4 * HASHED_ID_BYTES, share);
        fits.then_some(sizing)
    }

    /// The parts of a shard that is home to so many rows: one of each tier, and its share of the rest.
    pub fn tiers_of_shard(&self, homes: usize) -> Tiers {
        let share = |total: usize| {
            1 + (total.saturating_sub(self.shards) as u64 * homes as u64 / self.proxy.rows.max(1)) as usize
        };
        let Tiers { groups, districts, clusters } = self.tiers;
        Tiers { groups: share(groups), districts: share(districts), clusters: share(clusters) }
    }

    /// Whether each row is also a guest in a second shard, which is what links the shards.
    pub fn overlaps(&self) -> bool {
        self.shards > 1 && self.options.graph != GraphKind::Imported
    }

    /// How many of the links that a row gets as a guest are kept.
    pub fn guest_links(&self) -> usize {
        self.link_slots.div_ceil(2)
    }

    /// For nodes with at most `degree` links.
    pub fn node_shape(&self, degree: usize) -> NodeShape {
        let plain = NodeShape {
            vector_bytes: self.proxy.row_bytes(),
            link_slots: degree,
            id_bytes: self.id_bytes,
            code_bytes: self.placement.code_bytes,
            neighbour_codes: 0,
            per_block: 0,
        };
        if self.placement.is_on_disk { with_neighbour_codes(plain, self.options.graph) } else { plain }
    }

    /// The header as far as it is known before the graph is built.
    pub fn header(&self, degree: usize, file_id: u64) -> GraphHeader {
        let shape = self.node_shape(degree);
        let (options, size) = (&self.options, |value: usize| (value as u32).into());
        let features = [
            (self.has_ids, HAS_IDS),
            (self.pack_bytes.is_some(), HAS_TEXTS),
            (self.placement.is_on_disk, CODES_ON_DISK),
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
            link_slots: size(shape.link_slots),
            id_bytes: size(shape.id_bytes),
            code_bytes: size(shape.code_bytes),
            neighbour_codes: size(shape.neighbour_codes),
            nodes_per_block: size(shape.per_block),
            pack_bytes: self.pack_bytes.unwrap_or(0).into(),
            groups: size(self.tiers.groups),
            districts: size(self.tiers.districts),
            entries: size(self.tiers.clusters),
            source_dim: size(options.derive.map_or(0, |_| self.input.dim)),
            degree: size(options.degree),
            build_list: size(options.build_list),
            alpha: options.alpha.into(),
            tree_t: options.tree_t.into(),
            seed: options.seed.into(),
            ..GraphHeader::new_zeroed()
        }
    }
}

pub(super) fn layout_of(header: GraphHeader) -> Result<GraphLayout> {
    GraphLayout::new(header)
        .map_err(|field| Error::setting(format_args!("the {field} is beyond what an index can hold")))
}
