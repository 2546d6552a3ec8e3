//! The file of one expensive model: its vectors, in the graph's order, and a map for its queries.

use std::sync::Arc;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::graph::GraphLayout;
use super::preamble::{FileKind, Preamble};
use super::sector::{Seal, Table};
use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_DIM, MAX_ROWS};
use crate::vector::element::Element;
use crate::vector::metric::Metric;
use crate::vector::query_map::QueryMap;

pub(crate) const MODEL: FileKind =
    FileKind { magic: *b"BIMMODEL", noun: "a bimetric model file", version: 1, known_features: 0 };
/// An optional feature: a map follows the vectors.
pub(crate) const HAS_MAP: u32 = 1;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct ModelHeader {
    pub preamble: Preamble,
    pub rows: U64,
    pub dim: U32,
    pub element: u8,
    pub metric: u8,
    pub reserved: [u8; 2],
    pub graph_id: U64,
    /// The graph's dimension, if there is a map.
    pub proxy_dim: U32,
}

/// A checked header.
#[derive(Clone)]
pub(crate) struct ModelLayout {
    pub seal: Seal,
    pub graph_id: u64,
    pub sectors: u64,
    pub dim: usize,
    pub element: Element,
    pub metric: Metric,
    pub vectors: Table,
    /// The proxy's dimension, and where the map lies.
    pub map: Option<(usize, Table)>,
}

impl ModelLayout {
    pub fn read(name: &Arc<str>, len: u64, first_sector: &mut [u8]) -> Result<Self> {
        let (header, seal) = MODEL.open::<ModelHeader>(name, len, first_sector)?;
        let checked = || {
            let (element, metric) = (Element::from_number(header.element)?, Metric::from_number(header.metric)?);
            let dim = Some(header.dim.get() as usize).filter(|dim| (1..=MAX_DIM).contains(dim))?;
            let rows = Some(header.rows.get()).filter(|&rows| rows <= MAX_ROWS)?;
            let (vectors, sectors) = (Table::new(1, rows, dim * element.size()), header.preamble.sectors.get());
            let graph_id = header.graph_id.get();
            let has_map = header.preamble.optional_features.get() & HAS_MAP != 0;
            let proxy_dim = Some(header.proxy_dim.get() as usize).filter(|&dim| !has_map || dim <= MAX_DIM)?;
            let map =
                has_map.then(|| (proxy_dim, Table::new(vectors.end(), QueryMap::stored_bytes(proxy_dim, dim), 1)));
            (map.map_or(vectors, |(_, table)| table).end() <= sectors).then(|| Self {
                seal: seal.clone(),
                graph_id,
                sectors,
                dim,
                element,
                metric,
                vectors,
                map,
            })
        };
        checked().ok_or_else(|| seal.corrupt(0, "its header is impossible"))
    }

    pub fn check_made_for(&self, graph: &GraphLayout) -> Result<()> {
        if self.graph_id == graph.header.preamble.file_id.get() && self.vectors.records == u64::from(graph.rows) {
            return Ok(());
        }
        Err(Error::input(&self.seal.name, "sector 0 says it was made for another index", "attach its vectors again"))
    }
}
