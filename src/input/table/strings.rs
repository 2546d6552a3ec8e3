//! Ids or texts from a column.

use super::{Field, Kind, Table};
use crate::base::error::Result;
use crate::input::content::Content;
use crate::input::detect::Format;
use crate::input::names::{Role, quoted};
use crate::input::packing::Swollen;
use crate::input::strings::{Strings, as_text, in_batches, number_as_id};
use crate::job::notes::Notes;

pub(in crate::input) fn open_strings(
    content: &Content,
    format: Format,
    role: Role,
    asked: Option<&str>,
    notes: &mut Notes,
) -> Result<Strings> {
    let table = Table::open(content, format)?;
    let place = choose(&table, role, asked)?;
    let Field { name, kind, .. } = table.fields[place].clone();
    if kind == Kind::Other || role == Role::Texts && kind != Kind::Text {
        let cause = format!("its column {} has a type that is not read as such", quoted(&name));
        return Err(content.refuse(cause, "cast it to plain strings"));
    }
    notes.took(format_args!("column {}", quoted(&name)));
    let mut column = (table.column)(place);
    let mut bytes_left = table.most_bytes;
    let content = content.clone();
    Ok(in_batches(table.rows, role, move |first, rows| {
        let mut strings = Vec::new();
        column.read(rows, &mut |bytes| {
            // An empty string takes time too.
            bytes_left =
                bytes_left.checked_sub(bytes.len() as u64 + 8).ok_or_else(|| Swollen.in_file(&content.name))?;
            let row = first + strings.len() as u64;
            match kind {
                Kind::Number(number) => {
                    for (row, value) in (row..).zip(bytes.chunks_exact(number.size())) {
                        strings.push(number_as_id(&content, row, number, value)?);
                    }
                }
                Kind::Uuid => strings.extend(bytes.as_chunks().0.iter().copied().map(hyphenated)),
                _ => strings.push(as_text(&content, row, bytes.to_vec())?),
            }
            Ok(())
        })?;
        Ok(strings)
    }))
}

/// The name decides before the type does, so that a column that cannot be read is not passed over for another.
fn choose(table: &Table, role: Role, asked: Option<&str>) -> Result<usize> {
    let single = table.places(|field| !field.is_list);
    let names = table.names(&single);
    if let Some(found) = role.find(&names, asked) {
        return Ok(single[found]);
    }
    let could_be = |field: &Field| match asked {
        Some(asked) => field.is_called(asked),
        None => role == Role::Ids && (single.len() == 1 || !field.number().is_some_and(|number| number.is_float())),
    };
    match table.places(|field| !field.is_list && field.kind != Kind::Other && could_be(field))[..] {
        [only] => Ok(only),
        _ => {
            let (cause, remedy) = role.missing(&names, asked);
            Err(table.content.refuse(cause, remedy))
        }
    }
}

fn hyphenated(uuid: [u8; 16]) -> String {
    let digits = format!("{:032x}", u128::from_be_bytes(uuid));
    [&digits[..8], &digits[8..12], &digits[12..16], &digits[16..20], &digits[20..]].join("-")
}
