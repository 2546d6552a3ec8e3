//! One open file of a partial model, and the slots of its rows.

use std::collections::HashMap;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use zerocopy::IntoBytes;

use crate::base::error::{Error, Result};
use crate::format::lineage::Lineage;
use crate::format::partial::{CHUNK_SLOTS, KEY_BYTES, Key, PartialHeader, PartialLayout};
use crate::format::schema::Space;
use crate::format::sector::SECTOR;
use crate::format::tag::Tag;
use crate::index::head::id_of_file;
use crate::job::disk::{Disk, Draft};
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::storage::positional::At;
use crate::vector::metric::Metric;

/// A row that it has once, it has for good.
pub(crate) struct Store {
    pub path: PathBuf,
    file: File,
    layout: PartialLayout,
    lineage: Lineage,
    known: RwLock<Known>,
}

#[derive(Default)]
struct Known {
    slot_of: HashMap<u32, u32>,
    /// The slot after the last whole key.
    end: u64,
}

/// The first sector of a new file, which has no name until it is published.
fn begin_file(disk: &Disk, path: &Path, dim: usize, metric: Metric) -> Result<(Draft, PartialLayout)> {
    let file_id = Tag::new().0;
    let output = Output::new(disk.draft(path)?, file_id);
    output.write_header(PartialHeader::new(file_id, dim, metric).as_bytes())?;
    let draft = output.into_draft();
    let layout = read_layout(&draft.file, &draft.path)?;
    Ok((draft, layout))
}

fn read_up_to(file: &File, path: &Path, offset: u64, len: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len);
    let read = At(file, offset).take(len as u64).read_to_end(&mut bytes);
    read.map(|_| bytes).map_err(Error::io(path.display(), "read it"))
}

fn read_layout(file: &File, path: &Path) -> Result<PartialLayout> {
    PartialLayout::read(&path.display().to_string().into(), &mut read_up_to(file, path, 0, SECTOR)?)
}

/// Splits items that get the slots from `first` on into those of each chunk, with their first slot.
fn by_chunk<T>(first: u64, items: &[T]) -> impl Iterator<Item = (u64, &[T])> {
    let (in_first, later) = items.split_at(items.len().min((CHUNK_SLOTS - first % CHUNK_SLOTS) as usize));
    let later = (first + in_first.len() as u64..).step_by(CHUNK_SLOTS as usize).zip(later.chunks(CHUNK_SLOTS as usize));
    [(first, in_first)].into_iter().chain(later)
}

/// The slots must be of one chunk.
fn write_records(file: &Draft, layout: &PartialLayout, first: u64, vectors: &[impl AsRef<[f32]>]) -> Result<()> {
    let mut bytes = Vec::new();
    (first..).zip(vectors).for_each(|(slot, vector)| layout.push_record(slot, vector.as_ref(), &mut bytes));
    file.write_at(layout.record_offset(first), &bytes)
}

impl Store {
    /// `None` if there is no such file. Only rows of this lineage count.
    pub fn open(path: &Path, lineage: Lineage) -> Result<Option<Self>> {
        let file = match File::open(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened.map_err(Error::io(path.display(), "open it"))?,
        };
        let layout = read_layout(&file, path)?;
        let store = Self { path: path.to_owned(), file, layout, lineage, known: RwLock::default() };
        store.catch_up().map(|()| Some(store))
    }

    /// Makes a file with no rows. The caller holds its lock.
    pub fn create(disk: &Disk, path: &Path, dim: usize, metric: Metric) -> Result<()> {
        begin_file(disk, path, dim, metric)?.0.publish()
    }

    pub fn space(&self) -> Space {
        self.layout.space
    }

    pub fn file_bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.len())
    }

    /// Whether it is still the file at its path.
    pub fn is_current(&self) -> bool {
        id_of_file(&self.path) == Some(self.layout.seal.file_id)
    }

    fn known(&self) -> RwLockReadGuard<'_, Known> {
        self.known.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn has(&self, row: u32) -> bool {
        self.known().slot_of.contains_key(&row)
    }

    /// Deleted ones too.
    pub fn count(&self) -> usize {
        self.known().slot_of.len()
    }

    /// The same, ascending.
    pub fn rows(&self) -> Vec<u32> {
        let mut rows: Vec<u32> = self.known().slot_of.keys().copied().collect();
        rows.sort_unstable();
        rows
    }

    pub fn slots(&self) -> u64 {
        self.known().end
    }

    /// It differs for any other file, and after any write.
    #[cfg(feature = "object-store")]
    pub fn stamp(&self) -> u64 {
        self.layout.seal.file_id.wrapping_add(self.slots())
    }

    /// Takes in the rows that have been added since.
    pub fn catch_up(&self) -> Result<()> {
        let mut known = self.known.write().unwrap_or_else(PoisonError::into_inner);
        let Known { slot_of, end } = &mut *known;
        let first = *end;
        let mut take = |slot: u64, key: Key| {
            if key.origin == self.lineage.origin_of(key.row.get()) {
                slot_of.insert(key.row.get(), slot as u32);
            }
            *end = slot + 1;
            Ok(())
        };
        // A key may have been met while it was being written.
        self.for_each_key(first, &mut take).or_else(|_| self.for_each_key(first, &mut take))
    }

    /// A power loss can leave keys out, and the last ones cut. One that is broken before a whole one is damage.
    fn for_each_key(&self, mut slot: u64, each: &mut impl FnMut(u64, Key) -> Result<()>) -> Result<()> {
        let mut broken = None;
        loop {
            let len = (CHUNK_SLOTS - slot % CHUNK_SLOTS) as usize * KEY_BYTES;
            let keys = read_up_to(&self.file, &self.path, self.layout.key_offset(slot), len)?;
            for bytes in keys.chunks(KEY_BYTES) {
                match (self.layout.read_key(slot, bytes), broken) {
                    (Some(key), None) => each(slot, key)?,
                    (Some(_), Some(sector)) => {
                        return Err(self.layout.seal.corrupt(sector, "a key's checksum is wrong"));
                    }
                    (None, None) if bytes != [0; KEY_BYTES] => {
                        broken = Some(self.layout.key_offset(slot) / SECTOR as u64);
                    }
                    (None, _) => {}
                }
                slot += 1;
            }
            if keys.len() < len {
                return Ok(());
            }
        }
    }

    fn read_slot(&self, slot: u64) -> Result<Vec<f32>> {
        let mut record =
            read_up_to(&self.file, &self.path, self.layout.record_offset(slot), self.layout.record_bytes())?;
        record.resize(self.layout.record_bytes(), 0);
        self.layout.read_record(slot, &record)
    }

    pub fn vector(&self, row: u32) -> Result<Option<Vec<f32>>> {
        let slot = self.known().slot_of.get(&row).copied();
        slot.map(|slot| self.read_slot(slot.into())).transpose()
    }

    /// Of rows that it has.
    pub fn vectors(&self, rows: &[u32]) -> Result<Vec<Vec<f32>>> {
        rows.iter().filter_map(|&row| self.vector(row).transpose()).collect()
    }

    /// Checks every vector, and returns the file's sectors.
    pub fn verify(&self, meter: &Meter) -> Result<u64> {
        self.for_each_key(0, &mut |slot, _| self.read_slot(slot).and_then(|_| meter.check_not_stopped()))?;
        Ok(self.file_bytes().div_ceil(SECTOR as u64))
    }

    /// They are on disk when it returns. The caller holds the file's lock, and has caught up since taking it.
    pub fn append(&self, disk: &Disk, rows: &[u32], values: &[f32]) -> Result<()> {
        let first = self.slots();
        if first + rows.len() as u64 > u32::MAX.into() {
            return Err(Error::input(self.path.display(), "has no slot left", "compact the index"));
        }
        let file = disk.open_to_append(&self.path)?;
        let vectors: Vec<&[f32]> = values.chunks(self.space().dim).collect();
        by_chunk(first, &vectors).try_for_each(|(slot, vectors)| write_records(&file, &self.layout, slot, vectors))?;
        file.sync()?;
        // A sync after each, so that a power loss can break only the last keys.
        for (slot, rows) in by_chunk(first, rows) {
            self.write_keys(&file, &self.layout, slot, rows)?;
            file.sync()?;
        }
        self.catch_up()
    }

    /// The slots must be of one chunk.
    fn write_keys(&self, file: &Draft, layout: &PartialLayout, first: u64, rows: &[u32]) -> Result<()> {
        let key = |(slot, &row)| layout.key(slot, self.lineage.origin_of(row), row);
        file.write_at(layout.key_offset(first), (first..).zip(rows).map(key).collect::<Vec<Key>>().as_bytes())
    }

    /// Replaces `path` in one step by a file with only these of its rows.
    pub fn write_copy(&self, disk: &Disk, path: &Path, rows: &[u32], meter: &Meter) -> Result<()> {
        let (file, layout) = begin_file(disk, path, self.space().dim, self.space().metric)?;
        for (slot, rows) in by_chunk(0, rows) {
            write_records(&file, &layout, slot, &self.vectors(rows)?)?;
            self.write_keys(&file, &layout, slot, rows)?;
            meter.check_not_stopped()?;
        }
        file.publish()
    }
}
