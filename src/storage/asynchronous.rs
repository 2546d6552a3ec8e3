//! Storage for hosts that run on an async runtime.

use std::io;
use std::time::Duration;

use super::read::{PATIENCE, Read, Ticket};
use super::source::{Blocking, Source};

/// A host's own async storage, on any runtime.
///
/// The futures of an index over it are `Send` if it is `Send + Sync` and its own futures are `Send`.
pub trait AsyncStorage {
    /// Fills the front of `buffer` from `offset`, and returns how many bytes came along with the buffer.
    ///
    /// The rest of a short read, and a read that fails with `WouldBlock` or `Interrupted`, is asked for
    /// again, with growing pauses. Zero bytes mean the end of the storage. The future may be dropped at any time, which is
    /// why it owns the buffer.
    fn read_at(&self, offset: u64, buffer: Vec<u8>) -> impl Future<Output = (io::Result<usize>, Vec<u8>)>;

    /// How long a read may bring no bytes before it fails. By default 10 seconds.
    fn patience(&self) -> Duration {
        PATIENCE
    }
}

/// So an index in a bucket has the async methods too, and those wait without blocking. A read of a file still blocks.
impl AsyncStorage for Blocking {
    async fn read_at(&self, offset: u64, buffer: Vec<u8>) -> (io::Result<usize>, Vec<u8>) {
        let mut read = Read::new(Ticket::default(), offset, buffer);
        self.read(std::slice::from_mut(&mut read));
        let count = (read.offset() - offset) as usize;
        match read.finish() {
            Ok(buffer) if count == 0 => (Err(io::ErrorKind::WouldBlock.into()), buffer),
            Ok(buffer) => (Ok(count), buffer),
            Err((_, error)) => (Err(error), Vec::new()),
        }
    }

    fn patience(&self) -> Duration {
        Self::patience(self)
    }
}

impl<S: AsyncStorage> Source<S> {
    /// The first `len` bytes of the host's async storage. Errors call it `name`.
    pub fn new_async(name: &str, len: u64, storage: S) -> Self {
        Self::whole(name, len, storage)
    }

    pub(crate) async fn fill(&self, mut read: Read) -> Read {
        read.start += self.offset;
        loop {
            let (outcome, bytes) = self.storage.read_at(read.offset(), vec![0; read.buffer().len()]).await;
            match outcome {
                Ok(count) => read.complete_from(bytes.get(..count).unwrap_or_default()),
                Err(error) => read.complete(Err(error)),
            }
            if !read.needs_another_attempt(|| self.storage.patience()) {
                return read;
            }
            if !read.pause().is_zero() {
                futures_timer::Delay::new(read.pause()).await;
            }
        }
    }
}
