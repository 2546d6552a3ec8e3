//! File systems that have no locks or no directory sync, as some network and FUSE ones do.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

/// Whether a call failed because the file system does not have it.
pub(super) fn is_not_offered(cause: &io::Error) -> bool {
    #[cfg(target_os = "linux")]
    if cause.raw_os_error() == Some(libc::ENOLCK) {
        return true;
    }
    // These are `EINVAL`, and `ENOSYS` or `EOPNOTSUPP`.
    matches!(cause.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported)
}

/// Only Unix can open a directory to sync it.
pub(super) fn sync_directory(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}

/// What is not guaranteed on the file system that holds `file`, as warnings for the user. Most have none.
///
/// `build`, `attach` and `copy` go on where there are no locks, and every job does where a directory cannot be synced.
pub fn weakened_guarantees(file: impl AsRef<Path>) -> Vec<String> {
    let file = file.as_ref();
    let directory = file.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let has_no_locks = File::open(file)
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::Error(cause)) if is_not_offered(&cause)));
    let has_no_sync = sync_directory(directory).is_err_and(|cause| is_not_offered(&cause));
    let lacks = [
        (has_no_locks, "has no locks, so a second job that writes here at the same time is not kept out"),
        (has_no_sync, "cannot sync a directory, so a power loss may undo or break a job that has returned"),
    ];
    lacks
        .iter()
        .filter(|(lacks, _)| *lacks)
        .map(|(_, what)| format!("{}: its file system {what}", directory.display()))
        .collect()
}
