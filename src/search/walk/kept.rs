//! The records and codes that a walk holds on to for a second stage.

use super::policy::Keep;
use crate::base::number::number_type;
use crate::format::address::Position;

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
