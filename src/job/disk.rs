//! Every change to the file system. A file gets its name only once it is whole and synced.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::base::error::{Error, Result};
use crate::storage::positional::At;

const UNFINISHED: &str = ".tmp";

/// The file system. Tests put a fault before any of its operations.
#[derive(Clone, Default)]
pub(crate) struct Disk {
    #[cfg(test)]
    pub fault: Option<Fault>,
    /// The free bytes that it reports.
    #[cfg(test)]
    pub free: Option<u64>,
}

#[cfg(test)]
pub(crate) type Fault = std::sync::Arc<dyn Fn(&str) -> io::Result<()> + Send + Sync>;

impl Disk {
    fn attempt<T>(&self, path: &Path, action: &'static str, operation: impl FnOnce() -> io::Result<T>) -> Result<T> {
        #[cfg(test)]
        self.fault.as_ref().map_or(Ok(()), |fault| fault(action)).map_err(Error::io(path.display(), action))?;
        operation().map_err(Error::io(path.display(), action))
    }

    pub fn create_directory(&self, path: &Path) -> Result<()> {
        self.attempt(path, "create the directory", || fs::create_dir_all(path))?;
        self.sync_parent(path)
    }

    /// The caller must hold the lock that covers `path`.
    pub fn draft(&self, path: &Path) -> Result<Draft> {
        let mut temporary = path.to_owned().into_os_string();
        temporary.push(UNFINISHED);
        let temporary = PathBuf::from(temporary);
        let create = || File::options().read(true).write(true).create(true).truncate(true).open(&temporary);
        let file = self.attempt(&temporary, "create it", create)?;
        Ok(Draft { disk: self.clone(), file, path: temporary, target: path.to_owned(), is_disposable: true })
    }

    /// A draft of `target` at `path`, which outlives a failure. If it is there already, its bytes are kept.
    pub fn lasting_draft(&self, path: &Path, target: &Path) -> Result<Draft> {
        let open = || File::options().read(true).write(true).create(true).truncate(false).open(path);
        let file = self.attempt(path, "create it", open)?;
        self.sync_parent(path)?;
        Ok(Draft { disk: self.clone(), file, path: path.to_owned(), target: target.to_owned(), is_disposable: false })
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.attempt(from, "rename it", || fs::rename(from, to))?;
        self.sync_parent(to)
    }

    /// A file that is gone already is no error.
    pub fn remove_file(&self, path: &Path) -> Result<()> {
        let unless_gone = |cause: io::Error| if cause.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(cause) };
        self.attempt(path, "remove it", || fs::remove_file(path).or_else(unless_gone))?;
        self.sync_parent(path)
    }

    fn sync_parent(&self, path: &Path) -> Result<()> {
        let parent = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        // Only Unix can open a directory to sync it.
        self.attempt(parent, "sync it", || if cfg!(unix) { File::open(parent)?.sync_all() } else { Ok(()) })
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
        self.disk.attempt(&self.path, "write to it", || At(&self.file, offset).write_all(bytes))
    }

    pub fn sync(&self) -> Result<()> {
        self.disk.attempt(&self.path, "sync it", || self.file.sync_all())
    }

    pub fn publish(mut self) -> Result<()> {
        self.sync()?;
        self.disk.attempt(&self.path, "rename it", || fs::rename(&self.path, &self.target))?;
        self.is_disposable = false;
        self.disk.sync_parent(&self.target)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_disposable {
            // If this fails, the next run of the job overwrites the file.
            let _ = self.disk.attempt(&self.path, "remove it", || fs::remove_file(&self.path));
        }
    }
}

pub(crate) fn read_exact_at(file: &File, path: &Path, offset: u64, out: &mut [u8]) -> Result<()> {
    At(file, offset).read_exact(out).map_err(Error::io(path.display(), "read it"))
}
