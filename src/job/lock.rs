//! Keeps two writers out of one index. The system releases a lock when its process dies.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::file_system::is_not_offered;
use crate::base::error::{Error, Result};
use crate::base::url::check_not_url;

const LOCK_FILE: &str = ".lock";
const NEXT_IN_LINE_FILE: &str = ".lock-next";
const PAUSE: Duration = Duration::from_micros(500);

pub(crate) struct Lock {
    file: File,
    path: PathBuf,
    exclusive: bool,
    /// Not where the file system has no locks.
    is_held: bool,
}

impl Lock {
    pub fn on_index(directory: &Path) -> Result<Self> {
        Self::at(directory.join(LOCK_FILE), directory)
    }

    /// For a job that one process does from start to end, and that may go on where there are no locks.
    pub fn on_index_if_possible(directory: &Path) -> Result<Self> {
        Self::take(directory.join(LOCK_FILE), directory, true)
    }

    /// Shard steps run side by side, but not beside any other step.
    pub fn shared_on_index(directory: &Path) -> Result<Self> {
        Self::take(directory.join(LOCK_FILE), directory, false)?.held(directory)
    }

    /// Held by the writer that waits for [`Self::on_index`].
    pub fn next_in_line(directory: &Path) -> Result<Self> {
        Self::at(directory.join(NEXT_IN_LINE_FILE), directory)
    }

    /// Errors name `guarded`.
    pub fn at(path: PathBuf, guarded: &Path) -> Result<Self> {
        Self::take(path, guarded, true)?.held(guarded)
    }

    /// The caller holds a lock on the index, which has settled whether it may go on with none.
    pub fn on_file(file: &Path) -> Result<Self> {
        Self::take(file.with_extension("lock"), file, true)
    }

    fn held(self, guarded: &Path) -> Result<Self> {
        let cause = "its file system has no locks, and this job needs them to keep other writers out";
        let remedy = "work on another file system and `copy` the index here, or make it with one `build`";
        if self.is_held { Ok(self) } else { Err(Error::input(guarded.display(), cause, remedy)) }
    }

    /// Waits for as long as another holds it, which none does for more than some writes.
    pub fn waiting_on_file(file: &Path) -> Result<Self> {
        let mut path = file.to_owned().into_os_string();
        path.push(".lock");
        loop {
            match Self::at(path.clone().into(), file) {
                Err(Error::Locked { .. }) => std::thread::sleep(PAUSE),
                outcome => return outcome,
            }
        }
    }

    fn take(path: PathBuf, guarded: &Path, exclusive: bool) -> Result<Self> {
        check_not_url(guarded)?;
        loop {
            let opened = File::options().read(true).write(true).create(true).truncate(false).open(&path);
            let file = opened.map_err(Error::io(guarded.display(), "write to it"))?;
            match if exclusive { file.try_lock() } else { file.try_lock_shared() } {
                Ok(()) if is_still_at(&file, &path) => return Ok(Self { file, path, exclusive, is_held: true }),
                // The last holder removed the file between our opening and locking it.
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => return Err(Error::Locked { file: guarded.display().to_string() }),
                Err(TryLockError::Error(cause)) if is_not_offered(&cause) => {
                    return Ok(Self { file, path, exclusive, is_held: false });
                }
                Err(TryLockError::Error(cause)) => return Err(Error::io(guarded.display(), "lock it")(cause)),
            }
        }
    }
}

#[cfg(unix)]
fn is_still_at(file: &File, path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    matches!((file.metadata(), path.metadata()), (Ok(held), Ok(named)) if held.ino() == named.ino())
}

#[cfg(not(unix))]
fn is_still_at(_: &File, path: &Path) -> bool {
    path.exists()
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.exclusive {
            let _ = fs::remove_file(&self.path);
        }
        // A forked child may share the descriptor, so closing it would not be enough.
        let _ = self.file.unlock();
    }
}
