//! A schema's columns, and where each one's parts lie in a record batch.

use polars_arrow_format::ipc::{Endianness, FieldRef, Precision, SchemaRef, TypeRef, UnionMode};

use super::Malformed;
use crate::base::limits::MAX_LINE_BYTES;
use crate::input::matrix::Number;
use crate::input::table::{Field, Kind};

const MAX_DEPTH: usize = 64;

/// A batch lists its arrays and their buffers depth first. These are the numbers of each that come before a column.
#[derive(Clone, Copy, Default)]
pub(super) struct Before {
    pub arrays: usize,
    /// Without the data buffers of views, whose number differs from batch to batch.
    pub buffers: usize,
    pub view_arrays: usize,
}

/// How the length of a row is known.
#[derive(Clone, Copy)]
pub(super) enum Lengths {
    /// Each has so many values.
    Fixed(u64),
    /// From offsets of so many bytes.
    Offsets(usize),
    /// Each is a string's length, and its bytes or their place.
    Views,
}

#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub before: Before,
    pub lengths: Lengths,
}

pub(super) fn columns(schema: SchemaRef<'_>) -> Result<Vec<(Field, Layout)>, Malformed> {
    if schema.endianness()? != Endianness::Little {
        return Err("it is big-endian".into());
    }
    let mut walk = Walk { before: Before::default(), budget: MAX_LINE_BYTES };
    let mut columns = Vec::new();
    for field in schema.fields()?.into_iter().flatten() {
        let field = field?;
        let before = walk.before;
        walk.pass(field, MAX_DEPTH)?;
        let (is_list, kind, lengths) = describe(field)?;
        let name = field.name()?.unwrap_or_default().to_owned();
        columns.push((Field { name, is_list, kind }, Layout { before, lengths }));
    }
    Ok(columns)
}

fn type_of(field: FieldRef<'_>) -> Result<TypeRef<'_>, Malformed> {
    Ok(field.type_()?.ok_or("a column has no type")?)
}

fn describe(field: FieldRef<'_>) -> Result<(bool, Kind, Lengths), Malformed> {
    let list = |lengths| {
        let item = field.children()?.and_then(|children| children.get(0)).ok_or("a list has no type")??;
        Ok((true, number_of(item)?.map_or(Kind::Other, Kind::Number), lengths))
    };
    let single = |kind, lengths| Ok((false, kind, lengths));
    match type_of(field)? {
        _ if field.dictionary()?.is_some() => single(Kind::Other, Lengths::Fixed(1)),
        TypeRef::List(_) => list(Lengths::Offsets(4)),
        TypeRef::LargeList(_) => list(Lengths::Offsets(8)),
        TypeRef::FixedSizeList(fixed) => list(Lengths::Fixed(u32::try_from(fixed.list_size()?)?.into())),
        TypeRef::Utf8(_) | TypeRef::Binary(_) => single(Kind::Text, Lengths::Offsets(4)),
        TypeRef::LargeUtf8(_) | TypeRef::LargeBinary(_) => single(Kind::Text, Lengths::Offsets(8)),
        TypeRef::Utf8View(_) | TypeRef::BinaryView(_) => single(Kind::Text, Lengths::Views),
        TypeRef::FixedSizeBinary(fixed) if fixed.byte_width()? == 16 && is_uuid(field)? => {
            single(Kind::Uuid, Lengths::Fixed(1))
        }
        _ => single(number_of(field)?.map_or(Kind::Other, Kind::Number), Lengths::Fixed(1)),
    }
}

fn number_of(field: FieldRef<'_>) -> Result<Option<Number>, Malformed> {
    Ok(match type_of(field)? {
        _ if field.dictionary()?.is_some() => None,
        TypeRef::Int(integer) => Number::integer(usize::try_from(integer.bit_width()?)? / 8, integer.is_signed()?),
        TypeRef::FloatingPoint(float) => Number::float(match float.precision()? {
            Precision::Half => 2,
            Precision::Single => 4,
            Precision::Double => 8,
        }),
        _ => None,
    })
}

fn is_uuid(field: FieldRef<'_>) -> Result<bool, Malformed> {
    for pair in field.custom_metadata()?.into_iter().flatten() {
        let pair = pair?;
        if pair.key()? == Some("ARROW:extension:name") {
            return Ok(pair.value()? == Some("arrow.uuid"));
        }
    }
    Ok(false)
}

struct Walk {
    before: Before,
    /// Fields may share their bytes, so a small schema could describe a vast one.
    budget: usize,
}

impl Walk {
    fn pass(&mut self, field: FieldRef<'_>, depth: usize) -> Result<(), Malformed> {
        let cost = field.name()?.unwrap_or_default().len() + 64;
        self.budget = self.budget.checked_sub(cost).filter(|_| depth > 0).ok_or("its schema is too large")?;
        self.before.arrays += 1;
        if field.dictionary()?.is_some() {
            self.before.buffers += 2;
            return Ok(());
        }
        self.before.buffers += match type_of(field)? {
            TypeRef::Null(_) | TypeRef::RunEndEncoded(_) => 0,
            TypeRef::Struct(_) | TypeRef::FixedSizeList(_) => 1,
            TypeRef::Union(union) if union.mode()? == UnionMode::Sparse => 1,
            TypeRef::Utf8(_) | TypeRef::LargeUtf8(_) | TypeRef::Binary(_) | TypeRef::LargeBinary(_) => 3,
            TypeRef::ListView(_) | TypeRef::LargeListView(_) => 3,
            TypeRef::Utf8View(_) | TypeRef::BinaryView(_) => {
                self.before.view_arrays += 1;
                2
            }
            _ => 2,
        };
        field.children()?.into_iter().flatten().try_for_each(|child| self.pass(child?, depth - 1))
    }
}
