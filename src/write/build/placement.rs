//! How long codes are, where they lie and how many clusters there are: what a reader must hold.

use super::derive::Derive;
use super::graph::Tiers;
use super::options::BuildOptions;
use crate::format::graph::{ENTRY_OVERHEAD, GraphKind};
use crate::format::groups::group_bytes;
use crate::format::node::{MAX_NODES_PER_BLOCK, NodeShape};
use crate::format::sector::PAYLOAD;
use crate::job::source::Shape;
use crate::vector::codes::Codebook;
use crate::vector::kernels::CODE_ALIGNMENT;

const LEAST_CODE_BYTES: usize = 32;
/// The rows of a cluster, and the clusters of a district, however large the index is.
const CLUSTER_ROWS: u64 = 64;
const DISTRICT_CLUSTERS: u64 = 48;
/// Every query goes through all groups, so they are few if their centres would take more than this.
const GROUP_BYTES: u64 = 64 << 10;
const LEAST_GROUPS: u64 = 32;
/// What the entry region may take if codes are put on disk and nothing says how much RAM there is.
const REGION_ON_DISK: u64 = 64 << 20;
/// The fewest links that a node keeps for itself when its block lists the neighbours.
const LEAST_OWN_LINKS: usize = 24;

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) struct Placement {
    pub code_bytes: usize,
    pub is_on_disk: bool,
}

/// What the choice depends on.
#[derive(Clone, Copy)]
pub(super) struct Demand<'a> {
    pub options: &'a BuildOptions,
    pub input: Shape,
    pub proxy: Shape,
}

fn code_of_bits(bits: usize) -> usize {
    bits.div_ceil(8).next_multiple_of(CODE_ALIGNMENT).max(LEAST_CODE_BYTES)
}

impl Demand<'_> {
    /// The longest codes that fit in a reader's RAM, or else codes on disk.
    pub fn place(&self) -> Placement {
        let BuildOptions { code_bytes, codes_on_disk, reader_memory, graph, .. } = *self.options;
        let dim = self.proxy.dim;
        let longest = code_bytes.unwrap_or(code_of_bits(3 * dim));
        // Any shorter, and codes rank so poorly that a search for a recall reads fewer sectors with them on disk.
        let shortest = code_bytes.unwrap_or(code_of_bits(3 * dim / 2));
        let in_ram = |code_bytes| Placement { code_bytes, is_on_disk: false };
        let fits = |&placement: &Placement| {
            let fewer_clusters = self.tiers_of(self.most_clusters(placement) / 2, 1);
            reader_memory.is_none_or(|memory| self.resident_bytes(placement, fewer_clusters) <= memory)
        };
        let fitting = (shortest..=longest).rev().step_by(CODE_ALIGNMENT).map(in_ram).find(fits);
        match fitting.filter(|_| !codes_on_disk) {
            Some(placement) => placement,
            None if graph == GraphKind::CoverTree => in_ram(shortest),
            // A read brings the exact vectors too, and shorter codes leave room for more neighbours.
            None => Placement { code_bytes: code_bytes.unwrap_or(code_of_bits(2 * dim)), is_on_disk: true },
        }
    }

    fn most_clusters(&self, placement: Placement) -> u64 {
        let Shape { rows, dim, .. } = self.proxy;
        // The last bound keeps their centres small beside the links that are built next.
        let wanted = (16 * rows.isqrt()).max(rows / CLUSTER_ROWS).min(rows / (dim as u64 / 32).max(16));
        let allowed = self.options.entry_bytes / placement.code_bytes as u64;
        if self.options.graph == GraphKind::CoverTree { 0 } else { wanted.min(allowed) }
    }

    /// As many clusters as are wanted and fit. A shard has at least one part of each tier, whether that fits or not.
    pub fn tiers(&self, placement: Placement, shards: usize) -> Tiers {
        let memory = self.options.reader_memory.or(placement.is_on_disk.then_some(REGION_ON_DISK));
        let fits = |clusters| {
            memory.is_none_or(|memory| self.resident_bytes(placement, self.tiers_of(clusters, shards)) <= memory)
        };
        let mut fitting = 0;
        let mut too_many = self.most_clusters(placement) + 1;
        while fitting + 1 < too_many {
            let middle = u64::midpoint(fitting, too_many);
            *(if fits(middle) { &mut fitting } else { &mut too_many }) = middle;
        }
        self.tiers_of(fitting, shards)
    }

    fn tiers_of(&self, clusters: u64, shards: usize) -> Tiers {
        let districts = (2 * clusters.isqrt()).max(clusters / DISTRICT_CLUSTERS).min(clusters / 2);
        // An exact centre for each district serves awkward data best, where that is cheap.
        let is_cheap = districts * 4 * self.proxy.dim as u64 <= GROUP_BYTES;
        let groups = if is_cheap { districts } else { districts.isqrt().max(LEAST_GROUPS) };
        let at_least_one_each = |count: u64| count.max(self.proxy.rows.min(shards as u64)) as usize;
        Tiers {
            groups: at_least_one_each(groups.min(districts)),
            districts: at_least_one_each(districts),
            clusters: at_least_one_each(clusters),
        }
    }

    pub fn projection_bytes(&self) -> u64 {
        let is_projected = matches!(self.options.derive, Some(Derive::Pca(_)));
        if is_projected { 4 * self.proxy.dim as u64 * self.input.dim as u64 } else { 0 }
    }

    /// As [`GraphLayout::resident_bytes`](crate::format::graph::GraphLayout::resident_bytes) will count them.
    pub fn resident_bytes(&self, Placement { code_bytes, is_on_disk }: Placement, tiers: Tiers) -> u64 {
        let fixed = Codebook::stored_bytes(self.proxy.dim, 0, code_bytes) as u64 + self.projection_bytes();
        let groups = tiers.groups as u64 * (group_bytes(self.proxy.dim) as u64 + ENTRY_OVERHEAD);
        let entries = (tiers.districts + tiers.clusters) as u64 * (code_bytes as u64 + ENTRY_OVERHEAD);
        fixed + groups + entries + if is_on_disk { 0 } else { self.proxy.rows * code_bytes as u64 }
    }
}

/// Makes room in each block for its neighbours' codes, in as few sectors as will do.
pub(super) fn with_neighbour_codes(plain: NodeShape, kind: GraphKind) -> NodeShape {
    let degree = plain.link_slots;
    // Beside a narrow vector, a node's own links would take the room of many codes. Graphs that promise
    // something of their links keep them all.
    let link_slots = match kind {
        GraphKind::Exact | GraphKind::Imported => degree,
        _ => degree.min((plain.vector_bytes / 8).max(LEAST_OWN_LINKS)),
    };
    let shape = NodeShape { link_slots, ..plain };
    let bytes_of = |nodes: usize, codes: usize| nodes * shape.node_bytes() + 4 + codes * (4 + shape.code_bytes);
    // Nodes of one block share neighbours, so their union grows about as the root of their number.
    let sectors_of = |nodes: usize| {
        let codes = (0.6 * degree as f64 * (nodes as f64).sqrt()).ceil() as usize;
        bytes_of(nodes, codes).div_ceil(PAYLOAD)
    };
    let per_block = (1..=MAX_NODES_PER_BLOCK).rfind(|&nodes| sectors_of(nodes) == sectors_of(1)).unwrap_or(1);
    let room = (sectors_of(1) * PAYLOAD - bytes_of(per_block, 0)) / (4 + shape.code_bytes);
    NodeShape { neighbour_codes: room.min(crate::base::limits::MAX_DEGREE), per_block, ..shape }
}
