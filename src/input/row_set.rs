//! Sets of rows, given by their ids or as a bitmap.

use std::path::Path;

use roaring::RoaringBitmap;

use super::content::Content;
use super::names::{Role, quoted};
use super::parts::name_of;
use super::strings::{open_strings, unless_a_mask};
use super::{ReadOptions, open_ids};
use crate::base::error::{Error, Result};
use crate::index::Index;
use crate::job::notes::Notes;

/// Ids that are looked up at a time, unless they are long.
const BATCH: usize = 1 << 16;
const BATCH_BYTES: usize = 4 << 20;

/// The rows that a file lists.
#[derive(Debug)]
#[non_exhaustive]
pub struct RowSet {
    /// The rows, for a [`Filter`](crate::Filter).
    pub rows: RoaringBitmap,
    /// How many of the file's ids the index does not have.
    pub unknown: u64,
    /// The first of those.
    pub first_unknown: Option<String>,
    /// How the file was read. The unknown ids are among the warnings.
    pub notes: Notes,
}

/// Reads a list of ids, or a serialised Roaring bitmap of rows. It is an error if the index has none of them.
pub fn read_row_set(path: impl AsRef<Path>, index: &Index) -> Result<RowSet> {
    let path = path.as_ref();
    let name = name_of(&[path]);
    let mut set = RowSet { rows: RoaringBitmap::new(), unknown: 0, first_unknown: None, notes: Notes::default() };
    if path.is_dir() {
        let ids = open_ids(&[path], &ReadOptions::default())?;
        set.notes = ids.notes().clone();
        set.add_ids(ids, index)?;
    } else {
        let content = Content::open(path)?;
        if is_roaring(&content.start(16)?) {
            set.add_bitmap(&content, index)?;
        } else {
            let ids = open_strings(&content, Role::Ids, None, &mut set.notes)?;
            set.add_ids(unless_a_mask(name.clone(), ids), index)?;
        }
    }
    let (found, unknown) = (set.rows.len(), set.unknown);
    match set.first_unknown.as_deref().map(quoted) {
        Some(first) if found == 0 => {
            let cause = format_args!("the index has none of its {unknown} ids, such as {first}");
            return Err(Error::input(name, cause, "list the ids that `search` prints, one on each line"));
        }
        Some(first) => {
            set.notes
                .warn(name, format_args!("the index lacks {unknown} of these ids, such as {first}, and has {found}"));
        }
        None if found == 0 => set.notes.warn(name, "lists no rows"),
        None => {}
    }
    Ok(set)
}

impl RowSet {
    fn add_bitmap(&mut self, content: &Content, index: &Index) -> Result<()> {
        self.rows = RoaringBitmap::deserialize_from(content.stream()?)
            .map_err(|cause| content.refuse(format_args!("is a damaged Roaring bitmap: {cause}"), "save it again"))?;
        self.first_unknown = self.rows.range(index.rows()..).next().map(|row| row.to_string());
        self.unknown = self.rows.remove_range(index.rows()..);
        Ok(())
    }

    fn add_ids(&mut self, mut ids: impl Iterator<Item = Result<String>>, index: &Index) -> Result<()> {
        loop {
            let mut batch = Vec::new();
            let mut bytes = 0;
            while batch.len() < BATCH && bytes < BATCH_BYTES {
                let Some(id) = ids.next().transpose()? else { break };
                bytes += id.len();
                batch.push(id);
            }
            if batch.is_empty() {
                return Ok(());
            }
            let mut is_known = vec![false; batch.len()];
            for (place, row) in index.find(&batch.iter().map(String::as_str).collect::<Vec<_>>())? {
                is_known[place] = true;
                self.rows.insert(row);
            }
            for (id, _) in batch.into_iter().zip(is_known).filter(|(_, is_known)| !is_known) {
                self.unknown += 1;
                self.first_unknown.get_or_insert(id);
            }
        }
    }
}

/// Both of the format's cookies happen to be printable, so a byte that text lacks must follow.
fn is_roaring(start: &[u8]) -> bool {
    start.starts_with(b":0\0\0") || start.starts_with(b";0") && start.contains(&0)
}
