//! The steps of [`build`](crate::build), one at a time, for a scheduler to run over a shared directory.
//!
//! Run [`plan`], then [`assign`], then [`shard`] for each shard, side by side if you like, then [`merge`].
//! A step may be repeated or killed at any moment. The index equals the one that `build` makes.
//! Later steps keep to the memory that the plan was given.

use std::path::Path;

use super::after_planning;
use super::options::BuildOptions;
use super::pipeline::{Build, Input, is_complete, missing_step, remove_scratch};
use super::sizing::Estimate;
use crate::base::error::Result;
use crate::index::info::Info;
use crate::job::lock::Lock;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::source::{Ids, VectorSource};

/// Checks the input and settles everything that the shards must agree on.
pub fn plan(
    directory: impl AsRef<Path>,
    vectors: &mut dyn VectorSource,
    ids: Option<Ids<'_>>,
    options: &BuildOptions,
    resources: &Resources,
) -> Result<Estimate> {
    let (input, meter) = (Input { vectors, ids, graph: None }, resources.meter("reading"));
    after_planning(directory.as_ref(), input, options, resources, &meter, |build, _| build.sizing().estimate(resources))
}

/// Deals the rows out to the shards. `vectors` must be what was planned for.
pub fn assign(directory: impl AsRef<Path>, vectors: &mut dyn VectorSource, resources: &Resources) -> Result<()> {
    let _lock = Lock::on_index(directory.as_ref())?;
    on_plan(directory.as_ref(), resources, "assigning", |build, meter| build.assign(vectors, None, meter))
}

/// Builds one shard, numbered from 0.
pub fn shard(directory: impl AsRef<Path>, shard: usize, resources: &Resources) -> Result<()> {
    let _lock = Lock::shared_on_index(directory.as_ref())?;
    on_plan(directory.as_ref(), resources, "linking", |build, meter| build.build_shard(shard, meter))
}

/// Writes the index and removes the scratch files.
pub fn merge(directory: impl AsRef<Path>, resources: &Resources) -> Result<Info> {
    let directory = directory.as_ref();
    let _lock = Lock::on_index(directory)?;
    on_plan(directory, resources, "merging", |build, meter| build.merge(meter))?;
    remove_scratch(directory, resources)?;
    Info::read(directory)
}

fn on_plan(
    directory: &Path,
    resources: &Resources,
    stage: &'static str,
    step: impl FnOnce(&Build<'_>, &Meter) -> Result<()> + Send,
) -> Result<()> {
    match Build::open(directory, resources)? {
        Some(build) => resources.on_threads(build.sizing().workers, || step(&build, &resources.meter(stage))),
        // A scheduler that missed the end of the merge may run a step again.
        None if is_complete(directory) => Ok(()),
        None => Err(missing_step(directory, "plan")),
    }
}
