//! Building an index from proxy vectors.

mod calibrate;
mod cells;
mod centre;
mod codebook;
pub(super) mod dense;
pub(crate) mod derive;
mod encoder;
mod fields;
mod graph;
mod huge;
mod ids;
mod matcher;
pub(crate) mod needs;
pub(crate) mod options;
pub(crate) mod pipeline;
mod placement;
mod scaling;
mod sizing;
pub mod step;
mod texts;

use std::path::Path;

use needs::Estimate;
use options::BuildOptions;
use pipeline::{Build, Input};
use sizing::Sizing;

use super::attach::{AttachOptions, attach_to_draft};
use crate::base::error::Result;
use crate::format::model_path;
use crate::index::head::open_graph_file;
use crate::index::info::Info;
use crate::job::lock::Lock;
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::rows::Rows;
use crate::job::source::{Ids, VectorSource};
use crate::storage::source::Io;

/// Builds an index of `vectors` in `directory`, replacing the one that is there only once it is whole.
///
/// If the job is interrupted, the same call goes on from the last finished step and gives the same index.
/// With other input or settings it starts afresh. The [crate's front page](crate) has an example.
pub fn build(
    directory: impl AsRef<Path>,
    vectors: &mut dyn VectorSource,
    ids: Option<Ids<'_>>,
    options: &BuildOptions,
    resources: &Resources,
) -> Result<Info> {
    build_rows(directory, Rows::new(vectors).ids(ids), options, None, resources)
}

/// Like [`build`], and attaches `vectors` themselves as a model, for a proxy that is derived from them.
///
/// The graph and the model replace the earlier ones in one step, so a failure leaves the earlier index usable.
pub fn build_and_attach(
    directory: impl AsRef<Path>,
    vectors: &mut dyn VectorSource,
    ids: Option<Ids<'_>>,
    options: &BuildOptions,
    model: &AttachOptions,
    resources: &Resources,
) -> Result<Info> {
    build_rows(directory, Rows::new(vectors).ids(ids), options, Some(model), resources)
}

/// Like [`build`] or, with a `model`, like [`build_and_attach`], for rows that may have texts.
///
/// ```
/// use bimetric::{InMemory, Index, Rows, Texts};
///
/// # fn main() -> bimetric::Result<()> {
/// # let scratch = tempfile::tempdir().unwrap();
/// # let directory = scratch.path();
/// let mut vectors = InMemory::new(&[0.0, 1.0], 1)?;
/// let texts = Texts::new("the texts", ["cold", "hot"].map(|text| Ok(text.to_owned())));
/// let rows = Rows::new(&mut vectors).texts(texts);
/// bimetric::build_rows(directory, rows, &Default::default(), None, &Default::default())?;
/// assert_eq!(Index::open(directory)?.texts(&[1])?, ["hot"]);
/// # Ok(())
/// # }
/// ```
pub fn build_rows(
    directory: impl AsRef<Path>,
    rows: Rows<'_>,
    options: &BuildOptions,
    model: Option<&AttachOptions>,
    resources: &Resources,
) -> Result<Info> {
    model.map(|model| model_path(directory.as_ref(), &model.name)).transpose()?;
    build_from(directory.as_ref(), rows.into(), model, options, resources, &resources.meter("reading"))
}

/// What [`build`] would need. It reads no vectors and writes nothing.
pub fn estimate(
    vectors: &dyn VectorSource,
    has_ids: bool,
    options: &BuildOptions,
    resources: &Resources,
) -> Result<Estimate> {
    let shape = vectors.shape().check(vectors.name())?;
    Estimate::of(&Sizing::new(shape, has_ids, None, options, resources)?, resources)
}

pub(crate) fn build_from(
    directory: &Path,
    input: Input<'_, '_>,
    model: Option<&AttachOptions>,
    options: &BuildOptions,
    resources: &Resources,
    meter: &Meter,
) -> Result<Info> {
    after_planning(directory, input, options, resources, &meter.stage("reading", 0.0, 0.03), |build, input| {
        build.assign(input.vectors, input.graph, &meter.stage("assigning", 0.03, 0.06))?;
        let linking = meter.stage("linking", 0.06, 0.84);
        let shards = build.sizing().shards;
        for shard in 0..shards {
            build.build_shard(shard, &linking.nth(shard, shards))?;
        }
        let merged = if model.is_some() { 0.95 } else { 1.0 };
        let graph = build.merge(&meter.stage("merging", 0.84, merged))?;
        if let Some(model) = model {
            let attaching = meter.stage("attaching", merged, 1.0);
            let source = graph.as_ref().map_or_else(|| open_graph_file(directory, Io::Auto), Output::as_source)?;
            attach_to_draft(directory, source, input.vectors, model, resources, &attaching)?;
        }
        build.publish(graph)
    })
}

/// Locks the directory, plans the build and runs `rest`. Refused input leaves nothing behind.
fn after_planning<T: Send>(
    directory: &Path,
    mut input: Input<'_, '_>,
    options: &BuildOptions,
    resources: &Resources,
    meter: &Meter,
    rest: impl FnOnce(Build<'_>, Input<'_, '_>) -> Result<T> + Send,
) -> Result<T> {
    let (shape, degree) =
        (input.vectors.shape().check(input.vectors.name())?, input.graph.as_ref().map(|g| g.max_degree()));
    let sizing = Sizing::new(shape, input.ids.is_some(), degree, options, resources)?;
    let existed = directory.exists();
    resources.disk.create_directory(directory)?;
    let lock = Lock::on_index_if_possible(directory)?;
    let outcome = resources
        .on_threads(sizing.workers, || rest(Build::plan(directory, &mut input, sizing, resources, meter)?, input));
    pipeline::remove_scratch_if_empty(directory);
    drop(lock);
    if !existed {
        // This succeeds only if the directory is empty.
        let _ = std::fs::remove_dir(directory);
    }
    outcome
}
