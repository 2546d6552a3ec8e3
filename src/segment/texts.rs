//! From a row to its stored text, in two rounds of reads.

use std::ops::Range;

use zerocopy::FromBytes;

use crate::base::error::{Error, Result};
use crate::format::address::LocalRow;
use crate::format::graph::{GraphLayout, HAS_TEXTS};
use crate::format::texts::{TextPlace, unpack};
use crate::storage::port::{FileRef, Port, merge_into_runs};

pub(crate) const NO_TEXT: &str = "a row points at no text";

/// A text that is asked for.
struct Wanted {
    pack: Range<u64>,
    rank: usize,
    /// Its place among those asked for.
    index: usize,
}

pub(crate) fn check_present(name: &str, layout: &GraphLayout) -> Result<()> {
    if layout.has(HAS_TEXTS) {
        return Ok(());
    }
    Err(Error::input(name, "holds no texts", "build it again with --texts"))
}

/// The file must have texts.
pub(crate) async fn read(
    port: &mut Port<'_>,
    file: FileRef<'_>,
    layout: &GraphLayout,
    rows: &[LocalRow],
) -> Result<Vec<String>> {
    let damaged = |index: usize| file.seal.corrupt(layout.text_places.sector_of(rows[index].into()), NO_TEXT);
    let mut wanted: Vec<Wanted> = Vec::with_capacity(rows.len());
    port.gather(file, &layout.text_places, rows, |index, record| {
        let place = TextPlace::read_from_bytes(record).map_err(|_| damaged(index))?;
        // Rows come in their order here, and so must their packs.
        let is_in_order =
            |pack: &Range<u64>| wanted.last().is_none_or(|last| last.pack == *pack || last.pack.end <= pack.start);
        let pack = place.pack(layout.packs.records).filter(is_in_order).ok_or_else(|| damaged(index))?;
        wanted.push(Wanted { pack, rank: place.rank.get().into(), index });
        Ok(())
    })
    .await?;

    let by_pack: Vec<&[Wanted]> = wanted.chunk_by(|a, b| a.pack == b.pack).collect();
    let packs: Vec<Range<u64>> = by_pack.iter().map(|wanted| wanted[0].pack.clone()).collect();
    let mut texts = vec![String::new(); rows.len()];
    read_packs(port, file, layout, &packs, |number, held| {
        for &Wanted { rank, index, .. } in by_pack[number] {
            texts[index].push_str(held.get(rank).ok_or_else(|| damaged(index))?);
        }
        Ok(())
    })
    .await?;
    Ok(texts)
}

/// Hands `each` the index in `packs` and the texts of each pack. They ascend, and none overlaps another.
pub(crate) async fn read_packs(
    port: &mut Port<'_>,
    file: FileRef<'_>,
    layout: &GraphLayout,
    packs: &[Range<u64>],
    mut each: impl FnMut(usize, &[String]) -> Result<()>,
) -> Result<()> {
    let table = &layout.packs;
    let runs = merge_into_runs(packs.iter().flat_map(|pack| table.block_of(pack.start)..=table.block_of(pack.end - 1)));
    let mut next = 0;
    let mut stored = Vec::new();
    port.blocks(file, table, &runs, |block, payload| {
        let held = table.records_in(block);
        let within = |byte: u64| (byte.clamp(held.start, held.end) - held.start) as usize;
        while let Some(pack) = packs.get(next) {
            stored.extend_from_slice(&payload[within(pack.start)..within(pack.end)]);
            if pack.end > held.end {
                break;
            }
            let damaged = || file.seal.corrupt(table.sector_of(pack.start), "some texts cannot be unpacked");
            each(next, &unpack(&stored).ok_or_else(damaged)?)?;
            stored.clear();
            next += 1;
        }
        Ok(())
    })
    .await
}
