//! One column, read across record batches.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::Read;
use std::sync::Arc;

use super::batch::Batch;
use super::schema::{Layout, Lengths};
use super::{ArrowFile, Message};
use crate::base::error::Result;
use crate::base::limits::MAX_LINE_BYTES;
use crate::format::u32_at;
use crate::input::content::{Content, Stream};
use crate::input::file::{InputFile, skip};
use crate::input::table::{Column, Field, Kind};

/// A view holds a string of up to this length itself.
const INLINE_BYTES: usize = 12;

pub(super) struct ArrowColumn {
    file: Arc<ArrowFile>,
    place: usize,
    next_batch: usize,
    cursor: Option<Cursor>,
    /// The row after the last one read.
    row: u64,
}

impl ArrowColumn {
    pub fn new(file: Arc<ArrowFile>, place: usize) -> Self {
        Self { file, place, next_batch: 0, cursor: None, row: 0 }
    }

    fn open_next_batch(&mut self) -> Result<Cursor> {
        let ArrowFile { file, columns, batches, .. } = &*self.file;
        let (field, layout) = &columns[self.place];
        let message = batches.get(self.next_batch).map(|&offset| Message::at(file, offset)).transpose()?.flatten();
        let message = message.ok_or_else(|| file.content.damaged("a batch is missing"))?;
        self.next_batch += 1;
        Cursor::new(
            &file.content,
            &file.content.guarded(|| Batch::new(&file.content, &message, layout.before))?,
            field,
            layout,
        )
    }
}

impl Column for ArrowColumn {
    fn read(&mut self, rows: usize, each: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<Vec<usize>> {
        let mut lengths = Vec::with_capacity(rows);
        let mut bytes = Vec::new();
        while lengths.len() < rows {
            let mut cursor =
                self.cursor.take().filter(|it| it.row < it.rows).map_or_else(|| self.open_next_batch(), Ok)?;
            while lengths.len() < rows && cursor.row < cursor.rows {
                if !cursor.next_row(&mut bytes)? {
                    return Err(self.file.columns[self.place].0.null_at(&cursor.content, self.row));
                }
                each(&bytes)?;
                lengths.push(bytes.len() / cursor.value_bytes);
                self.row += 1;
            }
            self.cursor = Some(cursor);
        }
        Ok(lengths)
    }
}

/// How far a column's buffers in one batch have been read.
struct Cursor {
    content: Content,
    rows: u64,
    row: u64,
    null_row: Option<u64>,
    null_value: Option<u64>,
    lengths: Lengths,
    /// Offsets or views.
    places: Stream,
    values: Stream,
    value_bytes: usize,
    values_read: u64,
    /// The buffers that views point into, and those of them that are open.
    data: Vec<Content>,
    open_data: HashMap<usize, InputFile>,
}

impl Cursor {
    fn new(content: &Content, batch: &Batch<'_>, field: &Field, layout: &Layout) -> Result<Self> {
        let has_offsets = matches!(layout.lengths, Lengths::Offsets(_));
        let has_views = matches!(layout.lengths, Lengths::Views);
        // The buffers are a validity, any offsets, the validity of a list's items, and the values or the views.
        let values_at = 1 + usize::from(has_offsets) + usize::from(field.is_list);
        let data_buffers = if has_views { batch.data_buffers } else { 0 };
        let mut cursor = Self {
            content: content.clone(),
            rows: batch.rows,
            row: 0,
            null_row: batch.first_null(0, 0)?,
            null_value: if field.is_list { batch.first_null(1, values_at - 1)? } else { None },
            lengths: layout.lengths,
            places: if has_offsets || has_views { batch.buffer(1)?.stream()? } else { Box::new(std::io::empty()) },
            values: batch.buffer(values_at)?.stream()?,
            value_bytes: match field.kind {
                Kind::Number(number) => number.size(),
                Kind::Uuid => 16,
                _ => 1,
            },
            values_read: 0,
            data: (0..data_buffers).map(|number| batch.buffer(2 + number)).collect::<Result<_>>()?,
            open_data: HashMap::new(),
        };
        if let Lengths::Offsets(bytes) = cursor.lengths {
            cursor.values_read = cursor.next_offset(bytes)?;
            let unused = cursor.values_read.saturating_mul(cursor.value_bytes as u64);
            skip(&mut cursor.values, unused).map_err(|cause| content.failed(cause))?;
        }
        Ok(cursor)
    }

    fn next_offset(&mut self, bytes: usize) -> Result<u64> {
        let mut offset = [0; 8];
        self.places.read_exact(&mut offset[..bytes]).map_err(|cause| self.content.failed(cause))?;
        Ok(u64::from_le_bytes(offset))
    }

    /// Replaces `out` with the next row's values. Returns `false` if it is null or has one.
    fn next_row(&mut self, out: &mut Vec<u8>) -> Result<bool> {
        if self.null_row == Some(self.row) {
            return Ok(false);
        }
        self.row += 1;
        let count = match self.lengths {
            Lengths::Fixed(count) => count,
            Lengths::Offsets(bytes) => self.next_offset(bytes)?.wrapping_sub(self.values_read),
            Lengths::Views => return self.next_view(out).map(|()| true),
        };
        self.make_room(out, count)?;
        self.values.read_exact(out).map_err(|cause| self.content.failed(cause))?;
        self.values_read = self.values_read.saturating_add(count);
        Ok(self.null_value.is_none_or(|null| null >= self.values_read))
    }

    fn make_room(&self, out: &mut Vec<u8>, values: u64) -> Result<()> {
        if values > (MAX_LINE_BYTES / self.value_bytes) as u64 {
            return Err(self.content.damaged(format_args!("a row has {values} values")));
        }
        out.resize(values as usize * self.value_bytes, 0);
        Ok(())
    }

    fn next_view(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let mut view = [0; 16];
        self.places.read_exact(&mut view).map_err(|cause| self.content.failed(cause))?;
        let [len, buffer, offset] = [0, 8, 12].map(|at| u32_at(&view, at) as usize);
        self.make_room(out, len as u64)?;
        if len <= INLINE_BYTES {
            out.copy_from_slice(&view[4..][..len]);
            return Ok(());
        }
        let data = self.data.get(buffer).ok_or_else(|| self.content.damaged("a string lies in no buffer"))?;
        let data = match self.open_data.entry(buffer) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(closed) => closed.insert(InputFile::random(data)?),
        };
        data.read(offset as u64, out)
    }
}
