//! A file read with `pread`, around the page cache where the file system allows.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::Storage;
use super::overlap::side_by_side;
use super::positional::read_at;
use super::read::Read;
use crate::format::sector::SECTOR;

/// A read that is quicker comes from memory, and is not worth waking a thread for.
const SLOW_READ: Duration = Duration::from_micros(30);

/// The whole sectors that a direct read must fetch to get some bytes.
#[derive(Clone, Copy)]
pub(super) struct Cover {
    pub offset: u64,
    pub len: usize,
    /// Bytes before the wanted ones.
    pub skip: usize,
}

impl Cover {
    pub fn of(read: &mut Read, most_bytes: usize) -> Self {
        let skip = (read.offset() % SECTOR as u64) as usize;
        let len = (skip + read.buffer().len()).next_multiple_of(SECTOR).min(most_bytes);
        Self { offset: read.offset() - skip as u64, len, skip }
    }

    pub fn deliver(&self, fetched: io::Result<&[u8]>, read: &mut Read) {
        match fetched {
            Ok(bytes) => read.complete_from(bytes.get(self.skip..).unwrap_or_default()),
            Err(error) => read.complete(Err(error)),
        }
    }
}

/// `len` bytes of `buffer` that start at a sector boundary in memory.
fn aligned(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    buffer.resize(buffer.len().max(len + SECTOR), 0);
    let padding = buffer.as_ptr().addr().wrapping_neg() % SECTOR;
    &mut buffer[padding..][..len]
}

pub(crate) struct FileStorage {
    pub file: Arc<File>,
    pub direct: bool,
    /// Whether the last reads had to wait for a device.
    is_slow: AtomicBool,
}

impl FileStorage {
    pub fn open(path: &Path) -> io::Result<Self> {
        let (file, direct) = match Self::open_direct(path) {
            Ok(file) => (file, true),
            Err(_) => (File::open(path)?, false),
        };
        Ok(Self { file: Arc::new(file), direct, is_slow: AtomicBool::new(direct) })
    }

    #[cfg(feature = "object-store")]
    pub fn through_page_cache(file: File) -> Self {
        Self { file: Arc::new(file), direct: false, is_slow: AtomicBool::new(false) }
    }

    #[cfg(target_os = "linux")]
    fn open_direct(path: &Path) -> io::Result<File> {
        use std::os::unix::fs::OpenOptionsExt;
        let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(path)?;
        // Some file systems accept the flag and refuse the first read.
        read_at(&file, aligned(&mut Vec::new(), SECTOR), 0)?;
        Ok(file)
    }

    #[cfg(not(target_os = "linux"))]
    fn open_direct(_: &Path) -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Returns the time that the reads took, added up.
    fn read_side_by_side(&self, batch: &mut [Read]) -> Duration {
        let covers: Arc<[Cover]> = batch.iter_mut().map(|read| Cover::of(read, usize::MAX)).collect();
        let file = self.file.clone();
        let fetch = move |number: usize| {
            let cover = covers[number];
            let mut bounce = Vec::new();
            let sectors = aligned(&mut bounce, cover.len);
            let started = Instant::now();
            let outcome = read_at(&file, sectors, cover.offset);
            (cover, bounce, outcome, started.elapsed())
        };
        let mut spent = Duration::ZERO;
        for (number, (cover, mut bounce, outcome, elapsed)) in side_by_side(batch.len(), fetch) {
            cover.deliver(outcome.map(|count| &aligned(&mut bounce, cover.len)[..count]), &mut batch[number]);
            spent += elapsed;
        }
        spent
    }

    fn read_in_turn(&self, batch: &mut [Read]) -> Duration {
        let started = Instant::now();
        let mut bounce = Vec::new();
        for read in batch {
            if self.direct {
                let cover = Cover::of(read, usize::MAX);
                let sectors = aligned(&mut bounce, cover.len);
                let outcome = read_at(&self.file, sectors, cover.offset);
                cover.deliver(outcome.map(|count| &sectors[..count]), read);
            } else {
                let offset = read.offset();
                let outcome = read_at(&self.file, read.buffer(), offset);
                read.complete(outcome);
            }
        }
        started.elapsed()
    }
}

impl Storage for FileStorage {
    fn read(&self, batch: &mut [Read]) {
        let overlaps = batch.len() > 1 && self.is_slow.load(Ordering::Relaxed);
        let spent = if overlaps { self.read_side_by_side(batch) } else { self.read_in_turn(batch) };
        self.is_slow.store(spent > SLOW_READ * batch.len() as u32, Ordering::Relaxed);
    }
}
