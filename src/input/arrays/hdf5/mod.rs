//! HDF5, as h5py and ann-benchmarks write it.

mod numbers;
mod raw;

use std::sync::Arc;

use hdf5_reader::error::Error as Hdf5Error;
use hdf5_reader::{
    Dataset, Datatype, FilterRegistry, Hdf5File, OpenOptions, RangeRequestStorage, StringPadding, StringSize,
    VarLenKind,
};

use super::{Arrays, Listed};
use crate::base::error::Result;
use crate::base::limits::MAX_TEXT_BYTES;
use crate::input::ReadOptions;
use crate::input::content::Content;
use crate::input::detect::misnamed;
use crate::input::file::InputFile;
use crate::input::matrix::Matrix;
use crate::input::names::Role;
use crate::input::packing::{Swollen, most_unpacked};
use crate::input::strings::{Strings, as_text, in_batches, numbers_as_strings};
use numbers::{CACHED_BYTES, Numbers};

/// The filter that h5py brings with it.
const LZF: u16 = 32000;

pub(super) struct Hdf5 {
    content: Content,
    file: Hdf5File,
    most_bytes: u64,
    listed: Vec<Listed>,
    sets: Vec<Dataset>,
}

impl Hdf5 {
    /// It lists the data sets at the top, and `asked` wherever that lies.
    pub fn open(content: &Content, asked: Option<&str>) -> Result<Self> {
        if !content.start(1 << 16)?.windows(4).any(|bytes| bytes == b"\x89HDF") {
            return Err(misnamed(content, "has no HDF5 signature", "export it again"));
        }
        let input = InputFile::random(content)?;
        let most_bytes = most_unpacked(input.len);
        let storage = RangeRequestStorage::new(input.len, move |offset, len| {
            input.bytes(offset, len as u64).map_err(|cause| Hdf5Error::InvalidData(cause.to_string()))
        });
        let file = content.guarded(|| Hdf5File::from_storage_with_options(Arc::new(storage), options(most_bytes)))?;
        let mut sets = content.guarded(|| file.root_group()?.datasets())?;
        let mut listed: Vec<_> =
            sets.iter().map(|set| Listed { name: set.name().to_owned(), shape: set.shape().to_vec() }).collect();
        if let Some((name, Ok(set))) = asked.map(|name| (name, content.guarded(|| file.dataset(name)))) {
            listed.push(Listed { name: name.to_owned(), shape: set.shape().to_vec() });
            sets.push(set);
        }
        Ok(Self { content: content.clone(), file, most_bytes, listed, sets })
    }

    /// Chunks that were never written take no room, so a small file can claim any size.
    fn checked(&self, place: usize) -> Result<Dataset> {
        let set = &self.sets[place];
        let value_bytes = self.content.guarded(|| set.raw_element_size())? as u64;
        let bytes = set.shape().iter().try_fold(value_bytes.max(1), |bytes, &size| bytes.checked_mul(size));
        if bytes.is_none_or(|bytes| bytes > self.most_bytes) {
            return Err(Swollen.in_file(&self.content.name));
        }
        self.content.guarded(|| self.file.dataset(&self.listed[place].name))
    }
}

fn options(most_bytes: u64) -> OpenOptions {
    let most_bytes = usize::try_from(most_bytes).unwrap_or(usize::MAX);
    let mut filters = FilterRegistry::new();
    filters.register(
        LZF,
        Box::new(move |filter, packed, _| {
            let chunk_bytes = filter.client_data.get(2).map_or(0, |&bytes| bytes as usize);
            lzf::decompress(packed, chunk_bytes.min(most_bytes))
                .map_err(|cause| Hdf5Error::InvalidData(cause.to_string()))
        }),
    );
    OpenOptions::default()
        .with_filter_registry(filters)
        .with_chunk_cache_bytes(CACHED_BYTES)
        .with_chunk_cache_slots(4096)
        .with_max_chunk_bytes(most_bytes)
        .with_max_read_bytes(most_bytes)
}

impl Arrays for Hdf5 {
    fn listed(&self) -> &[Listed] {
        &self.listed
    }

    fn matrix(&self, place: usize, _: &ReadOptions) -> Result<Box<dyn Matrix>> {
        match &self.listed[place].shape[..] {
            [_, _] => Ok(Box::new(Numbers::new(&self.content, self.checked(place)?)?)),
            shape => Err(self
                .content
                .refuse(format_args!("its data set has the shape {shape:?}"), "give one with a row for each vector")),
        }
    }

    fn strings(&self, place: usize, role: Role) -> Result<Strings> {
        let content = self.content.clone();
        let shape = &self.listed[place].shape;
        let (&[rows] | &[rows, 1]) = &shape[..] else {
            return Err(content.refuse(format_args!("its data set has the shape {shape:?}"), "give a 1-D data set"));
        };
        let set = self.checked(place)?;
        let fixed_padding = match *set.dtype() {
            Datatype::String { size: StringSize::Fixed(bytes), padding, .. } if bytes as usize <= MAX_TEXT_BYTES => {
                Some(padding)
            }
            Datatype::String { size: StringSize::Variable, .. } | Datatype::VarLen { kind: VarLenKind::String, .. } => {
                None
            }
            _ => return numbers_as_strings(&content, role, Box::new(Numbers::new(&content, set)?)),
        };
        let mut bytes_left = self.most_bytes;
        Ok(in_batches(rows, role, move |first, count| {
            let cells = content.guarded(|| raw::read::<Vec<u8>>(&set, first..first + count as u64, 0..1))?;
            let text_of = |(row, cell): (u64, Vec<u8>)| {
                let bytes = match fixed_padding {
                    Some(padding) => without_padding(cell, padding),
                    None => content.guarded(|| set.resolve_vlen_reference_bytes(&cell, 1))?,
                };
                bytes_left =
                    bytes_left.checked_sub(bytes.len() as u64).ok_or_else(|| Swollen.in_file(&content.name))?;
                as_text(&content, row, bytes)
            };
            (first..).zip(cells).map(text_of).collect()
        }))
    }

    fn distance(&self) -> Option<String> {
        self.content.guarded(|| self.file.root_group()?.attribute("distance")?.read_string()).ok()
    }
}

fn without_padding(mut cell: Vec<u8>, padding: StringPadding) -> Vec<u8> {
    let len_before = |pad: u8| cell.iter().rposition(|&byte| byte != pad).map_or(0, |last| last + 1);
    let len = match padding {
        StringPadding::NullTerminate => cell.iter().position(|&byte| byte == 0).unwrap_or(cell.len()),
        StringPadding::NullPad => len_before(0),
        StringPadding::SpacePad => len_before(b' '),
    };
    cell.truncate(len);
    cell
}
