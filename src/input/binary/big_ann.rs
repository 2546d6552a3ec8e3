//! The big-ann and DiskANN layout: a row count, a dimension, then values of a type that is not stored.

use byteorder::{ByteOrder, LittleEndian};

use super::Dense;
use crate::base::error::Result;
use crate::input::ReadOptions;
use crate::input::content::Content;
use crate::input::detect::misnamed;
use crate::input::file::InputFile;
use crate::input::matrix::{Extent, Matrix, Number, Purpose};
use crate::vector::element::Element;

const HEADER: u64 = 8;
const FLOAT: Number = Number::Stored(Element::F32);
const ROW_NUMBER: Number = Number::Integer { bytes: 4, signed: false };

fn open(content: &Content) -> Result<(InputFile, u64, u64)> {
    let file = InputFile::sequential(content)?;
    let header = content.start(HEADER as usize)?;
    if header.len() < HEADER as usize {
        return Err(misnamed(content, format_args!("has {} bytes, too few for a header", file.len), "export it again"));
    }
    Ok((file, LittleEndian::read_u32(&header).into(), LittleEndian::read_u32(&header[4..]).into()))
}

pub(in crate::input) fn open_big_ann(
    content: &Content,
    named: Option<Number>,
    options: &ReadOptions,
    purpose: Purpose,
) -> Result<Box<dyn Matrix>> {
    let (file, claimed_rows, columns) = open(content)?;
    // A cropped download keeps the header of the whole set.
    let cropped_rows = content.file_name.cropped_rows.filter(|&rows| rows <= claimed_rows);
    let (rows, body) = (cropped_rows.unwrap_or(claimed_rows), u128::from(file.len - HEADER));
    let holds = |size: usize| u128::from(rows * columns) * size as u128 == body;
    let ambiguous = |cause: &str, choices: &str| Err(content.refuse(cause, format_args!("pass --dtype {choices}")));
    let number = match (purpose, named, options.element) {
        (Purpose::Neighbours, None, _) => ROW_NUMBER,
        // big-ann's own truth is often called `.fbin`, after its distances.
        (Purpose::Neighbours, Some(FLOAT), _) if holds(8) || !starts_with_whole_floats(content)? => ROW_NUMBER,
        (_, Some(named), _) => named,
        (Purpose::Ids, None, _) => Number::Integer { bytes: if holds(8) { 8 } else { 4 }, signed: false },
        (_, None, Some(element)) => Number::Stored(element),
        _ if rows > 0 && holds(1) => return ambiguous("has 1-byte values, signed or not", "u8 or --dtype i8"),
        _ if rows > 0 && holds(2) => return ambiguous("has 2-byte values of either float type", "f16 or --dtype bf16"),
        _ => FLOAT,
    };
    let held_rows = body / (u128::from(columns) * number.size() as u128).max(1);
    let has_distances = purpose == Purpose::Neighbours && holds(8);
    if !holds(number.size()) && !has_distances && cropped_rows.is_none_or(|rows| held_rows < rows.into()) {
        let cause =
            format_args!("its header says {rows} rows of {columns} values, but its size gives {held_rows} rows");
        let remedy = format_args!("if it is a partial download, get the rest or add .crop_nb_{held_rows} to its name");
        return Err(misnamed(
            content,
            cause,
            if held_rows < rows.into() { &remedy as &dyn std::fmt::Display } else { &"export it again" },
        ));
    }
    Ok(Box::new(Dense::by_rows(file, HEADER, Extent { rows, columns: columns as usize, number })))
}

/// Row numbers that are read as floats are tiny fractions.
fn starts_with_whole_floats(content: &Content) -> Result<bool> {
    Ok(content.start(4096)?.chunks_exact(4).skip(2).all(|value| FLOAT.whole(value).is_some()))
}

/// The distances that follow the rows in a ground-truth file, if it has them.
pub(in crate::input) fn open_truth_distances(content: &Content) -> Result<Option<Box<dyn Matrix>>> {
    let (file, rows, columns) = open(content)?;
    if (rows * columns).checked_mul(8) != Some(file.len - HEADER) {
        return Ok(None);
    }
    let extent = Extent { rows, columns: columns as usize, number: FLOAT };
    Ok(Some(Box::new(Dense::by_rows(file, HEADER + 4 * rows * columns, extent))))
}
