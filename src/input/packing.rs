//! Unpacking compressed bytes as a stream, and how much a small file may unpack to.

use std::io::{self, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::error::Error;

/// Embeddings shrink to about a half and sparse rows to a hundredth, while deflate can reach a thousandth.
const MOST_RATIO: u64 = 250;
/// Up to this size any ratio is harmless.
const FREE_BYTES: u64 = 64 << 20;

/// The most bytes that so many stored ones are believed to hold.
pub(super) fn most_unpacked(stored_bytes: u64) -> u64 {
    stored_bytes.saturating_mul(MOST_RATIO).saturating_add(FREE_BYTES)
}

/// A file has given, or says that it will give, more than [`most_unpacked`].
#[derive(Debug, thiserror::Error)]
#[error("unpacks to over {MOST_RATIO} times its size")]
pub(super) struct Swollen;

impl Swollen {
    pub fn in_file(self, name: impl std::fmt::Display) -> Error {
        Error::input(name, self, "if that is right, unpack it first or save it without compression")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Packing {
    Gzip,
    Zstd,
    /// As in a ZIP archive, with no header and no checksum.
    Deflate,
    #[cfg(feature = "arrow")]
    Lz4,
}

impl Packing {
    pub const EXTENSIONS: [&str; 4] = [".gz", ".gzip", ".zst", ".zstd"];

    pub fn by_signature(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, 0x08, ..] => Some(Self::Gzip),
            // `pzstd` starts with a frame that is to be skipped.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    pub fn unpack(self, stored: impl Read + Send + 'static) -> io::Result<impl Read + Send + 'static> {
        let taken = Arc::new(AtomicU64::new(0));
        let stored = BufReader::new(Counted { stored, taken: taken.clone() });
        let decoder: Box<dyn Read + Send> = match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(stored)),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(stored)?),
            Self::Deflate => Box::new(flate2::bufread::DeflateDecoder::new(stored)),
            #[cfg(feature = "arrow")]
            Self::Lz4 => Box::new(lz4_flex::frame::FrameDecoder::new(stored)),
        };
        Ok(Bounded { decoder, taken, given: 0 })
    }
}

struct Counted<R> {
    stored: R,
    taken: Arc<AtomicU64>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.stored.read(out)?;
        self.taken.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

/// Fails as soon as it has given too much for what it has taken.
struct Bounded {
    decoder: Box<dyn Read + Send>,
    taken: Arc<AtomicU64>,
    given: u64,
}

impl Read for Bounded {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(out)?;
        self.given += count as u64;
        if self.given > most_unpacked(self.taken.load(Ordering::Relaxed)) {
            return Err(io::Error::other(Swollen));
        }
        Ok(count)
    }
}
