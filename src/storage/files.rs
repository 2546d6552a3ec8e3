//! The files that a driver can read for its jobs.

use std::ops::Index;

use super::read::FileId;
use super::source::Source;

/// A job names a file by the number that it has here, so that the job need not know the kind of storage.
pub(crate) struct Files<S>(Vec<Source<S>>);

impl<S> Default for Files<S> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<S> Files<S> {
    /// One file, which is [`FileId::FIRST`].
    pub fn only(source: Source<S>) -> Self {
        Self(vec![source])
    }

    pub fn add(&mut self, source: Source<S>) -> FileId {
        self.0.push(source);
        FileId(self.0.len() as u32 - 1)
    }

    #[cfg(feature = "build")]
    pub fn ids(&self) -> impl Iterator<Item = FileId> + use<S> {
        (0..self.0.len() as u32).map(FileId)
    }

    pub fn has_remote(&self) -> bool {
        self.0.iter().any(|source| source.remote.is_some())
    }

    /// In the order of their numbers.
    pub fn iter(&self) -> impl Iterator<Item = &Source<S>> {
        self.0.iter()
    }
}

impl<S> Index<FileId> for Files<S> {
    type Output = Source<S>;

    fn index(&self, file: FileId) -> &Source<S> {
        &self.0[file.0 as usize]
    }
}
