//! From a row to its stored id, and back. Both tables stay on disk.

use std::collections::HashMap;

use zerocopy::{FromBytes, FromZeros};

use crate::base::error::Result;
use crate::format::address::LocalRow;
use crate::format::graph::GraphLayout;
use crate::format::ids::{IdPlace, hash_range, id_hash, lookup_entries};
use crate::storage::port::{FileRef, Port};

pub(crate) async fn read(
    port: &mut Port<'_>,
    file: FileRef<'_>,
    layout: &GraphLayout,
    rows: &[LocalRow],
) -> Result<Vec<String>> {
    let damaged = |row: LocalRow| file.seal.corrupt(layout.id_places.sector_of(row.into()), "an id points at no text");
    let is_in_the_text = |place: &IdPlace| u64::from(place.sector.get()) < layout.id_text.records;
    let mut places = vec![IdPlace::new_zeroed(); rows.len()];
    port.gather(file, &layout.id_places, rows, |index, record| {
        let place = IdPlace::read_from_bytes(record).ok().filter(is_in_the_text);
        places[index] = place.ok_or_else(|| damaged(rows[index]))?;
        Ok(())
    })
    .await?;

    let sectors: Vec<u32> = places.iter().map(|place| place.sector.get()).collect();
    let mut ids = vec![String::new(); rows.len()];
    port.gather(file, &layout.id_text, &sectors, |index, payload| {
        ids[index].push_str(places[index].text(payload).ok_or_else(|| damaged(rows[index]))?);
        Ok(())
    })
    .await?;
    Ok(ids)
}

/// The rows that have one of `wanted` as their id, each with the id's index.
pub(crate) async fn find(
    port: &mut Port<'_>,
    file: FileRef<'_>,
    layout: &GraphLayout,
    wanted: &[&str],
) -> Result<Vec<(usize, LocalRow)>> {
    let table = &layout.id_lookup;
    if table.records == 0 {
        return Ok(Vec::new());
    }
    let hashes: Vec<u64> = wanted.iter().map(|id| id_hash(id)).collect();
    let sectors: Vec<u64> = hashes.iter().map(|&hash| hash_range(hash, table.records)).collect();
    let mut matches = Vec::new();
    port.gather(file, table, &sectors, |index, payload| {
        let damaged = || file.seal.corrupt(table.sector_of(sectors[index]), "an id has no row");
        for (_, row) in lookup_entries(payload).ok_or_else(damaged)?.filter(|&(tag, _)| tag == hashes[index] as u32) {
            if row >= layout.rows {
                return Err(damaged());
            }
            matches.push((index, LocalRow(row)));
        }
        Ok(())
    })
    .await?;

    // Two ids may share a tag, so the text decides.
    let rows: Vec<LocalRow> = matches.iter().map(|&(_, row)| row).collect();
    let ids = read(port, file, layout, &rows).await?;
    let confirmed = matches.into_iter().zip(ids).filter(|((index, _), id)| id == wanted[*index]);
    Ok(confirmed.map(|(found, _)| found).collect())
}

/// The same for the ids of a log. Where it has one twice, only the later row can be live.
pub(crate) fn find_among(ids: &[String], wanted: &[&str]) -> Vec<(usize, LocalRow)> {
    let row_of: HashMap<&str, u32> = ids.iter().map(String::as_str).zip(0..).collect();
    wanted.iter().enumerate().filter_map(|(index, id)| Some((index, LocalRow(*row_of.get(id)?)))).collect()
}
