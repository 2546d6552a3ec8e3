//! One commit: check the whole batch, then log it if it is small and make a segment of it if not.

use roaring::RoaringBitmap;

use super::batch::{Batch, Committed};
use super::extract::Extraction;
use super::intake::{Intake, check_distinct_ids, shape_schema};
use super::segment::SegmentMaker;
use super::staged::Staged;
use super::state::State;
use super::store::Store;
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_ROWS;
use crate::format::graph::GraphKind;
use crate::format::log::{Change, Log};
use crate::format::manifest::Manifest;
use crate::format::schema::Schema;
use crate::format::tag::Tag;
use crate::job::progress::Meter;

/// Every query compares itself with every logged row, and every reader holds the whole log.
const MOST_LOGGED_ROWS: u64 = 256;
const MOST_LOGGED_PROXY_BYTES: usize = 256 << 10;
const MOST_LOG_BYTES: u64 = 4 << 20;
/// Ids that are looked up at once, unless they are long.
const IDS_AT_ONCE: usize = 16_384;
const ID_BYTES_AT_ONCE: usize = 1 << 20;

/// A batch that has been found good.
struct Checked {
    schema: Schema,
    staged: Staged,
    /// Live rows only, the replaced ones too.
    deleted: RoaringBitmap,
    replaced: u64,
    unknown: u64,
}

impl Checked {
    /// A cover tree is always one segment, so it is built again for any new row.
    fn grows_a_tree(&self) -> bool {
        self.schema.recipe.graph == GraphKind::CoverTree && self.staged.count() > 0
    }

    /// `None` if it is too large for any log.
    fn to_change(&self) -> Option<Change> {
        let is_small =
            self.staged.count() <= MOST_LOGGED_ROWS && self.deleted.serialized_size() as u64 <= MOST_LOG_BYTES;
        let inserted = (is_small && !self.grows_a_tree()).then(|| self.staged.to_logged())??;
        Some(Change { deleted: self.deleted.clone(), inserted })
    }
}

fn has_room(log: &Log, change: &Change) -> bool {
    let [old, new] = [&log.change.inserted, &change.inserted];
    u64::from(old.count + new.count) <= MOST_LOGGED_ROWS
        && old.proxy.len() + new.proxy.len() <= MOST_LOGGED_PROXY_BYTES
        && log.place.end <= MOST_LOG_BYTES
}

impl Store<'_> {
    pub fn commit(&self, state: &mut State, batch: Batch<'_>, meter: &Meter) -> Result<Committed> {
        let checked = self.check(state, batch, &meter.part(0.0, 0.05))?;
        let first_row = state.snapshot.next_row();
        let rows = first_row..first_row + checked.staged.count() as u32;
        let is_empty = rows.is_empty() && checked.deleted.is_empty();
        let committed = Committed {
            version: state.snapshot.version() + u64::from(!is_empty),
            live_rows: state.snapshot.live_rows() + rows.len() as u64 - checked.deleted.len(),
            deleted: checked.deleted.len() - checked.replaced,
            unknown: checked.unknown,
            replaced: checked.replaced,
            rows,
            warning: None,
        };
        let meter = meter.part(0.05, 1.0);
        let is_as_built = !state.is_written() && first_row > 0;
        match checked.to_change() {
            Some(_) if is_empty && is_as_built => {}
            Some(change) => self.log(state, checked.schema, &change, &meter)?,
            None => {
                let manifest = self.manifest_with(state, &checked, &committed, &meter)?;
                self.publish(state, manifest)?;
            }
        }
        Ok(committed)
    }

    fn check(&self, state: &mut State, batch: Batch<'_>, meter: &Meter) -> Result<Checked> {
        let Batch { rows, models, replaces, deleted_ids, deleted_rows } = batch;
        let mut schema = state.snapshot.manifest.schema.clone();
        if let Some(rows) = rows.as_ref().filter(|_| state.snapshot.next_row() == 0) {
            shape_schema(&mut schema, rows, &models)?;
        }
        if replaces && !schema.has_ids {
            return Err(Error::setting("only rows with ids can be replaced; delete the old rows, and insert the new"));
        }
        let mut staged = Staged::new(self.directory, Tag::new(), &schema, &self.resources.disk);
        if let Some(rows) = rows {
            self.check_numbers_left(state, rows.vectors.shape().rows)?;
            Intake { directory: self.directory, schema: &schema, meter }.stage(rows, models, &mut staged)?;
        } else if !models.is_empty() {
            return Err(Error::setting("the batch has a model's vectors and no rows; insert their rows too"));
        }

        let mut deleted: RoaringBitmap = deleted_rows.into_iter().filter(|&row| state.is_live(row)).collect();
        let mut asked = 0;
        let mut found = 0;
        for_each_live(state, deleted_ids.into_iter().flatten().inspect(|_| asked += 1), meter, |_, _, row| {
            deleted.insert(row);
            found += 1;
            Ok(())
        })?;
        let mut replaced = 0;
        for_each_live(state, staged.ids.strings(), meter, |place, id, row| {
            if !replaces && !deleted.contains(row) {
                let cause = format_args!("row {place} has the id {id:?}, which is in the index already");
                return Err(Error::input(&staged.ids_name, cause, "use `replace` to put it in the old row's place"));
            }
            replaced += u64::from(deleted.insert(row));
            Ok(())
        })?;
        let checked = Checked { schema, staged, deleted, replaced, unknown: asked - found };
        if checked.staged.count() <= MOST_LOGGED_ROWS || checked.grows_a_tree() {
            check_distinct_ids(&checked.staged)?;
        }
        Ok(checked)
    }

    fn check_numbers_left(&self, state: &State, rows: u64) -> Result<()> {
        let left = MAX_ROWS - u64::from(state.snapshot.next_row());
        if rows <= left {
            return Ok(());
        }
        let cause = format_args!("has {left} row numbers left, too few for {rows} rows");
        Err(Error::input(self.directory.display(), cause, "build a new index of the live rows"))
    }

    fn log(&self, state: &mut State, schema: Schema, change: &Change, meter: &Meter) -> Result<()> {
        if !state.is_written() || schema != state.snapshot.manifest.schema || !has_room(&state.snapshot.log, change) {
            self.publish(state, Manifest { schema, ..self.fold_log(&state.snapshot, meter)? })?;
            *state = self.read()?;
        }
        let is_empty = change.deleted.is_empty() && change.inserted.count == 0;
        let record = if is_empty { Vec::new() } else { state.snapshot.log.place.record_of(change) };
        self.append(&mut state.snapshot, &record)
    }

    /// Writes the segments that a large commit needs.
    fn manifest_with(
        &self,
        state: &State,
        checked: &Checked,
        committed: &Committed,
        meter: &Meter,
    ) -> Result<Manifest> {
        let Self { directory, resources } = *self;
        let Checked { schema, staged, deleted, .. } = checked;
        let maker = SegmentMaker { directory, schema, resources, older_rows: committed.live_rows - staged.count() };
        let mut manifest = self.fold_log(&state.snapshot, &meter.part(0.0, 0.01))?;
        manifest.dead |= deleted;
        let mut rows = RoaringBitmap::new();
        rows.insert_range(committed.rows.clone());
        let segment = if checked.grows_a_tree() {
            let mut all = Staged::new(directory, Tag::new(), schema, &resources.disk);
            let extraction = Extraction { directory, resources, dead: &manifest.dead };
            state
                .snapshot
                .segments
                .iter()
                .try_for_each(|it| extraction.append(it, &mut all, &meter.part(0.01, 0.1)))?;
            all.append(staged)?;
            manifest.segments.drain(..).for_each(|old| rows |= old.rows - &manifest.dead);
            maker.make(&all, rows, &meter.part(0.1, 1.0))?
        } else {
            maker.make(staged, rows, &meter.part(0.01, 1.0))?
        };
        manifest.segments.extend(segment);
        Ok(Manifest { version: committed.version, next_row: committed.rows.end, schema: schema.clone(), ..manifest })
    }
}

/// Hands `each` the place in `ids`, the id and the row of those that are live, in their order.
fn for_each_live(
    state: &mut State,
    mut ids: impl Iterator<Item = Result<String>>,
    meter: &Meter,
    mut each: impl FnMut(usize, &str, u32) -> Result<()>,
) -> Result<()> {
    let mut done = 0;
    loop {
        let mut some = Vec::new();
        let mut bytes = 0;
        while some.len() < IDS_AT_ONCE && bytes < ID_BYTES_AT_ONCE {
            let Some(id) = ids.next().transpose()? else { break };
            bytes += id.len();
            some.push(id);
        }
        if some.is_empty() {
            return Ok(());
        }
        let mut found = state.find(&some.iter().map(String::as_str).collect::<Vec<_>>())?;
        found.sort_unstable();
        found.into_iter().try_for_each(|(index, row)| each(done + index, &some[index], row))?;
        done += some.len();
        meter.check_not_stopped()?;
    }
}
