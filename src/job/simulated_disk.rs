//! What a disk may hold after the power has failed in the middle of a job.
//!
//! It promises no more than POSIX does. A file's bytes are safe once the file is synced, and a name once its directory
//! is. Until then each change may be lost whatever becomes of the others, and a write may also be cut or leave zeros.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs;
use std::hash::Hash;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rayon::prelude::*;

use super::disk::{Disk, Operation};

/// A file, whatever its name is.
type Inode = usize;

/// In RAM where there is room, since real syncs would take much of the time and prove nothing here.
fn quick_directory() -> tempfile::TempDir {
    let ram = Some("/dev/shm").filter(|ram| fs4::available_space(ram).is_ok_and(|free| free > 1 << 30));
    ram.and_then(|ram| tempfile::tempdir_in(ram).ok()).unwrap_or_else(|| tempfile::tempdir().unwrap())
}

/// What lies under a directory, by relative path.
#[derive(Clone, Default)]
pub(crate) struct Image {
    directories: BTreeSet<PathBuf>,
    pub files: BTreeMap<PathBuf, Vec<u8>>,
}

impl Image {
    /// `directory` may hold only files.
    pub fn of(directory: &Path) -> Self {
        let entries = directory.read_dir().unwrap().map(Result::unwrap);
        let files = entries.map(|entry| (entry.file_name().into(), fs::read(entry.path()).unwrap())).collect();
        Self { directories: BTreeSet::new(), files }
    }

    pub fn made_by(job: impl FnOnce(&Path)) -> Self {
        let directory = quick_directory();
        job(directory.path());
        Self::of(directory.path())
    }

    /// Tells disks apart by all but the bytes of temporary files, which are emptied before they are used.
    pub fn fingerprint(&self) -> u64 {
        let matters = |path: &Path| path.extension().is_none_or(|end| end != "tmp");
        let files: Vec<_> = self.files.iter().map(|(path, bytes)| (path, matters(path).then_some(bytes))).collect();
        std::hash::BuildHasher::hash_one(&xxhash_rust::xxh3::Xxh3Builder::new(), (&self.directories, files))
    }

    pub fn restore(&self) -> tempfile::TempDir {
        let root = quick_directory();
        self.directories.iter().for_each(|path| fs::create_dir(root.path().join(path)).unwrap());
        self.files.iter().for_each(|(path, bytes)| fs::write(root.path().join(path), bytes).unwrap());
        root
    }
}

#[derive(Clone)]
enum Change {
    CreateDirectory(PathBuf),
    Link(PathBuf, Inode),
    Rename {
        from: PathBuf,
        to: PathBuf,
        file: Inode,
    },
    Unlink(PathBuf),
    Cut(Inode, usize),
    Write {
        file: Inode,
        offset: usize,
        bytes: Arc<[u8]>,
    },
    SyncFile(PathBuf, Inode),
    SyncDirectory(PathBuf),
    /// In the place of a sync that was taken out.
    Nothing,
}

impl Change {
    fn is_made_safe_by(&self, later: &Self) -> bool {
        match (self, later) {
            (Self::Cut(file, _) | Self::Write { file, .. }, Self::SyncFile(_, synced)) => file == synced,
            (
                Self::CreateDirectory(path) | Self::Link(path, _) | Self::Rename { to: path, .. } | Self::Unlink(path),
                Self::SyncDirectory(synced),
            ) => path.parent() == Some(synced),
            _ => false,
        }
    }
}

/// What becomes of the changes that are not yet safe.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Fate {
    /// As when only the process dies.
    AllKept,
    AllLost,
    NamesKept,
    /// Each is drawn by lot, from this seed.
    Mixed(u64),
}

/// Every change that a job has made, in order.
#[derive(Clone, Default)]
pub(crate) struct Journal {
    before: Image,
    changes: Vec<Change>,
    /// The names as the job sees them.
    names: BTreeMap<PathBuf, Inode>,
    inodes: usize,
}

impl Journal {
    /// Runs `job` in a directory that holds `before`.
    pub fn record(before: &Image, job: impl FnOnce(&Path, Disk)) -> Self {
        Self::record_in_steps(before, |root, disk, _| job(root, disk))
    }

    /// `job` can also ask how many steps it has made so far.
    pub fn record_in_steps(before: &Image, job: impl FnOnce(&Path, Disk, &dyn Fn() -> usize)) -> Self {
        let root = before.restore();
        let names = before.files.keys().cloned().zip(0..).collect();
        let journal = Self { before: before.clone(), changes: Vec::new(), names, inodes: before.files.len() };
        let journal = Arc::new(Mutex::new(journal));
        let (shared, prefix) = (journal.clone(), root.path().to_owned());
        let disk = Disk::watched(move |path, operation| {
            shared.lock().unwrap().add(&prefix, path, operation);
            Ok(())
        });
        job(root.path(), disk, &|| journal.lock().unwrap().steps());
        std::mem::take(&mut journal.lock().unwrap())
    }

    fn add(&mut self, root: &Path, path: &Path, operation: Operation<'_>) {
        // The root's own name is safe.
        let Ok(path) = path.strip_prefix(root).map(Path::to_owned) else { return };
        let change = match operation {
            Operation::CreateDirectory if root.join(&path).exists() => return,
            Operation::CreateDirectory => Change::CreateDirectory(path),
            Operation::Create { empties } => match self.names.get(&path) {
                Some(&file) if empties => Change::Cut(file, 0),
                Some(_) => return,
                None => {
                    let file = self.inodes;
                    self.inodes += 1;
                    self.names.insert(path.clone(), file);
                    Change::Link(path, file)
                }
            },
            Operation::Write { offset, bytes } => {
                Change::Write { file: self.names[&path], offset: offset as usize, bytes: bytes.into() }
            }
            Operation::Rename { to } => {
                let to = to.strip_prefix(root).unwrap().to_owned();
                let file = self.names.remove(&path).unwrap();
                self.names.insert(to.clone(), file);
                Change::Rename { from: path, to, file }
            }
            Operation::Cut { len } => Change::Cut(self.names[&path], len as usize),
            Operation::Link { to } => {
                let to = to.strip_prefix(root).unwrap().to_owned();
                self.names.insert(to.clone(), self.names[&path]);
                Change::Link(to, self.names[&path])
            }
            Operation::Remove if root.join(&path).is_dir() => Change::Unlink(path),
            Operation::Remove if self.names.remove(&path).is_none() => return,
            Operation::Remove => Change::Unlink(path),
            Operation::SyncFile => Change::SyncFile(path.clone(), self.names[&path]),
            Operation::SyncDirectory => Change::SyncDirectory(path),
        };
        self.changes.push(change);
    }

    pub fn steps(&self) -> usize {
        self.changes.len()
    }

    /// As if the job had never synced this file or directory. `*.log` stands for any path with that ending.
    pub fn without_syncs_of(&self, path: &str) -> Self {
        let is_meant = |synced: &Path| match path.strip_prefix('*') {
            Some(ending) => synced.to_str().unwrap().ends_with(ending),
            None => synced == Path::new(path),
        };
        let mut careless = self.clone();
        let is_its_sync = |change: &Change| match change {
            Change::SyncFile(synced, _) | Change::SyncDirectory(synced) => is_meant(synced),
            _ => false,
        };
        assert!(self.changes.iter().any(is_its_sync), "{path} is never synced");
        careless.changes.iter_mut().filter(|change| is_its_sync(change)).for_each(|change| *change = Change::Nothing);
        careless
    }

    /// Fails the power after each step in four ways, and checks each disk that `key` tells from the others. Both get
    /// the disk and the steps made. Returns the number of faults, or the first promise found broken.
    pub fn cut_the_power<K: Eq + Hash + Send>(
        &self,
        key: impl Fn(&Image, usize) -> K + Sync,
        check: impl Fn(&Image, usize) -> Result<(), String> + Sync,
    ) -> Result<usize, String> {
        let fates = |step| [Fate::AllKept, Fate::AllLost, Fate::NamesKept, Fate::Mixed(step as u64)];
        let cuts: Vec<_> = (0..=self.steps()).flat_map(|step| fates(step).map(|fate| (step, fate))).collect();
        let tried = Mutex::new(HashSet::new());
        cuts.par_iter().try_for_each(|&(step, fate)| {
            let image = self.image_after(step, fate);
            let key = key(&image, step);
            let is_new = tried.lock().unwrap().insert(key);
            let outcome = if is_new { check(&image, step) } else { Ok(()) };
            outcome.map_err(|broken| format!("{broken} after step {step}, {fate:?}"))
        })?;
        Ok(cuts.len())
    }

    /// The disk, if the power fails after so many steps.
    pub fn image_after(&self, steps: usize, fate: Fate) -> Image {
        let changes = &self.changes[..steps];
        let mut random = fastrand::Rng::with_seed(if let Fate::Mixed(seed) = fate { seed } else { 0 });
        let mut platter = Platter::holding(&self.before, self.inodes);
        for (step, change) in changes.iter().enumerate() {
            let is_safe = changes[step..].iter().any(|later| change.is_made_safe_by(later));
            match fate {
                _ if is_safe => platter.apply(change),
                Fate::AllKept => platter.apply(change),
                Fate::AllLost => {}
                Fate::NamesKept if matches!(change, Change::Cut(..) | Change::Write { .. }) => {}
                Fate::NamesKept => platter.apply(change),
                Fate::Mixed(_) => platter.apply_by_lot(change, &mut random),
            }
        }
        platter.into_image()
    }
}

/// The changes that have reached the disk.
struct Platter {
    directories: BTreeSet<PathBuf>,
    names: BTreeMap<PathBuf, Inode>,
    contents: Vec<Vec<u8>>,
}

impl Platter {
    fn holding(image: &Image, inodes: usize) -> Self {
        let mut contents: Vec<Vec<u8>> = image.files.values().cloned().collect();
        contents.resize(inodes, Vec::new());
        Self { directories: image.directories.clone(), names: image.files.keys().cloned().zip(0..).collect(), contents }
    }

    fn apply(&mut self, change: &Change) {
        match change {
            Change::CreateDirectory(path) => drop(self.directories.insert(path.clone())),
            Change::Link(path, file) => drop(self.names.insert(path.clone(), *file)),
            Change::Rename { from, to, file } => {
                self.names.remove(from);
                self.names.insert(to.clone(), *file);
            }
            Change::Unlink(path) => {
                self.names.remove(path);
                self.directories.remove(path);
            }
            Change::Cut(file, len) => self.contents[*file].truncate(*len),
            Change::Write { file, offset, bytes } => self.write(*file, *offset, bytes),
            Change::SyncFile(..) | Change::SyncDirectory(_) | Change::Nothing => {}
        }
    }

    fn apply_by_lot(&mut self, change: &Change, random: &mut fastrand::Rng) {
        match (change, random.u8(..4)) {
            (Change::Write { file, offset, bytes }, 0) => {
                self.write(*file, *offset, &bytes[..random.usize(..=bytes.len())]);
            }
            (Change::Write { file, offset, bytes }, 1) => self.write(*file, *offset, &vec![0; bytes.len()]),
            (_, 0 | 2) => self.apply(change),
            _ => {}
        }
    }

    fn write(&mut self, file: Inode, offset: usize, bytes: &[u8]) {
        let (content, end) = (&mut self.contents[file], offset + bytes.len());
        content.resize(content.len().max(end), 0);
        content[offset..end].copy_from_slice(bytes);
    }

    /// What lies in a lost directory is lost with it.
    fn into_image(self) -> Image {
        let is_there = |directory: &Path| directory.as_os_str().is_empty() || self.directories.contains(directory);
        let is_reachable = |path: &Path| path.ancestors().skip(1).all(is_there);
        let files = self.names.iter().filter(|(path, _)| is_reachable(path));
        Image {
            directories: self.directories.iter().filter(|path| is_reachable(path)).cloned().collect(),
            files: files.map(|(path, &file)| (path.clone(), self.contents[file].clone())).collect(),
        }
    }
}
