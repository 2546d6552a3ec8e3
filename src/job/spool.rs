//! A scratch file that holds many streams of bytes, written in any order and read one at a time.
//!
//! Each stream is a chain of chunks. A chunk ends with the offset of the next and a checksum, so a job
//! that is resumed days later cannot build on damaged scratch.

use std::fs::File;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::IntoBytes;

use super::disk::{Draft, read_exact_at};
use crate::base::error::{Error, Result};
use crate::format::u32_at;

pub(crate) const MIN_CHUNK: usize = 4096;
const MAX_CHUNK: usize = 256 << 10;
/// The next chunk's offset, and the checksum.
const CHUNK_END: usize = 16;
/// The tag, the digest, the chunk size and the number of streams; then a start and a length for each; then a checksum.
const HEAD_WORDS: usize = 4;

fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from(u32_at(bytes, offset)) | u64::from(u32_at(bytes, offset + 4)) << 32
}

fn head_bytes(streams: usize) -> usize {
    8 * (HEAD_WORDS + 2 * streams + 1)
}

struct Tail {
    start: u64,
    len: u64,
    /// Where `buffer` will be written.
    offset: u64,
    buffer: Vec<u8>,
}

pub(crate) struct SpoolWriter {
    draft: Draft,
    chunk: usize,
    tails: Vec<Tail>,
    end: u64,
    digest: u64,
}

impl SpoolWriter {
    /// Buffers about `memory` bytes, and at least [`MIN_CHUNK`] for each stream.
    pub fn new(draft: Draft, streams: usize, memory: u64) -> Self {
        let chunk =
            (memory / streams as u64).clamp(MIN_CHUNK as u64, MAX_CHUNK as u64) as usize / MIN_CHUNK * MIN_CHUNK;
        let offset = |stream: usize| (head_bytes(streams).next_multiple_of(MIN_CHUNK) + stream * chunk) as u64;
        let tails = (0..streams).map(|s| Tail { start: offset(s), len: 0, offset: offset(s), buffer: Vec::new() });
        Self { draft, chunk, tails: tails.collect(), end: offset(streams), digest: 0 }
    }

    pub fn push(&mut self, stream: usize, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let tail = &mut self.tails[stream];
            tail.buffer.reserve_exact(self.chunk - tail.buffer.len());
            let (now, later) = bytes.split_at(bytes.len().min(self.chunk - CHUNK_END - tail.buffer.len()));
            tail.buffer.extend_from_slice(now);
            tail.len += now.len() as u64;
            bytes = later;
            if tail.buffer.len() == self.chunk - CHUNK_END {
                self.flush(stream)?;
            }
        }
        Ok(())
    }

    pub fn push_u32(&mut self, stream: usize, value: u32) -> Result<()> {
        self.push(stream, &value.to_le_bytes())
    }

    /// Bytes after their count, for [`Stream::counted`].
    pub fn push_counted(&mut self, stream: usize, bytes: &[u8]) -> Result<()> {
        self.push_u32(stream, bytes.len() as u32)?;
        self.push(stream, bytes)
    }

    pub fn push_json(&mut self, stream: usize, value: &impl serde::Serialize) -> Result<()> {
        self.push(stream, &serde_json::to_vec(value).map_err(Error::setting)?)
    }

    fn flush(&mut self, stream: usize) -> Result<()> {
        let tail = &mut self.tails[stream];
        tail.buffer.extend_from_slice(&self.end.to_le_bytes());
        let checksum = xxh3_64_with_seed(&tail.buffer, tail.offset);
        tail.buffer.extend_from_slice(&checksum.to_le_bytes());
        self.draft.write_at(tail.offset, &tail.buffer)?;
        tail.buffer.clear();
        tail.offset = self.end;
        self.end += self.chunk as u64;
        self.digest = self.digest.wrapping_add(checksum);
        Ok(())
    }

    fn write_head(mut self, tag: u64) -> Result<Draft> {
        for stream in 0..self.tails.len() {
            if !self.tails[stream].buffer.is_empty() {
                self.flush(stream)?;
            }
        }
        let words = [tag, self.digest, self.chunk as u64, self.tails.len() as u64].into_iter();
        let mut head: Vec<u8> =
            words.chain(self.tails.iter().flat_map(|t| [t.start, t.len])).flat_map(u64::to_le_bytes).collect();
        head.extend(xxh3_64_with_seed(&head, 0).to_le_bytes());
        self.draft.write_at(0, &head)?;
        Ok(self.draft)
    }

    /// Makes the file durable. `tag` says which job it belongs to.
    pub fn publish(self, tag: u64) -> Result<()> {
        self.write_head(tag)?.publish()
    }

    /// Reads back a file that need not outlive this process.
    pub fn into_temporary(self) -> Result<Spool> {
        let draft = self.write_head(0)?;
        let spool = Spool::open(&draft.path)?.ok_or_else(|| damaged(&draft.path))?;
        Ok(Spool { _temporary: Some(draft), ..spool })
    }
}

pub(crate) struct Spool {
    file: File,
    path: PathBuf,
    pub tag: u64,
    /// A hash of the contents.
    pub digest: u64,
    chunk: usize,
    /// The start and the length of each stream.
    streams: Vec<(u64, u64)>,
    _temporary: Option<Draft>,
}

pub(crate) fn damaged(path: &Path) -> Error {
    Error::input(path.display(), "this scratch file is damaged", "delete it and run the job again")
}

impl Spool {
    /// `None` if there is no such file, or its head is damaged: either way it must be made again.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let file = match File::open(path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            opened => opened.map_err(Error::io(path.display(), "open it"))?,
        };
        let len = file.metadata().map_err(Error::io(path.display(), "open it"))?.len();
        let mut head = vec![0; head_bytes(0)];
        if len < head.len() as u64 {
            return Ok(None);
        }
        read_exact_at(&file, path, 0, &mut head)?;
        let Some(count) = u32::try_from(u64_at(&head, 24)).ok().map(|count| count as usize) else { return Ok(None) };
        if head_bytes(count) as u64 > len {
            return Ok(None);
        }
        head.resize(head_bytes(count), 0);
        read_exact_at(&file, path, 0, &mut head)?;
        let word = |index: usize| u64_at(&head, 8 * index);
        let intact = xxh3_64_with_seed(&head[..head.len() - 8], 0) == word(HEAD_WORDS + 2 * count);
        let streams = (0..count).map(|s| (word(HEAD_WORDS + 2 * s), word(HEAD_WORDS + 2 * s + 1))).collect();
        let (tag, digest, chunk, path) = (word(0), word(1), word(2) as usize, path.to_owned());
        Ok(intact.then_some(Self { file, path, tag, digest, chunk, streams, _temporary: None }))
    }

    pub fn stream(&self, stream: usize) -> Stream<'_> {
        let (offset, unread) = self.streams.get(stream).copied().unwrap_or_default();
        Stream { spool: self, offset, unread, buffer: Vec::new(), taken: 0 }
    }

    pub fn read_stream(&self, stream: usize) -> Result<Vec<u8>> {
        let mut stream = self.stream(stream);
        let mut bytes = vec![0; stream.unread as usize];
        stream.read(&mut bytes)?;
        Ok(bytes)
    }

    pub fn read_u32s(&self, stream: usize) -> Result<Vec<u32>> {
        let mut stream = self.stream(stream);
        let mut values = vec![0; stream.unread as usize / 4];
        stream.read(values.as_mut_bytes())?;
        Ok(values)
    }

    pub fn read_json<T: serde::de::DeserializeOwned>(&self, stream: usize) -> Result<T> {
        serde_json::from_slice(&self.read_stream(stream)?).map_err(|_| damaged(&self.path))
    }
}

pub(crate) struct Stream<'a> {
    spool: &'a Spool,
    offset: u64,
    /// Bytes not yet in `buffer`.
    unread: u64,
    buffer: Vec<u8>,
    taken: usize,
}

impl Stream<'_> {
    pub fn has_more(&self) -> bool {
        self.unread > 0 || self.taken < self.buffer.len()
    }

    pub fn read(&mut self, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            if self.taken == self.buffer.len() {
                self.refill()?;
            }
            let count = out.len().min(self.buffer.len() - self.taken);
            let (now, later) = out.split_at_mut(count);
            now.copy_from_slice(&self.buffer[self.taken..][..count]);
            self.taken += count;
            out = later;
        }
        Ok(())
    }

    pub fn u32(&mut self) -> Result<u32> {
        let mut bytes = [0; 4];
        self.read(&mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    }

    /// Replaces `out` with what [`SpoolWriter::push_counted`] wrote.
    pub fn counted(&mut self, out: &mut Vec<u8>) -> Result<()> {
        out.resize(self.u32()? as usize, 0);
        self.read(out)
    }

    /// The same for `u32`s.
    pub fn counted_u32s(&mut self, out: &mut Vec<u32>) -> Result<()> {
        out.resize(self.u32()? as usize / 4, 0);
        self.read(out.as_mut_bytes())
    }

    fn refill(&mut self) -> Result<()> {
        let Spool { file, path, chunk, .. } = self.spool;
        let len = self.unread.min((chunk - CHUNK_END) as u64) as usize;
        self.buffer.resize(len + CHUNK_END, 0);
        read_exact_at(file, path, self.offset, &mut self.buffer)?;
        if len == 0 || xxh3_64_with_seed(&self.buffer[..len + 8], self.offset) != u64_at(&self.buffer, len + 8) {
            return Err(damaged(path));
        }
        (self.offset, self.unread, self.taken) = (u64_at(&self.buffer, len), self.unread - len as u64, 0);
        self.buffer.truncate(len);
        Ok(())
    }
}
