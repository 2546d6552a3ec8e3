//! Parquet: one column at a time, a page at a time.

mod claims;
mod column;
mod pages;

use std::collections::HashMap;
use std::sync::Arc;

use parquet::basic::{ConvertedType, LogicalType, Type};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

use super::{Field, Kind, OpenColumn};
use crate::base::error::Result;
use crate::input::content::Content;
use crate::input::detect::misnamed;
use crate::input::file::InputFile;
use crate::input::matrix::Number;
use crate::input::packing::most_unpacked;
use column::ParquetColumn;
use pages::CheckedFile;

struct ParquetFile {
    content: Content,
    reader: SerializedFileReader<CheckedFile>,
    most_bytes: u64,
}

pub(super) fn open(file: InputFile) -> Result<(u64, Vec<Field>, OpenColumn)> {
    let content = file.content.clone();
    if content.start(4)? != b"PAR1" {
        return Err(misnamed(&content, "has no Parquet signature", "export it again"));
    }
    let most_bytes = most_unpacked(file.len);
    let file = CheckedFile(file);
    let reader = content.guarded(|| file.check_schema().and_then(|()| SerializedFileReader::new(file)))?;
    let metadata = reader.metadata();
    let rows = metadata.file_metadata().num_rows();
    if rows < 0 || metadata.row_groups().iter().map(|group| i128::from(group.num_rows())).sum::<i128>() != rows.into() {
        return Err(content.damaged(format_args!("its row groups do not add up to its {rows} rows")));
    }
    let fields = fields_of(metadata.file_metadata().schema_descr().columns());
    let file = Arc::new(ParquetFile { content, reader, most_bytes });
    let own_fields = fields.clone();
    let open_column =
        move |place: usize| Box::new(ParquetColumn::new(file.clone(), place, own_fields[place].clone())) as _;
    Ok((rows.cast_unsigned(), fields, Box::new(open_column)))
}

/// A column is called by its top-level name, or by its whole path where a struct has several.
fn fields_of(columns: &[Arc<ColumnDescriptor>]) -> Vec<Field> {
    let top_name = |column: &ColumnDescriptor| column.path().parts().first().cloned().unwrap_or_default();
    let mut uses = HashMap::<String, usize>::new();
    columns.iter().for_each(|column| *uses.entry(top_name(column)).or_default() += 1);
    let field_of = |column: &Arc<ColumnDescriptor>| Field {
        name: Some(top_name(column)).filter(|name| uses[name] == 1).unwrap_or_else(|| column.path().string()),
        is_list: column.max_rep_level() > 0,
        kind: if column.max_rep_level() > 1 { Kind::Other } else { kind_of(column) },
    };
    columns.iter().map(field_of).collect()
}

fn kind_of(column: &ColumnDescriptor) -> Kind {
    let converted = column.converted_type();
    let signed = !matches!(converted, ConvertedType::UINT_8 | ConvertedType::UINT_32 | ConvertedType::UINT_64);
    let is_fixed = |bytes, logical| column.type_length() == bytes && column.logical_type_ref() == Some(&logical);
    let number = match column.physical_type() {
        Type::INT32 | Type::INT64 if column.type_scale() > 0 => None,
        Type::INT32 if matches!(converted, ConvertedType::INT_8 | ConvertedType::UINT_8) => Number::integer(1, signed),
        Type::INT32 => Number::integer(4, signed),
        Type::INT64 => Number::integer(8, signed),
        Type::FLOAT => Number::float(4),
        Type::DOUBLE => Number::float(8),
        Type::FIXED_LEN_BYTE_ARRAY if is_fixed(2, LogicalType::Float16) => Number::float(2),
        Type::FIXED_LEN_BYTE_ARRAY if is_fixed(16, LogicalType::Uuid) => return Kind::Uuid,
        Type::BYTE_ARRAY if converted != ConvertedType::DECIMAL => return Kind::Text,
        _ => None,
    };
    number.map_or(Kind::Other, Kind::Number)
}
