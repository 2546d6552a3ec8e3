//! The graph file's header, and the place of every section, which follows from it.

use std::sync::Arc;

use zerocopy::little_endian::{F32, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::calibration::Calibration;
use super::groups::group_bytes;
use super::ids::{IDS_PER_LOOKUP_SECTOR, IdPlace};
use super::node::{MAX_ID_SLOT, MAX_NODES_PER_BLOCK, NodeShape};
use super::preamble::{FileKind, Preamble};
use super::sector::{PAYLOAD, Seal, Table};
use super::texts::{MAX_STORED_PACK_BYTES, TextPlace};
use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_DEGREE, MAX_DIM, MAX_ROWS};
use crate::base::named::named_enum;
use crate::vector::codes::{Codebook, MAX_CENTROIDS};
use crate::vector::element::Element;
use crate::vector::kernels::CODE_ALIGNMENT;
use crate::vector::metric::Metric;

named_enum! {
    /// How the links of an index were chosen.
    GraphKind, "a graph" {
        /// Neighbours from small overlapping partitions, pruned by Vamana's rule. The fastest to build.
        Partition = 0, "partition";
        /// DiskANN's graph, built with one search for each row.
        Vamana = 1, "vamana";
        /// The navigating spreading-out graph.
        Nsg = 2, "nsg";
        /// The α-shortcut-reachable graph, with no cap on the degree.
        Exact = 3, "exact";
        /// A cover tree.
        CoverTree = 4, "cover-tree";
        /// Taken from another tool's index.
        Imported = 5, "imported";
    }
}

pub(crate) const HAS_IDS: u32 = 1;
pub(crate) const CODES_ON_DISK: u32 = 2;
pub(crate) const PREFIX_PROXY: u32 = 4;
pub(crate) const PROJECTED_PROXY: u32 = 8;
pub(crate) const HAS_TEXTS: u32 = 16;
/// The file is no graph: see [`super::manifest`].
pub(crate) const IS_MANIFEST: u32 = 32;

pub(crate) const GRAPH: FileKind = FileKind {
    magic: *b"BIMGRAPH",
    noun: "a bimetric graph file",
    version: 2,
    known_features: HAS_IDS | CODES_ON_DISK | PREFIX_PROXY | PROJECTED_PROXY | HAS_TEXTS | IS_MANIFEST,
};

/// The most that a reader keeps of a group, a district or a cluster, beside what the file has.
pub(crate) const ENTRY_OVERHEAD: u64 = 28;
pub(crate) const MAX_CODE_BYTES: usize = 65_536;
/// A cover tree's node has three words in place of links: its level, first child and number of children.
pub(crate) const TREE_WORDS: usize = 3;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct GraphHeader {
    pub preamble: Preamble,
    pub rows: U64,
    pub dim: U32,
    pub element: u8,
    pub metric: u8,
    pub kind: u8,
    pub reserved: u8,
    pub link_slots: U32,
    pub start: U32,
    pub code_bytes: U32,
    pub centroids: U32,
    pub neighbour_codes: U32,
    pub entries: U32,
    pub source_dim: U32,
    pub groups: U32,
    pub id_text_sectors: U64,
    pub links: U64,
    pub min_degree: U32,
    pub max_degree: U32,
    pub degree: U32,
    pub build_list: U32,
    pub alpha: F32,
    pub tree_t: F32,
    pub seed: U64,
    pub calibration: Calibration,
    pub districts: U32,
    pub id_bytes: U32,
    pub nodes_per_block: U32,
    pub pack_bytes: U64,
}

/// A checked header.
#[derive(Clone)]
pub(crate) struct GraphLayout {
    pub header: GraphHeader,
    pub rows: u32,
    pub dim: usize,
    pub element: Element,
    pub metric: Metric,
    pub kind: GraphKind,
    pub shape: NodeShape,
    pub codebook: Table,
    pub projection: Table,
    pub groups: Table,
    pub districts: Table,
    pub entries: Table,
    pub codes: Table,
    pub nodes: Table,
    pub positions: Table,
    pub id_places: Table,
    pub id_lookup: Table,
    pub id_text: Table,
    pub text_places: Table,
    pub packs: Table,
}

impl GraphLayout {
    pub fn read(name: &Arc<str>, len: u64, first_sector: &mut [u8]) -> Result<(Self, Seal)> {
        let (header, seal) = GRAPH.open::<GraphHeader>(name, len, first_sector)?;
        if header.preamble.required_features.get() & IS_MANIFEST != 0 {
            return Err(Error::input(name, "only lists the files of an updated index", "open its directory"));
        }
        let layout = Self::new(header).map_err(|field| seal.corrupt(0, format_args!("its {field} is impossible")))?;
        if layout.end() > header.preamble.sectors.get() {
            return Err(seal.corrupt(0, "its sections do not fit in the file"));
        }
        Ok((layout, seal))
    }

    /// Fails with the name of a field that is out of range.
    pub fn new(header: GraphHeader) -> Result<Self, &'static str> {
        let within = |value: U32, low: usize, high: usize, field| {
            Some(value.get() as usize).filter(|value| (low..=high).contains(value)).ok_or(field)
        };
        let has = |feature: u32| header.preamble.required_features.get() & feature != 0;
        let element = Element::from_number(header.element).ok_or("element type")?;
        let metric = Metric::from_number(header.metric).ok_or("metric")?;
        let kind = GraphKind::from_number(header.kind).ok_or("graph kind")?;
        let rows = Some(header.rows.get()).filter(|&rows| rows <= MAX_ROWS).ok_or("row count")?;
        let dim = within(header.dim, 1, MAX_DIM, "dimension")?;
        let link_slots = match kind {
            GraphKind::CoverTree => within(header.link_slots, TREE_WORDS, TREE_WORDS, "degree")?,
            _ => within(header.link_slots, 1, MAX_DEGREE, "degree")?,
        };
        within(header.start, 0, (rows as usize).saturating_sub(1), "start")?;
        let code_bytes = within(header.code_bytes, CODE_ALIGNMENT, MAX_CODE_BYTES, "code size")?;
        if !code_bytes.is_multiple_of(CODE_ALIGNMENT) {
            return Err("code size");
        }
        let is_version_1 = header.preamble.version == 1;
        let most_centroids = if is_version_1 { MAX_CENTROIDS } else { 0 };
        let centroids = within(header.centroids, most_centroids.min(1), most_centroids, "centroid count")?;
        let most_codes = if has(CODES_ON_DISK) { MAX_DEGREE } else { 0 };
        let neighbour_codes = within(header.neighbour_codes, most_codes.min(1), most_codes, "neighbour code count")?;
        let entries = within(header.entries, rows.min(1) as usize, rows as usize, "entry count")?;
        let most_districts = if is_version_1 { 0 } else { entries };
        let districts = within(header.districts, most_districts.min(1), most_districts, "district count")?;
        let groups = within(header.groups, districts.min(1), districts, "group count")?;
        let most_per_block = if has(CODES_ON_DISK) && !is_version_1 { MAX_NODES_PER_BLOCK } else { 0 };
        let per_block = within(header.nodes_per_block, most_per_block.min(1), most_per_block, "block size")?;
        let longest_slot = if has(HAS_IDS) && !is_version_1 { MAX_ID_SLOT } else { 0 };
        let id_bytes = within(header.id_bytes, 0, longest_slot, "id size")?;
        if !header.calibration.is_possible() || is_version_1 && header.calibration.is_present() {
            return Err("calibration");
        }
        let source_dim = match (has(PREFIX_PROXY), has(PROJECTED_PROXY)) {
            (false, false) => within(header.source_dim, 0, 0, "source dimension")?,
            (true, true) => return Err("kind of proxy"),
            _ => within(header.source_dim, dim + 1, MAX_DIM, "source dimension")?,
        };
        let ids = if has(HAS_IDS) { rows } else { 0 };
        let id_text_sectors = Some(header.id_text_sectors.get()).filter(|&n| n <= ids).ok_or("id text size")?;
        let texts = if has(HAS_TEXTS) { rows } else { 0 };
        let pack_bytes = header.pack_bytes.get();
        if pack_bytes > texts * MAX_STORED_PACK_BYTES {
            return Err("text size");
        }

        let vector_bytes = dim * element.size();
        let shape = NodeShape { vector_bytes, link_slots, id_bytes, code_bytes, neighbour_codes, per_block };
        let codebook = Table::bytes(1, Codebook::stored_bytes(dim, centroids, code_bytes));
        let projection = Table::bytes(codebook.end(), if has(PROJECTED_PROXY) { 4 * source_dim * dim } else { 0 });
        let groups = Table::new(projection.end(), groups as u64, group_bytes(dim));
        let districts = Table::new(groups.end(), districts as u64, code_bytes);
        let entries = Table::new(districts.end(), entries as u64, code_bytes);
        let codes = Table::new(entries.end(), rows, code_bytes);
        let nodes = shape.table(codes.end(), rows);
        let positions = Table::new(nodes.end(), rows, 4);
        let id_places = Table::new(positions.end(), ids, size_of::<IdPlace>());
        let id_lookup = Table::new(id_places.end(), ids.div_ceil(IDS_PER_LOOKUP_SECTOR), PAYLOAD);
        let id_text = Table::new(id_lookup.end(), id_text_sectors, PAYLOAD);
        let text_places = Table::new(id_text.end(), texts, size_of::<TextPlace>());
        let packs = Table::new(text_places.end(), pack_bytes, 1);
        Ok(Self {
            header,
            rows: rows as u32,
            dim,
            element,
            metric,
            kind,
            shape,
            codebook,
            projection,
            groups,
            districts,
            entries,
            codes,
            nodes,
            positions,
            id_places,
            id_lookup,
            id_text,
            text_places,
            packs,
        })
    }

    pub fn has(&self, feature: u32) -> bool {
        self.header.preamble.required_features.get() & feature != 0
    }

    pub fn is_version_1(&self) -> bool {
        self.header.preamble.version == 1
    }

    pub fn has_ids(&self) -> bool {
        self.has(HAS_IDS)
    }

    pub fn end(&self) -> u64 {
        self.packs.end()
    }

    /// Bytes that a reader holds of everything before the codes.
    pub fn region_bytes(&self) -> u64 {
        let loaded = [&self.codebook, &self.projection, &self.groups, &self.districts, &self.entries];
        let entries = self.groups.records + self.districts.records + self.entries.records;
        loaded.iter().map(|table| table.records * table.record_bytes as u64).sum::<u64>() + ENTRY_OVERHEAD * entries
    }

    /// Bytes that a reader holds at rest.
    pub fn resident_bytes(&self) -> u64 {
        let codes = if self.has(CODES_ON_DISK) { 0 } else { self.codes.records * self.codes.record_bytes as u64 };
        self.region_bytes() + codes
    }
}
