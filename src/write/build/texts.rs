//! Checking and compressing texts into a scratch file, and writing their sections from that.

use std::path::Path;

use rayon::prelude::*;
use xxhash_rust::xxh3::Xxh3;
use zerocopy::IntoBytes;

use crate::base::error::Result;
use crate::format::graph::GraphLayout;
use crate::format::texts::{Pack, TextPlace};
use crate::job::disk::Disk;
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::job::rows::Texts;
use crate::job::spool::{Spool, SpoolWriter};

/// The streams of the scratch file. Each has the bytes of one section.
const PLACES: usize = 0;
const PACKS: usize = 1;
/// The bytes that are compressed side by side.
const BATCH_BYTES: usize = 1 << 20;

/// Texts on their way into the scratch file.
pub(super) struct PackedTexts {
    pub file: SpoolWriter,
    /// Of the packs in the file.
    pub stored_bytes: u64,
    open: Pack,
    /// Those that wait to be compressed, and their size.
    closed: Vec<Pack>,
    closed_bytes: usize,
}

impl PackedTexts {
    /// Checks that there is one text for each row, and packs them into a draft of `path`.
    pub fn new(
        texts: Texts<'_>,
        rows: u64,
        disk: &Disk,
        path: &Path,
        fingerprint: &mut Xxh3,
        meter: &Meter,
    ) -> Result<Self> {
        let file = SpoolWriter::new(disk.draft(path)?, 2, u64::MAX);
        let mut packed = Self { file, stored_bytes: 0, open: Pack::default(), closed: Vec::new(), closed_bytes: 0 };
        texts.for_each_of(rows, |row, text| {
            let is_last = row + 1 == rows;
            packed.open.push(text);
            if packed.open.is_full() || is_last {
                packed.close_pack();
            }
            if packed.closed_bytes >= BATCH_BYTES || is_last {
                meter.advance(packed.store_closed(fingerprint)?, rows)?;
            }
            Ok(())
        })?;
        Ok(packed)
    }

    fn close_pack(&mut self) {
        self.closed_bytes += self.open.plain_bytes();
        self.closed.push(std::mem::take(&mut self.open));
    }

    /// Returns the number of texts stored.
    fn store_closed(&mut self, fingerprint: &mut Xxh3) -> Result<usize> {
        let compressed: Vec<Vec<u8>> = self.closed.par_iter().map(Pack::compress).collect();
        let mut texts = 0;
        for (pack, stored) in self.closed.drain(..).zip(compressed) {
            let (pack_start, pack_bytes) = (self.stored_bytes.into(), (stored.len() as u32).into());
            for rank in 0..pack.texts {
                self.file.push(PLACES, TextPlace { pack_start, pack_bytes, rank: rank.into() }.as_bytes())?;
            }
            self.file.push(PACKS, &stored)?;
            fingerprint.update(&stored);
            self.stored_bytes += stored.len() as u64;
            texts += usize::from(pack.texts);
        }
        self.closed_bytes = 0;
        Ok(texts)
    }
}

/// Writes both sections from the scratch file.
pub(super) fn write(packed: &Spool, output: &Output, layout: &GraphLayout) -> Result<()> {
    let mut block = Vec::new();
    for (stream, table) in [(PLACES, layout.text_places), (PACKS, layout.packs)] {
        let mut stream = packed.stream(stream);
        let mut writer = output.table(table);
        for records in (0..table.blocks()).map(|number| table.records_in(number)) {
            block.resize((records.end - records.start) as usize * table.record_bytes, 0);
            stream.read(&mut block)?;
            writer.push_block(&block)?;
        }
        writer.finish()?;
    }
    Ok(())
}
