//! A full disk, a failed sync or a crash at every operation of `build` and `attach`.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use crate::base::error::{Error, Result};
use crate::format::GRAPH_FILE;
use crate::index::Index;
use crate::job::resources::Resources;
use crate::job::source::{Ids, InMemory};
use crate::write::attach::{AttachOptions, attach};
use crate::write::build::derive::Derive;
use crate::write::build::options::BuildOptions;
use crate::write::build::{build, build_and_attach, estimate, step};
use crate::write::verify::verify;

const ROWS: usize = 7000;

fn vectors(dim: usize, seed: u64) -> Vec<f32> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..ROWS * dim).map(|_| random.f32()).collect()
}

fn copy_files(from: &Path, to: &Path) {
    for entry in from.read_dir().unwrap().map(io::Result::unwrap) {
        std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

/// Fails operation `at` and, as a dead process would, every later one too if it `crashes`.
fn failing(memory: u64, at: usize, crashes: bool) -> (Resources, Arc<AtomicUsize>) {
    let (mut resources, count) = (Resources::default(), Arc::new(AtomicUsize::new(0)));
    let counted = count.clone();
    resources.memory = Some(memory << 20);
    resources.disk.fault = Some(Arc::new(move |action| match counted.fetch_add(1, Ordering::Relaxed) {
        now if now < at || now > at && !crashes => Ok(()),
        _ if action == "write to it" => Err(io::ErrorKind::StorageFull.into()),
        _ => Err(io::Error::other("injected")),
    }));
    (resources, count)
}

/// `job` replaces `file` in a copy of `before`. Returns the number of faults tried.
fn try_every_fault(
    before: &Path,
    file: &str,
    memory: u64,
    job: impl Fn(&Path, &Resources) -> Result<()> + Sync,
) -> usize {
    let start = || tempfile::tempdir().inspect(|directory| copy_files(before, directory.path())).unwrap();
    let read = |directory: &Path| std::fs::read(directory.join(file)).unwrap();
    let (clean, (resources, operations)) = (start(), failing(memory, usize::MAX, false));
    job(clean.path(), &resources).unwrap();
    let (old, new, operations) = (read(before), read(clean.path()), operations.load(Ordering::Relaxed));
    assert!(old != new);
    (0..operations).into_par_iter().flat_map_iter(|at| [(at, false), (at, true)]).for_each(|(at, crashes)| {
        let directory = start();
        let outcome = job(directory.path(), &failing(memory, at, crashes).0);
        let left = read(directory.path());
        assert!(left == new || left == old && outcome.is_err(), "operation {at}");
        assert!(outcome.err().is_none_or(|error| error.to_string().contains(": cannot ")), "operation {at}");
        Index::open(directory.path()).unwrap();
        if crashes {
            job(directory.path(), &failing(memory, usize::MAX, false).0).unwrap();
            assert!(read(directory.path()) == new, "operation {at}");
            assert_eq!(directory.path().read_dir().unwrap().count(), 2, "operation {at}");
        }
    });
    2 * operations
}

#[test]
fn a_fault_at_any_step_leaves_the_earlier_index_and_a_second_run_finishes_the_job() {
    let (proxy, before) = (vectors(2, 1), tempfile::tempdir().unwrap());
    let build = |directory: &Path, resources: &Resources, seed| {
        let ids = Ids::new("ids", (0..ROWS).map(|row| Ok(row.to_string())));
        let options = BuildOptions { seed, degree: 6, build_list: 12, ..BuildOptions::default() };
        assert!(
            resources.memory.is_none() || estimate(&InMemory::new(&proxy, 2)?, true, &options, resources)?.shards > 1
        );
        build(directory, &mut InMemory::new(&proxy, 2)?, Some(ids), &options, resources).map(drop)
    };
    let attach = |directory: &Path, resources: &Resources, seed| {
        attach(directory, &mut InMemory::new(&vectors(40, seed), 40)?, &AttachOptions::default(), resources).map(drop)
    };
    build(before.path(), &Resources::default(), 0).unwrap();
    attach(before.path(), &Resources::default(), 2).unwrap();
    let in_build =
        try_every_fault(before.path(), GRAPH_FILE, 22, |directory, resources| build(directory, resources, 1));
    let in_attach =
        try_every_fault(before.path(), "default.model", 19, |directory, resources| attach(directory, resources, 3));
    std::io::Write::write_fmt(&mut io::stderr(), format_args!("{in_build} faults in build, {in_attach} in attach\n"))
        .unwrap();
}

#[test]
fn a_fault_while_a_derived_index_is_replaced_leaves_a_graph_with_its_own_model() {
    let [old, new, newer] = [1, 2, 3].map(|seed| vectors(3, seed)[..3 * 200].to_vec());
    let options = BuildOptions { derive: Some(Derive::Prefix(2)), ..BuildOptions::default() };
    let job = |directory: &Path, vectors: &[f32], resources: &Resources| {
        build_and_attach(
            directory,
            &mut InMemory::new(vectors, 3)?,
            None,
            &options,
            &AttachOptions::default(),
            resources,
        )
    };
    let first_row = |directory: &Path| {
        assert_eq!(verify(directory, &Resources::default()).unwrap().files, 2);
        let index = Index::open(directory).unwrap().with_model("default").unwrap();
        let full = index.expensive_vectors(&[0]).unwrap().concat();
        assert_eq!(index.vectors(&[0]).unwrap().concat(), full[..2]);
        full
    };
    let before = tempfile::tempdir().unwrap();
    job(before.path(), &old, &Resources::default()).unwrap();
    for (at, crashes) in (0..).flat_map(|at| [(at, false), (at, true)]) {
        let directory = tempfile::tempdir().unwrap();
        let directory = directory.path();
        copy_files(before.path(), directory);
        let (resources, operations) = failing(64, at, crashes);
        let outcome = job(directory, &new, &resources);
        let left = first_row(directory);
        assert!(left == new[..3] || left == old[..3] && outcome.is_err(), "operation {at}");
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
        resources.disk.fault = Some(Arc::new(move |_| {
            let is_about_to_publish = has_attached.load(Ordering::Relaxed) > 0 && waiting.exists() && draft.exists();
            if is_about_to_publish { Err(io::Error::other("injected")) } else { Ok(()) }
        }));
        assert!(job(directory, &newer, &resources).is_err() && first_row(directory) == left, "operation {at}");
        job(directory, &new, &Resources::default()).unwrap();
        assert!(first_row(directory) == new[..3] && directory.read_dir().unwrap().count() == 2, "operation {at}");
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
    dying.disk.fault = Some(Arc::new(move |_| if graph.exists() { Err(io::Error::other("injected")) } else { Ok(()) }));
    build(&directory, &mut InMemory::new(&proxy[..600], 2).unwrap(), None, &BuildOptions::default(), &dying)
        .unwrap_err();
    step::check_planned(&directory).unwrap();
    assert_eq!(step::merge(&directory, &Resources::default()).unwrap().rows, 300);
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}
