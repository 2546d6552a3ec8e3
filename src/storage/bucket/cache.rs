//! Fetched sectors on a local disk: one sparse file of a fixed size, which any number of processes use with no lock.
//!
//! A sector can lie in any of the ways of one set, and each slot has a label that says what it holds. A label is only a
//! lead: a sector's own checksum covers its file and its number. So a slot that a race, a kill or a power loss has left
//! half written is a miss, and nothing needs a sync or a repair.
//!
//! Adjacent sectors go to adjacent sets. A file then spreads evenly, and a run is mostly one read.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read as _, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::base::error::{Error, Result};
use crate::format::sector::{SECTOR, is_sound};
use crate::storage::Storage;
use crate::storage::file::FileStorage;
use crate::storage::positional::At;
use crate::storage::read::{Read, Ticket};

const FILE: &str = "sectors.bimcache";
const DEFAULT_BYTES: u64 = 8 << 30;
const WAYS: usize = 16;
const SET_BYTES: u64 = (WAYS * SECTOR + size_of::<Set>()) as u64;
/// The labels of so many sets fill a sector, so the file has a multiple of them.
const SETS_PER_STEP: u64 = (SECTOR / size_of::<Set>()) as u64;
const SETS_PER_SCAN: u64 = 4096;

/// Whose sectors are meant.
#[derive(Clone, Copy)]
pub(super) struct Shelf {
    /// The index's, and the object's there.
    pub place: u64,
    pub identity: u64,
    /// What its checksums cover.
    pub file_id: u64,
}

/// All zeros in an empty slot.
#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Label {
    identity: u64,
    place: u32,
    sector: u32,
}

type Set = [Label; WAYS];

impl Shelf {
    fn label(self, sector: u64) -> Label {
        Label { identity: self.identity, place: self.place as u32, sector: sector as u32 }
    }

    fn way_of(self, sector: u64, set: &Set) -> Option<usize> {
        set.iter().position(|label| *label == self.label(sector))
    }
}

pub(super) struct Cache {
    directory: PathBuf,
    storage: FileStorage,
    sets: u64,
}

fn sectors_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / SECTOR as u64..bytes.end / SECTOR as u64
}

impl Cache {
    pub fn open(directory: &Path, bytes: Option<u64>) -> Result<Self> {
        let step = SETS_PER_STEP * SET_BYTES;
        if let Some(bytes) = bytes.filter(|&bytes| bytes < step) {
            return Err(Error::setting(format_args!("a cache of {bytes} bytes is too small; allow at least 2M")));
        }
        let path = directory.join(FILE);
        let open = || {
            fs::create_dir_all(directory)?;
            let create = || File::options().read(true).write(true).create(true).truncate(false).open(&path);
            let mut file = create()?;
            let found = file.metadata()?.len();
            let len = bytes.or((found >= step).then_some(found)).unwrap_or(DEFAULT_BYTES) / step * step;
            // Others may have it open at its old size, so it is replaced and not cut.
            if ![0, len].contains(&found) {
                let _ = fs::remove_file(&path);
                file = create()?;
            }
            file.set_len(len)?;
            Ok((file, len))
        };
        let (file, len) = open().map_err(Error::io(path.display(), "use it as a cache"))?;
        Ok(Self {
            directory: directory.to_owned(),
            storage: FileStorage::through_page_cache(file),
            sets: len / SET_BYTES,
        })
    }

    fn set_of(&self, shelf: Shelf, sector: u64) -> u64 {
        ((shelf.identity ^ shelf.place) % self.sets + sector) % self.sets
    }

    fn label_offset(set: u64, way: usize) -> u64 {
        set * size_of::<Set>() as u64 + (way * size_of::<Label>()) as u64
    }

    fn slot_offset(&self, set: u64, way: usize) -> u64 {
        Self::label_offset(self.sets, 0) + (way as u64 * self.sets + set) * SECTOR as u64
    }

    /// So many sets from `first` on, and round the end. Those that cannot be read are empty.
    fn sets_from(&self, mut first: u64, count: u64) -> Vec<Set> {
        let mut sets = vec![Set::new_zeroed(); count as usize];
        let mut rest = &mut sets[..];
        while let Some(run) =
            rest.split_off_mut(..rest.len().min((self.sets - first) as usize)).filter(|it| !it.is_empty())
        {
            let _ = At(&self.storage.file, Self::label_offset(first, 0)).read_exact(run.as_mut_bytes());
            first = 0;
        }
        sets
    }

    /// The offset of the slot of each of these sectors, if all have one.
    fn slots(&self, shelf: Shelf, sectors: Range<u64>) -> Option<Vec<u64>> {
        let sets = self.sets_from(self.set_of(shelf, sectors.start), sectors.end - sectors.start);
        let slot = |(sector, set)| Some(self.slot_offset(self.set_of(shelf, sector), shelf.way_of(sector, set)?));
        sectors.zip(&sets).map(slot).collect()
    }

    pub fn has(&self, shelf: Shelf, bytes: &Range<u64>) -> bool {
        self.slots(shelf, sectors_of(bytes)).is_some()
    }

    /// Fills the reads as far as it has their sectors, and those are sound.
    pub fn read(&self, shelf: Shelf, reads: &mut [Read]) {
        let mut wanted: Vec<(usize, u64)> = Vec::new();
        let mut runs = Vec::new();
        for (index, read) in reads.iter().enumerate() {
            let mut sectors = sectors_of(&read.lacking());
            for run in self.slots(shelf, sectors.clone()).unwrap_or_default().chunk_by(are_adjacent) {
                wanted.push((index, sectors.start));
                runs.push(Read::new(Ticket::default(), run[0], vec![0; run.len() * SECTOR]));
                sectors.start += run.len() as u64;
            }
        }
        if !runs.is_empty() {
            self.storage.read(&mut runs);
        }
        for ((index, first), run) in wanted.into_iter().zip(runs) {
            let is_next = reads[index].offset() == first * SECTOR as u64;
            if let Some(bytes) = run.finish().ok().filter(|bytes| is_next && is_sound(bytes, shelf.file_id, first)) {
                reads[index].complete_from(&bytes);
            }
        }
    }

    /// Keeps sectors that are sound. A failure, as of a full disk, only means that they are fetched again.
    pub fn write(&self, shelf: Shelf, offset: u64, bytes: &[u8]) {
        let sectors = sectors_of(&(offset..offset + bytes.len() as u64));
        if is_sound(bytes, shelf.file_id, sectors.start) {
            // A longer run would meet its own sets again.
            let mut runs = sectors.step_by(self.sets as usize).zip(bytes.chunks(self.sets as usize * SECTOR));
            let _ = runs.try_for_each(|(first, run)| self.write_run(shelf, first, run));
        }
    }

    /// Labels come first, so that no bytes lie where a wipe would not find them.
    fn write_run(&self, shelf: Shelf, first: u64, mut bytes: &[u8]) -> io::Result<()> {
        // Evicting at random needs no record of use, which every read would have to write.
        let evicted = RandomState::new().hash_one(first) as usize % WAYS;
        let mut slots = Vec::new();
        for (sector, labels) in (first..).zip(self.sets_from(self.set_of(shelf, first), (bytes.len() / SECTOR) as u64))
        {
            // Files that are written at the same time start at different ways.
            let mut ways = (0..WAYS).map(|step| (shelf.identity as usize % WAYS + step) % WAYS);
            let empty = || ways.find(|&way| labels[way] == Label::new_zeroed());
            let way = shelf.way_of(sector, &labels).or_else(empty).unwrap_or(evicted);
            let set = self.set_of(shelf, sector);
            self.write_at(Self::label_offset(set, way), shelf.label(sector).as_bytes())?;
            slots.push(self.slot_offset(set, way));
        }
        for run in slots.chunk_by(are_adjacent) {
            self.write_at(run[0], bytes.split_off(..run.len() * SECTOR).unwrap_or_default())?;
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        At(&self.storage.file, offset).write_all(bytes)
    }

    /// Overwrites what it has of a place, but for these objects. A small file for each place says which were last kept.
    pub fn wipe_but(&self, place: u64, identities: &[u64]) {
        let path = self.directory.join(format!("{place:016x}.bimplace"));
        let kept = xxh3_64(identities.as_bytes()).to_le_bytes();
        let is_due = match fs::read(&path) {
            Ok(last) if last == kept => return,
            found => found.is_ok(),
        };
        let is_stale = |label: &Label| label.place == place as u32 && !identities.contains(&label.identity);
        if !is_due || self.wipe(is_stale).is_ok() {
            let _ = if identities.is_empty() { fs::remove_file(path) } else { fs::write(path, kept) };
        }
    }

    fn wipe(&self, is_stale: impl Fn(&Label) -> bool) -> io::Result<()> {
        for first in (0..self.sets).step_by(SETS_PER_SCAN as usize) {
            for (set, labels) in (first..).zip(self.sets_from(first, SETS_PER_SCAN.min(self.sets - first))) {
                for way in (0..WAYS).filter(|&way| is_stale(&labels[way])) {
                    self.write_at(self.slot_offset(set, way), &[0; SECTOR])?;
                    self.write_at(Self::label_offset(set, way), Label::new_zeroed().as_bytes())?;
                }
            }
        }
        Ok(())
    }
}

fn are_adjacent(slot: &u64, next: &u64) -> bool {
    slot + SECTOR as u64 == *next
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::sector::{PAYLOAD, checksum};

    const SIZE: u64 = 4 << 20;

    fn shelf(identity: u64) -> Shelf {
        Shelf { place: 7, identity, file_id: identity + 100 }
    }

    fn sealed(shelf: Shelf, sectors: Range<u64>) -> Vec<u8> {
        let sector = |number: u64| {
            let payload = vec![(number + shelf.identity) as u8 | 1; PAYLOAD];
            [&payload[..], &checksum(&payload, shelf.file_id, number).to_le_bytes()].concat()
        };
        sectors.flat_map(sector).collect()
    }

    fn read(cache: &Cache, shelf: Shelf, sectors: Range<u64>) -> Option<Vec<u8>> {
        let mut reads =
            [Read::new(Ticket::default(), sectors.start * SECTOR as u64, vec![0; sectors.count() * SECTOR])];
        cache.read(shelf, &mut reads);
        let [read] = reads;
        read.lacking().is_empty().then(|| read.finish().unwrap())
    }

    #[test]
    fn files_that_nearly_fill_it_are_kept_whole() {
        let directory = tempfile::tempdir().unwrap();
        let cache = Cache::open(directory.path(), Some(SIZE)).unwrap();
        let sectors = 0..5 * cache.sets - 1;
        (1..=3).for_each(|file| cache.write(shelf(file), 0, &sealed(shelf(file), sectors.clone())));
        let again = Cache::open(directory.path(), None).unwrap();
        for shelf in (1..=3).map(shelf) {
            assert!(read(&again, shelf, sectors.clone()) == Some(sealed(shelf, sectors.clone())));
        }
    }

    #[test]
    fn whatever_races_or_is_damaged_a_read_is_right_or_a_miss_and_the_size_holds() {
        let directory = tempfile::tempdir().unwrap();
        let work = |seed| {
            let cache = Cache::open(directory.path(), Some(SIZE)).unwrap();
            let mut random = fastrand::Rng::with_seed(seed);
            let mut hits = 0;
            for _ in 0..1000 {
                let (shelf, first) = (shelf(random.u64(1..4)), random.u64(..400));
                let sectors = first..first + random.u64(1..6);
                match read(&cache, shelf, sectors.clone()) {
                    Some(bytes) => {
                        assert!(bytes == sealed(shelf, sectors));
                        hits += 1;
                    }
                    None => cache.write(shelf, first * SECTOR as u64, &sealed(shelf, sectors)),
                }
                cache.write_at(random.u64(..cache.sets * SET_BYTES), &[random.u8(..)]).unwrap();
            }
            hits
        };
        let hits = std::thread::scope(|scope| [1, 2].map(|seed| scope.spawn(move || work(seed))).map(|it| it.join()));
        assert!(hits.into_iter().all(|hits| (50..900).contains(&hits.unwrap())));
        assert!(directory.path().join(FILE).metadata().unwrap().len() <= SIZE);
    }

    #[test]
    fn a_wipe_leaves_no_byte_of_other_objects_and_spares_other_places() {
        let directory = tempfile::tempdir().unwrap();
        let cache = Cache::open(directory.path(), Some(SIZE)).unwrap();
        let shelves = [shelf(10), shelf(20), Shelf { place: 8, ..shelf(30) }];
        cache.wipe_but(7, &[10, 20]);
        shelves.into_iter().for_each(|shelf| cache.write(shelf, 0, &sealed(shelf, 0..1)));
        cache.wipe_but(7, &[20]);
        let file = fs::read(directory.path().join(FILE)).unwrap();
        let lies_there = |shelf| file.chunks(SECTOR).any(|slot| slot == sealed(shelf, 0..1));
        assert_eq!(shelves.map(lies_there), [false, true, true]);
    }
}
