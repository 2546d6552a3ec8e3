//! Checking that each row has one id, which is text, leads back to it, and is the one that its node carries.

use super::{Checker, PairSet, Verdict};
use crate::base::error::Result;
use crate::format::address::LocalRow;
use crate::format::graph::GraphLayout;
use crate::format::ids::{hash_range, id_hash, id_in_slot, lookup_entries};
use crate::format::node::Node;
use crate::segment::ids;

/// The ids that are read at a time.
const BATCH: usize = 1024;

/// Each row whose node carries its id, with that id's hash.
#[derive(Default)]
pub(super) struct CarriedIds(PairSet);

impl CarriedIds {
    pub fn add(&mut self, node: &Node<'_>) -> Verdict {
        let id = id_in_slot(node.id_slot).ok_or("an id is not text")?;
        if !id.is_empty() {
            self.0.insert(node.row.0, id_hash(id));
        }
        Ok(())
    }
}

/// Where a lookup finds an id: the record, and the tag within it.
fn address(record: u64, tag: u32) -> u64 {
    record << 32 | u64::from(tag)
}

impl Checker<'_> {
    pub(super) async fn ids(&mut self, layout: &GraphLayout, carried: CarriedIds) -> Result<()> {
        let seal = self.file.seal;
        let mut should_be_found = PairSet::default();
        let mut should_be_carried = PairSet::default();
        let count = layout.id_places.records as u32;
        for first in (0..count).step_by(BATCH) {
            let rows: Vec<LocalRow> = (first..count).take(BATCH).map(LocalRow).collect();
            for (&row, id) in rows.iter().zip(ids::read(&mut self.port, self.file, layout, &rows).await?) {
                if id.is_empty() {
                    return Err(seal.corrupt(layout.id_places.sector_of(row.into()), "an id is empty"));
                }
                let hash = id_hash(&id);
                should_be_found.insert(row.0, address(hash_range(hash, layout.id_lookup.records), hash as u32));
                if id.len() < layout.shape.id_bytes {
                    should_be_carried.insert(row.0, hash);
                }
            }
        }

        let mut found = PairSet::default();
        self.records(&layout.id_lookup, |record, payload| {
            let entries = lookup_entries(payload).ok_or("a sector has more ids than slots")?;
            entries.for_each(|(tag, row)| found.insert(row, address(record.into(), tag)));
            Ok(())
        })
        .await?;
        if found != should_be_found {
            return Err(seal.corrupt(layout.id_lookup.first_sector, "some row cannot be found by its id"));
        }
        if carried.0 != should_be_carried {
            return Err(seal.corrupt(layout.id_places.first_sector, "this section and the nodes disagree on the ids"));
        }
        Ok(())
    }
}
