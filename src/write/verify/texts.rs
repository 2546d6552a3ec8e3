//! Checking that the packs fill their section, and hold one text for each row, in order.

use std::ops::Range;

use zerocopy::FromBytes;

use super::{Checker, Verdict, require};
use crate::base::error::Result;
use crate::format::graph::GraphLayout;
use crate::format::sector::Table;
use crate::format::texts::TextPlace;
use crate::segment::texts::{NO_TEXT, read_packs};

/// The blocks of places whose packs are read at a time.
const BATCH: u64 = 32;

/// The packs that have been met and not yet read, and how many rows point into each.
#[derive(Default)]
struct Claims {
    packs: Vec<Range<u64>>,
    rows: Vec<usize>,
}

impl Claims {
    fn end(&self) -> u64 {
        self.packs.last().map_or(0, |pack| pack.end)
    }

    fn add(&mut self, record: &[u8], section_bytes: u64) -> Verdict {
        let place = TextPlace::read_from_bytes(record).map_err(|_| NO_TEXT)?;
        let pack = place.pack(section_bytes).ok_or(NO_TEXT)?;
        if self.packs.last() != Some(&pack) {
            require(pack.start == self.end(), "a pack of texts does not follow the one before")?;
            self.packs.push(pack);
            self.rows.push(0);
        }
        let rows = &mut self.rows[self.packs.len() - 1];
        *rows += 1;
        require(usize::from(place.rank.get()) + 1 == *rows, "a row points at another row's text")
    }
}

impl Checker<'_> {
    pub(super) async fn texts(&mut self, layout: &GraphLayout) -> Result<()> {
        let places = &layout.text_places;
        let mut claims = Claims::default();
        for first in (0..places.blocks()).step_by(BATCH as usize) {
            let left = places.records - places.records_in(first).start;
            let count = left.min(BATCH * places.per_block as u64);
            let batch = Table::new(places.block_sector(first), count, places.record_bytes);
            self.records(&batch, |_, record| claims.add(record, layout.packs.records)).await?;
            // The last pack may have more rows in the next batch.
            let whole = claims.packs.len() - usize::from(count < left);
            self.packs(layout, &claims.packs[..whole], &claims.rows).await?;
            if count < left {
                claims.packs.drain(..whole);
                claims.rows.drain(..whole);
            }
        }
        if claims.end() != layout.packs.records {
            return Err(self.file.seal.corrupt(layout.packs.sector_of(claims.end()), "these texts belong to no row"));
        }
        Ok(())
    }

    async fn packs(&mut self, layout: &GraphLayout, packs: &[Range<u64>], rows: &[usize]) -> Result<()> {
        let table = &layout.packs;
        read_packs(&mut self.port, self.file, layout, packs, |index, texts| {
            let Range { start, end } = packs[index];
            if texts.len() != rows[index] {
                return Err(self.file.seal.corrupt(table.sector_of(start), "a pack has more or fewer texts than rows"));
            }
            self.meter.advance((table.block_of(end) - table.block_of(start)) as usize, self.sectors)
        })
        .await
    }
}
