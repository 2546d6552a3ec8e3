//! A block of a data set, with each value as its stored bytes.

use std::ops::Range;

use hdf5_reader::error::{Error, Result};
use hdf5_reader::{Dataset, Datatype, H5Type, SliceInfo, SliceInfoElem, dtype_element_size};

/// An array of a number's size, or a `Vec` for a value of any.
pub(super) trait Value: for<'a> TryFrom<&'a [u8]> + Clone + Send {}

impl<T: for<'a> TryFrom<&'a [u8]> + Clone + Send> Value for T {}

#[derive(Clone)]
struct Raw<T>(T);

impl<T: Value> H5Type for Raw<T> {
    fn hdf5_type() -> Datatype {
        Datatype::Opaque { size: size_of::<T>() as u32, tag: String::new() }
    }

    fn from_bytes(bytes: &[u8], _: &Datatype) -> Result<Self> {
        T::try_from(bytes).map(Self).map_err(|_| Error::InvalidData("a value has the wrong size".to_owned()))
    }

    fn element_size(datatype: &Datatype) -> usize {
        dtype_element_size(datatype).unwrap_or(0)
    }
}

/// Row after row. A 1-D data set has only the column 0.
pub(super) fn read<T: Value>(set: &Dataset, rows: Range<u64>, columns: Range<u64>) -> Result<Vec<T>> {
    let along = |Range { start, end }| SliceInfoElem::Slice { start, end, step: 1 };
    let selections = [rows, columns].into_iter().take(set.ndim()).map(along).collect();
    let (values, _) = set.read_slice::<Raw<T>>(&SliceInfo { selections })?.into_raw_vec_and_offset();
    Ok(values.into_iter().map(|Raw(value)| value).collect())
}
