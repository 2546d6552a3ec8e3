//! A file read with `pread`, around the page cache where the file system allows.

use std::fs::File;
use std::io;
use std::path::Path;

use super::Storage;
use super::positional::read_at;
use super::read::Read;
use crate::format::sector::SECTOR;

/// The whole sectors that a direct read must fetch to get some bytes.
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
    pub file: File,
    pub direct: bool,
}

impl FileStorage {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(match Self::open_direct(path) {
            Ok(file) => Self { file, direct: true },
            Err(_) => Self { file: File::open(path)?, direct: false },
        })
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
}

impl Storage for FileStorage {
    fn read(&self, batch: &mut [Read]) {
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
    }
}
