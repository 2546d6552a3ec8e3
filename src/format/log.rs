//! The log of small commits.
//!
//! It starts with a mark, and each record is followed by one. A mark is written only once all before it is synced. So a
//! bad record with no mark after it is a commit that never returned, and any other is damage.

use roaring::RoaringBitmap;

use super::fields::FieldReader;
use super::manifest::Manifest;
use super::schema::{Schema, Space};
use super::sector::SECTOR;
use super::tag::Tag;
use crate::base::error::{Error, Result};
use crate::base::limits::unusable_value;

const MARK_MAGIC: [u8; 8] = *b"BIMSYNCD";
pub(crate) const MARK_BYTES: u64 = 16;
/// The length of the body, and the checksum.
const RECORD_HEAD: usize = 8;

/// The mark that belongs at this place of this log.
pub(crate) fn mark(log: Tag, offset: u64) -> [u8; MARK_BYTES as usize] {
    (u128::from(log.0 ^ offset) << 64 | u128::from(u64::from_le_bytes(MARK_MAGIC))).to_le_bytes()
}

/// Rows that are in no segment yet. Their numbers follow one another.
#[derive(Clone, Default)]
pub(crate) struct LoggedRows {
    pub count: u32,
    pub proxy: Vec<u8>,
    /// Empty if the index has none, as are the texts.
    pub ids: Vec<String>,
    pub texts: Vec<String>,
    /// The vectors of each of the schema's models.
    pub models: Vec<Vec<u8>>,
}

/// What one commit does, or several.
#[derive(Clone, Default)]
pub(crate) struct Change {
    pub deleted: RoaringBitmap,
    pub inserted: LoggedRows,
}

impl Change {
    fn from_bytes(body: &[u8], schema: &Schema) -> Option<Self> {
        let mut fields = FieldReader(body);
        let deleted = fields.rows()?;
        let count = fields.u32()?;
        let mut vectors = |space: &Space| {
            let stored = fields.bytes((count as usize).checked_mul(space.row_bytes())?)?;
            unusable_value(&space.element.decoded(stored)).is_none().then(|| stored.to_vec())
        };
        let proxy = vectors(&schema.proxy)?;
        let models = schema.models.iter().map(|model| vectors(&model.space)).collect::<Option<_>>()?;
        let mut strings =
            |are_there| (0..if are_there { count } else { 0 }).map(|_| fields.text()).collect::<Option<_>>();
        let ids = strings(schema.has_ids)?;
        let texts = strings(schema.has_texts)?;
        Some(Self { deleted, inserted: LoggedRows { count, proxy, ids, texts, models } })
    }

    #[cfg(feature = "build")]
    fn to_bytes(&self) -> Vec<u8> {
        let LoggedRows { count, proxy, ids, texts, models } = &self.inserted;
        let mut fields = super::fields::FieldWriter::default();
        fields.rows(&self.deleted);
        fields.u32(*count);
        [proxy].into_iter().chain(models).for_each(|vectors| fields.bytes(vectors));
        ids.iter().chain(texts).for_each(|string| fields.counted(string.as_bytes()));
        fields.0
    }

    fn add(&mut self, Self { deleted, inserted }: Self) {
        self.deleted |= deleted;
        let all = &mut self.inserted;
        all.count += inserted.count;
        all.proxy.extend(inserted.proxy);
        all.ids.extend(inserted.ids);
        all.texts.extend(inserted.texts);
        all.models.iter_mut().zip(inserted.models).for_each(|(all, vectors)| all.extend(vectors));
    }
}

/// How far a log has been read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct LogPlace {
    pub log: Tag,
    /// Where the last record starts, and its checksum, which covers all before it. Zero if there is none.
    pub last_record: u64,
    checksum: u32,
    /// Where the next record starts.
    pub end: u64,
}

impl LogPlace {
    fn checksum_of_next(&self, body: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.checksum);
        hasher.update(&(self.log.0 ^ self.end).to_le_bytes());
        hasher.update(&(body.len() as u32).to_le_bytes());
        hasher.update(body);
        hasher.finalize()
    }

    /// `tail` is the log from [`Self::last_record`] on. Returns what follows that record and its mark, or `None` if
    /// this is not the log that was read.
    pub fn after_last<'a>(&self, tail: &'a [u8]) -> Option<&'a [u8]> {
        let known = (self.end - self.last_record) as usize;
        let is_same = match self.last_record {
            0 => tail.starts_with(&mark(self.log, 0)),
            _ => tail.len() >= known - MARK_BYTES as usize && tail[4..].starts_with(&self.checksum.to_le_bytes()),
        };
        is_same.then(|| tail.get(known..).unwrap_or_default())
    }

    /// The body of the record that `rest` starts with, if that is whole, and the place after it.
    pub fn next_record<'a>(&self, rest: &'a [u8]) -> Option<(&'a [u8], Self)> {
        let mut fields = FieldReader(rest);
        let len = fields.u32()? as usize;
        let checksum = fields.u32()?;
        let body = fields.bytes(len).filter(|body| len > 0 && self.checksum_of_next(body) == checksum)?;
        let end = self.end + (RECORD_HEAD + len) as u64 + MARK_BYTES;
        Some((body, Self { log: self.log, last_record: self.end, checksum, end }))
    }

    /// The record that belongs here.
    #[cfg(feature = "build")]
    pub fn record_of(&self, change: &Change) -> Vec<u8> {
        let body = change.to_bytes();
        [&(body.len() as u32).to_le_bytes(), &self.checksum_of_next(&body).to_le_bytes(), &body[..]].concat()
    }
}

/// The commits of a log, as far as it has been read.
#[derive(Clone)]
pub(crate) struct Log {
    pub place: LogPlace,
    pub commits: u64,
    pub change: Change,
}

impl Log {
    pub fn empty(manifest: &Manifest) -> Self {
        let inserted = LoggedRows { models: vec![Vec::new(); manifest.schema.models.len()], ..LoggedRows::default() };
        Self {
            place: LogPlace { log: manifest.log, last_record: 0, checksum: 0, end: MARK_BYTES },
            commits: 0,
            change: Change { deleted: RoaringBitmap::new(), inserted },
        }
    }

    /// Takes in the whole records of `rest`, which are the bytes from the end of those read so far.
    pub fn take(&mut self, name: &str, mut rest: &[u8], manifest: &Manifest) -> Result<()> {
        let damaged = |place: LogPlace, cause| Error::corrupt(name, place.end / SECTOR as u64, cause);
        while let Some((body, next)) = self.place.next_record(rest) {
            let numbers_left = u32::MAX - manifest.next_row - self.change.inserted.count;
            let change = Change::from_bytes(body, &manifest.schema).filter(|it| it.inserted.count <= numbers_left);
            self.change.add(change.ok_or_else(|| damaged(self.place, "a commit is impossible"))?);
            self.commits += 1;
            rest = rest.get((next.end - self.place.end) as usize..).unwrap_or_default();
            self.place = next;
        }
        let mut later = rest.windows(MARK_BYTES as usize).zip(self.place.end..);
        if later.any(|(bytes, offset)| bytes == mark(manifest.log, offset)) {
            return Err(damaged(self.place, "a commit's checksum is wrong"));
        }
        if manifest.version + self.commits < manifest.least_version {
            return Err(damaged(self.place, "its last commits are missing"));
        }
        Ok(())
    }
}
