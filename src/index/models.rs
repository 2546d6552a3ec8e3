//! The models in an index's directory.

use std::path::Path;

use super::driver::run_briefly_on;
use super::head::Head;
use super::location::Locate;
use super::snapshot::Snapshot;
use crate::base::error::{Error, Result};
use crate::format::graph::GraphLayout;
use crate::format::model::ModelLayout;
use crate::format::schema::Space;
use crate::format::sector::{SECTOR, Seal};
use crate::format::{MODEL_SUFFIX, WAITING_MODEL_SUFFIX, model_path, waiting_model_path};
use crate::segment::graph::read_graph_header;
use crate::segment::model::{Model, read_model_header};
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
    /// Bytes of its files.
    pub file_bytes: u64,
    /// False if it was made for another index, as after a rebuild. It must then be attached again.
    pub usable: bool,
    /// For a partial model, the live rows that it has a vector for. `None` if every row has one.
    #[cfg_attr(feature = "build", serde(skip_serializing_if = "Option::is_none"))]
    pub stored_rows: Option<u64>,
}

impl ModelInfo {
    pub(crate) fn of_space(name: &str, Space { dim, element, metric }: Space, file_bytes: u64) -> Self {
        Self { name: name.to_owned(), dim, element, metric, file_bytes, usable: true, stored_rows: None }
    }

    pub(crate) fn new(file: &str, model: &ModelLayout, usable: bool) -> Self {
        let name = Path::new(file).file_name().and_then(|name| name.to_str());
        let stem = [MODEL_SUFFIX, WAITING_MODEL_SUFFIX].iter().find_map(|suffix| name?.strip_suffix(suffix));
        Self { usable, ..Self::of_space(stem.unwrap_or(file), Space::of_model(model), model.sectors * SECTOR as u64) }
    }
}

/// The models attached to an index, by name. In a bucket, partial ones are left out.
pub fn list_models(location: impl Locate) -> Result<Vec<ModelInfo>> {
    location.locate().resolved()?.settled(Io::Pread, |directory, head| {
        #[cfg_attr(not(feature = "build"), expect(unused_mut, reason = "the reader alone knows no partial models"))]
        let mut models = list_whole_models(directory, head)?;
        #[cfg(feature = "build")]
        super::partial::add_to_list(directory, head, &mut models)?;
        Ok(models)
    })
}

fn list_whole_models(directory: &Path, head: &Head) -> Result<Vec<ModelInfo>> {
    if head.is_manifest {
        let Snapshot { manifest, segments, .. } = Snapshot::open(directory, head, Io::Pread)?;
        let bytes = |index: usize| segments.iter().map(|segment| segment.models[index].1.len).sum();
        let models = manifest.schema.models.iter().enumerate();
        return Ok(models.map(|(index, model)| ModelInfo::of_space(&model.name, model.space, bytes(index))).collect());
    }
    let (graph, ..) = read_layout(head.source.clone())?;
    let describe = |opened: Result<(Model, Source)>| {
        opened.map(|(it, _)| ModelInfo::new(&it.name, &it.layout, it.layout.check_made_for(&graph).is_ok()))
    };
    let models = all_models(directory, head, &graph, Io::Pread)?.into_iter().map(describe).collect();
    head.check_current(directory).and(models)
}

pub(super) fn names_ending_in(suffix: &str, directory: &Path) -> Result<Vec<String>> {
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

fn model_names(directory: &Path, graph: &GraphLayout) -> Result<Vec<String>> {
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

/// Each model of an index that is as it was built, or why its file cannot be read.
#[cfg_attr(not(feature = "object-store"), expect(unused_variables, reason = "every head is on a disk then"))]
pub(crate) fn all_models(
    directory: &Path,
    head: &Head,
    graph: &GraphLayout,
    io: Io,
) -> Result<Vec<Result<(Model, Source)>>> {
    let named = |name: &str, (layout, source)| (Model::new(name, layout), source);
    #[cfg(feature = "object-store")]
    if let Some(published) = &head.published {
        let open = |name: &String| Ok(named(name, read_model(published.source(&model_path(directory, name)?)?)?));
        return Ok(published.names_ending_in(MODEL_SUFFIX).iter().map(open).collect());
    }
    let open = |name: &String| Ok(named(name, open_model(directory, name, graph, io)?));
    Ok(model_names(directory, graph)?.iter().map(open).collect())
}

/// The same, without those that were made for another graph.
pub(crate) fn usable_models(directory: &Path, head: &Head, io: Io) -> Result<Vec<Result<(Model, Source)>>> {
    let (graph, ..) = read_layout(head.source.clone())?;
    let mut models = all_models(directory, head, &graph, io)?;
    models.retain(|opened| !opened.as_ref().is_ok_and(|(model, _)| model.layout.check_made_for(&graph).is_err()));
    Ok(models)
}

pub(crate) fn no_such_model(directory: &Path, name: &str) -> Error {
    not_among(directory, name, names_ending_in(MODEL_SUFFIX, directory).unwrap_or_default())
}

pub(crate) fn not_among(directory: &Path, name: &str, attached: Vec<String>) -> Error {
    let remedy = if attached.is_empty() {
        "attach one first".to_owned()
    } else {
        format!("choose from {}", attached.join(", "))
    };
    Error::input(directory.display(), format_args!("has no model called {name:?}"), remedy)
}

#[cfg(feature = "build")]
pub(crate) fn read_graph_layout(directory: &Path) -> Result<(GraphLayout, Seal, Source)> {
    read_layout(super::head::open_graph_file(directory, Io::Auto)?)
}

pub(crate) fn read_layout(source: Source) -> Result<(GraphLayout, Seal, Source)> {
    let (layout, seal) =
        run_briefly_on(&source, async |mut port| read_graph_header(&mut port, &source.name, source.len).await)?;
    Ok((layout, seal, source))
}

pub(crate) fn read_model(source: Source) -> Result<(ModelLayout, Source)> {
    let layout =
        run_briefly_on(&source, async |mut port| read_model_header(&mut port, &source.name, source.len).await)?;
    Ok((layout, source))
}
