//! A power loss, a kill or a full disk at every step of every way to change an index.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use super::batch::Batch;
use super::copy::copy;
use super::{WriteOptions, Writer};
use crate::base::error::Result;
use crate::format::GRAPH_FILE;
use crate::index::Index;
use crate::job::disk::{Disk, Operation};
use crate::job::resources::Resources;
use crate::job::rows::{Rows, Texts};
use crate::job::simulated_disk::{Image, Journal};
use crate::job::source::{Ids, InMemory};
use crate::storage::source::Io;
use crate::write::attach::{AttachOptions, attach};
use crate::write::build::build_rows;
use crate::write::build::options::BuildOptions;

#[derive(Clone, Copy)]
enum Step {
    Build(u32),
    /// Replaces so many ids from the first on, and deletes the five before them.
    Commit(u32, u32),
    Compact,
    /// Gives so many live rows other vectors.
    Attach(u32),
    /// To `backup`, under the index's directory.
    Copy,
}

fn on(disk: Disk) -> Resources {
    let mut resources = Resources::default();
    resources.memory = Some(64 << 20);
    resources.disk = disk;
    resources
}

impl Step {
    fn run(self, directory: &Path, resources: &Resources) -> Result<()> {
        let settings = BuildOptions { degree: 4, build_list: 8, ..BuildOptions::default() };
        let options = WriteOptions { create: Some(settings.clone()), ..WriteOptions::default() };
        let (first, count) = match self {
            Self::Build(count) | Self::Attach(count) => (0, count),
            Self::Commit(first, count) => (first, count),
            Self::Compact => return Writer::open(directory, &options, resources)?.compact().map(drop),
            Self::Copy => return copy(directory, directory.join("backup"), resources).map(drop),
        };
        let ids = |numbers: std::ops::Range<u32>| Ids::new("ids", numbers.map(|number| Ok(format!("id {number}"))));
        let values: Vec<f32> = (first..first + count).map(|number| (number * 1000 + count) as f32).collect();
        let (mut proxy, mut expensive) = (InMemory::new(&values, 1)?, InMemory::new(&values, 1)?);
        let texts = Texts::new("texts", values.iter().map(|value| Ok(value.to_string())));
        let rows = Rows::new(&mut proxy).ids(ids(first..first + count)).texts(texts);
        let model = AttachOptions::default();
        match self {
            Self::Build(_) => build_rows(directory, rows, &settings, Some(&model), resources).map(drop),
            Self::Attach(_) => attach(directory, &mut expensive, &model, resources).map(drop),
            _ => {
                let batch = Batch::new().delete_ids(ids(first.saturating_sub(5)..first));
                let batch = batch.replace(rows).model("default", &mut expensive);
                Writer::open(directory, &options, resources)?.commit(batch).map(drop)
            }
        }
    }
}

/// Each live row's number, id, text, proxy vector and expensive vector. No index holds as many as an empty one.
type Contents = Vec<String>;

fn contents(directory: &Path) -> Result<Contents> {
    if !directory.join(GRAPH_FILE).exists() {
        return Ok(Vec::new());
    }
    let index = Index::open_with(directory, Io::Pread)?.with_model("default")?;
    let ids: Vec<String> = (0..1000).map(|number| format!("id {number}")).collect();
    let mut found = index.find(&ids.iter().map(String::as_str).collect::<Vec<_>>())?;
    found.sort_unstable();
    let rows: Vec<u32> = found.iter().map(|&(_, row)| row).collect();
    assert_eq!(rows.len(), index.live_rows() as usize);
    let vectors = index.vectors(&rows)?.into_iter().zip(index.expensive_vectors(&rows)?);
    Ok(found.iter().zip(index.texts(&rows)?).zip(vectors).map(|row| format!("{row:?}")).collect())
}

/// Steps that have run to their end once.
struct History {
    journal: Journal,
    /// The directory whose contents count, under the disk's root.
    watched: &'static str,
    /// Before the first step and after each: the changes that the disk had seen, and what the index held.
    returns: Vec<(usize, Contents)>,
}

impl History {
    fn of(before: &[Step], steps: &[Step], watched: &'static str) -> Self {
        let before =
            Image::made_by(|directory| before.iter().for_each(|it| it.run(directory, &on(Disk::default())).unwrap()));
        let mut returns = Vec::new();
        let journal = Journal::record_in_steps(&before, |root, disk, steps_so_far| {
            returns.push((0, contents(&root.join(watched)).unwrap()));
            for step in steps {
                step.run(root, &on(disk.clone())).unwrap();
                returns.push((steps_so_far(), contents(&root.join(watched)).unwrap()));
            }
        });
        Self { journal, watched, returns }
    }

    /// The number of disks tried, or the first promise found broken.
    fn cut_the_power(&self, journal: &Journal) -> std::result::Result<usize, String> {
        let done = |step| self.returns.iter().rposition(|&(at, _)| at <= step).unwrap();
        journal
            .cut_the_power(|image, step| (fingerprint(image), done(step)), |image, step| self.check(image, done(step)))
    }

    fn check(&self, image: &Image, done: usize) -> std::result::Result<(), String> {
        let root = image.restore();
        let directory = root.path().join(self.watched);
        let found = contents(&directory).map_err(|error| error.to_string())?;
        if !self.returns[done..].iter().take(2).any(|(_, allowed)| *allowed == found) {
            return Err("a commit that had returned is lost, or one is not whole".into());
        }
        let next = if found.is_empty() && !self.watched.is_empty() {
            (Step::Copy, root.path())
        } else {
            (Step::Commit(990, 1), &*directory)
        };
        next.0.run(next.1, &on(Disk::default())).map_err(|error| error.to_string())?;
        let after = contents(&directory).map_err(|error| error.to_string())?;
        if !after.starts_with(&found) || after.len() == found.len() {
            return Err("the next commit goes wrong".into());
        }
        check_no_debris(&directory)
    }

    fn survives(&self, name: &str) {
        let cuts = self.cut_the_power(&self.journal).unwrap();
        writeln!(io::stderr(), "{cuts} power faults in {name}").unwrap();
    }

    fn needs_the_syncs_of(&self, paths: &[&str]) {
        for path in paths {
            assert!(self.cut_the_power(&self.journal.without_syncs_of(path)).is_err(), "{path} needs no sync");
        }
    }
}

/// What a segment's own build has left is only ever removed, so it does not tell disks apart.
fn fingerprint(image: &Image) -> u64 {
    let mut image = image.clone();
    image.files.retain(|path, _| !path.to_str().unwrap().contains(".build"));
    image.fingerprint()
}

fn check_no_debris(directory: &Path) -> std::result::Result<(), String> {
    let info = crate::index::info::Info::read(directory).unwrap();
    let names = directory.read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let own: Vec<String> = names.filter(|name| name.starts_with("bim-")).collect();
    let is_as_built = info.version == 0 && own.is_empty();
    if is_as_built || own.len() == 1 + 2 * info.segments { Ok(()) } else { Err(format!("debris stays among {own:?}")) }
}

const UPDATED: &[Step] = &[Step::Build(300), Step::Commit(280, 260), Step::Commit(100, 20)];

#[test]
fn small_commits_survive_a_power_fault_only_with_each_of_their_syncs() {
    let commits: Vec<Step> = (0..50).map(|number| Step::Commit(number * 13 % 200, 20)).collect();
    let history = History::of(&[], &commits, "");
    history.survives("50 small commits");
    history.needs_the_syncs_of(&["", "*.log", "*.log.tmp", "graph.bim.tmp", "*.vectors.tmp", "*.build/graph.bim"]);
}

#[test]
fn the_first_update_of_a_built_index_survives_a_power_fault() {
    History::of(&[Step::Build(300)], &[Step::Commit(50, 3), Step::Commit(280, 260)], "")
        .survives("a first and a large commit");
}

#[test]
fn compacting_attaching_and_rebuilding_survive_a_power_fault() {
    let history = History::of(UPDATED, &[Step::Attach(530), Step::Compact, Step::Build(20)], "");
    history.survives("attach, compact and build");
    history.needs_the_syncs_of(&["*.vectors.tmp"]);
}

#[test]
fn a_copy_survives_a_power_fault_only_with_each_of_its_syncs() {
    let history = History::of(UPDATED, &[Step::Copy], "backup");
    history.survives("copy");
    history.needs_the_syncs_of(&["", "backup", "*.segment.tmp", "*.log.tmp", "backup/graph.bim.tmp"]);
}

#[test]
fn a_small_commit_takes_one_sync() {
    let directory = tempfile::tempdir().unwrap();
    UPDATED.iter().for_each(|step| step.run(directory.path(), &on(Disk::default())).unwrap());
    let syncs = Arc::new(AtomicUsize::new(0));
    let counted = syncs.clone();
    let disk = Disk::watched(move |_, operation| {
        counted
            .fetch_add(matches!(operation, Operation::SyncFile | Operation::SyncDirectory).into(), Ordering::Relaxed);
        Ok(())
    });
    let mut writer = Writer::open(&directory, &WriteOptions::default(), &on(disk)).unwrap();
    (0..20).for_each(|row| assert_eq!(writer.commit(Batch::new().delete_rows([row])).unwrap().deleted, 1));
    // A writer's first turn also syncs the directory.
    assert_eq!(syncs.load(Ordering::Relaxed), 21);
}

#[test]
fn a_full_disk_or_another_fault_at_any_step_leaves_one_version_and_no_debris() {
    let before =
        Image::made_by(|directory| UPDATED.iter().for_each(|it| it.run(directory, &on(Disk::default())).unwrap()));
    let old = contents(before.restore().path()).unwrap();
    for (name, step) in
        [("a small commit", Step::Commit(7, 2)), ("a large commit", Step::Commit(400, 257)), ("compact", Step::Compact)]
    {
        let failing_at = |at: usize| {
            let count = Arc::new(AtomicUsize::new(0));
            let counted = count.clone();
            let fails = move || counted.fetch_add(1, Ordering::Relaxed) == at;
            (
                on(Disk::watched(move |_, _| if fails() { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) })),
                count,
            )
        };
        let (clean, (resources, operations)) = (before.restore(), failing_at(usize::MAX));
        step.run(clean.path(), &resources).unwrap();
        let (new, operations) = (contents(clean.path()).unwrap(), operations.load(Ordering::Relaxed));
        (0..operations).into_par_iter().for_each(|at| {
            let directory = before.restore();
            let outcome = step.run(directory.path(), &failing_at(at).0);
            let left = contents(directory.path()).unwrap();
            assert!(left == new || left == old && outcome.is_err(), "operation {at} of {name}");
            if let Err(error) = outcome {
                assert!(error.to_string().contains("make room"), "{error}");
                check_no_debris(directory.path()).unwrap();
                Step::Commit(990, 1).run(directory.path(), &on(Disk::default())).unwrap();
                assert!(contents(directory.path()).unwrap().starts_with(&left));
            }
        });
        writeln!(io::stderr(), "{operations} faults in {name}").unwrap();
    }
}
