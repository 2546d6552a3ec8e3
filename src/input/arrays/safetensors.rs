//! safetensors: the length of a JSON header, the header, and the tensors' values.

use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};

use super::{Arrays, Listed};
use crate::base::error::Result;
use crate::base::limits::MAX_LINE_BYTES;
use crate::input::ReadOptions;
use crate::input::binary::Dense;
use crate::input::content::Content;
use crate::input::detect::misnamed;
use crate::input::file::InputFile;
use crate::input::matrix::{Extent, Matrix, Number};
use crate::input::names::Role;
use crate::input::strings::{Strings, is_a_mask, numbers_as_strings};
use crate::vector::element::Element;

const LENGTH_BYTES: usize = 8;

pub(super) struct Safetensors {
    file: InputFile,
    values_start: u64,
    listed: Vec<Listed>,
    tensors: Vec<TensorInfo>,
}

impl Safetensors {
    pub fn open(content: &Content) -> Result<Self> {
        let header_bytes =
            content.start(LENGTH_BYTES)?.first_chunk().map_or(u64::MAX, |&bytes| u64::from_le_bytes(bytes));
        if header_bytes > MAX_LINE_BYTES as u64 {
            return Err(misnamed(content, "has no safetensors header", "save it again"));
        }
        let start = content.start(LENGTH_BYTES + header_bytes as usize)?;
        let header: Metadata = content.guarded(|| serde_json::from_slice(&start[LENGTH_BYTES..]))?;
        let file = InputFile::sequential(content)?;
        let held = file.len.saturating_sub(start.len() as u64);
        if header.data_len() as u64 != held {
            return Err(content.damaged(format_args!("its header says {} bytes, and {held} follow", header.data_len())));
        }
        let named = header.offset_keys().into_iter().filter_map(|name| {
            let tensor = header.info(&name)?.clone();
            Some((Listed { name, shape: tensor.shape.iter().map(|&size| size as u64).collect() }, tensor))
        });
        let (listed, tensors) = named.unzip();
        Ok(Self { file, values_start: start.len() as u64, listed, tensors })
    }

    fn dense(&self, place: usize, rows: usize, columns: usize) -> Result<Box<dyn Matrix>> {
        let TensorInfo { dtype, data_offsets: (start, _), .. } = self.tensors[place];
        let bytes = dtype.bitsize() / 8;
        let number = match dtype {
            Dtype::BF16 => Some(Number::Stored(Element::Bf16)),
            Dtype::F16 | Dtype::F32 | Dtype::F64 => Number::float(bytes),
            Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => Number::integer(bytes, true),
            Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64 => Number::integer(bytes, false),
            _ => None,
        };
        let content = &self.file.content;
        let number =
            number.ok_or_else(|| content.refuse(format_args!("holds {dtype} values"), "save them as float32"))?;
        let extent = Extent { rows: rows as u64, columns, number };
        Ok(Box::new(Dense::by_rows(
            InputFile::of_len(content, self.file.len),
            self.values_start + start as u64,
            extent,
        )))
    }
}

impl Arrays for Safetensors {
    fn listed(&self) -> &[Listed] {
        &self.listed
    }

    fn matrix(&self, place: usize, _: &ReadOptions) -> Result<Box<dyn Matrix>> {
        match &self.tensors[place].shape[..] {
            &[columns] => self.dense(place, 1, columns),
            &[rows, columns] => self.dense(place, rows, columns),
            shape => {
                Err(self.file.content.refuse(format_args!("has the shape {shape:?}"), "save one row for each vector"))
            }
        }
    }

    fn strings(&self, place: usize, role: Role) -> Result<Strings> {
        let content = &self.file.content;
        match &self.tensors[place].shape[..] {
            _ if self.tensors[place].dtype == Dtype::BOOL => Err(is_a_mask(&content.name)),
            &[rows] | &[rows, 1] => numbers_as_strings(content, role, self.dense(place, rows, 1)?),
            shape => Err(content.refuse(format_args!("has the shape {shape:?}"), "save a 1-D tensor")),
        }
    }
}
