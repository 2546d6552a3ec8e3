//! What a walk holds on to: records and codes for a second stage, and ids for the answer.

use std::collections::HashMap;
use std::ops::Range;

use super::policy::Keep;
use crate::base::number::number_type;
use crate::format::address::Position;
use crate::format::ids::id_in_slot;
use crate::segment::Row;

number_type! {
    /// Where a record lies among those kept of its segment. It means nothing if records are not kept.
    RecordSlot
}

number_type! {
    /// Where a code lies among those kept of its segment. It means nothing if codes are not kept.
    CodeSlot
}

/// What is kept of one segment.
#[derive(Default)]
pub(in crate::search) struct Kept {
    keep: Keep,
    records: Vec<u8>,
    codes: Vec<u8>,
    /// Whose each code is.
    positions: Vec<Position>,
}

fn append(all: &mut Vec<u8>, one: &[u8]) -> u32 {
    let slot = all.len() / one.len();
    all.extend_from_slice(one);
    slot as u32
}

impl Kept {
    pub(super) fn reset(&mut self, keep: Keep) {
        self.keep = keep;
        self.records.clear();
        self.codes.clear();
        self.positions.clear();
    }

    pub(super) fn offer_record(&mut self, record: &[u8]) -> RecordSlot {
        RecordSlot(if self.keep == Keep::Nothing { 0 } else { append(&mut self.records, record) })
    }

    #[inline]
    pub(super) fn offer_code(&mut self, position: Position, code: &[u8]) -> CodeSlot {
        if self.keep != Keep::NodesAndCodes {
            return CodeSlot(0);
        }
        self.positions.push(position);
        CodeSlot(append(&mut self.codes, code))
    }

    pub(super) fn record(&self, slot: RecordSlot, record_bytes: usize) -> Option<&[u8]> {
        self.records.get(slot.0 as usize * record_bytes..)?.get(..record_bytes)
    }

    /// In the order of their slots.
    pub fn codes(&self) -> &[u8] {
        &self.codes
    }

    pub fn positions(&self) -> &[Position] {
        &self.positions
    }
}

/// The ids that came with the nodes that were read.
#[derive(Default)]
pub(in crate::search) struct KeptIds {
    is_wanted: bool,
    text: String,
    places: Vec<(Row, Range<usize>)>,
}

impl KeptIds {
    pub(super) fn reset(&mut self, is_wanted: bool) {
        self.is_wanted = is_wanted;
        self.text.clear();
        self.places.clear();
    }

    /// `None` if the slot is damaged.
    #[inline]
    pub(super) fn offer(&mut self, row: Row, slot: &[u8]) -> Option<()> {
        let id = if self.is_wanted { id_in_slot(slot)? } else { "" };
        if !id.is_empty() {
            self.places.push((row, self.text.len()..self.text.len() + id.len()));
            self.text.push_str(id);
        }
        Some(())
    }

    /// The id of each of these distinct rows. It is empty if it is not known.
    pub fn of(&self, rows: &[u32]) -> Vec<String> {
        let index_of: HashMap<u32, usize> = rows.iter().copied().zip(0..).collect();
        let mut ids = vec![String::new(); rows.len()];
        for (row, place) in &self.places {
            if let Some(&index) = index_of.get(&row.0) {
                self.text[place.clone()].clone_into(&mut ids[index]);
            }
        }
        ids
    }
}
