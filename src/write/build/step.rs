//! The steps of [`build`](crate::build), one at a time, for a scheduler to run over a shared directory.
//!
//! Run [`plan`], then [`assign`], then [`shard`] for each shard, side by side if you like, then [`merge`].
//! A step may be killed at any moment, and repeated until the merge has ended. The index equals the one that `build` makes.
//! Later steps keep to the memory that the plan was given.

use std::path::Path;

use super::after_planning;
use super::needs::Estimate;
use super::options::BuildOptions;
use super::pipeline::{Build, is_complete, missing_step, remove_scratch};
use crate::base::error::{Error, Result};
use crate::base::url::check_not_url;
use crate::index::info::Info;
use crate::job::lock::Lock;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::rows::Rows;
use crate::job::source::{Ids, VectorSource};

/// Checks the input and settles everything that the shards must agree on.
pub fn plan(
    directory: impl AsRef<Path>,
    vectors: &mut dyn VectorSource,
    ids: Option<Ids<'_>>,
    options: &BuildOptions,
    resources: &Resources,
) -> Result<Estimate> {
    plan_rows(directory, Rows::new(vectors).ids(ids), options, resources)
}

/// Like [`plan`], for rows that may have texts.
pub fn plan_rows(
    directory: impl AsRef<Path>,
    rows: Rows<'_>,
    options: &BuildOptions,
    resources: &Resources,
) -> Result<Estimate> {
    after_planning(directory.as_ref(), rows.into(), options, resources, &resources.meter("reading"), |build, _| {
        Estimate::of(build.sizing(), resources)
    })
}

/// Deals the rows out to the shards. `vectors` must be what was planned for.
pub fn assign(directory: impl AsRef<Path>, vectors: &mut dyn VectorSource, resources: &Resources) -> Result<()> {
    let _lock = Lock::on_index(directory.as_ref())?;
    on_plan(directory.as_ref(), resources, "assigning", |build, meter| build.assign(vectors, None, meter))
}

/// Builds one shard, numbered from 0.
pub fn shard(directory: impl AsRef<Path>, shard: usize, resources: &Resources) -> Result<()> {
    // A shared lock leaves its file behind, so a directory with no plan is refused first.
    check_planned(&directory)?;
    let _lock = Lock::shared_on_index(directory.as_ref())?;
    on_plan(directory.as_ref(), resources, "linking", |build, meter| build.build_shard(shard, meter))
}

/// Writes the index and removes the scratch files.
///
/// Where the index is finished and nothing is planned, it only describes that index, since a scheduler may have
/// missed the end of the merge. [`check_planned`] tells the two apart.
pub fn merge(directory: impl AsRef<Path>, resources: &Resources) -> Result<Info> {
    let directory = directory.as_ref();
    let _lock = Lock::on_index(directory)?;
    if is_complete(directory) {
        remove_scratch(directory, resources)?;
        return Info::read(directory);
    }
    on_plan(directory, resources, "merging", |build, meter| build.publish(build.merge(meter)?))
}

/// Fails unless `directory` holds a plan whose build has not ended.
pub fn check_planned(directory: impl AsRef<Path>) -> Result<()> {
    check_not_url(directory.as_ref())?;
    planned(directory.as_ref(), &Resources::default()).map(drop)
}

fn planned<'a>(directory: &'a Path, resources: &'a Resources) -> Result<Build<'a>> {
    match Build::open(directory, resources)? {
        Some(build) => Ok(build),
        None if is_complete(directory) => {
            Err(Error::input(directory.display(), "holds a finished index and no plan", "run `plan` to build anew"))
        }
        None => Err(missing_step(directory, "plan")),
    }
}

fn on_plan<T: Send>(
    directory: &Path,
    resources: &Resources,
    stage: &'static str,
    step: impl FnOnce(&Build<'_>, &Meter) -> Result<T> + Send,
) -> Result<T> {
    let build = planned(directory, resources)?;
    resources.on_threads(build.sizing().workers, || step(&build, &resources.meter(stage)))
}
