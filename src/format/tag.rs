//! The names of the files of an updated index.

use std::path::{Path, PathBuf};

const PREFIX: &str = "bim-";

/// A random number that names a segment, a log or a model's files. None is used twice, even after a restore.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tag(pub u64);

impl Tag {
    #[cfg(feature = "build")]
    pub fn new() -> Self {
        use std::hash::{BuildHasher, RandomState};
        // A forked process has its parent's keys.
        Self(RandomState::new().hash_one((std::process::id(), std::time::SystemTime::now())))
    }

    /// The tag that a file's name starts with. `None` for any file that is not of an updated index.
    #[cfg(feature = "build")]
    pub fn of_file(name: &str) -> Option<Self> {
        let (digits, _) = name.strip_prefix(PREFIX)?.split_once('.')?;
        u64::from_str_radix(digits, 16).ok().filter(|number| format!("{number:016x}") == digits).map(Self)
    }

    pub fn path(self, directory: &Path, ending: &str) -> PathBuf {
        directory.join(format!("{PREFIX}{:016x}.{ending}", self.0))
    }

    pub fn log(self, directory: &Path) -> PathBuf {
        self.path(directory, "log")
    }

    pub fn segment(self, directory: &Path) -> PathBuf {
        self.path(directory, "segment")
    }

    /// This segment's vectors under a model.
    pub fn vectors(self, directory: &Path, model: Self) -> PathBuf {
        self.path(directory, &format!("{:016x}.vectors", model.0))
    }
}
