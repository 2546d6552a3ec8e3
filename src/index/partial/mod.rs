//! Models that have only some rows, and gain more from an embedder or from `attach`.
//!
//! Their vectors go by row number, which a row keeps for life. So commits and compactions need not know of them,
//! and any reader may add to them.

mod embedding;
mod store;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use roaring::RoaringBitmap;

use super::head::Head;
use super::models::{ModelInfo, names_ending_in, read_layout};
use super::snapshot::Snapshot;
use crate::base::error::{Error, Result};
use crate::format::lineage::Lineage;
use crate::format::{PARTIAL_MODEL_SUFFIX, model_path, partial_model_path};
use crate::job::disk::Disk;
use crate::job::lock::Lock;
use crate::storage::source::Io;
use crate::vector::metric::Metric;
pub use embedding::Embedder;
use embedding::Learned;
pub(crate) use store::Store;

/// A partial model by its name, whichever file has that name by now, and whether or not there is one yet.
pub(crate) struct PartialModel {
    pub name: String,
    pub path: PathBuf,
    pub lineage: Lineage,
    /// For a file that is yet to be made.
    metric: Metric,
    store: Mutex<Option<Arc<Store>>>,
    learned: Mutex<Learned>,
}

impl PartialModel {
    pub fn open(directory: &Path, name: &str, lineage: Lineage, metric: Metric) -> Result<Self> {
        let path = partial_model_path(&model_path(directory, name)?);
        let store = Mutex::new(Store::open(&path, lineage)?.map(Arc::new));
        Ok(Self { name: name.to_owned(), path, lineage, metric, store, learned: Mutex::default() })
    }

    /// With every row that anyone has added. `None` if it has no file.
    pub fn newest(&self) -> Result<Option<Arc<Store>>> {
        let mut held = self.store.lock().unwrap_or_else(PoisonError::into_inner);
        match held.as_ref().filter(|store| store.is_current()) {
            Some(store) => store.catch_up()?,
            None => *held = Store::open(&self.path, self.lineage)?.map(Arc::new),
        }
        Ok(held.clone())
    }

    fn check_writable(&self) -> Result<()> {
        let _lock = Lock::waiting_on_file(&self.path)?;
        if self.path.exists() { Disk::default().open_to_append(&self.path).map(drop) } else { Ok(()) }
    }

    /// Makes the file if there is none, and adds these rows to it. A row that it has already gets the new vector.
    pub fn add(&self, disk: &Disk, dim: usize, rows: &[u32], values: &[f32]) -> Result<()> {
        let _lock = Lock::waiting_on_file(&self.path)?;
        if !self.path.exists() {
            Store::create(disk, &self.path, dim, self.metric)?;
        }
        let store = self.newest()?.ok_or_else(|| Error::Locked { file: self.path.display().to_string() })?;
        check_dim(&store, dim)?;
        if rows.is_empty() { Ok(()) } else { store.append(disk, rows, values) }
    }
}

fn check_dim(store: &Store, dim: usize) -> Result<()> {
    let remedy = "use the model that made its vectors, or another name";
    Error::unless_equal(store.path.display(), "dimensions", dim as u64, store.space().dim as u64, remedy)
}

impl Store {
    pub fn name(&self) -> String {
        self.path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Ascending.
    pub fn rows_among(&self, is_live: impl Fn(u32) -> bool) -> Vec<u32> {
        self.rows().into_iter().filter(|&row| is_live(row)).collect()
    }

    pub fn info(&self, is_live: impl Fn(u32) -> bool) -> ModelInfo {
        let stored_rows = Some(self.rows_among(is_live).len() as u64);
        ModelInfo { stored_rows, ..ModelInfo::of_space(&self.name(), self.space(), self.file_bytes()) }
    }
}

/// Which rows one version of an index has.
pub(crate) struct Census {
    pub lineage: Lineage,
    pub live: RoaringBitmap,
}

impl Census {
    pub fn of_snapshot(snapshot: &Snapshot) -> Self {
        let mut stored = snapshot.manifest.segments.iter().fold(RoaringBitmap::new(), |all, it| all | &it.rows);
        stored.insert_range(snapshot.logged_rows());
        Self { lineage: snapshot.manifest.lineage, live: stored - snapshot.dead() }
    }

    pub fn of_head(directory: &Path, head: &Head) -> Result<Self> {
        if head.is_manifest {
            return Ok(Self::of_snapshot(&Snapshot::open(directory, head, Io::Pread)?));
        }
        let rows = read_layout(head.source.clone())?.0.rows;
        let mut live = RoaringBitmap::new();
        live.insert_range(0..rows);
        Ok(Self { lineage: Lineage::of_built(head.file_id, rows), live })
    }
}

/// In the order of their names.
pub(crate) fn paths_in(directory: &Path) -> Result<Vec<PathBuf>> {
    let names = names_ending_in(PARTIAL_MODEL_SUFFIX, directory)?;
    names.iter().map(|name| Ok(partial_model_path(&model_path(directory, name)?))).collect()
}

pub(crate) fn open_all(directory: &Path, lineage: Lineage) -> Result<Vec<Store>> {
    paths_in(directory)?.iter().filter_map(|path| Store::open(path, lineage).transpose()).collect()
}

/// Those of one version. From a bucket they are fetched into temporary files, which go when they are closed.
#[cfg_attr(not(feature = "object-store"), expect(unused_variables, reason = "every head is on a disk then"))]
pub(crate) fn open_beside(directory: &Path, head: &Head, lineage: Lineage) -> Result<Vec<Store>> {
    #[cfg(feature = "object-store")]
    if let Some(published) = &head.published {
        if published.names_ending_in(PARTIAL_MODEL_SUFFIX).is_empty() {
            return Ok(Vec::new());
        }
        let scratch = tempfile::tempdir().map_err(Error::io(std::env::temp_dir().display(), "write to it"))?;
        published.download_partial_models(scratch.path())?;
        return open_all(scratch.path(), lineage);
    }
    open_all(directory, lineage)
}

/// Adds the partial models to a list of the whole ones. A whole one that can be used hides one of its name.
pub(super) fn add_to_list(directory: &Path, head: &Head, models: &mut Vec<ModelInfo>) -> Result<()> {
    if head.is_in_bucket() || paths_in(directory)?.is_empty() {
        return Ok(());
    }
    let Census { lineage, live } = Census::of_head(directory, head)?;
    let partial = open_all(directory, lineage)?.into_iter().map(|store| store.info(|row| live.contains(row)));
    models.extend(partial);
    models.sort_by_key(|model| (model.name.clone(), !model.usable));
    models.dedup_by_key(|model| model.name.clone());
    Ok(())
}

/// Says whether there was such a file.
pub(crate) fn remove(path: &Path, disk: &Disk) -> Result<bool> {
    if !path.exists() {
        return Ok(false);
    }
    let _lock = Lock::waiting_on_file(path)?;
    disk.remove_file(path).map(|()| true)
}
