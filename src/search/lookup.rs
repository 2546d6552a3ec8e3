//! Jobs that fetch what is stored for a row: its position, its id and its vectors.

use zerocopy::FromBytes;

use super::{FileRef, Port, Segment};
use crate::format::graph::{GraphLayout, HAS_IDS};
use crate::format::ids::{IdPlace, hash_range, id_hash, lookup_entries};
use crate::format::u32_at;
use crate::kernels::Simd;
use crate::{Element, Error, Result};

/// The positions of rows of one segment, in the order of the rows. A limit may leave it short.
pub(crate) async fn positions(
    port: &mut Port<'_>,
    file: FileRef<'_>,
    layout: &GraphLayout,
    rows: &[u32],
) -> Result<Vec<u32>> {
    let mut found = vec![None; rows.len()];
    port.gather(file, &layout.positions, rows, |place, record| {
        let position = Some(u32_at(record, 0)).filter(|&position| position < layout.rows);
        let sector = layout.positions.sector_of(rows[place].into());
        found[place] = Some(position.ok_or_else(|| file.seal.corrupt(sector, "a row has no position"))?);
        Ok(())
    })
    .await?;
    Ok(found.into_iter().flatten().collect())
}

/// For each segment, its share of `rows`: their places in `rows`, and their numbers in the segment.
fn split_by_segment(segments: &[Segment], rows: &[u32]) -> Result<Vec<(Vec<usize>, Vec<u32>)>> {
    let mut shares = vec![(Vec::new(), Vec::new()); segments.len()];
    for (place, &row) in rows.iter().enumerate() {
        let Some(segment) = segments.get(segments.partition_point(|segment| segment.range().end <= row)) else {
            let count = segments.last().map_or(0, |segment| segment.range().end);
            return Err(Error::setting(format_args!("there is no row {row}; the index has {count} rows")));
        };
        shares[segment.number].0.push(place);
        shares[segment.number].1.push(row - segment.first);
    }
    Ok(shares)
}

async fn stored_ids(port: &mut Port<'_>, segment: &Segment, rows: &[u32]) -> Result<Vec<String>> {
    let (layout, seal) = (&segment.graph.layout, &segment.graph.seal);
    let impossible = |row: u32| seal.corrupt(layout.id_places.sector_of(row.into()), "an id points at no text");
    let mut places = vec![zerocopy::FromZeros::new_zeroed(); rows.len()];
    port.gather(segment.file(), &layout.id_places, rows, |at, record| {
        let place =
            IdPlace::read_from_bytes(record).ok().filter(|p| u64::from(p.sector.get()) < layout.id_text.records);
        places[at] = place.ok_or_else(|| impossible(rows[at]))?;
        Ok(())
    })
    .await?;
    let sectors: Vec<u32> = places.iter().map(|place| place.sector.get()).collect();
    let mut ids = vec![String::new(); rows.len()];
    port.gather(segment.file(), &layout.id_text, &sectors, |at, payload| {
        ids[at].push_str(places[at].text(payload).ok_or_else(|| impossible(rows[at]))?);
        Ok(())
    })
    .await?;
    Ok(ids)
}

pub(crate) async fn ids(port: &mut Port<'_>, segments: &[Segment], rows: &[u32]) -> Result<Vec<String>> {
    let mut ids: Vec<String> = rows.iter().map(u32::to_string).collect();
    for (segment, (places, rows)) in segments.iter().zip(split_by_segment(segments, rows)?) {
        if segment.graph.layout.has(HAS_IDS) {
            for (id, place) in stored_ids(port, segment, &rows).await?.into_iter().zip(places) {
                ids[place] = id;
            }
        }
    }
    Ok(ids)
}

/// Every row that has one of `wanted` as its id, with the id's place. Later segments come later.
pub(crate) async fn rows(port: &mut Port<'_>, segments: &[Segment], wanted: &[&str]) -> Result<Vec<(usize, u32)>> {
    let hashes: Vec<u64> = wanted.iter().map(|id| id_hash(id)).collect();
    let mut found = Vec::new();
    for segment in segments {
        let (layout, table) = (&segment.graph.layout, &segment.graph.layout.id_lookup);
        if table.records == 0 {
            let numbers = wanted.iter().enumerate().filter_map(|(place, id)| Some((place, id.parse().ok()?)));
            found.extend(numbers.filter(|(_, row)| segment.range().contains(row)));
            continue;
        }
        let sectors: Vec<u32> = hashes.iter().map(|&hash| hash_range(hash, table.records) as u32).collect();
        let (mut places, mut rows) = (Vec::new(), Vec::new());
        port.gather(segment.file(), table, &sectors, |place, payload| {
            let impossible = || segment.graph.seal.corrupt(table.sector_of(sectors[place].into()), "an id has no row");
            for (_, row) in lookup_entries(payload).ok_or_else(impossible)?.filter(|e| e.0 == hashes[place] as u32) {
                rows.push(Some(row).filter(|&row| row < layout.rows).ok_or_else(impossible)?);
                places.push(place);
            }
            Ok(())
        })
        .await?;
        let ids = stored_ids(port, segment, &rows).await?;
        let confirmed = places.into_iter().zip(rows).zip(ids).filter(|((place, _), id)| id == wanted[*place]);
        found.extend(confirmed.map(|((place, row), _)| (place, segment.first + row)));
    }
    Ok(found)
}

fn decoded(element: Element, stored: &[u8]) -> Vec<f32> {
    let mut values = vec![0.0; stored.len() / element.size()];
    Simd::best().decode(element, stored, 1.0, &mut values);
    values
}

pub(crate) async fn vectors(
    port: &mut Port<'_>,
    segments: &[Segment],
    rows: &[u32],
    expensive: bool,
) -> Result<Vec<Vec<f32>>> {
    let mut vectors = vec![Vec::new(); rows.len()];
    for (segment, (places, rows)) in segments.iter().zip(split_by_segment(segments, rows)?) {
        let (graph, positions) = (&segment.graph, positions(port, segment.file(), &segment.graph.layout, &rows).await?);
        if expensive {
            let (file, model) = segment.model_file().ok_or_else(no_model)?;
            port.gather(file, &model.vectors, &positions, |at, stored| {
                vectors[places[at]] = decoded(model.element, stored);
                Ok(())
            })
            .await?;
        } else {
            port.gather(segment.file(), &graph.layout.nodes, &positions, |at, record| {
                vectors[places[at]] = decoded(graph.layout.element, graph.node(positions[at], record)?.vector);
                Ok(())
            })
            .await?;
        }
    }
    Ok(vectors)
}

pub(super) fn no_model() -> Error {
    Error::setting("this handle has no expensive model; attach one, and select it with `with_model`")
}
