//! Checking ids, and writing their sections, in bounded memory.

use std::path::Path;

use xxhash_rust::xxh3::{Xxh3, xxh3_64};
use zerocopy::IntoBytes;

use super::sizing::{HASHED_ID_BYTES, Sizing};
use crate::base::error::{Error, Result};
use crate::format::graph::GraphLayout;
use crate::format::ids::{IdPlace, hash_range, id_hash};
use crate::format::node::{MAX_ID_SLOT, NodeShape};
use crate::format::sector::{PAYLOAD, Table};
use crate::job::disk::Disk;
use crate::job::output::Output;
use crate::job::source::{Ids, repeated_id};
use crate::job::spool::{Spool, SpoolWriter, Stream};

/// One id in so many may be too long for its node, and then costs two reads.
const LEFT_OUT: u64 = 50;

/// The format's hash, a second one that tells apart ids which share the first, and the row.
type HashedId = (u64, u64, u32);

/// Ids by their hash, in parts that each fit in memory.
struct HashSorter {
    spool: SpoolWriter,
    parts: u64,
    rows: u32,
}

impl HashSorter {
    fn new(disk: &Disk, scratch: &Path, sizing: &Sizing) -> Result<Self> {
        let memory = sizing.working_memory / 4;
        let parts = (sizing.proxy.rows * 4 * HASHED_ID_BYTES as u64).div_ceil(memory).max(1);
        Ok(Self {
            spool: SpoolWriter::new(disk.draft(&scratch.join("hashed-ids"))?, parts as usize, memory),
            parts,
            rows: 0,
        })
    }

    fn push(&mut self, id: &str) -> Result<()> {
        let hash = id_hash(id);
        let part = hash_range(hash, self.parts) as usize;
        self.spool.push(part, [hash, xxh3_64(id.as_bytes())].as_bytes())?;
        self.rows += 1;
        self.spool.push_u32(part, self.rows - 1)
    }

    fn for_each_sorted(self, mut each: impl FnMut(HashedId) -> Result<()>) -> Result<()> {
        let spool = self.spool.into_temporary()?;
        for part in 0..self.parts as usize {
            let (mut stream, mut sorted, mut hashes) = (spool.stream(part), Vec::new(), [0u64; 2]);
            // A part far past its size holds one id many times over, which its start is enough to show.
            while stream.has_more() && sorted.len() < 1024 + 2 * (u64::from(self.rows) / self.parts) as usize {
                stream.read(hashes.as_mut_bytes())?;
                sorted.push((hashes[0], hashes[1], stream.u32()?));
            }
            sorted.sort_unstable();
            sorted.into_iter().try_for_each(&mut each)?;
            if stream.has_more() {
                return Err(crowded());
            }
        }
        Ok(())
    }
}

fn crowded() -> Error {
    Error::input("the ids", "too many share one hash", "give the rows other ids")
}

/// For each length that a node could hold, the number of ids that have it; and then the number of longer ones.
pub(super) struct Lengths([u64; MAX_ID_SLOT + 1]);

impl Lengths {
    /// The room for an id in each node of this shape: enough for nearly all ids, and for more where that is free.
    pub fn slot_bytes(&self, shape: NodeShape) -> usize {
        let all: u64 = self.0.iter().sum();
        let held_by = |slot: usize| self.0[..slot].iter().sum::<u64>();
        let most_held = held_by(MAX_ID_SLOT);
        if 2 * most_held <= all {
            return 0;
        }
        let least_for = |held: u64| (0..=MAX_ID_SLOT).find(|&slot| held_by(slot) >= held).unwrap_or(0);
        let needed = least_for(most_held - most_held / LEFT_OUT);
        let blocks_with = |id_bytes| {
            let table = NodeShape { id_bytes, ..shape }.table(0, 0);
            (table.per_block, table.block_sectors)
        };
        (needed..=least_for(most_held)).rfind(|&slot| blocks_with(slot) == blocks_with(needed)).unwrap_or(needed)
    }
}

pub(super) struct CheckedIds {
    /// A temporary file that has each with its length.
    pub copy: Spool,
    pub lengths: Lengths,
}

/// Checks the ids, and copies them.
pub(super) fn check(
    ids: Ids<'_>,
    disk: &Disk,
    scratch: &Path,
    sizing: &Sizing,
    fingerprint: &mut Xxh3,
) -> Result<CheckedIds> {
    let name = ids.name.clone();
    let mut lengths = Lengths([0; MAX_ID_SLOT + 1]);
    let mut sorter = HashSorter::new(disk, scratch, sizing)?;
    let mut copy = SpoolWriter::new(disk.draft(&scratch.join("ids"))?, 1, u64::MAX);
    ids.for_each_of(sizing.proxy.rows, |_, id| {
        fingerprint.update(&xxh3_64(id.as_bytes()).to_le_bytes());
        lengths.0[id.len().min(MAX_ID_SLOT)] += 1;
        copy.push_counted(0, id.as_bytes())?;
        sorter.push(id)
    })?;
    let (copy, mut previous) = (copy.into_temporary()?, None::<HashedId>);
    sorter.for_each_sorted(|id| match previous.replace(id) {
        Some(first) if (first.0, first.1) == (id.0, id.1) => {
            let (mut stream, mut text) = (copy.stream(0), Vec::new());
            (0..=first.2).try_for_each(|_| stream.counted(&mut text))?;
            Err(repeated_id(&name, [first.2, id.2], &String::from_utf8_lossy(&text)))
        }
        _ => Ok(()),
    })?;
    Ok(CheckedIds { copy, lengths })
}

/// Writes the three id sections, and returns the number of text sectors.
pub(super) fn write(
    mut ids: Stream<'_>,
    output: &Output,
    layout: &GraphLayout,
    disk: &Disk,
    scratch: &Path,
    sizing: &Sizing,
) -> Result<u64> {
    let mut sorter = HashSorter::new(disk, scratch, sizing)?;
    let (mut places, mut text) = (output.table(layout.id_places), output.table(layout.id_text));
    let (mut id, mut sector, mut sectors) = (Vec::new(), Vec::new(), 0u32);
    while ids.has_more() {
        ids.counted(&mut id)?;
        if sector.len() + id.len() > PAYLOAD {
            text.push_block(&sector)?;
            sector.clear();
            sectors += 1;
        }
        let place =
            IdPlace { sector: sectors.into(), offset: (sector.len() as u16).into(), len: (id.len() as u16).into() };
        places.push(place.as_bytes())?;
        sector.extend_from_slice(&id);
        sorter.push(&String::from_utf8_lossy(&id))?;
    }
    if !sector.is_empty() {
        text.push_block(&sector)?;
        sectors += 1;
    }
    places.finish()?;
    text.finish()?;
    write_lookup(sorter, output, layout.id_lookup)?;
    Ok(sectors.into())
}

fn write_lookup(sorter: HashSorter, output: &Output, table: Table) -> Result<()> {
    let (mut writer, mut written) = (output.table(table), 0);
    // The count, then a tag and a row for each id.
    let mut words = vec![0u32];
    let mut write_up_to = |sector: u64, words: &mut Vec<u32>| {
        while written < sector {
            words[0] = words.len() as u32 / 2;
            writer.push_block(Some(words.as_bytes()).filter(|bytes| bytes.len() <= PAYLOAD).ok_or_else(crowded)?)?;
            words.truncate(1);
            written += 1;
        }
        Ok(())
    };
    sorter.for_each_sorted(|(hash, _, row)| {
        write_up_to(hash_range(hash, table.records), &mut words)?;
        words.extend([hash as u32, row]);
        Ok(())
    })?;
    write_up_to(table.records, &mut words)?;
    writer.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slot_for(counts: &[(usize, u64)]) -> usize {
        let mut lengths = Lengths([0; MAX_ID_SLOT + 1]);
        counts.iter().for_each(|&(len, count)| lengths.0[len.min(MAX_ID_SLOT)] += count);
        // Ten nodes fill a sector but for 17 bytes each.
        let shape = NodeShape {
            vector_bytes: 128,
            link_slots: 64,
            id_bytes: 0,
            code_bytes: 48,
            neighbour_codes: 0,
            per_block: 0,
        };
        lengths.slot_bytes(shape)
    }

    #[test]
    fn a_few_long_ids_get_room_only_if_it_is_free() {
        assert_eq!(slot_for(&[(8, 1000), (16, 1)]), 17);
        assert_eq!(slot_for(&[(8, 1000), (16, 1), (200, 1), (3000, 1)]), 17);
        assert_eq!(slot_for(&[(8, 1000), (36, 100)]), 37);
        assert_eq!(slot_for(&[(8, 10), (3000, 100)]), 0);
    }
}
