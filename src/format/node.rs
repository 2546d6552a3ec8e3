//! A block of nodes, and the codes of their neighbours that may follow them.

use super::address::{LocalRow, Position};
use super::sector::{PAYLOAD, Table};
use super::{u32_at, u32s};

/// The row and the degree.
const NODE_HEAD: usize = 8;
/// One byte gives an id's length.
pub(crate) const MAX_ID_SLOT: usize = 256;
pub(crate) const MAX_NODES_PER_BLOCK: usize = 512;

#[derive(Clone, Copy)]
pub(crate) struct NodeShape {
    pub vector_bytes: usize,
    pub link_slots: usize,
    /// Room for the row's id, after its length. Zero if nodes carry none.
    pub id_bytes: usize,
    pub code_bytes: usize,
    /// Slots for neighbours' codes in each block: zero when codes are kept in RAM.
    pub neighbour_codes: usize,
    /// The most nodes in a block. Zero for as many as fit in a sector.
    pub per_block: usize,
}

impl NodeShape {
    pub fn node_bytes(&self) -> usize {
        NODE_HEAD + self.vector_bytes + 4 * self.link_slots + self.id_bytes
    }

    pub fn table(&self, first_sector: u64, rows: u64) -> Table {
        let mut table = Table::new(first_sector, rows, self.node_bytes());
        if self.neighbour_codes > 0 {
            table.per_block = if self.per_block > 0 { self.per_block } else { table.per_block };
            let codes = 4 + self.neighbour_codes * (4 + self.code_bytes);
            table.block_sectors = (table.per_block * table.record_bytes + codes).div_ceil(PAYLOAD);
        }
        table
    }

    /// `None` if the degree exceeds the slots.
    pub fn node<'a>(&self, record: &'a [u8]) -> Option<Node<'a>> {
        let (vector, rest) = record[NODE_HEAD..self.node_bytes()].split_at(self.vector_bytes);
        let (slots, id_slot) = rest.split_at(4 * self.link_slots);
        let links = slots.get(..(u32_at(record, 4) as usize).checked_mul(4)?)?;
        Some(Node { row: LocalRow(u32_at(record, 0)), vector, slots: links, id_slot })
    }

    /// Replaces `record` with a node that has no links and carries no id.
    pub fn write_unlinked(&self, row: LocalRow, vector: &[u8], record: &mut Vec<u8>) {
        record.clear();
        record.extend_from_slice(&u64::from(row.0).to_le_bytes());
        record.extend_from_slice(vector);
        record.resize(self.node_bytes(), 0);
    }

    /// `None` if the count exceeds the slots.
    pub fn neighbour_codes<'a>(&self, table: &Table, block: &'a [u8]) -> Option<NeighbourCodes<'a>> {
        let area = &block[table.per_block * table.record_bytes..];
        let (slots, codes) = area[4..].split_at(4 * self.neighbour_codes);
        Some(NeighbourCodes { positions: slots.as_chunks().0.get(..u32_at(area, 0) as usize)?, codes })
    }
}

pub(crate) struct Node<'a> {
    pub row: LocalRow,
    pub vector: &'a [u8],
    slots: &'a [u8],
    pub id_slot: &'a [u8],
}

impl<'a> Node<'a> {
    /// The slots that are in use. Those of a graph are links; a tree has a level and its children there.
    pub fn words(&self) -> impl ExactSizeIterator<Item = u32> + Clone + use<'a> {
        u32s(self.slots)
    }

    pub fn links(&self) -> impl ExactSizeIterator<Item = Position> + Clone + use<'a> {
        self.words().map(Position)
    }
}

pub(crate) struct NeighbourCodes<'a> {
    /// Ascending.
    positions: &'a [[u8; 4]],
    pub codes: &'a [u8],
}

impl NeighbourCodes<'_> {
    /// The position of each code.
    pub fn positions(&self) -> impl ExactSizeIterator<Item = Position> + Clone {
        self.positions.iter().map(|&bytes| Position(u32::from_le_bytes(bytes)))
    }

    pub fn slot_of(&self, position: Position) -> Option<u32> {
        self.positions
            .binary_search_by_key(&position.0, |&bytes| u32::from_le_bytes(bytes))
            .ok()
            .map(|slot| slot as u32)
    }
}
