//! Attaching and removing expensive models.

use std::path::Path;

use super::model_file::ModelWriter;
use super::update;
use crate::base::error::{Error, Result};
use crate::base::url::check_not_url;
use crate::format::{DEFAULT_MODEL, model_path, partial_model_path, waiting_model_path};
use crate::index::head::{Head, open_graph_file};
use crate::index::models::{ModelInfo, no_such_model, read_graph_layout, waiting_model, waiting_model_names};
use crate::index::partial;
use crate::job::disk::Disk;
use crate::job::lock::Lock;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::source::VectorSource;
use crate::storage::source::{Io, Source};
use crate::vector::metric::Metric;

/// The settings of [`attach`]. Start from [`Default`] and set the fields you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AttachOptions {
    /// What the model is called. Default `default`. A model of that name is replaced.
    pub name: String,
    /// The expensive metric. By default the index's.
    pub metric: Option<Metric>,
}

impl Default for AttachOptions {
    fn default() -> Self {
        Self { name: DEFAULT_MODEL.to_owned(), metric: None }
    }
}

/// Stores an expensive model's vectors, one for each row, beside an index. The graph file does not change.
///
/// For an updated index, give one for each live row, or one for each row that it has ever had, in their order.
pub fn attach(
    directory: impl AsRef<Path>,
    vectors: &mut dyn VectorSource,
    options: &AttachOptions,
    resources: &Resources,
) -> Result<ModelInfo> {
    let directory = directory.as_ref();
    let path = model_path(directory, &options.name)?;
    Head::open(directory, Io::Pread)?;
    let _lock = Lock::on_index_if_possible(directory)?;
    let info = if Head::open(directory, Io::Pread)?.is_manifest {
        update::models::attach(directory, vectors, options, resources)?
    } else {
        settle_waiting_models(directory, &resources.disk)?;
        let graph = open_graph_file(directory, Io::Auto)?;
        ModelWriter { options, resources, fits_map: true }.write(
            &path,
            graph,
            vectors,
            &resources.meter("attaching"),
        )?
    };
    partial::remove(&partial_model_path(&path), &resources.disk).map(|_| info)
}

/// Leaves a model waiting for a graph that is about to be published. Readers take it from the moment that is.
/// The caller holds the directory's lock.
pub(super) fn attach_to_draft(
    directory: &Path,
    graph: Source,
    vectors: &mut dyn VectorSource,
    options: &AttachOptions,
    resources: &Resources,
    meter: &Meter,
) -> Result<()> {
    // The earlier index may still depend on the file that this one replaces.
    settle_waiting_models(directory, &resources.disk)?;
    let path = waiting_model_path(&model_path(directory, &options.name)?);
    ModelWriter { options, resources, fits_map: true }.write(&path, graph, vectors, meter).map(drop)
}

/// Gives each waiting model its place if it was made for the graph that is there, and removes it if not.
pub(super) fn settle_waiting_models(directory: &Path, disk: &Disk) -> Result<()> {
    for name in waiting_model_names(directory)? {
        let path = model_path(directory, &name)?;
        let graph = match read_graph_layout(directory) {
            Err(Error::Input { .. } | Error::Corrupt { .. }) => None,
            read => Some(read?.0),
        };
        match graph.map(|graph| waiting_model(&path, &graph, Io::Pread)).transpose()?.flatten() {
            Some(_) => disk.rename(&waiting_model_path(&path), &path)?,
            None => disk.remove_file(&waiting_model_path(&path))?,
        }
    }
    Ok(())
}

/// Removes an attached model. Readers that have it open keep working.
pub fn detach(directory: impl AsRef<Path>, name: &str) -> Result<()> {
    check_not_url(directory.as_ref())?;
    let (directory, path) = (directory.as_ref(), model_path(directory.as_ref(), name)?);
    let disk = Disk::default();
    let was_partial = partial::remove(&partial_model_path(&path), &disk)?;
    match detach_whole(directory, name, &path, &disk) {
        Err(Error::Input { .. }) if was_partial => Ok(()),
        outcome => outcome,
    }
}

fn detach_whole(directory: &Path, name: &str, path: &Path, disk: &Disk) -> Result<()> {
    let is_updated = || Head::open(directory, Io::Pread).is_ok_and(|head| head.is_manifest);
    if !path.exists() && !waiting_model_path(path).exists() && !is_updated() {
        return Err(no_such_model(directory, name));
    }
    let _lock = Lock::on_index_if_possible(directory)?;
    if is_updated() {
        return update::models::detach(directory, name);
    }
    settle_waiting_models(directory, disk)?;
    disk.remove_file(path)
}
