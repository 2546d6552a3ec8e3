//! Arrow's IPC stream, as Hugging Face saves it, and its file form, which is Feather.
//!
//! Arrow's own readers hold a whole record batch, which may be the whole file. So only its metadata is parsed by
//! another crate, and a column's buffers are streamed from where they lie.

mod batch;
mod column;
mod schema;

use std::sync::Arc;

use polars_arrow_format::ipc::planus::ReadAsRoot;
use polars_arrow_format::ipc::{FooterRef, MessageHeaderRef, MessageRef};

use super::{Field, OpenColumn};
use crate::base::error::Result;
use crate::base::limits::MAX_LINE_BYTES;
use crate::input::detect::misnamed;
use crate::input::file::InputFile;
use column::ArrowColumn;
use schema::Layout;

const FILE_SIGNATURE: &[u8] = b"ARROW1";
/// It stands before the length of a message, except in files from before 2019.
const CONTINUATION: u32 = u32::MAX;

/// Why metadata cannot be used.
type Malformed = Box<dyn std::error::Error>;

/// A schema or a record batch.
struct Message {
    metadata: Vec<u8>,
    body_start: u64,
}

impl Message {
    /// `None` at the mark that ends a stream.
    fn at(file: &InputFile, offset: u64) -> Result<Option<Self>> {
        let length_at = if word_at(file, offset)? == CONTINUATION { offset + 4 } else { offset };
        let len = u64::from(word_at(file, length_at)?);
        let metadata = metadata_at(file, length_at + 4, len)?;
        Ok((len > 0).then_some(Self { metadata, body_start: length_at + 4 + len }))
    }

    fn header(&self) -> Result<MessageHeaderRef<'_>, Malformed> {
        Ok(MessageRef::read_as_root(&self.metadata)?.header()?.ok_or("a message is empty")?)
    }

    fn end(&self) -> Result<u64, Malformed> {
        Ok(self.body_start + u64::try_from(MessageRef::read_as_root(&self.metadata)?.body_length()?)?)
    }

    /// `None` if it is no record batch.
    fn rows(&self) -> Result<Option<u64>, Malformed> {
        let MessageHeaderRef::RecordBatch(batch) = self.header()? else { return Ok(None) };
        Ok(Some(batch.length()?.try_into()?))
    }
}

fn word_at(file: &InputFile, offset: u64) -> Result<u32> {
    let mut word = [0; 4];
    file.read(offset, &mut word).map(|()| u32::from_le_bytes(word))
}

fn metadata_at(file: &InputFile, offset: u64, len: u64) -> Result<Vec<u8>> {
    if len > MAX_LINE_BYTES as u64 {
        return Err(misnamed(
            &file.content,
            format_args!("has no Arrow message at offset {offset}"),
            "export it again",
        ));
    }
    file.bytes(offset, len)
}

struct ArrowFile {
    file: InputFile,
    columns: Vec<(Field, Layout)>,
    /// Where each record batch that has rows starts.
    batches: Vec<u64>,
    rows: u64,
}

pub(super) fn open(file: InputFile) -> Result<(u64, Vec<Field>, OpenColumn)> {
    let mut arrow = ArrowFile { file, columns: Vec::new(), batches: Vec::new(), rows: 0 };
    if arrow.file.content.start(FILE_SIGNATURE.len())? == FILE_SIGNATURE {
        arrow.read_footer()
    } else {
        arrow.read_stream()
    }?;
    let rows = arrow.rows;
    let fields = arrow.columns.iter().map(|(field, _)| field.clone()).collect();
    let arrow = Arc::new(arrow);
    Ok((rows, fields, Box::new(move |place| Box::new(ArrowColumn::new(arrow.clone(), place)))))
}

impl ArrowFile {
    fn read_footer(&mut self) -> Result<()> {
        let content = self.file.content.clone();
        let length_at = self.file.len.saturating_sub(4 + FILE_SIGNATURE.len() as u64);
        if self.file.bytes(length_at + 4, FILE_SIGNATURE.len() as u64)? != FILE_SIGNATURE {
            return Err(content.damaged("it has no footer"));
        }
        let len = u64::from(word_at(&self.file, length_at)?);
        let footer = metadata_at(&self.file, length_at.saturating_sub(len), len)?;
        let offsets = content.guarded(|| {
            let footer = FooterRef::read_as_root(&footer)?;
            self.columns = schema::columns(footer.schema()?.ok_or("it has no schema")?)?;
            let blocks = footer.record_batches()?.into_iter().flatten();
            Ok::<Vec<u64>, Malformed>(blocks.map(|block| block.offset().try_into()).collect::<Result<_, _>>()?)
        })?;
        for offset in offsets {
            let message = Message::at(&self.file, offset)?.ok_or_else(|| content.damaged("a batch is missing"))?;
            self.add_batch(offset, &message)?;
        }
        Ok(())
    }

    fn read_stream(&mut self) -> Result<()> {
        let content = self.file.content.clone();
        let first =
            Message::at(&self.file, 0)?.ok_or_else(|| misnamed(&content, "has no Arrow schema", "export it again"))?;
        self.columns = content.guarded(|| match first.header()? {
            MessageHeaderRef::Schema(schema) => schema::columns(schema),
            _ => Err("it does not start with a schema".into()),
        })?;
        let mut offset = content.guarded(|| first.end())?;
        // The mark at the end is optional.
        while offset != self.file.len {
            let Some(message) = Message::at(&self.file, offset)? else {
                let has_more = self.file.len - offset > 8;
                return if has_more {
                    Err(content.refuse("goes on after its end", "give each stream as a file"))
                } else {
                    Ok(())
                };
            };
            self.add_batch(offset, &message)?;
            offset = content.guarded(|| message.end())?;
        }
        Ok(())
    }

    fn add_batch(&mut self, offset: u64, message: &Message) -> Result<()> {
        if let Some(rows @ 1..) = self.file.content.guarded(|| message.rows())? {
            self.batches.push(offset);
            self.rows = self.rows.saturating_add(rows);
        }
        Ok(())
    }
}
