//! The power fails after every step of `build` and `attach`.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::fault_tests::{SHARDED_MEMORY, SPILLING_MEMORY, attach_model, build_derived, build_with_ids, vectors};
use crate::base::error::Result;
use crate::format::GRAPH_FILE;
use crate::index::Index;
use crate::job::disk::Disk;
use crate::job::resources::Resources;
use crate::job::simulated_disk::{Fate, Image, Journal};
use crate::job::source::{Ids, InMemory};
use crate::write::attach_rows::attach_rows;
use crate::write::build::build;
use crate::write::build::options::BuildOptions;
use crate::write::verify::verify;

type Job<'a> = &'a (dyn Fn(&Path, &Resources) -> Result<()> + Sync);

/// What a reader finds in a directory. `None` where it finds no index, or no model that fits the index.
#[derive(PartialEq)]
struct Found {
    graph: Option<Vec<u8>>,
    model: Option<Vec<Vec<f32>>>,
}

impl Found {
    fn at(directory: &Path) -> Self {
        let index = Index::open(directory).and_then(|index| index.with_model("default"));
        let model = index.and_then(|index| index.expensive_vectors(&Vec::from_iter(0..index.rows())));
        Self { graph: std::fs::read(directory.join(GRAPH_FILE)).ok(), model: model.ok() }
    }
}

/// A job that has run to its end once.
struct Recording<'a> {
    job: Job<'a>,
    /// The index's directory, under the disk's root.
    index: &'a str,
    memory: u64,
    journal: Journal,
    old: Found,
    new: Found,
    /// The disk, once the job has returned.
    finished: Image,
}

impl<'a> Recording<'a> {
    fn of(before: &Image, index: &'a str, memory: u64, job: Job<'a>) -> Self {
        let journal = Journal::record(before, |root, disk| job(&root.join(index), &resources(memory, disk)).unwrap());
        let finished = journal.image_after(journal.steps(), Fate::AllKept);
        let [old, new] = [before, &finished].map(|image| Found::at(&image.restore().path().join(index)));
        assert!(old != new);
        verify(finished.restore().path().join(index), &Resources::default()).unwrap();
        Self { job, index, memory, journal, old, new, finished }
    }

    /// The number of disks tried, or the first promise found broken.
    fn cut_the_power(&self, journal: &Journal) -> std::result::Result<usize, String> {
        let has_returned = |step| step == journal.steps();
        journal.cut_the_power(
            |image, step| (image.fingerprint(), has_returned(step)),
            |image, step| self.check(image, has_returned(step)),
        )
    }

    fn check(&self, image: &Image, has_returned: bool) -> std::result::Result<(), String> {
        let root = image.restore();
        let directory = root.path().join(self.index);
        let found = Found::at(&directory);
        if found != self.new && has_returned {
            return Err("a finished job is lost".into());
        }
        if found != self.new && found != self.old {
            return Err("the index is neither the old nor the new one".into());
        }
        (self.job)(&directory, &resources(self.memory, Disk::default())).map_err(|error| error.to_string())?;
        let wanted = self.finished.files.iter().map(|(path, bytes)| (PathBuf::from(path.file_name().unwrap()), bytes));
        if Image::of(&directory).files.iter().map(|(name, bytes)| (name.clone(), bytes)).ne(wanted) {
            return Err("a second run gives other files".into());
        }
        Ok(())
    }

    fn survives(&self, name: &str) {
        let cuts = self.cut_the_power(&self.journal).unwrap();
        writeln!(std::io::stderr(), "{cuts} power faults in {name}").unwrap();
    }

    fn needs_the_sync_of(&self, path: &str) {
        assert!(self.cut_the_power(&self.journal.without_syncs_of(path)).is_err(), "{path} needs no sync");
    }
}

fn resources(mebibytes: u64, disk: Disk) -> Resources {
    let mut resources = Resources::default();
    resources.memory = Some(mebibytes << 20);
    resources.disk = disk;
    resources
}

#[test]
fn a_first_build_survives_a_power_fault_only_with_each_of_its_syncs() {
    let proxy = vectors(2, 1);
    let job = |directory: &Path, resources: &Resources| {
        build(directory, &mut InMemory::new(&proxy[..400], 2)?, None, &BuildOptions::default(), resources).map(drop)
    };
    let recording = Recording::of(&Image::default(), "new/nested/index", 64, &job);
    recording.survives("a first build");
    for path in ["", "new", "new/nested", "new/nested/index", "new/nested/index/build.scratch/graph"] {
        recording.needs_the_sync_of(path);
    }
}

#[test]
fn a_sharded_build_over_an_index_survives_a_power_fault() {
    let before = Image::made_by(|directory| build_with_ids(directory, &Resources::default(), 0).unwrap());
    let job = |directory: &Path, resources: &Resources| build_with_ids(directory, resources, 1);
    Recording::of(&before, "", SHARDED_MEMORY, &job).survives("a sharded build");
}

#[test]
fn a_derived_build_survives_a_power_fault_with_its_own_model() {
    let before = Image::made_by(|directory| build_derived(directory, &Resources::default(), 1).unwrap());
    let job = |directory: &Path, resources: &Resources| build_derived(directory, resources, 2);
    let recording = Recording::of(&before, "", 64, &job);
    recording.survives("a derived build");
    recording.needs_the_sync_of("default.model-next.tmp");
}

#[test]
fn attaching_survives_a_power_fault_only_with_each_of_its_syncs() {
    let before = Image::made_by(|directory| {
        build_with_ids(directory, &Resources::default(), 0).unwrap();
        attach_model(directory, &Resources::default(), 2).unwrap();
    });
    let job = |directory: &Path, resources: &Resources| attach_model(directory, resources, 3);
    let recording = Recording::of(&before, "", SPILLING_MEMORY, &job);
    recording.survives("attach");
    for path in ["", "default.model.tmp"] {
        recording.needs_the_sync_of(path);
    }
}

/// An embedder's vectors are added in the same way.
#[test]
fn a_partial_model_keeps_its_rows_through_a_power_fault_only_with_its_syncs() {
    let values = vectors(2, 1);
    let add = |directory: &Path, rows: std::ops::Range<usize>, disk: Disk| {
        let ids = Ids::new("the rows", rows.clone().map(|row| Ok(row.to_string())));
        let mut source = InMemory::new(&values[2 * rows.start..2 * rows.end], 2)?;
        attach_rows(directory, &mut source, ids, &Default::default(), &resources(64, disk))
    };
    let before = Image::made_by(|directory| {
        let mut proxy = InMemory::new(&values[..600], 2).unwrap();
        build(directory, &mut proxy, None, &BuildOptions::default(), &Resources::default()).unwrap();
        add(directory, 0..250, Disk::default()).unwrap();
    });
    let journal = Journal::record(&before, |directory, disk| drop(add(directory, 250..280, disk).unwrap()));
    let check = |image: &Image, has_returned: bool| -> Result<bool> {
        let root = image.restore();
        verify(&root, &Resources::default())?;
        add(root.path(), 280..300, Disk::default())?;
        let index = Index::open(&root)?.with_model("default")?;
        let is_right = |row: usize| match index.expensive_vectors(&[row as u32]) {
            Ok(stored) => stored[0] == values[2 * row..][..2],
            Err(_) => (250..280).contains(&row) && !has_returned,
        };
        Ok((0..300).all(is_right))
    };
    let cut_the_power = |journal: &Journal| {
        let has_returned = |step| step == journal.steps();
        journal.cut_the_power(
            |image, step| (image.fingerprint(), has_returned(step)),
            |image, step| match check(image, has_returned(step)) {
                Ok(true) => Ok(()),
                Ok(false) => Err("a row is lost or wrong".into()),
                Err(error) => Err(error.to_string()),
            },
        )
    };
    writeln!(std::io::stderr(), "{} power faults in adding to a partial model", cut_the_power(&journal).unwrap())
        .unwrap();
    assert!(cut_the_power(&journal.without_syncs_of("default.partial")).is_err());
}
