//! The files in an index's directory.

use std::path::Path;

use super::driver::run_on;
use crate::base::error::{Error, Result};
use crate::format::graph::GraphLayout;
use crate::format::model::ModelLayout;
use crate::format::sector::{SECTOR, Seal};
use crate::format::{GRAPH_FILE, MODEL_SUFFIX, WAITING_MODEL_SUFFIX, model_path, waiting_model_path};
use crate::segment::graph::read_graph_header;
use crate::segment::model::read_model_header;
use crate::storage::source::{Io, Source};
use crate::vector::element::Element;
use crate::vector::metric::Metric;

/// An attached expensive model.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "build", derive(serde::Serialize))]
#[non_exhaustive]
pub struct ModelInfo {
    /// The name it was attached under; for a host's own storage, the name of that.
    pub name: String,
    /// The dimension of its vectors.
    pub dim: usize,
    /// The type of their values.
    pub element: Element,
    /// The expensive metric.
    pub metric: Metric,
    /// Bytes of its file.
    pub file_bytes: u64,
    /// False if it was made for another index, as after a rebuild. It must then be attached again.
    pub usable: bool,
}

impl ModelInfo {
    pub(crate) fn new(file: &str, model: &ModelLayout, usable: bool) -> Self {
        let name = Path::new(file).file_name().and_then(|name| name.to_str());
        let stem = [MODEL_SUFFIX, WAITING_MODEL_SUFFIX].iter().find_map(|suffix| name?.strip_suffix(suffix));
        let name = stem.unwrap_or(file).to_owned();
        let file_bytes = model.sectors * SECTOR as u64;
        Self { name, dim: model.dim, element: model.element, metric: model.metric, file_bytes, usable }
    }
}

/// The models attached to the index in a directory, by name.
pub fn list_models(directory: impl AsRef<Path>) -> Result<Vec<ModelInfo>> {
    let directory = directory.as_ref();
    let (graph, ..) = read_graph_layout(directory)?;
    let describe = |name: &String| {
        let (model, _) = open_model(directory, name, &graph, Io::Pread)?;
        Ok(ModelInfo::new(name, &model, model.check_made_for(&graph).is_ok()))
    };
    model_names(directory, &graph)?.iter().map(describe).collect()
}

fn names_ending_in(suffix: &str, directory: &Path) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in directory.read_dir().map_err(Error::io(directory.display(), "list it"))? {
        let file = entry.map_err(Error::io(directory.display(), "list it"))?.file_name();
        let name = file.to_str().and_then(|file| file.strip_suffix(suffix));
        names.extend(name.filter(|name| model_path(directory, name).is_ok()).map(String::from));
    }
    names.sort();
    Ok(names)
}

pub(crate) fn waiting_model_names(directory: &Path) -> Result<Vec<String>> {
    names_ending_in(WAITING_MODEL_SUFFIX, directory)
}

pub(crate) fn model_names(directory: &Path, graph: &GraphLayout) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for name in waiting_model_names(directory)? {
        names.extend(waiting_model(&model_path(directory, &name)?, graph, Io::Pread)?.map(|_| name));
    }
    names.extend(names_ending_in(MODEL_SUFFIX, directory)?);
    names.sort();
    names.dedup();
    Ok(names)
}

/// The model that was published with this graph and is yet to be moved to `path`.
pub(crate) fn waiting_model(path: &Path, graph: &GraphLayout, io: Io) -> Result<Option<(ModelLayout, Source)>> {
    match Source::open(waiting_model_path(path), io).and_then(read_model) {
        Ok((model, source)) => Ok(model.check_made_for(graph).is_ok().then_some((model, source))),
        Err(Error::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

pub(crate) fn open_model(directory: &Path, name: &str, graph: &GraphLayout, io: Io) -> Result<(ModelLayout, Source)> {
    let path = model_path(directory, name)?;
    match waiting_model(&path, graph, io)? {
        Some(model) => Ok(model),
        None if path.exists() => read_model(Source::open(path, io)?),
        None => Err(no_such_model(directory, name)),
    }
}

pub(crate) fn no_such_model(directory: &Path, name: &str) -> Error {
    let remedy = match names_ending_in(MODEL_SUFFIX, directory).unwrap_or_default().join(", ") {
        names if names.is_empty() => "attach one first".to_owned(),
        names => format!("choose from {names}"),
    };
    Error::input(directory.display(), format_args!("has no model called {name:?}"), remedy)
}

pub(crate) fn open_graph_file(directory: &Path, io: Io) -> Result<Source> {
    let path = directory.join(GRAPH_FILE);
    if !path.try_exists().unwrap_or(directory.is_dir()) {
        let cause = format_args!("is not an index, since it holds no {GRAPH_FILE}");
        return Err(Error::input(directory.display(), cause, "name the directory that a finished build wrote"));
    }
    Source::open(path, io)
}

pub(crate) fn read_graph_layout(directory: &Path) -> Result<(GraphLayout, Seal, Source)> {
    let source = open_graph_file(directory, Io::Auto)?;
    let (layout, seal) =
        run_on(&source, async |mut port| read_graph_header(&mut port, &source.name, source.len).await)?;
    Ok((layout, seal, source))
}

pub(crate) fn read_model(source: Source) -> Result<(ModelLayout, Source)> {
    let layout = run_on(&source, async |mut port| read_model_header(&mut port, &source.name, source.len).await)?;
    Ok((layout, source))
}
