//! Telling a file's format from its name, and checking that against its content.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::matrix::Number;
use crate::base::error::{Error, Result};
use crate::format::u32_at;
use crate::vector::element::Element;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    BigAnn(Option<Number>),
    Texmex(Number),
    Npy,
    Parquet,
    Hdf5,
    Text,
}

const CROPPED: &str = ".crop_nb_";

/// The last extension in lower case, and the row count that a cropped set's name gives.
pub(super) fn extension(path: &Path) -> (String, Option<u64>) {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let (name, rows) = name.split_once(CROPPED).map_or((&name[..], None), |(name, rows)| (name, rows.parse().ok()));
    (name.rsplit_once('.').map_or("", |(_, extension)| extension).to_owned(), rows)
}

pub(super) fn by_name(path: &Path) -> Option<Format> {
    let big_ann = |element| Format::BigAnn(Some(Number::Stored(element)));
    Some(match &extension(path).0[..] {
        "fbin" | "f32bin" => big_ann(Element::F32),
        "f16bin" => big_ann(Element::F16),
        "bf16bin" => big_ann(Element::Bf16),
        "u8bin" => big_ann(Element::U8),
        "i8bin" => big_ann(Element::I8),
        "ibin" => Format::BigAnn(Some(Number::I32)),
        "bin" | "data" => Format::BigAnn(None),
        "fvecs" => Format::Texmex(Number::Stored(Element::F32)),
        "bvecs" => Format::Texmex(Number::Stored(Element::U8)),
        "ivecs" => Format::Texmex(Number::I32),
        "npy" => Format::Npy,
        "parquet" | "pq" | "parq" => Format::Parquet,
        "hdf5" | "h5" | "hdf" => Format::Hdf5,
        "csv" | "tsv" | "txt" | "jsonl" | "ndjson" | "json" | "qrels" => Format::Text,
        _ => return None,
    })
}

/// What a file's content suggests.
pub(super) struct Look {
    /// `None` for what cannot be read as a table.
    format: Option<Format>,
    pub noun: &'static str,
    pub remedy: &'static str,
    /// Whether it rests on a signature, and not on sizes that could agree by chance.
    certain: bool,
}

pub(super) fn by_content(path: &Path) -> Result<Option<Look>> {
    let (file, mut start) = (File::open(path).map_err(Error::io(path.display(), "open it"))?, Vec::new());
    let len = file.metadata().map_err(Error::io(path.display(), "open it"))?.len();
    file.take(4096).read_to_end(&mut start).map_err(Error::io(path.display(), "read it"))?;
    let look = |format, noun, remedy, certain| Some(Look { format, noun, remedy, certain });
    let signatures: [(&[u8], _, _, _); 10] = [
        (b"\x93NUMPY", Some(Format::Npy), "a NumPy array", "name it .npy"),
        (b"PAR1\x15", Some(Format::Parquet), "Parquet", "name it .parquet"),
        (b"\x89HDF\r\n", Some(Format::Hdf5), "HDF5", "name it .hdf5"),
        (b"PK\x03\x04", None, "a ZIP archive, such as .npz or .xlsx", "unpack it or export it as CSV"),
        (b"\x1f\x8b\x08", None, "gzip data", "unpack it"),
        (b"\x28\xb5\x2f\xfd", None, "Zstandard data", "unpack it"),
        (b"ARROW1", None, "an Arrow file", "save it as Parquet"),
        (b"BIMGRAPH", None, "a bimetric index", "give the vectors that it was built from"),
        (b"BIMMODEL", None, "a bimetric model file", "give the vectors that it was made from"),
        (b"version https://git-lfs", None, "a Git LFS pointer", "fetch it with `git lfs pull`"),
    ];
    let big_ann_size = big_ann_value_size(&start, len);
    if let Some(&(_, format, noun, remedy)) = signatures.iter().find(|signature| start.starts_with(signature.0)) {
        return Ok(look(format, noun, remedy, big_ann_size.is_none()));
    }
    let is_texmex = |size: u64| {
        let row_bytes = 4 + size * u64::from(u32_at(&start, 0));
        let second = start.get(row_bytes as usize..).and_then(|rest| rest.get(..4));
        row_bytes > 4 && len % row_bytes == 0 && second.is_none_or(|second| *second == start[..4])
    };
    let is_control = |byte: &u8| *byte < b' ' && !b"\t\r\n\x0c\x1a".contains(byte);
    Ok(match big_ann_size {
        Some(4) => look(Some(Format::BigAnn(None)), "big-ann vectors of 4-byte values", "name it .fbin", false),
        Some(2) => {
            look(Some(Format::BigAnn(None)), "big-ann vectors of 2-byte values", "name it .f16bin or .bf16bin", false)
        }
        Some(1) => {
            look(Some(Format::BigAnn(None)), "big-ann vectors of 1-byte values", "name it .u8bin or .i8bin", false)
        }
        Some(_) => look(Some(Format::BigAnn(None)), "big-ann ground truth", "give it as the truth", false),
        None if super::diskann::kind_of(&start, len).is_some() => {
            look(None, "a DiskANN index", "convert it with `import`", true)
        }
        None if super::text::utf16_of(&start).is_some() || !start.iter().any(is_control) => {
            look(Some(Format::Text), "text", "name it .csv or .jsonl, or check the download", false).filter(|_| len > 0)
        }
        None if len > 4 && is_texmex(4) => {
            look(None, "TEXMEX vectors of 4-byte values", "name it .fvecs or .ivecs", false)
        }
        None if len > 4 && is_texmex(1) => look(None, "TEXMEX vectors of bytes", "name it .bvecs", false),
        None => None,
    })
}

fn big_ann_value_size(start: &[u8], len: u64) -> Option<u64> {
    let values = u64::from(u32_at(start.get(..8)?, 0)) * u64::from(u32_at(start, 4));
    [1, 2, 4, 8].into_iter().find(|&size| values > 0 && values.checked_mul(size) == Some(len - 8))
}

/// Standard input and pipes, which can be read only once.
pub(super) fn is_stream(path: &Path) -> bool {
    path == Path::new("-") || path.metadata().is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir())
}

pub(super) fn detect(path: &Path) -> Result<Format> {
    if is_stream(path) {
        return Ok(Format::Text);
    }
    match (by_name(path), by_content(path)?) {
        (Some(named), Some(look)) if look.format != Some(named) && (look.certain || named == Format::Text) => {
            Err(look.instead_of(path))
        }
        (Some(named), _) => Ok(named),
        (None, Some(look)) => look.format.ok_or_else(|| look.instead_of(path)),
        (None, None) if path.metadata().is_ok_and(|metadata| metadata.len() == 0) => Ok(Format::Text),
        (None, None) => {
            let remedy =
                "use .fbin, .u8bin, .i8bin, .f16bin, .bf16bin, .fvecs, .bvecs, .npy, .parquet, .hdf5, .csv or .jsonl";
            Err(Error::input(path.display(), "neither its name nor its content shows a known format", remedy))
        }
    }
}

impl Look {
    fn instead_of(&self, path: &Path) -> Error {
        Error::input(path.display(), format_args!("looks like {}", self.noun), self.remedy)
    }
}

/// For a file that is not what its name says: tells what it looks like, or else gives `remedy`.
pub(super) fn misnamed(path: &Path, cause: impl std::fmt::Display, remedy: impl std::fmt::Display) -> Error {
    match by_content(path) {
        Ok(Some(look)) => {
            Error::input(path.display(), format_args!("{cause}; it looks like {}", look.noun), look.remedy)
        }
        _ => Error::input(path.display(), cause, remedy),
    }
}
