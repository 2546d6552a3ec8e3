//! Commits, compactions and copies.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bimetric::{Batch, BuildOptions, Ids, WriteOptions};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::write::{Limits, Vectors, rows_of};
use crate::{BimetricError, interruptibly, raise};

/// The Python half lets one thread at a time call it.
#[pyclass(frozen, module = "bimetric._native")]
pub struct Writer {
    writer: Mutex<bimetric::Writer>,
    stop: Arc<AtomicBool>,
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Changes<'py> {
    vectors: Option<Vectors<'py>>,
    ids: Option<Vec<String>>,
    texts: Option<Vec<String>>,
    models: BTreeMap<String, Vectors<'py>>,
    replace: bool,
    delete: Vec<String>,
}

impl Writer {
    fn run<T: Send>(
        &self,
        python: Python<'_>,
        job: impl FnOnce(&mut bimetric::Writer) -> bimetric::Result<T> + Send,
    ) -> PyResult<T> {
        self.stop.store(false, Ordering::Relaxed);
        interruptibly(python, &self.stop, || job(&mut self.writer.lock().unwrap_or_else(PoisonError::into_inner)))
    }
}

#[pymethods]
impl Writer {
    /// `create` is the metric of the index to make, if there is none.
    #[new]
    fn new(path: PathBuf, create: Option<&str>, wait: f64, compacts: bool, limits: Limits) -> PyResult<Self> {
        let mut options = WriteOptions::default();
        if let Some(metric) = create {
            options.create.insert(BuildOptions::default()).metric = metric.parse().map_err(raise)?;
        }
        let no_wait = |_| PyValueError::new_err(format!("wait is {wait}; give a number of seconds"));
        options.wait =
            if wait == f64::INFINITY { Duration::MAX } else { Duration::try_from_secs_f64(wait).map_err(no_wait)? };
        options.compacts = compacts;
        let (resources, stop) = limits.resources();
        Ok(Self { writer: bimetric::Writer::open(path, &options, &resources).map_err(raise)?.into(), stop })
    }

    /// Returns what it has done, as JSON.
    fn commit(&self, python: Python<'_>, changes: Changes<'_>) -> PyResult<String> {
        let mut proxy = changes.vectors.as_ref().map(Vectors::source).transpose()?;
        let models = changes.models.iter().map(|(name, vectors)| Ok((name, vectors.source()?)));
        let mut models = models.collect::<PyResult<Vec<_>>>()?;
        let mut batch = Batch::new().delete_ids(Ids::new("the ids to delete", changes.delete.into_iter().map(Ok)));
        if let Some(proxy) = &mut proxy {
            let rows = rows_of(proxy, changes.ids, changes.texts);
            batch = if changes.replace { batch.replace(rows) } else { batch.insert(rows) };
        }
        let batch = models.iter_mut().fold(batch, |batch, (name, vectors)| batch.model(name, vectors));
        let committed = self.run(python, |writer| writer.commit(batch))?;
        serde_json::to_string(&committed).map_err(|error| BimetricError::new_err(error.to_string()))
    }

    fn compact(&self, python: Python<'_>) -> PyResult<()> {
        self.run(python, |writer| writer.compact().map(drop))
    }

    fn compact_if_due(&self, python: Python<'_>) -> PyResult<bool> {
        self.run(python, bimetric::Writer::compact_if_due)
    }
}

#[pyfunction]
pub fn copy(python: Python<'_>, path: PathBuf, destination: PathBuf, reach: crate::Reach) -> PyResult<()> {
    let options = reach.options()?;
    let locate = |path| bimetric::Location::new(path, &options);
    Limits::default().run(python, |resources| bimetric::copy(locate(path)?, locate(destination)?, resources).map(drop))
}
