//! Checking that no two live rows of an updated index have one id.
//!
//! Every lookup table is in the order of the ids' hashes. So they are read side by side, one range of hashes at a time.

use roaring::RoaringBitmap;

use crate::base::error::{Error, Result};
use crate::format::address::LocalRow;
use crate::format::ids::{hash_range, id_hash, lookup_entries};
use crate::index::driver::run_briefly_on;
use crate::index::snapshot::{SegmentFiles, Snapshot};
use crate::job::progress::Meter;
use crate::segment::ids;
use crate::storage::port::FileRef;

/// Of all lookup tables together.
pub(super) const SECTORS_AT_ONCE: u64 = 256;

/// A live row. Rows with one id have one tag, and few others do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Tagged {
    tag: u32,
    number: u32,
}

/// One of `count` equal ranges of hashes.
#[derive(Clone, Copy)]
struct Window {
    number: u64,
    count: u64,
}

pub(super) fn check(name: &str, snapshot: &Snapshot, sectors_at_once: u64, meter: &Meter) -> Result<()> {
    let dead = snapshot.dead();
    let sectors: u64 = snapshot.segments.iter().map(|segment| segment.layout.id_lookup.records).sum();
    let count = sectors / sectors_at_once + 1;
    for window in (0..count).map(|number| Window { number, count }) {
        meter.check_not_stopped()?;
        let mut rows: Vec<Tagged> = logged_in(window, snapshot).filter(|row| !dead.contains(row.number)).collect();
        for segment in &snapshot.segments {
            add_stored_in(window, segment, &dead, &mut rows)?;
        }
        rows.sort_unstable();
        for alike in rows.chunk_by(|a, b| a.tag == b.tag).filter(|alike| alike.len() > 1) {
            check_distinct(name, snapshot, alike)?;
        }
    }
    Ok(())
}

fn logged_in(window: Window, snapshot: &Snapshot) -> impl Iterator<Item = Tagged> {
    let hashes = snapshot.log.change.inserted.ids.iter().map(|id| id_hash(id));
    let inside =
        hashes.zip(snapshot.logged_rows()).filter(move |&(hash, _)| hash_range(hash, window.count) == window.number);
    inside.map(|(hash, number)| Tagged { tag: hash as u32, number })
}

/// A sector may reach into the next window, whose rows do no harm.
fn add_stored_in(window: Window, segment: &SegmentFiles, dead: &RoaringBitmap, rows: &mut Vec<Tagged>) -> Result<()> {
    let SegmentFiles { layout, seal, source, numbering, .. } = segment;
    let table = &layout.id_lookup;
    let sectors =
        window.number * table.records / window.count..((window.number + 1) * table.records).div_ceil(window.count);
    let add = |_, payload: &[u8]| {
        let entries = lookup_entries(payload).into_iter().flatten();
        let tagged = entries.filter_map(|(tag, row)| Some(Tagged { tag, number: numbering.number(LocalRow(row))? }));
        rows.extend(tagged.filter(|row| !dead.contains(row.number)));
        Ok(())
    };
    run_briefly_on(source, async |mut port| port.blocks(FileRef::only(seal), table, &[sectors], add).await)
}

fn check_distinct(name: &str, snapshot: &Snapshot, rows: &[Tagged]) -> Result<()> {
    let named = rows.iter().map(|row| Ok((id_of(snapshot, row.number)?, row.number)));
    let mut named: Vec<(String, u32)> = named.collect::<Result<_>>()?;
    named.sort_unstable();
    let Some([(id, first), (_, second)]) = named.windows(2).find(|pair| pair[0].0 == pair[1].0) else { return Ok(()) };
    let cause = format_args!("has the id {id:?} twice, in the live rows {first} and {second}");
    Err(Error::input(name, cause, "insert that id again with --replace, or restore a copy"))
}

fn id_of(snapshot: &Snapshot, number: u32) -> Result<String> {
    let stored = snapshot.segments.iter().find_map(|segment| Some((segment, segment.numbering.local(number)?)));
    let Some((SegmentFiles { layout, seal, source, .. }, row)) = stored else {
        return Ok(snapshot.log.change.inserted.ids[(number - snapshot.manifest.next_row) as usize].clone());
    };
    let read =
        run_briefly_on(source, async |mut port| ids::read(&mut port, FileRef::only(seal), layout, &[row]).await)?;
    Ok(read.concat())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::head::Head;
    use crate::job::resources::Resources;
    use crate::job::rows::Rows;
    use crate::job::source::{Ids, InMemory};
    use crate::storage::source::Io;
    use crate::write::update::batch::Batch;
    use crate::write::update::{WriteOptions, Writer};

    #[test]
    fn a_replaced_row_that_is_live_again_is_found_in_any_window_in_a_segment_or_in_the_log() {
        let (directory, resources) = (tempfile::tempdir().unwrap(), Resources::default());
        let options = WriteOptions { create: Some(Default::default()), compacts: false, ..WriteOptions::default() };
        let mut writer = Writer::open(&directory, &options, &resources).unwrap();
        for numbers in [0..2000, 1700..2400, 2380..2410, 2400..2405] {
            let values: Vec<f32> = numbers.clone().map(|number| number as f32).collect();
            let ids = Ids::new("ids", numbers.map(|number| Ok(format!("id {number}"))));
            let mut vectors = InMemory::new(&values, 1).unwrap();
            writer.commit(Batch::new().replace(Rows::new(&mut vectors).ids(ids))).unwrap();
        }
        let directory = directory.path();
        let mut snapshot = Snapshot::open(directory, &Head::open(directory, Io::Pread).unwrap(), Io::Pread).unwrap();
        let (dead, meter) = (snapshot.dead(), Meter::silent());
        assert_eq!((dead.len(), snapshot.segments.len(), snapshot.logged_rows().len()), (325, 2, 35));
        snapshot.log.change.deleted.clear();
        for sectors_at_once in [1, 5, SECTORS_AT_ONCE] {
            snapshot.manifest.dead = dead.clone();
            check("index", &snapshot, sectors_at_once, &meter).unwrap();
            for revived in &dead {
                snapshot.manifest.dead = &dead - RoaringBitmap::from([revived]);
                let message = check("index", &snapshot, sectors_at_once, &meter).unwrap_err().to_string();
                assert!(message.contains(&format!("twice, in the live rows {revived} and")), "{message}");
            }
        }
    }
}
