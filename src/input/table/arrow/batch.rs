//! One column's share of a record batch.

use std::io::Read;

use polars_arrow_format::ipc::{CompressionType, MessageHeaderRef, RecordBatchRef};

use super::schema::Before;
use super::{Malformed, Message};
use crate::base::error::Result;
use crate::input::content::Content;
use crate::input::packing::Packing;

/// Arrays and buffers are numbered from the column's first.
pub(super) struct Batch<'a> {
    file: &'a Content,
    metadata: RecordBatchRef<'a>,
    body_start: u64,
    packing: Option<Packing>,
    first_array: usize,
    first_buffer: usize,
    pub rows: u64,
    /// If the column is one of views.
    pub data_buffers: usize,
}

impl<'a> Batch<'a> {
    pub fn new(file: &'a Content, message: &'a Message, before: Before) -> Result<Self, Malformed> {
        let MessageHeaderRef::RecordBatch(metadata) = message.header()? else {
            return Err("a batch is missing".into());
        };
        let packing = match metadata.compression()?.map(|compression| compression.codec()).transpose()? {
            Some(CompressionType::Lz4Frame) => Some(Packing::Lz4),
            Some(CompressionType::Zstd) => Some(Packing::Zstd),
            None => None,
        };
        let counts = metadata.variadic_buffer_counts()?.into_iter().flatten();
        let counts = counts.map(|count| Ok(u32::try_from(count)? as usize)).collect::<Result<Vec<_>, Malformed>>()?;
        Ok(Self {
            file,
            metadata,
            body_start: message.body_start,
            packing,
            first_array: before.arrays,
            first_buffer: before.buffers + counts.iter().take(before.view_arrays).sum::<usize>(),
            rows: metadata.length()?.try_into()?,
            data_buffers: counts.get(before.view_arrays).copied().unwrap_or(0),
        })
    }

    pub fn buffer(&self, number: usize) -> Result<Content> {
        let (offset, len) = self.file.guarded(|| {
            let buffer = self.metadata.buffers()?.and_then(|all| all.get(self.first_buffer + number));
            let buffer = buffer.ok_or("a batch lacks a buffer")?;
            Ok::<(u64, u64), Malformed>((buffer.offset().try_into()?, buffer.length().try_into()?))
        })?;
        let start = self.body_start + offset;
        if self.packing.is_none() || len == 0 {
            return self.file.part(start, len, None);
        }
        // The unpacked length comes first, and is -1 if packing did not pay.
        let mut unpacked_len = [0; 8];
        self.file.read_stored(start, &mut unpacked_len)?;
        self.file.part(
            start + 8,
            len.saturating_sub(8),
            self.packing.filter(|_| i64::from_le_bytes(unpacked_len) != -1),
        )
    }

    /// The place of an array's first null. `validity` is the number of its first buffer.
    pub fn first_null(&self, array: usize, validity: usize) -> Result<Option<u64>> {
        let nulls = self.file.guarded(|| {
            let node = self.metadata.nodes()?.and_then(|all| all.get(self.first_array + array));
            Ok::<_, Malformed>(node.ok_or("a batch lacks an array")?.null_count())
        })?;
        if nulls == 0 {
            return Ok(None);
        }
        for (place, byte) in (0..).zip(self.buffer(validity)?.stream()?.bytes()) {
            let valid_bits = byte.map_err(|cause| self.file.failed(cause))?.trailing_ones();
            if valid_bits < 8 {
                return Ok(Some(8 * place + u64::from(valid_bits)));
            }
        }
        Err(self.file.damaged("an array counts nulls and marks none"))
    }
}
