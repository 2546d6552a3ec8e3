//! Bytes that are appended and then read back. They stay in memory while they are few.

use std::path::PathBuf;

use crate::base::error::{Error, Result};
use crate::job::disk::{Disk, Draft, read_exact_at};

/// The most that a column holds in memory, and that a reader of it holds.
const BUFFER_BYTES: usize = 256 << 10;

pub(super) struct Column {
    disk: Disk,
    path: PathBuf,
    /// What came before `buffer`. The file is removed with the column.
    spilled: Option<Draft>,
    spilled_bytes: u64,
    buffer: Vec<u8>,
}

impl Column {
    pub fn new(disk: &Disk, path: PathBuf) -> Self {
        Self { disk: disk.clone(), path, spilled: None, spilled_bytes: 0, buffer: Vec::new() }
    }

    pub fn len(&self) -> u64 {
        self.spilled_bytes + self.buffer.len() as u64
    }

    /// `None` once it has spilled.
    pub fn in_memory(&self) -> Option<&[u8]> {
        self.spilled.is_none().then_some(&self.buffer)
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() > BUFFER_BYTES {
            let file = self.spilled.take().map_or_else(|| self.disk.draft(&self.path), Ok)?;
            self.spilled.insert(file).write_at(self.spilled_bytes, &self.buffer)?;
            self.spilled_bytes = self.len();
            self.buffer.clear();
        }
        Ok(())
    }

    pub fn push_string(&mut self, string: &str) -> Result<()> {
        self.push(&(string.len() as u32).to_le_bytes())?;
        self.push(string.as_bytes())
    }

    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let in_file = self.spilled_bytes.saturating_sub(offset).min(out.len() as u64);
        let (from_file, from_buffer) = out.split_at_mut(in_file as usize);
        if let Some(draft) = &self.spilled {
            read_exact_at(&draft.file, &draft.path, offset, from_file)?;
        }
        let start = offset.saturating_sub(self.spilled_bytes) as usize;
        let buffered = self.buffer.get(start..start + from_buffer.len()).ok_or_else(|| self.damaged())?;
        from_buffer.copy_from_slice(buffered);
        Ok(())
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader { column: self, fetched: 0, window: Vec::new(), taken: 0 }
    }

    /// What [`Self::push_string`] was given.
    pub fn strings(&self) -> impl Iterator<Item = Result<String>> + Send {
        let mut reader = self.reader();
        std::iter::from_fn(move || reader.has_more().then(|| reader.string()))
    }

    fn damaged(&self) -> Error {
        Error::input(self.path.display(), "does not hold what was written to it", "check the disk, and try again")
    }
}

/// Reads a column from its start.
pub(super) struct Reader<'a> {
    column: &'a Column,
    fetched: u64,
    /// The last bytes that were fetched, and how many of them have been handed out.
    window: Vec<u8>,
    taken: usize,
}

impl Reader<'_> {
    fn has_more(&self) -> bool {
        self.taken < self.window.len() || self.fetched < self.column.len()
    }

    pub fn bytes(&mut self, len: usize) -> Result<&[u8]> {
        if self.window.len() - self.taken < len {
            self.window.drain(..std::mem::take(&mut self.taken));
            let kept = self.window.len();
            let more = (self.column.len() - self.fetched).min(len.max(BUFFER_BYTES) as u64);
            self.window.resize(kept + more as usize, 0);
            self.column.read_at(self.fetched, &mut self.window[kept..])?;
            self.fetched += more;
        }
        let bytes = self.window.get(self.taken..self.taken + len).ok_or_else(|| self.column.damaged())?;
        self.taken += len;
        Ok(bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        Ok(crate::format::u32_at(self.bytes(4)?, 0))
    }

    fn string(&mut self) -> Result<String> {
        let len = self.u32()?;
        String::from_utf8(self.bytes(len as usize)?.to_vec()).map_err(|_| self.column.damaged())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_come_back_whether_or_not_they_have_spilled() {
        let directory = tempfile::tempdir().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for longest in [10, BUFFER_BYTES / 7, 3 * BUFFER_BYTES] {
            let strings: Vec<String> = (0..30).map(|n| format!("é{n}").repeat(random.usize(..longest) / 4)).collect();
            let mut column = Column::new(&Disk::default(), directory.path().join("column"));
            strings.iter().for_each(|string| column.push_string(string).unwrap());
            assert_eq!(column.in_memory().is_some(), longest == 10);
            assert!(column.strings().map(Result::unwrap).eq(strings));
        }
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    }
}
