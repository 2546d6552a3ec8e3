//! Attaching the vectors of some rows, and dropping those of deleted ones.

use std::path::Path;

use roaring::RoaringBitmap;

use super::attach::AttachOptions;
use super::update::state::State;
use crate::base::error::{Error, Result};
use crate::index::head::Head;
use crate::index::models::{ModelInfo, list_models};
use crate::index::partial::{self, Census, PartialModel, Store};
use crate::job::disk::Disk;
use crate::job::lock::Lock;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::source::{Ids, VectorSource, for_each_chunk};
use crate::storage::source::Io;

/// Ids that are looked up at once.
const IDS_AT_ONCE: usize = 4096;

/// Stores an expensive model's vectors for the rows that have these ids, or these numbers if the index has no ids.
///
/// It starts a *partial* model or adds to one, and [`Index::search_with_embedder`](crate::Index::search_with_embedder)
/// fills in the rest. Bad input is refused whole. If the job is interrupted, some of the rows are stored.
pub fn attach_rows(
    directory: impl AsRef<Path>,
    vectors: &mut dyn VectorSource,
    ids: Ids<'_>,
    options: &AttachOptions,
    resources: &Resources,
) -> Result<ModelInfo> {
    let directory = directory.as_ref();
    let shape = vectors.shape().check(vectors.name())?;
    Head::open(directory, Io::Pread)?;
    let _lock = Lock::on_index(directory)?;
    check_may_grow(directory, options)?;
    let mut state = State::read(directory)?;
    let rows = rows_of(ids, shape.rows, &mut state)?;
    let meter = resources.meter("attaching");
    for_each_chunk(vectors, &meter.part(0.0, 0.3), |_| Ok(()))?;
    resources.disk.check_room(directory, shape.rows * (4 * shape.dim as u64 + 32))?;

    let Census { lineage, live } = Census::of_snapshot(&state.snapshot);
    let metric = options.metric.unwrap_or(state.snapshot.manifest.schema.proxy.metric);
    let model = PartialModel::open(directory, &options.name, lineage, metric)?;
    model.add(&resources.disk, shape.dim, &[], &[])?;
    for_each_chunk(vectors, &meter.part(0.3, 1.0), |chunk| {
        let rows = &rows[chunk.first_row as usize..][..chunk.values.len() / shape.dim];
        model.add(&resources.disk, shape.dim, rows, chunk.values)
    })?;
    let store = model.newest()?.ok_or_else(|| Error::Locked { file: model.path.display().to_string() })?;
    Ok(store.info(|row| live.contains(row)))
}

fn check_may_grow(directory: &Path, AttachOptions { name, metric }: &AttachOptions) -> Result<()> {
    let Some(model) = list_models(directory)?.into_iter().find(|model| model.name == *name && model.usable) else {
        return Ok(());
    };
    let cause = match model.stored_rows {
        None => format!("the model {name:?} has every row already"),
        Some(_) if metric.is_some_and(|it| it != model.metric) => {
            format!("the model {name:?} is under {}", model.metric)
        }
        Some(_) => return Ok(()),
    };
    Err(Error::input(directory.display(), cause, "choose another name, or detach that model first"))
}

fn rows_of(ids: Ids<'_>, count: u64, state: &mut State) -> Result<Vec<u32>> {
    let name = ids.name.clone();
    let mut rows = Vec::new();
    let mut seen = RoaringBitmap::new();
    let mut waiting: Vec<String> = Vec::new();
    ids.for_each_of(count, |place, id| {
        waiting.push(id.to_owned());
        if waiting.len() < IDS_AT_ONCE && place + 1 < count {
            return Ok(());
        }
        let mut found = vec![None; waiting.len()];
        let wanted: Vec<&str> = waiting.iter().map(String::as_str).collect();
        state.find(&wanted)?.into_iter().for_each(|(index, row)| found[index] = Some(row));
        for (id, row) in waiting.drain(..).zip(found) {
            let refuse = |cause, remedy| {
                Error::input(&name, format_args!("row {} has the id {id:?}, {cause}", rows.len()), remedy)
            };
            let row = row.ok_or_else(|| refuse("which the index lacks", "give the ids of live rows only"))?;
            if !seen.insert(row) {
                return Err(refuse("as an earlier one has", "make every id unique"));
            }
            rows.push(row);
        }
        Ok(())
    })?;
    Ok(rows)
}

/// Writes each partial model again that holds more than the vectors of live rows. The caller holds the directory's lock.
pub(super) fn compact_partial_models(directory: &Path, census: &Census, disk: &Disk, meter: &Meter) -> Result<()> {
    for path in partial::paths_in(directory)? {
        let _lock = Lock::waiting_on_file(&path)?;
        let Some(store) = Store::open(&path, census.lineage)? else { continue };
        let rows = store.rows_among(|row| census.live.contains(row));
        if (rows.len() as u64) < store.slots() {
            store.write_copy(disk, &path, &rows, meter)?;
        }
    }
    Ok(())
}
