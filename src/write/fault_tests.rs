//! A full disk, a failed sync or a crash at every operation of `build` and `attach`.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::base::error::Result;
use crate::format::GRAPH_FILE;
use crate::index::Index;
use crate::job::resources::Resources;
use crate::job::source::{Ids, InMemory};
use crate::write::attach::{AttachOptions, attach};
use crate::write::build::options::BuildOptions;
use crate::write::build::{build, estimate};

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
fn try_every_fault(before: &Path, file: &str, memory: u64, job: impl Fn(&Path, &Resources) -> Result<()>) -> usize {
    let start = || tempfile::tempdir().inspect(|directory| copy_files(before, directory.path())).unwrap();
    let read = |directory: &Path| std::fs::read(directory.join(file)).unwrap();
    let (clean, (resources, operations)) = (start(), failing(memory, usize::MAX, false));
    job(clean.path(), &resources).unwrap();
    let (old, new, operations) = (read(before), read(clean.path()), operations.load(Ordering::Relaxed));
    assert!(old != new);
    for (at, crashes) in (0..operations).flat_map(|at| [(at, false), (at, true)]) {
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
    }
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
