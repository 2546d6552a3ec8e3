//! Inserting, replacing and deleting rows, and compacting. `docs/updates.md` has the design.

pub(crate) mod batch;
mod column;
mod commit;
mod compaction;
pub(crate) mod copy;
pub(crate) mod debris;
mod extract;
#[cfg(test)]
mod fault_tests;
mod intake;
pub(super) mod models;
mod policy;
mod segment;
mod staged;
pub(super) mod state;
mod store;
mod turn;

use std::path::{Path, PathBuf};
use std::time::Duration;

use batch::{Batch, Committed};
use compaction::{Compaction, first_due_in};
use debris::{abandon_index, begin_index};
use state::State;
use store::Store;
use turn::Patience;

use super::attach_rows::compact_partial_models;
use super::build::options::BuildOptions;
use crate::base::error::{Error, Result};
use crate::base::url::check_not_url;
use crate::format::GRAPH_FILE;
use crate::index::head::Head;
use crate::index::info::Info;
use crate::index::partial::Census;
use crate::job::lock::Lock;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::storage::source::Io;

/// The settings of a [`Writer`]. Start from [`Default`] and set the fields you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WriteOptions {
    /// If the directory holds no index, the first commit with rows makes one with these settings. By default it fails.
    pub create: Option<BuildOptions>,
    /// How long to wait for another writer before failing with [`Error::Locked`]. Default one minute.
    pub wait: Duration,
    /// Whether a commit goes on to the compaction that it makes due. Default `true`.
    /// Turn it off only to call [`Writer::compact_if_due`] elsewhere, as on another thread.
    pub compacts: bool,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self { create: None, wait: Duration::from_secs(60), compacts: true }
    }
}

/// Changes the index in a directory. Any number may be open, in any processes; they commit one at a time.
///
/// ```
/// use bimetric::{Batch, Ids, InMemory, Index, Rows, WriteOptions, Writer};
///
/// # fn main() -> bimetric::Result<()> {
/// # let scratch = tempfile::tempdir().unwrap();
/// # let directory = scratch.path();
/// let ids = |ids: &'static [&str]| Ids::new("the ids", ids.iter().map(|id| Ok(id.to_string())));
/// let mut options = WriteOptions::default();
/// options.create = Some(Default::default());
/// let mut writer = Writer::open(directory, &options, &Default::default())?;
/// let mut vectors = InMemory::new(&[0.0, 1.0], 1)?;
/// writer.commit(Batch::new().insert(Rows::new(&mut vectors).ids(ids(&["cold", "hot"]))))?;
///
/// let index = Index::open(directory)?;
/// writer.commit(Batch::new().delete_ids(ids(&["cold"])))?;
/// assert_eq!((index.live_rows(), index.refreshed()?.live_rows()), (2, 1));
/// # Ok(())
/// # }
/// ```
pub struct Writer {
    directory: PathBuf,
    options: WriteOptions,
    resources: Resources,
    /// As of the end of its last turn.
    known: Option<State>,
}

impl std::fmt::Debug for Writer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Writer").field(&self.directory).finish()
    }
}

impl Writer {
    /// It takes no lock and writes nothing. It never loads codes, so it needs far less memory than an index does.
    pub fn open(directory: impl AsRef<Path>, options: &WriteOptions, resources: &Resources) -> Result<Self> {
        check_not_url(directory.as_ref())?;
        let directory = directory.as_ref().to_owned();
        let writer = Self { directory, options: options.clone(), resources: resources.clone(), known: None };
        if !writer.is_to_create() {
            Head::open(&writer.directory, Io::Pread)?;
        }
        Ok(writer)
    }

    /// Makes all of a batch's changes or none. They are on disk when it returns.
    ///
    /// A batch that is refused changes nothing. After an error of the disk, the commit is whole or absent.
    pub fn commit(&mut self, batch: Batch<'_>) -> Result<Committed> {
        let meter = self.resources.meter("reading");
        let existed = self.directory.exists();
        let outcome = self.commit_in_turn(batch, &meter.part(0.0, 0.5));
        if outcome.is_err() && !existed {
            // This succeeds only if the directory is empty.
            let _ = std::fs::remove_dir(&self.directory);
        }
        let mut committed = outcome?;
        let store = Store { directory: &self.directory, resources: &self.resources };
        if self.options.compacts && self.known.as_ref().is_some_and(|it| first_due_in(store, &it.snapshot).is_some()) {
            let failure = self.compact_from(first_due_in_turn, &meter.part(0.5, 1.0)).err();
            committed.warning = failure.map(|error| format!("the commit is done, but its compaction failed: {error}"));
        }
        Ok(committed)
    }

    fn commit_in_turn(&mut self, batch: Batch<'_>, meter: &Meter) -> Result<Committed> {
        let _turn = self.take_turn(self.options.wait, meter)?;
        let first_state = match (&self.options.create, &batch.rows) {
            (Some(options), Some(rows)) if self.is_to_create() => {
                let state = State::for_first(rows.vectors, options, &self.resources)?;
                begin_index(&self.directory, &self.resources.disk)?;
                Some(state)
            }
            _ => None,
        };
        self.with_state(first_state, |store, state| store.commit(state, batch, meter))
    }

    /// Merges all rows into one segment, and gives back the space of the deleted ones. Rows keep their numbers.
    ///
    /// Searches and commits go on meanwhile, but commits wait while partial models lose their deleted rows. It also
    /// brings an index of an earlier format up to date.
    pub fn compact(&mut self) -> Result<Info> {
        let meter = self.resources.meter("reading");
        Patience::new(self.options.wait, &meter).until_unlocked(|| self.compact_from(all_if_worth_it, &meter))?;
        let _turn = self.take_turn(self.options.wait, &meter)?;
        self.with_state(None, |Store { directory, resources }, state| {
            compact_partial_models(directory, &Census::of_snapshot(&state.snapshot), &resources.disk, &meter)
        })?;
        Info::read(&self.directory)
    }

    /// Runs the compaction that a commit would go on to, and says whether one was due.
    pub fn compact_if_due(&mut self) -> Result<bool> {
        self.compact_from(first_due_in_turn, &self.resources.meter("reading"))
    }

    /// `choose` gives the first of the segments to merge, if any.
    fn compact_from(&mut self, choose: Choice, meter: &Meter) -> Result<bool> {
        let turn = self.take_turn(self.options.wait, meter)?;
        let begun = self.with_state(None, |store, state| {
            choose(store, state, meter)?.map(|first| Compaction::begin(store, &mut state.snapshot, first)).transpose()
        })?;
        drop(turn);
        let Some(compaction) = begun else { return Ok(false) };
        let output = compaction.run(Store { directory: &self.directory, resources: &self.resources }, meter);
        // Work that is done is worth any wait.
        let _turn = self.take_turn(if output.is_ok() { Duration::MAX } else { self.options.wait }, &Meter::silent())?;
        self.with_state(None, move |store, state| compaction.finish(store, state, output?)).map(|()| true)
    }

    fn is_to_create(&self) -> bool {
        self.options.create.is_some() && !self.directory.join(GRAPH_FILE).exists()
    }

    fn take_turn(&self, wait: Duration, meter: &Meter) -> Result<Lock> {
        loop {
            if self.is_to_create() {
                self.resources.disk.create_directory(&self.directory)?;
            }
            match Patience::new(wait, meter).take_turn(&self.directory) {
                // Another writer's first batch was refused, and it has removed the directory.
                Err(Error::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::NotFound && self.is_to_create() => {
                }
                outcome => return outcome,
            }
        }
    }

    /// Runs `job` on the newest state, and removes what it leaves behind. The caller has the turn.
    fn with_state<T>(
        &mut self,
        first: Option<State>,
        job: impl FnOnce(Store<'_>, &mut State) -> Result<T>,
    ) -> Result<T> {
        let store = Store { directory: &self.directory, resources: &self.resources };
        let mut known = self.known.take();
        let is_known = known.as_mut().map_or(Ok(false), |state| state.catch_up(store.directory))?;
        let mut state = first.or(known.filter(|_| is_known)).map_or_else(|| store.read(), Ok)?;
        let outcome = job(store, &mut state);
        // What fails here is done by the next turn.
        if outcome.is_ok() && state.is_current(store.directory) {
            self.known = Some(state);
        } else if store.directory.join(GRAPH_FILE).exists() {
            self.known = store.read().ok();
        } else {
            let _ = abandon_index(store.directory, &store.resources.disk);
        }
        outcome
    }
}

type Choice = fn(Store<'_>, &mut State, &Meter) -> Result<Option<usize>>;

fn first_due_in_turn(store: Store<'_>, state: &mut State, _: &Meter) -> Result<Option<usize>> {
    Ok(first_due_in(store, &state.snapshot))
}

/// The log is folded first, so that no deleted row stays in it.
fn all_if_worth_it(store: Store<'_>, state: &mut State, meter: &Meter) -> Result<Option<usize>> {
    let is_old = state.snapshot.segments.iter().any(|segment| segment.layout.is_version_1());
    if state.snapshot.log.commits > 0 || is_old && !state.is_written() {
        store.publish(state, store.fold_log(&state.snapshot, &meter.part(0.0, 0.0))?)?;
    }
    *state = store.read()?;
    let manifest = &state.snapshot.manifest;
    Ok((is_old || manifest.segments.len() > 1 || !manifest.dead.is_empty()).then_some(0))
}
