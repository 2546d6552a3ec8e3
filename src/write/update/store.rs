//! The two ways in which an index changes: a record is appended to its log, or its manifest is replaced.

use std::path::Path;

use roaring::RoaringBitmap;
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::IntoBytes;

use super::debris::remove_debris;
use super::segment::SegmentMaker;
use super::staged::Staged;
use super::state::State;
use crate::base::error::Result;
use crate::format::GRAPH_FILE;
use crate::format::graph::IS_MANIFEST;
use crate::format::log::{MARK_BYTES, mark};
use crate::format::manifest::{MANIFEST, Manifest, ManifestHeader};
use crate::format::sector::Table;
use crate::format::tag::Tag;
use crate::index::snapshot::Snapshot;
use crate::job::disk::Disk;
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::job::resources::Resources;

/// An index's directory, for whoever has the turn to write to it.
#[derive(Clone, Copy)]
pub(super) struct Store<'a> {
    pub directory: &'a Path,
    pub resources: &'a Resources,
}

impl Store<'_> {
    /// Reads the index, and tidies up after earlier writers.
    pub fn read(&self) -> Result<State> {
        // A writer may have died between replacing the manifest and syncing that.
        self.resources.disk.sync_directory(self.directory)?;
        let state = State::read(self.directory)?;
        remove_debris(self.directory, state.is_written().then_some(&state.snapshot.manifest), &self.resources.disk)?;
        Ok(state)
    }

    /// `record` is on disk when it returns. An empty one only makes sure that the others are.
    pub fn append(&self, snapshot: &mut Snapshot, record: &[u8]) -> Result<()> {
        let Snapshot { manifest, log, .. } = snapshot;
        let start = log.place.end;
        let file = self.resources.disk.open_to_append(&manifest.log.log(self.directory))?;
        if record.is_empty() {
            return file.sync();
        }
        file.cut_to(start)?;
        if let Err(error) = file.write_at(start, record).and_then(|()| file.sync()) {
            // If this fails too, the commit is still whole or absent.
            let _ = file.cut_to(start);
            return Err(error);
        }
        log.take(&file.path.display().to_string(), record, manifest)?;
        // The commit stands without its mark.
        let end = log.place.end - MARK_BYTES;
        let _ = file.write_at(end, &mark(manifest.log, end));
        Ok(())
    }

    /// A manifest that says all that the log says, and so starts a new one. The logged rows become a segment.
    pub fn fold_log(&self, snapshot: &Snapshot, meter: &Meter) -> Result<Manifest> {
        let mut manifest = Manifest {
            version: snapshot.version(),
            next_row: snapshot.next_row(),
            log: Tag::new(),
            dead: snapshot.dead(),
            ..snapshot.manifest.clone()
        };
        let live: RoaringBitmap = snapshot.logged_rows().filter(|&row| !manifest.dead.contains(row)).collect();
        let mut staged = Staged::new(self.directory, Tag::new(), &manifest.schema, &self.resources.disk);
        for row in &live {
            staged.push_logged(&snapshot.log.change.inserted, (row - snapshot.manifest.next_row) as usize)?;
        }
        let Self { directory, resources } = *self;
        let maker = SegmentMaker {
            directory,
            schema: &manifest.schema,
            resources,
            older_rows: snapshot.live_rows() - live.len(),
        };
        let segment = maker.make(&staged, live, meter)?;
        manifest.segments.extend(segment);
        Ok(manifest)
    }

    /// Makes `manifest` the head in one step. Every segment that it lists is on disk.
    pub fn publish(&self, state: &State, mut manifest: Manifest) -> Result<()> {
        let disk = &self.resources.disk;
        manifest.forget_what_is_gone();
        state.new_names(self.directory).iter().try_for_each(|(old, new)| disk.link(old, new))?;
        if !state.is_written() || manifest.log != state.snapshot.manifest.log {
            write_whole(&manifest.log.log(self.directory), &mark(manifest.log, 0), disk)?;
        }
        write_manifest(self.directory, &manifest, disk)
    }
}

pub(super) fn write_whole(path: &Path, bytes: &[u8], disk: &Disk) -> Result<()> {
    let draft = disk.draft(path)?;
    draft.write_at(0, bytes)?;
    draft.publish()
}

pub(super) fn write_manifest(directory: &Path, manifest: &Manifest, disk: &Disk) -> Result<()> {
    let body = manifest.to_bytes();
    let table = Table::bytes(1, body.len());
    let file_id = xxh3_64(&body);
    let output = Output::new(disk.draft(&directory.join(GRAPH_FILE))?, file_id);
    output.write_bytes(table, &body)?;
    let preamble = MANIFEST.preamble(IS_MANIFEST, file_id, table.end());
    output.write_header(ManifestHeader { preamble, body_bytes: (body.len() as u64).into() }.as_bytes())?;
    output.publish()
}
