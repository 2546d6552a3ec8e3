//! A file read through a memory mapping.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use memmap2::Mmap;

use super::Storage;
use super::read::Read;

pub(super) struct Mapped(Mmap);

impl Mapped {
    pub fn new(file: &File) -> io::Result<Self> {
        // SAFETY: index files are replaced by renaming and never changed in place. Bytes are copied
        // out of the mapping before they are checked or used.
        let map = unsafe { Mmap::map(file)? };
        #[cfg(unix)]
        map.advise(memmap2::Advice::Random)?;
        Ok(Self(map))
    }
}

impl Storage for Mapped {
    fn read(&self, batch: &mut [Read]) {
        for read in batch {
            let rest = usize::try_from(read.offset()).ok().and_then(|offset| self.0.get(offset..));
            read.complete_from(rest.unwrap_or_default());
        }
    }
}
