//! The file that says what an updated index consists of.
//!
//! It takes the name and the magic of the graph file, so that a release that knows no updates refuses the directory.

use roaring::RoaringBitmap;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::fields::FieldReader;
use super::graph::{GRAPH, IS_MANIFEST};
use super::lineage::Lineage;
use super::preamble::{FileKind, Preamble};
use super::schema::Schema;
use super::tag::Tag;

pub(crate) const MANIFEST: FileKind = FileKind { known_features: IS_MANIFEST, ..GRAPH };

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct ManifestHeader {
    pub preamble: Preamble,
    /// They start in the next sector.
    pub body_bytes: U64,
}

/// The index as it was before the first commit of its log.
#[derive(Clone)]
pub(crate) struct Manifest {
    /// The number of commits so far.
    pub version: u64,
    /// The number that the next new row gets.
    pub next_row: u32,
    pub log: Tag,
    /// A version that the log is known to reach, so that a copy whose log is cut short is refused.
    pub least_version: u64,
    pub schema: Schema,
    /// In the order of their rows.
    pub segments: Vec<Listed>,
    /// The deleted rows that segments still hold.
    pub dead: RoaringBitmap,
    pub lineage: Lineage,
}

#[derive(Clone)]
pub(crate) struct Listed {
    pub tag: Tag,
    /// The id of its graph file.
    pub file_id: u64,
    /// The number in the index of each of its rows, which keep their order. Never empty.
    pub rows: RoaringBitmap,
}

impl Manifest {
    /// `None` if it is impossible.
    pub fn from_bytes(body: &[u8]) -> Option<Self> {
        let mut fields = FieldReader(body);
        let manifest = Self {
            version: fields.u64().filter(|&version| version < u64::MAX / 2)?,
            next_row: fields.u32()?,
            log: Tag(fields.u64()?),
            least_version: fields.u64()?,
            schema: Schema::read(&mut fields)?,
            segments: fields.list(|fields| {
                Some(Listed { tag: Tag(fields.u64()?), file_id: fields.u64()?, rows: fields.rows()? })
            })?,
            dead: fields.rows()?,
            lineage: Lineage { built_id: fields.u64()?, built_rows: fields.u32()?, updated_id: fields.u64()? },
        };
        manifest.are_rows_in_order().then_some(manifest)
    }

    fn are_rows_in_order(&self) -> bool {
        let end = self.segments.iter().try_fold(0, |end, Listed { rows, .. }| {
            rows.min().filter(|&first| first >= end).and(rows.max()?.checked_add(1))
        });
        end.is_some_and(|end| end <= self.next_row)
    }
}

#[cfg(feature = "build")]
impl Manifest {
    /// For each segment its graph file, and then that of each model.
    pub fn files_of_segments(&self, directory: &std::path::Path) -> Vec<std::path::PathBuf> {
        let mut files = Vec::new();
        for Listed { tag, .. } in &self.segments {
            files.push(tag.segment(directory));
            files.extend(self.schema.models.iter().map(|model| tag.vectors(directory, model.tag)));
        }
        files
    }

    /// Drops the deleted rows that no segment holds any more.
    pub fn forget_what_is_gone(&mut self) {
        self.dead =
            self.segments.iter().fold(RoaringBitmap::new(), |held, segment| held | (&segment.rows & &self.dead));
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut fields = super::fields::FieldWriter::default();
        fields.u64(self.version);
        fields.u32(self.next_row);
        fields.u64(self.log.0);
        fields.u64(self.least_version);
        self.schema.write(&mut fields);
        fields.list(&self.segments, |fields, segment| {
            fields.u64(segment.tag.0);
            fields.u64(segment.file_id);
            fields.rows(&segment.rows);
        });
        fields.rows(&self.dead);
        fields.u64(self.lineage.built_id);
        fields.u32(self.lineage.built_rows);
        fields.u64(self.lineage.updated_id);
        fields.0
    }
}
