//! The long jobs: build, attach and verify.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bimetric::{AttachOptions, BuildOptions, Ids, InMemory, Resources, Rows, Texts};
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::{interruptibly, raise, resources};

/// The bytes of an array, its dimension and the name of its element type.
#[derive(FromPyObject)]
pub struct Vectors<'py>(PyReadonlyArray1<'py, u8>, usize, String);

impl Vectors<'_> {
    pub fn source(&self) -> PyResult<InMemory<'_>> {
        InMemory::of(self.0.as_slice()?, self.1, self.2.parse().map_err(raise)?).map_err(raise)
    }
}

/// Bytes of memory, and threads.
#[derive(Default, FromPyObject)]
pub struct Limits(Option<u64>, Option<usize>);

impl Limits {
    /// With the flag that stops a job.
    pub fn resources(self) -> (Resources, Arc<AtomicBool>) {
        let (mut resources, stop) = (resources(self.1), Arc::new(AtomicBool::new(false)));
        resources.memory = self.0;
        let signal = stop.clone();
        resources.on_progress(move |_| {
            if signal.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        (resources, stop)
    }

    pub fn run<T: Send>(
        self,
        python: Python<'_>,
        job: impl FnOnce(&Resources) -> bimetric::Result<T> + Send,
    ) -> PyResult<T> {
        let (resources, stop) = self.resources();
        interruptibly(python, &stop, || job(&resources))
    }
}

pub fn rows_of<'a>(vectors: &'a mut InMemory<'_>, ids: Option<Vec<String>>, texts: Option<Vec<String>>) -> Rows<'a> {
    Rows::new(vectors)
        .ids(ids.map(|ids| Ids::new("the ids", ids.into_iter().map(Ok))))
        .texts(texts.map(|texts| Texts::new("the texts", texts.into_iter().map(Ok))))
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Settings {
    metric: String,
    graph: String,
    degree: usize,
    build_list: usize,
    alpha: f32,
    tree_t: f32,
    seed: u64,
    code_bytes: Option<usize>,
    codes_on_disk: bool,
    reader_memory: Option<u64>,
    derive: Option<String>,
}

impl Settings {
    fn options(self) -> bimetric::Result<BuildOptions> {
        let mut options = BuildOptions::default();
        (options.metric, options.graph) = (self.metric.parse()?, self.graph.parse()?);
        (options.degree, options.build_list, options.alpha) = (self.degree, self.build_list, self.alpha);
        (options.tree_t, options.seed) = (self.tree_t, self.seed);
        (options.code_bytes, options.codes_on_disk) = (self.code_bytes, self.codes_on_disk);
        options.reader_memory = self.reader_memory;
        options.derive = self.derive.map(|how| how.parse()).transpose()?;
        Ok(options)
    }
}

#[pyfunction]
pub fn build(
    python: Python<'_>,
    path: PathBuf,
    vectors: Vectors<'_>,
    ids: Option<Vec<String>>,
    texts: Option<Vec<String>>,
    settings: Settings,
    limits: Limits,
) -> PyResult<Option<String>> {
    let mut source = vectors.source()?;
    let rows = rows_of(&mut source, ids, texts);
    let options = settings.options().map_err(raise)?;
    let model = options.derive.map(|_| AttachOptions::default());
    let info = limits.run(python, |resources| bimetric::build_rows(path, rows, &options, model.as_ref(), resources))?;
    Ok(info.measured.and_then(|measured| measured.warning))
}

#[pyfunction]
pub fn attach(
    python: Python<'_>,
    path: PathBuf,
    vectors: Vectors<'_>,
    ids: Option<Vec<String>>,
    name: String,
    metric: Option<String>,
    limits: Limits,
) -> PyResult<()> {
    let (mut source, mut options) = (vectors.source()?, AttachOptions::default());
    (options.name, options.metric) = (name, metric.map(|metric| metric.parse()).transpose().map_err(raise)?);
    let ids = ids.map(|ids| Ids::new("the ids", ids.into_iter().map(Ok)));
    let attach = |resources: &Resources| match ids {
        Some(ids) => bimetric::attach_rows(path, &mut source, ids, &options, resources),
        None => bimetric::attach(path, &mut source, &options, resources),
    };
    limits.run(python, attach).map(drop)
}

#[pyfunction]
pub fn verify(python: Python<'_>, path: PathBuf) -> PyResult<()> {
    Limits::default().run(python, |resources| bimetric::verify(path, resources).map(drop))
}

#[pyfunction]
pub fn weakened_guarantees(path: PathBuf) -> Vec<String> {
    bimetric::weakened_guarantees(path.join(bimetric::GRAPH_FILE))
}
