//! Every change to the file system. A file gets its name only once it is whole and synced.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::file_system::{is_not_offered, sync_directory};
use crate::base::error::{Error, Result};
use crate::base::url::check_not_url;
use crate::storage::positional::At;

const UNFINISHED: &str = ".tmp";

/// A change to a path, or a wait until earlier changes are safe.
#[derive(Clone, Copy)]
#[cfg_attr(not(test), expect(dead_code, reason = "only the simulated disk needs the details"))]
pub(crate) enum Operation<'a> {
    CreateDirectory,
    Create { empties: bool },
    Write { offset: u64, bytes: &'a [u8] },
    Cut { len: u64 },
    Rename { to: &'a Path },
    Link { to: &'a Path },
    Remove,
    SyncFile,
    SyncDirectory,
}

impl Operation<'_> {
    /// What follows "cannot" in an error.
    fn action(self) -> &'static str {
        match self {
            Self::CreateDirectory => "create the directory",
            Self::Create { .. } => "create it",
            Self::Write { .. } | Self::Cut { .. } => "write to it",
            Self::Rename { .. } => "rename it",
            Self::Link { .. } => "give it a second name",
            Self::Remove => "remove it",
            Self::SyncFile | Self::SyncDirectory => "sync it",
        }
    }
}

/// The file system. Tests watch its operations, and make them fail.
#[derive(Clone, Default)]
pub(crate) struct Disk {
    skips_syncs: bool,
    #[cfg(test)]
    watcher: Option<Watcher>,
    /// The free bytes that it reports.
    #[cfg(test)]
    pub free: Option<u64>,
}

#[cfg(test)]
type Watcher = std::sync::Arc<dyn Fn(&Path, Operation<'_>) -> io::Result<()> + Send + Sync>;

impl Disk {
    /// `watcher` is told of each operation beforehand. If it fails, so does the operation.
    #[cfg(test)]
    pub fn watched(watcher: impl Fn(&Path, Operation<'_>) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { watcher: Some(std::sync::Arc::new(watcher)), ..Self::default() }
    }

    /// The same disk, for files that nothing reads after a crash.
    pub fn without_syncs(&self) -> Self {
        let mut disk = self.clone();
        disk.skips_syncs = true;
        disk
    }

    fn sync(&self, path: &Path, operation: Operation<'_>, run: impl FnOnce() -> io::Result<()>) -> Result<()> {
        if self.skips_syncs { Ok(()) } else { self.attempt(path, operation, run) }
    }

    fn attempt<T>(&self, path: &Path, operation: Operation<'_>, run: impl FnOnce() -> io::Result<T>) -> Result<T> {
        #[cfg(test)]
        if let Some(watcher) = &self.watcher {
            watcher(path, operation).map_err(Error::io(path.display(), operation.action()))?;
        }
        run().map_err(Error::io(path.display(), operation.action()))
    }

    /// Missing parents are made too, and each is synced: the loss of one would take all below it.
    pub fn create_directory(&self, path: &Path) -> Result<()> {
        check_not_url(path)?;
        if let Some(parent) = parent_of(path).filter(|parent| !parent.exists()) {
            self.create_directory(parent)?;
        }
        self.attempt(path, Operation::CreateDirectory, || fs::create_dir_all(path))?;
        self.sync_parent(path)
    }

    /// The caller must hold the lock that covers `path`.
    pub fn draft(&self, path: &Path) -> Result<Draft> {
        let mut temporary = path.to_owned().into_os_string();
        temporary.push(UNFINISHED);
        let temporary = PathBuf::from(temporary);
        let create = || File::options().read(true).write(true).create(true).truncate(true).open(&temporary);
        let file = self.attempt(&temporary, Operation::Create { empties: true }, create)?;
        Ok(Draft { disk: self.clone(), file, path: temporary, target: path.to_owned(), is_disposable: true })
    }

    /// A draft of `target` at `path`, which outlives a failure. If it is there already, its bytes are kept.
    pub fn lasting_draft(&self, path: &Path, target: &Path) -> Result<Draft> {
        let open = || File::options().read(true).write(true).create(true).truncate(false).open(path);
        let file = self.attempt(path, Operation::Create { empties: false }, open)?;
        self.sync_parent(path)?;
        Ok(Draft { disk: self.clone(), file, path: path.to_owned(), target: target.to_owned(), is_disposable: false })
    }

    /// A file that grows in place, and so is never published.
    pub fn open_to_append(&self, path: &Path) -> Result<Draft> {
        let file = File::options().write(true).open(path).map_err(Error::io(path.display(), "write to it"))?;
        Ok(Draft { disk: self.clone(), file, path: path.to_owned(), target: path.to_owned(), is_disposable: false })
    }

    /// Gives a file that never changes a second name. Where the file system has no links, it is copied.
    pub fn link(&self, from: &Path, to: &Path) -> Result<()> {
        let copy = |_| fs::copy(from, to).and_then(|_| File::open(to)?.sync_all());
        self.attempt(from, Operation::Link { to }, || fs::hard_link(from, to).or_else(copy))?;
        self.sync_parent(to)
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.attempt(from, Operation::Rename { to }, || fs::rename(from, to))?;
        self.sync_parent(to)
    }

    /// A file that is gone already is no error.
    pub fn remove_file(&self, path: &Path) -> Result<()> {
        self.attempt(path, Operation::Remove, || fs::remove_file(path).or_else(unless_gone))?;
        self.sync_parent(path)
    }

    /// Removes a file, or a directory with all in it, that does no harm if a power loss brings it back.
    pub fn discard(&self, path: &Path) -> Result<()> {
        if !path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
            return self.attempt(path, Operation::Remove, || fs::remove_file(path).or_else(unless_gone));
        }
        self.attempt(path, Operation::Remove, || fs::remove_dir_all(path).or_else(unless_gone))
    }

    fn sync_parent(&self, path: &Path) -> Result<()> {
        self.sync_directory(parent_of(path).unwrap_or(Path::new(".")))
    }

    pub fn sync_directory(&self, path: &Path) -> Result<()> {
        let sync = || sync_directory(path).or_else(|cause| if is_not_offered(&cause) { Ok(()) } else { Err(cause) });
        self.sync(path, Operation::SyncDirectory, sync)
    }

    pub fn sync_file(&self, path: &Path) -> Result<()> {
        self.sync(path, Operation::SyncFile, || File::options().write(true).open(path)?.sync_all())
    }

    pub fn check_room(&self, path: &Path, needed: u64) -> Result<()> {
        let existing = path.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
        let free = fs4::available_space(existing);
        #[cfg(test)]
        let free = self.free.map_or(free, Ok);
        match free {
            Ok(free) if free < needed => Err(Error::Space { file: path.display().to_string(), free, needed }),
            // A file system that cannot tell still gets to try.
            _ => Ok(()),
        }
    }
}

fn unless_gone(cause: io::Error) -> io::Result<()> {
    if cause.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(cause) }
}

/// `None` for a bare name.
fn parent_of(path: &Path) -> Option<&Path> {
    path.parent().filter(|parent| *parent != Path::new(""))
}

/// A file being written under a temporary name.
pub(crate) struct Draft {
    disk: Disk,
    pub file: File,
    pub path: PathBuf,
    target: PathBuf,
    /// Whether it is removed when it is dropped.
    is_disposable: bool,
}

impl Draft {
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.disk.attempt(&self.path, Operation::Write { offset, bytes }, || At(&self.file, offset).write_all(bytes))
    }

    /// Drops what lies beyond `len`.
    pub fn cut_to(&self, len: u64) -> Result<()> {
        if self.file.metadata().is_ok_and(|metadata| metadata.len() <= len) {
            return Ok(());
        }
        self.disk.attempt(&self.path, Operation::Cut { len }, || self.file.set_len(len))
    }

    pub fn sync(&self) -> Result<()> {
        self.disk.sync(&self.path, Operation::SyncFile, || self.file.sync_all())
    }

    pub fn publish(mut self) -> Result<()> {
        self.sync()?;
        self.disk
            .attempt(&self.path, Operation::Rename { to: &self.target }, || fs::rename(&self.path, &self.target))?;
        self.is_disposable = false;
        self.disk.sync_parent(&self.target)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_disposable {
            // If this fails, the next run of the job overwrites the file.
            let _ = self.disk.attempt(&self.path, Operation::Remove, || fs::remove_file(&self.path));
        }
    }
}

pub(crate) fn read_exact_at(file: &File, path: &Path, offset: u64, out: &mut [u8]) -> Result<()> {
    At(file, offset).read_exact(out).map_err(Error::io(path.display(), "read it"))
}
