//! Checking ids, and writing their sections, in bounded memory.

use std::path::Path;

use xxhash_rust::xxh3::{Xxh3, xxh3_64};
use zerocopy::IntoBytes;

use super::sizing::{HASHED_ID_BYTES, Sizing};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_ID_BYTES;
use crate::format::graph::GraphLayout;
use crate::format::ids::{IdPlace, hash_range, id_hash};
use crate::format::sector::{PAYLOAD, Table};
use crate::job::disk::Disk;
use crate::job::output::Output;
use crate::job::source::Ids;
use crate::job::spool::{Spool, SpoolWriter, Stream};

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

/// Checks the ids and copies them to a temporary spool.
pub(super) fn check(
    ids: Ids<'_>,
    disk: &Disk,
    scratch: &Path,
    sizing: &Sizing,
    fingerprint: &mut Xxh3,
) -> Result<Spool> {
    let (name, mut count) = (ids.name.clone(), 0);
    let mut sorter = HashSorter::new(disk, scratch, sizing)?;
    let mut copy = SpoolWriter::new(disk.draft(&scratch.join("ids"))?, 1, u64::MAX);
    for id in ids {
        let id = id?;
        if id.is_empty() || id.len() > MAX_ID_BYTES {
            let cause = format_args!("the id of row {count} has {} bytes", id.len());
            return Err(Error::input(name, cause, format_args!("an id has from 1 to {MAX_ID_BYTES}")));
        }
        count += 1;
        if count <= sizing.proxy.rows {
            fingerprint.update(&xxh3_64(id.as_bytes()).to_le_bytes());
            copy.push_counted(0, id.as_bytes())?;
            sorter.push(&id)?;
        }
    }
    Error::unless_equal(&name, "ids", sizing.proxy.rows, count, "give one id for each vector")?;
    let (copy, mut previous) = (copy.into_temporary()?, None::<HashedId>);
    sorter.for_each_sorted(|id| match previous.replace(id) {
        Some(first) if (first.0, first.1) == (id.0, id.1) => {
            let (mut stream, mut text) = (copy.stream(0), Vec::new());
            (0..=first.2).try_for_each(|_| stream.counted(&mut text))?;
            let cause =
                format_args!("rows {} and {} both have the id {:?}", first.2, id.2, String::from_utf8_lossy(&text));
            Err(Error::input(&name, cause, "make every id unique"))
        }
        _ => Ok(()),
    })?;
    Ok(copy)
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
