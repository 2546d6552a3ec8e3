//! A full disk or a failed sync at every operation of `build` and `attach`, and jobs that follow a failed one.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use crate::base::error::{Error, Result};
use crate::format::GRAPH_FILE;
use crate::index::Index;
use crate::job::disk::{Disk, Operation};
use crate::job::resources::Resources;
use crate::job::rows::{Rows, Texts};
use crate::job::simulated_disk::Image;
use crate::job::source::{Ids, InMemory};
use crate::write::attach::{AttachOptions, attach};
use crate::write::build::derive::Derive;
use crate::write::build::options::BuildOptions;
use crate::write::build::{build, build_rows, estimate, step};
use crate::write::verify::verify;

const ROWS: usize = 7000;
/// MiB in which `build_with_ids` needs several shards.
pub(super) const SHARDED_MEMORY: u64 = 22;
/// MiB in which `attach_model` needs a scratch file.
pub(super) const SPILLING_MEMORY: u64 = 19;

pub(super) fn vectors(dim: usize, seed: u64) -> Vec<f32> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..ROWS * dim).map(|_| random.f32()).collect()
}

pub(super) fn build_with_ids(directory: &Path, resources: &Resources, seed: u64) -> Result<()> {
    let proxy = vectors(2, 1);
    let ids = Ids::new("ids", (0..ROWS).map(|row| Ok(row.to_string())));
    let options = BuildOptions { seed, degree: 6, build_list: 12, ..BuildOptions::default() };
    assert!(resources.memory.is_none() || estimate(&InMemory::new(&proxy, 2)?, true, &options, resources)?.shards > 1);
    build(directory, &mut InMemory::new(&proxy, 2)?, Some(ids), &options, resources).map(drop)
}

pub(super) fn attach_model(directory: &Path, resources: &Resources, seed: u64) -> Result<()> {
    attach(directory, &mut InMemory::new(&vectors(40, seed), 40)?, &AttachOptions::default(), resources).map(drop)
}

pub(super) fn build_derived(directory: &Path, resources: &Resources, seed: u64) -> Result<()> {
    let full = vectors(3, seed);
    let options = BuildOptions { derive: Some(Derive::Prefix(2)), ..BuildOptions::default() };
    let mut source = InMemory::new(&full[..3 * 200], 3)?;
    let texts = Texts::new("texts", (0..200).map(|row| Ok(format!("{seed} {row}"))));
    build_rows(directory, Rows::new(&mut source).texts(texts), &options, Some(&AttachOptions::default()), resources)
        .map(drop)
}

/// Fails operation `at` and, as a dead process would, every later one too if it `crashes`.
fn failing(memory: u64, at: usize, crashes: bool) -> (Resources, Arc<AtomicUsize>) {
    let (mut resources, count) = (Resources::default(), Arc::new(AtomicUsize::new(0)));
    let counted = count.clone();
    resources.memory = Some(memory << 20);
    resources.disk = Disk::watched(move |_, operation| match counted.fetch_add(1, Ordering::Relaxed) {
        now if now < at || now > at && !crashes => Ok(()),
        _ if matches!(operation, Operation::Write { .. }) => Err(io::ErrorKind::StorageFull.into()),
        _ => Err(io::Error::other("injected")),
    });
    (resources, count)
}

/// `job` replaces `file` in a copy of `before`. Returns the number of faults tried.
fn try_every_fault(
    before: &Image,
    file: &str,
    memory: u64,
    job: impl Fn(&Path, &Resources) -> Result<()> + Sync,
) -> usize {
    let read = |directory: &Path| std::fs::read(directory.join(file)).unwrap();
    let (clean, (resources, operations)) = (before.restore(), failing(memory, usize::MAX, false));
    job(clean.path(), &resources).unwrap();
    let (old, new) = (&before.files[Path::new(file)], read(clean.path()));
    assert!(*old != new);
    let operations = operations.load(Ordering::Relaxed);
    (0..operations).into_par_iter().for_each(|at| {
        let directory = before.restore();
        let outcome = job(directory.path(), &failing(memory, at, false).0);
        let left = read(directory.path());
        assert!(left == new || left == *old && outcome.is_err(), "operation {at}");
        assert!(outcome.err().is_none_or(|error| error.to_string().contains(": cannot ")), "operation {at}");
        Index::open(directory.path()).unwrap();
    });
    operations
}

#[test]
fn a_fault_at_any_step_leaves_the_earlier_index() {
    let before = Image::made_by(|directory| {
        build_with_ids(directory, &Resources::default(), 0).unwrap();
        attach_model(directory, &Resources::default(), 2).unwrap();
    });
    let build = |directory: &Path, resources: &Resources| build_with_ids(directory, resources, 1);
    let attach = |directory: &Path, resources: &Resources| attach_model(directory, resources, 3);
    let in_build = try_every_fault(&before, GRAPH_FILE, SHARDED_MEMORY, build);
    let in_attach = try_every_fault(&before, "default.model", SPILLING_MEMORY, attach);
    writeln!(io::stderr(), "{in_build} faults in build, {in_attach} in attach").unwrap();
}

#[test]
fn a_fault_while_a_derived_index_is_replaced_leaves_a_graph_with_its_own_model() {
    let [old, new, newer] = [1, 2, 3];
    let first_row = |directory: &Path| {
        assert_eq!(verify(directory, &Resources::default()).unwrap().files, 2);
        let index = Index::open(directory).unwrap().with_model("default").unwrap();
        let full = index.expensive_vectors(&[0]).unwrap().concat();
        assert_eq!(index.vectors(&[0]).unwrap().concat(), full[..2]);
        full
    };
    let [old_row, new_row] = [old, new].map(|seed| vectors(3, seed)[..3].to_vec());
    let before = Image::made_by(|directory| build_derived(directory, &Resources::default(), old).unwrap());
    for (at, crashes) in (0..).flat_map(|at| [(at, false), (at, true)]) {
        let directory = before.restore();
        let directory = directory.path();
        let (resources, operations) = failing(64, at, crashes);
        let outcome = build_derived(directory, &resources, new);
        let left = first_row(directory);
        assert!(left == new_row || left == old_row && outcome.is_err(), "operation {at}");
        if operations.load(Ordering::Relaxed) <= at {
            return assert!(at > 20);
        }
        // The next job fails just before it would publish, and must not harm what the first has left.
        let mut resources = Resources::default();
        let draft = directory.join("build.scratch/graph");
        let waiting = directory.join("default.model-next");
        let has_attached = Arc::new(AtomicUsize::new(0));
        let seen = has_attached.clone();
        resources.on_progress(move |progress| {
            seen.fetch_add((progress.stage == "attaching").into(), Ordering::Relaxed);
            std::ops::ControlFlow::Continue(())
        });
        resources.disk = Disk::watched(move |_, _| {
            let is_about_to_publish = has_attached.load(Ordering::Relaxed) > 0 && waiting.exists() && draft.exists();
            if is_about_to_publish { Err(io::Error::other("injected")) } else { Ok(()) }
        });
        assert!(build_derived(directory, &resources, newer).is_err() && first_row(directory) == left, "operation {at}");
        build_derived(directory, &Resources::default(), new).unwrap();
        assert!(first_row(directory) == new_row && directory.read_dir().unwrap().count() == 2, "operation {at}");
    }
}

#[test]
fn what_a_stopped_build_has_written_counts_as_room() {
    let proxy = vectors(40, 1);
    let directory = tempfile::tempdir().unwrap();
    let options = BuildOptions { degree: 6, build_list: 12, ..BuildOptions::default() };
    let build = |resources: &Resources| build(&directory, &mut InMemory::new(&proxy, 40)?, None, &options, resources);
    let needs = estimate(&InMemory::new(&proxy, 40).unwrap(), false, &options, &Resources::default()).unwrap();
    let mut cramped = Resources::default();
    cramped.disk.free = Some((needs.index_bytes + needs.scratch_bytes) / 2);
    assert!(matches!(build(&cramped), Err(Error::Space { .. })));

    let mut stopping = Resources::default();
    stopping.on_progress(|progress| match progress.stage {
        "measuring" => std::ops::ControlFlow::Break(()),
        _ => std::ops::ControlFlow::Continue(()),
    });
    assert!(matches!(build(&stopping), Err(Error::Stopped)));
    cramped.disk.free = Some(needs.scratch_bytes);
    needs.check_room_on(&cramped.disk, directory.path()).unwrap();
    build(&cramped).unwrap();
}

#[test]
fn a_merge_that_died_just_after_publishing_has_only_to_clean_up() {
    let proxy = vectors(2, 1);
    let directory = tempfile::tempdir().unwrap();
    let graph = directory.path().join(GRAPH_FILE);
    let mut dying = Resources::default();
    dying.disk = Disk::watched(move |_, _| if graph.exists() { Err(io::Error::other("injected")) } else { Ok(()) });
    build(&directory, &mut InMemory::new(&proxy[..600], 2).unwrap(), None, &BuildOptions::default(), &dying)
        .unwrap_err();
    step::check_planned(&directory).unwrap();
    assert_eq!(step::merge(&directory, &Resources::default()).unwrap().rows, 300);
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}
