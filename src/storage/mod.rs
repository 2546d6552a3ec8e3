//! Where the bytes of an index come from: a file, a mapping, a bucket or the host's own storage; and the
//! port through which a job asks for them.

#[cfg(feature = "async")]
pub(crate) mod asynchronous;
#[cfg(feature = "object-store")]
pub(crate) mod bucket;
mod file;
pub(crate) mod files;
pub(crate) mod limits;
pub(crate) mod mailbox;
mod mapped;
mod overlap;
pub(crate) mod port;
pub(crate) mod positional;
pub(crate) mod read;
pub(crate) mod remote;
#[cfg(all(feature = "io-uring", target_os = "linux"))]
pub(crate) mod ring;
#[cfg(not(all(feature = "io-uring", target_os = "linux")))]
#[path = "no_ring.rs"]
pub(crate) mod ring;
pub(crate) mod source;
#[cfg(all(feature = "tokio-uring", target_os = "linux"))]
pub(crate) mod tokio_file;
pub(crate) mod trip;
pub(crate) mod waiting;

use std::time::Duration;

use read::{PATIENCE, Read};

/// A host's own storage.
///
/// ```
/// use bimetric::{Read, Storage};
///
/// struct InMemory(Vec<u8>);
///
/// impl Storage for InMemory {
///     fn read(&self, batch: &mut [Read]) {
///         for read in batch {
///             let mut rest = self.0.get(read.offset() as usize..).unwrap_or_default();
///             let outcome = std::io::Read::read(&mut rest, read.buffer());
///             read.complete(outcome);
///         }
///     }
/// }
/// ```
pub trait Storage: Send + Sync {
    /// Fills reads and calls [`Read::complete`] on each, in any order.
    ///
    /// A read that is left alone, is filled in part, or fails with `WouldBlock` or `Interrupted` is
    /// offered again, with growing pauses. Zero bytes mean the end of the storage. Buffers have no particular alignment.
    fn read(&self, batch: &mut [Read]);

    /// How long a read may bring no bytes before it fails. By default 10 seconds.
    fn patience(&self) -> Duration {
        PATIENCE
    }
}
