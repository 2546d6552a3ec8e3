//! An input of known length that is read by offset, and the temporary files that some layouts need.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::sync::{Mutex, PoisonError};

use super::content::{Content, Stream};
use crate::base::error::{Error, Result};

pub(super) struct InputFile {
    pub content: Content,
    pub len: u64,
    /// Of packed content: a stream, and how far it has been read.
    cursor: Mutex<Option<(Stream, u64)>>,
}

impl InputFile {
    /// For reads that go forward. Packed content is unpacked once to count and check it, and again for each pass.
    pub fn sequential(content: &Content) -> Result<Self> {
        let len = content.known_len().map_or_else(|| content.for_each_piece(|_| Ok(())), Ok)?;
        Ok(Self::of_len(content, len))
    }

    pub fn of_len(content: &Content, len: u64) -> Self {
        Self { content: content.clone(), len, cursor: Mutex::new(None) }
    }

    /// For reads in any order. Packed content is unpacked into a temporary file.
    pub fn random(content: &Content) -> Result<Self> {
        if let Some(len) = content.known_len() {
            return Ok(Self::of_len(content, len));
        }
        let mut spool = Spool::new()?;
        content.for_each_piece(|piece| spool.push(piece))?;
        spool.finish(content)
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        if self.content.known_len().is_some() {
            return self.content.read_stored(offset, out);
        }
        let mut cursor = self.cursor.lock().unwrap_or_else(PoisonError::into_inner);
        let (mut stream, position) = match cursor.take() {
            Some((stream, position)) if position <= offset => (stream, position),
            _ => (self.content.stream()?, 0),
        };
        let read = skip(&mut stream, offset - position).and_then(|()| stream.read_exact(out));
        read.map_err(|cause| self.content.failed(cause))?;
        *cursor = Some((stream, offset + out.len() as u64));
        Ok(())
    }

    /// The bytes are allocated only once the file is known to have them.
    #[cfg(any(feature = "parquet", feature = "arrow", feature = "hdf5"))]
    pub fn bytes(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        self.content.part(offset, len, None)?;
        let mut bytes = vec![0; len as usize];
        self.read(offset, &mut bytes).map(|()| bytes)
    }

    pub fn reader(&self) -> FileReader<'_> {
        FileReader { file: self, position: 0 }
    }
}

pub(super) fn skip(stream: &mut Stream, count: u64) -> io::Result<()> {
    io::copy(&mut stream.take(count), &mut io::sink()).map(drop)
}

/// For parsers that seek.
pub(super) struct FileReader<'a> {
    file: &'a InputFile,
    position: u64,
}

impl Read for FileReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.file.len.saturating_sub(self.position).min(out.len() as u64) as usize;
        if count > 0 {
            self.file.read(self.position, &mut out[..count]).map_err(io::Error::other)?;
        }
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for FileReader<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.file.len.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

/// A temporary file with no name, which is written once and then read.
pub(super) struct Spool {
    file: BufWriter<File>,
    len: u64,
}

impl Spool {
    pub fn new() -> Result<Self> {
        Ok(Self { file: BufWriter::new(tempfile::tempfile().map_err(Self::failed)?), len: 0 })
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.file.write_all(bytes).map_err(Self::failed)
    }

    /// Errors will name `source`.
    pub fn finish(self, source: &Content) -> Result<InputFile> {
        let file = self.file.into_inner().map_err(|cause| Self::failed(cause.into_error()))?;
        Ok(InputFile::of_len(&source.moved_to(file, self.len), self.len))
    }

    fn failed(cause: io::Error) -> Error {
        let cause = format_args!("cannot hold a temporary copy of an input: {cause}");
        Error::input(std::env::temp_dir().display(), cause, "set TMPDIR to a directory with room")
    }
}
