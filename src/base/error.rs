//! The library's one error type.

use std::fmt::Display;
use std::io;

/// The result of any fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Whatever a host's scorer, embedder or ranker fails with.
pub type ScorerError = Box<dyn std::error::Error + Send + Sync>;

/// What went wrong. The message names the file, the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what the fields hold")]
pub enum Error {
    /// The operating system refused an operation on a file.
    #[error("{file}: cannot {action}: {cause}; {}", io_remedy(.cause))]
    #[non_exhaustive]
    Io { file: String, action: &'static str, cause: io::Error },

    /// Storage failed to deliver a sector.
    #[error("{file}: cannot read sector {sector}: {cause}; check the disk, or restore the file from a copy")]
    #[non_exhaustive]
    Read { file: String, sector: u64, cause: io::Error },

    /// Object storage failed, or refused a request.
    #[error("{file}: {cause}; {remedy}")]
    #[non_exhaustive]
    Remote { file: String, cause: String, remedy: &'static str },

    /// Of two copies to one place in object storage, this is the one that lost.
    #[error("{file}: another copy published a version while this one ran; copy again if this one is to replace it")]
    #[non_exhaustive]
    Overtaken { file: String },

    /// An index file does not hold what was written to it.
    #[error("{file}: sector {sector} is damaged: {cause}; restore the file from a copy, or make it again")]
    #[non_exhaustive]
    Corrupt { file: String, sector: u64, cause: String },

    /// An index file is intact, but was written by a later release.
    #[error("{file}: needs {needs}, which this release does not read; upgrade bimetric")]
    #[non_exhaustive]
    Unsupported { file: String, needs: String },

    /// An input cannot be used.
    #[error("{file}: {cause}; {remedy}")]
    #[non_exhaustive]
    Input { file: String, cause: String, remedy: String },

    /// Two sizes that must agree do not.
    #[error("{file}: has {found} {what} where {expected} are expected; {remedy}")]
    #[non_exhaustive]
    Mismatch { file: String, what: &'static str, expected: u64, found: u64, remedy: &'static str },

    /// A setting is out of range, or does not go with another.
    #[error("{0}")]
    Setting(String),

    /// The memory allowed is less than the job can be done in.
    #[error("{} MiB of memory is too little for this job; allow at least {}M", .allowed >> 20, .needed.div_ceil(1 << 20))]
    #[non_exhaustive]
    Memory { allowed: u64, needed: u64 },

    /// The disk has less room than the job needs.
    #[error("{file}: the job needs {} MiB of disk and {} MiB are free; make room, or write elsewhere", .needed.div_ceil(1 << 20), .free >> 20)]
    #[non_exhaustive]
    Space { file: String, free: u64, needed: u64 },

    /// Another process is writing the same index.
    #[error("{file}: another process is writing here; wait for it to end, or write elsewhere")]
    #[non_exhaustive]
    Locked { file: String },

    /// The scorer failed, or gave a reply that cannot be used.
    #[error("the scorer failed: {0}")]
    Scorer(ScorerError),

    /// The same of an embedder.
    #[error("the embedder failed: {0}")]
    Embedder(ScorerError),

    /// The ranker failed.
    #[error("the ranker failed: {0}")]
    Ranker(ScorerError),

    /// The progress callback asked the job to stop.
    #[error("the job was stopped; run it again to go on")]
    Stopped,
}

/// `EMFILE`, which has no kind of its own.
const TOO_MANY_OPEN_FILES: i32 = 24;

fn io_remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory | io::ErrorKind::IsADirectory => "check the path",
        io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => "check the permissions",
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "make room and run the job again",
        _ if cfg!(unix) && cause.raw_os_error() == Some(TOO_MANY_OPEN_FILES) => "raise the limit with `ulimit -n`",
        _ => "check the file and its disk",
    }
}

impl Error {
    /// For `map_err`: names the file and what was being done to it.
    pub(crate) fn io(file: impl Display, action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { file: file.to_string(), action, cause }
    }

    pub(crate) fn corrupt(file: impl Display, sector: u64, cause: impl Display) -> Self {
        Self::Corrupt { file: file.to_string(), sector, cause: cause.to_string() }
    }

    pub(crate) fn input(file: impl Display, cause: impl Display, remedy: impl Display) -> Self {
        Self::Input { file: file.to_string(), cause: cause.to_string(), remedy: remedy.to_string() }
    }

    pub(crate) fn setting(message: impl Display) -> Self {
        Self::Setting(message.to_string())
    }

    pub(crate) fn unless_equal(
        file: impl Display,
        what: &'static str,
        expected: u64,
        found: u64,
        remedy: &'static str,
    ) -> Result<()> {
        if expected == found {
            return Ok(());
        }
        Err(Self::Mismatch { file: file.to_string(), what, expected, found, remedy })
    }
}
