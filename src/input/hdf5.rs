//! HDF5, as ann-benchmarks writes it.

use std::path::Path;

use hdf5_pure::{DType, Dataset, Datatype, DatatypeByteOrder, File};

use super::ReadOptions;
use super::detect::misnamed;
use super::ids::{DECODED_IDS, choose_id_column, numbers_as_ids};
use super::matrix::{Extent, Matrix, Number, Purpose, guarded, swap_byte_order};
use super::parts::{Strings, in_batches};
use crate::base::error::{Error, Result};

struct Hdf5 {
    name: String,
    set: Dataset,
    extent: Extent,
    big_endian: bool,
}

fn open_set(path: &Path, choose: impl FnOnce(&[&str]) -> Result<String>) -> Result<(Dataset, Vec<u64>)> {
    let name = path.display().to_string();
    if !super::binary::InputFile::open(path)?.start(1 << 16)?.windows(4).any(|bytes| bytes == b"\x89HDF") {
        return Err(misnamed(path, "has no HDF5 signature", "export it again"));
    }
    let file = guarded(&name, || File::open_streaming(path))?;
    let names = guarded(&name, || file.root().datasets())?;
    let chosen = choose(&names.iter().map(String::as_str).collect::<Vec<_>>())?;
    let missing =
        |_| Error::input(&name, format_args!("has no data set {chosen:?} among {names:?}"), "name one with --column");
    let set = guarded(&name, || file.dataset(&chosen)).map_err(missing)?;
    let shape = guarded(&name, || set.shape())?;
    Ok((set, shape))
}

fn as_matrix(path: &Path, set: Dataset, rows: u64, columns: u64) -> Result<Box<dyn Matrix>> {
    let name = path.display().to_string();
    let number = match guarded(&name, || set.datatype())? {
        Datatype::FloatingPoint { size, byte_order, .. } => Number::float(size as usize).zip(Some(byte_order)),
        Datatype::FixedPoint { size, byte_order, layout } => {
            Number::integer(size as usize, layout.signed).zip(Some(byte_order))
        }
        _ => None,
    };
    let (number, order) = number
        .ok_or_else(|| Error::input(&name, "its data set does not hold plain numbers", "name another with --column"))?;
    let extent = Extent { rows, columns: usize::try_from(columns).unwrap_or(usize::MAX), number };
    Ok(Box::new(Hdf5 { name, set, extent, big_endian: order == DatatypeByteOrder::BigEndian }))
}

pub(super) fn open_matrix(path: &Path, options: &ReadOptions, purpose: Purpose) -> Result<Box<dyn Matrix>> {
    let usual = match purpose {
        Purpose::Neighbours => "neighbors",
        _ if options.queries => "test",
        _ => "train",
    };
    let (set, shape) = open_set(path, |names| {
        Ok(options.column.clone().unwrap_or_else(|| if let [only] = names { only } else { usual }.to_owned()))
    })?;
    let [rows, columns] = shape[..] else {
        let cause = format_args!("its data set has the shape {shape:?}");
        return Err(Error::input(path.display(), cause, "give one with a row for each vector"));
    };
    as_matrix(path, set, rows, columns)
}

pub(super) fn open_ids(path: &Path, column: Option<&str>) -> Result<Strings> {
    let name = path.display().to_string();
    let (set, shape) = open_set(path, |names| {
        let place = choose_id_column(names, column).map_err(|(cause, remedy)| Error::input(&name, cause, remedy))?;
        Ok(names[place].to_owned())
    })?;
    let (&[rows] | &[rows, 1]) = &shape[..] else {
        return Err(Error::input(name, format_args!("its ids have the shape {shape:?}"), "give a 1-D data set"));
    };
    if !matches!(guarded(&name, || set.dtype())?, DType::String | DType::VariableLengthString) {
        return numbers_as_ids(path, as_matrix(path, set, rows, 1)?);
    }
    Ok(in_batches(rows, DECODED_IDS, move |first, count| guarded(&name, || set.read_string_rows(first, count as u64))))
}

impl Matrix for Hdf5 {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        let rows = (out.len() / self.extent.row_bytes()) as u64;
        let bytes = guarded(&self.name, || self.set.read_raw_rows(first_row, rows))?;
        Error::unless_equal(&self.name, "bytes in some rows", out.len() as u64, bytes.len() as u64, "export it again")?;
        out.copy_from_slice(&bytes);
        if self.big_endian {
            swap_byte_order(out, self.extent.number);
        }
        Ok(())
    }
}
