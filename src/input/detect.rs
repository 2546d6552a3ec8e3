//! Telling a file's format from its name, and checking that against its content.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use super::content::Content;
use super::matrix::Number;
use super::packing::Packing;
use crate::base::error::{Error, Result};
use crate::format::u32_at;
use crate::vector::element::Element;

const LOOKED_AT_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    BigAnn(Option<Number>),
    Texmex(Number),
    Npy,
    Npz,
    Safetensors,
    Hdf5,
    Parquet,
    Arrow,
    Text,
}

/// What a file's name says of it.
#[derive(Clone)]
pub(super) struct FileName {
    /// In lower case, and without that of a packing.
    pub extension: Arc<str>,
    pub says_packed: bool,
    /// The row count that a cropped set's name gives.
    pub cropped_rows: Option<u64>,
}

impl FileName {
    pub fn of(path: &Path) -> Self {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        let unpacked = Packing::EXTENSIONS.iter().find_map(|extension| name.strip_suffix(extension));
        let name = unpacked.unwrap_or(&name);
        let (name, rows) = name.split_once(".crop_nb_").unwrap_or((name, ""));
        let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
        Self { extension: extension.into(), says_packed: unpacked.is_some(), cropped_rows: rows.parse().ok() }
    }

    pub fn format(&self) -> Option<Format> {
        let big_ann = |element| Format::BigAnn(Some(Number::Stored(element)));
        Some(match &*self.extension {
            "fbin" | "f32bin" => big_ann(Element::F32),
            "f16bin" => big_ann(Element::F16),
            "bf16bin" => big_ann(Element::Bf16),
            "u8bin" => big_ann(Element::U8),
            "i8bin" => big_ann(Element::I8),
            "ibin" => Format::BigAnn(Some(Number::I32)),
            "bin" | "data" | "tags" => Format::BigAnn(None),
            "fvecs" => Format::Texmex(Number::Stored(Element::F32)),
            "bvecs" => Format::Texmex(Number::Stored(Element::U8)),
            "ivecs" => Format::Texmex(Number::I32),
            "npy" => Format::Npy,
            "npz" => Format::Npz,
            "safetensors" => Format::Safetensors,
            "hdf5" | "h5" | "hdf" => Format::Hdf5,
            "parquet" | "pq" | "parq" => Format::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Format::Arrow,
            "csv" | "tsv" | "txt" | "vec" | "jsonl" | "ndjson" | "json" | "qrels" => Format::Text,
            _ => return None,
        })
    }
}

/// What a file's content suggests.
struct Look {
    /// `None` for what cannot be read without a better name.
    format: Option<Format>,
    noun: &'static str,
    remedy: &'static str,
    /// Whether it rests on a signature, and not on sizes that could agree by chance.
    is_certain: bool,
}

impl Look {
    fn by_signature(start: &[u8]) -> Option<Self> {
        let signatures: [(&[u8], _, _, _); 14] = [
            (b"\x93NUMPY", Some(Format::Npy), "a NumPy array", "name it .npy"),
            (b"PAR1\x15", Some(Format::Parquet), "Parquet", "name it .parquet"),
            (b"\x89HDF\r\n", Some(Format::Hdf5), "HDF5", "name it .hdf5"),
            (b"ARROW1\0\0", Some(Format::Arrow), "an Arrow file", "name it .arrow"),
            (
                b"PK\x03\x04",
                Some(Format::Npz),
                "a ZIP archive",
                "if NumPy wrote it, name it .npz; else unpack or export it",
            ),
            (b"\x1f\x8b\x08", None, "gzip data", "unpack it"),
            (b"\x28\xb5\x2f\xfd", None, "Zstandard data", "unpack it"),
            (b"\xfd7zXZ\0", None, "xz data", "unpack it"),
            (b"BZh91AY&SY", None, "bzip2 data", "unpack it"),
            (b"FEA1\0", None, "Feather of version 1", "save it again with a recent PyArrow"),
            (b"SQLite format 3", None, "an SQLite database", "export the table as CSV"),
            (b"BIMGRAPH", None, "a bimetric index", "give the vectors that it was built from"),
            (b"BIMMODEL", None, "a bimetric model file", "give the vectors that it was made from"),
            (b"version https://git-lfs", None, "a Git LFS pointer", "fetch it with `git lfs pull`"),
        ];
        let (_, format, noun, remedy) = signatures.into_iter().find(|signature| start.starts_with(signature.0))?;
        Some(Self { format, noun, remedy, is_certain: true })
    }

    fn of(content: &Content) -> Result<Option<Self>> {
        let start = content.start(LOOKED_AT_BYTES)?;
        let len = content.known_len().or((start.len() < LOOKED_AT_BYTES).then_some(start.len() as u64));
        let big_ann_size = len.and_then(|len| big_ann_value_size(&start, len));
        if let Some(look) = Self::by_signature(&start) {
            return Ok(Some(Self { is_certain: big_ann_size.is_none(), ..look }));
        }
        let guess = |format, noun, remedy| Some(Self { format, noun, remedy, is_certain: false });
        let big_ann = |noun, remedy| guess(Some(Format::BigAnn(None)), noun, remedy);
        let is_texmex = |value_bytes| len.is_some_and(|len| has_texmex_rows(&start, len, value_bytes));
        let is_control = |byte: &u8| *byte < b' ' && !b"\t\r\n\x0c\x1a".contains(byte);
        Ok(match big_ann_size {
            Some(4) => big_ann("big-ann vectors of 4-byte values", "name it .fbin"),
            Some(2) => big_ann("big-ann vectors of 2-byte values", "name it .f16bin or .bf16bin"),
            Some(1) => big_ann("big-ann vectors of 1-byte values", "name it .u8bin or .i8bin"),
            Some(_) => big_ann("big-ann ground truth", "give it as the truth"),
            None if start.is_empty() => None,
            None if len.is_some_and(|len| super::diskann::kind_of(&start, len).is_some()) => Some(Self {
                format: None,
                noun: "a DiskANN index",
                remedy: "convert it with `import`",
                is_certain: true,
            }),
            None if super::text::utf16_of(&start).is_some() || !start.iter().any(is_control) => {
                guess(Some(Format::Text), "text", "name it .csv or .jsonl, or check the download")
            }
            None if start.get(4..10) == Some(b"\0\0\0\0{\"") => {
                guess(Some(Format::Safetensors), "safetensors", "name it .safetensors")
            }
            None if start.get(257..262) == Some(b"ustar") => guess(None, "a tar archive", "unpack it"),
            None if is_texmex(4) => guess(None, "TEXMEX vectors of 4-byte values", "name it .fvecs or .ivecs"),
            None if is_texmex(1) => guess(None, "TEXMEX vectors of bytes", "name it .bvecs"),
            None => None,
        })
    }

    fn as_error(&self, content: &Content) -> Error {
        content.refuse(format_args!("looks like {}", self.noun), self.remedy)
    }
}

fn has_texmex_rows(start: &[u8], len: u64, value_bytes: u64) -> bool {
    let Some(dim) = start.first_chunk::<4>() else { return false };
    let row_bytes = 4 + value_bytes * u64::from(u32::from_le_bytes(*dim));
    let second = start.get(row_bytes as usize..).and_then(<[u8]>::first_chunk);
    row_bytes > 4 && len.is_multiple_of(row_bytes) && second.is_none_or(|second| second == dim)
}

pub(super) fn big_ann_value_size(start: &[u8], len: u64) -> Option<u64> {
    let values = u64::from(u32_at(start.get(..8)?, 0)) * u64::from(u32_at(start, 4));
    [1, 2, 4, 8].into_iter().find(|&size| values > 0 && values.checked_mul(size) == len.checked_sub(8))
}

pub(super) fn detect(content: &Content) -> Result<Format> {
    match (content.file_name.format(), Look::of(content)?) {
        (Some(named), Some(look)) if look.format != Some(named) && (look.is_certain || named == Format::Text) => {
            Err(look.as_error(content))
        }
        (Some(named), _) => Ok(named),
        (None, Some(look)) => look.format.ok_or_else(|| look.as_error(content)),
        (None, None) if content.start(1)?.is_empty() => Ok(Format::Text),
        (None, None) => Err(content.refuse(
            "neither its name nor its content shows a known format",
            "use .fbin, .u8bin, .i8bin, .f16bin, .bf16bin, .fvecs, .bvecs, .npy, .npz, .safetensors, .parquet, .arrow, \
             .hdf5, .csv or .jsonl",
        )),
    }
}

/// For a file that is not what its name says: tells what it looks like, or else gives `remedy`.
pub(super) fn misnamed(content: &Content, cause: impl Display, remedy: impl Display) -> Error {
    match Look::of(content) {
        Ok(Some(look)) => content.refuse(format_args!("{cause}; it looks like {}", look.noun), look.remedy),
        _ => content.refuse(cause, remedy),
    }
}

pub(super) fn not_built_in(content: &Content) -> Error {
    content.refuse("this build cannot read its format", "enable the `parquet`, `arrow` and `hdf5` features")
}
