//! One version of an updated index. All its files are open, so it stays whole whatever writers remove.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use roaring::RoaringBitmap;

use super::head::Head;
use super::models::{read_layout, read_model};
use crate::base::error::{Error, Result};
use crate::format::graph::GraphLayout;
use crate::format::log::Log;
use crate::format::manifest::{Listed, Manifest};
use crate::format::schema::{NamedModel, Schema, Space};
use crate::format::sector::Seal;
use crate::segment::model::Model;
use crate::segment::numbering::Numbering;
use crate::storage::source::{Io, Source};

const TORN_COPY: &str = "restore it, or copy the index again with `bimetric copy`";

pub(crate) struct Snapshot {
    pub manifest: Manifest,
    pub log: Log,
    /// One for each that the manifest lists.
    pub segments: Vec<SegmentFiles>,
}

/// Only their headers have been read.
#[derive(Clone)]
pub(crate) struct SegmentFiles {
    pub layout: GraphLayout,
    #[cfg_attr(
        not(any(feature = "build", feature = "object-store")),
        expect(dead_code, reason = "they alone need it")
    )]
    pub seal: Seal,
    pub source: Source,
    pub numbering: Numbering,
    /// One for each of the schema's.
    pub models: Vec<(Model, Source)>,
}

impl SegmentFiles {
    fn open(directory: &Path, head: &Head, listed: &Listed, schema: &Schema, io: Io) -> Result<Self> {
        let open_listed = |path: &Path| head.open_beside(path, io).map_err(said_to_be_missing);
        let (layout, seal, source) = read_layout(open_listed(&listed.tag.segment(directory))?)?;
        let has_its_rows = u64::from(layout.rows) == listed.rows.len();
        if seal.file_id != listed.file_id || !has_its_rows || !schema.describes(&layout) {
            return Err(not_as_listed(&source));
        }
        let open = |model: &NamedModel| {
            let (found, source) = read_model(open_listed(&listed.tag.vectors(directory, model.tag))?)?;
            if found.check_made_for(&layout).is_err() || Space::of_model(&found) != model.space {
                return Err(not_as_listed(&source));
            }
            Ok((Model::new(&model.name, found), source))
        };
        let models = schema.models.iter().map(open).collect::<Result<_>>()?;
        Ok(Self { layout, seal, source, numbering: Numbering::of(&listed.rows), models })
    }

    /// The graph's, and then each model's.
    #[cfg(feature = "build")]
    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        [&self.source].into_iter().chain(self.models.iter().map(|(_, source)| source))
    }
}

fn said_to_be_missing(error: Error) -> Error {
    match error {
        Error::Io { file, cause, .. } if cause.kind() == std::io::ErrorKind::NotFound => {
            Error::input(file, "is part of the index, and is missing", TORN_COPY)
        }
        other => other,
    }
}

fn not_as_listed(source: &Source) -> Error {
    Error::input(&source.name, "is not the file that the index lists under this name", TORN_COPY)
}

/// The bytes of a log from `offset` on.
pub(crate) fn read_log_from(path: &Path, offset: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut file = File::open(path).map_err(Error::io(path.display(), "open it")).map_err(said_to_be_missing)?;
    let read = file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(Error::io(path.display(), "read it"))
}

#[cfg_attr(not(feature = "object-store"), expect(unused_variables, reason = "every head is on a disk then"))]
fn read_whole_log(head: &Head, path: &Path) -> Result<Vec<u8>> {
    #[cfg(feature = "object-store")]
    if let Some(published) = &head.published {
        return published.log(path);
    }
    read_log_from(path, 0)
}

/// The commits of a manifest's log, and its bytes up to the end of the last one's mark.
pub(crate) fn read_log(directory: &Path, head: &Head, manifest: &Manifest) -> Result<(Log, Vec<u8>)> {
    let path = manifest.log.log(directory);
    let name = path.display().to_string();
    let mut bytes = read_whole_log(head, &path)?;
    loop {
        let mut log = Log::empty(manifest);
        let rest =
            log.place.after_last(&bytes).ok_or_else(|| Error::corrupt(&name, 0, "it is not this index's log"))?;
        let Err(error) = log.take(&name, rest, manifest) else {
            bytes.truncate(log.place.end as usize);
            return Ok((log, bytes));
        };
        // A writer may have been replacing an unfinished commit while it was read.
        let again = read_whole_log(head, &path)?;
        if again.starts_with(&bytes) {
            return Err(error);
        }
        bytes = again;
    }
}

impl Snapshot {
    /// `head` must be a manifest.
    pub fn open(directory: &Path, head: &Head, io: Io) -> Result<Self> {
        let manifest = head.manifest()?;
        let (log, _) = read_log(directory, head, &manifest)?;
        let open = |listed| SegmentFiles::open(directory, head, listed, &manifest.schema, io);
        let segments = manifest.segments.iter().map(open).collect::<Result<_>>()?;
        Ok(Self { manifest, log, segments })
    }

    pub fn version(&self) -> u64 {
        self.manifest.version + self.log.commits
    }

    pub fn logged_rows(&self) -> std::ops::Range<u32> {
        self.manifest.next_row..self.manifest.next_row + self.log.change.inserted.count
    }

    pub fn next_row(&self) -> u32 {
        self.logged_rows().end
    }

    /// It may hold rows that are no longer stored.
    pub fn dead(&self) -> RoaringBitmap {
        &self.manifest.dead | &self.log.change.deleted
    }

    pub fn live_rows(&self) -> u64 {
        self.live_counts().iter().sum()
    }

    /// The live rows of each segment, and then of the log.
    pub fn live_counts(&self) -> Vec<u64> {
        let dead = self.dead();
        let logged = self.logged_rows();
        let in_log = logged.len() as u64 - dead.range_cardinality(logged);
        self.manifest.segments.iter().map(|listed| listed.rows.difference_len(&dead)).chain([in_log]).collect()
    }
}
