//! Vectors from a column of lists, or from one column for each dimension.

use std::collections::BTreeMap;

use super::{Column, Field, Table};
use crate::base::error::Result;
use crate::input::ReadOptions;
use crate::input::binary::Dense;
use crate::input::content::Content;
use crate::input::detect::Format;
use crate::input::file::Spool;
use crate::input::matrix::{Extent, Matrix, Number, Purpose};
use crate::input::names::{asked_prefix, columns, is_id_name, listing, quoted};
use crate::input::packing::Swollen;
use crate::job::notes::Notes;

pub(in crate::input) fn open_matrix(
    content: &Content,
    format: Format,
    options: &ReadOptions,
    purpose: Purpose,
    notes: &mut Notes,
) -> Result<Box<dyn Matrix>> {
    let table = Table::open(content, format)?;
    let most_bytes = table.most_bytes;
    let asked = options.column.as_deref();
    let holds_rows = |number| matches!(number, Number::Integer { .. }) == (purpose == Purpose::Neighbours);
    let lists = table.places(|field| field.is_list && field.number().is_some_and(holds_rows));
    let chosen: Vec<_> =
        lists.iter().filter(|&&place| asked.is_none_or(|name| table.fields[place].is_called(name))).collect();
    let matrix: Box<dyn Matrix> = if let [&place] = chosen[..] {
        notes.took(format_args!("column {}", quoted(&table.fields[place].name)));
        Box::new(Lists::new(table, place)?)
    } else if purpose == Purpose::Vectors && (lists.is_empty() || asked_prefix(asked).is_some()) {
        Box::new(Dimensions::new(table, options, notes)?)
    } else {
        let cause = format!("has lists of such numbers in these columns: {}", listing(&table.names(&lists)));
        return Err(content.refuse(cause, "name one with --column"));
    };
    let extent = matrix.extent();
    if extent.rows.checked_mul(extent.row_bytes() as u64).is_none_or(|bytes| bytes > most_bytes) {
        return Err(Swollen.in_file(&content.name));
    }
    Ok(matrix)
}

struct Lists {
    table: Table,
    place: usize,
    column: Box<dyn Column>,
    extent: Extent,
}

impl Lists {
    fn new(table: Table, place: usize) -> Result<Self> {
        let mut column = (table.column)(place);
        let columns = column.read(table.rows.min(1) as usize, &mut |_| Ok(()))?.first().copied().unwrap_or(0);
        let extent = Extent { rows: table.rows, columns, number: table.fields[place].number().unwrap_or(Number::F64) };
        Ok(Self { table, place, column, extent })
    }
}

impl Matrix for Lists {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, first_row: u64, mut out: &mut [u8]) -> Result<()> {
        if first_row == 0 {
            self.column = (self.table.column)(self.place);
        }
        let expected = self.extent.columns;
        let lengths = self.column.read(out.len() / self.extent.row_bytes(), &mut |values| {
            // A surplus is dropped here, and refused below.
            let _ = std::io::Write::write(&mut out, values);
            Ok(())
        })?;
        match (first_row..).zip(lengths).find(|&(_, length)| length != expected) {
            None => Ok(()),
            Some((row, length)) => {
                let cause = format_args!("row {row} has {length} values where the first has {expected}");
                Err(self.table.content.refuse(cause, "give every vector the same length"))
            }
        }
    }

    fn column_name(&self) -> Option<&str> {
        Some(&self.table.fields[self.place].name)
    }
}

/// A page of each column would take too much memory, so the columns go one by one into a temporary file.
struct Dimensions {
    table: Table,
    places: Vec<usize>,
    extent: Extent,
    spooled: Option<Dense>,
}

impl Dimensions {
    fn new(table: Table, options: &ReadOptions, notes: &mut Notes) -> Result<Self> {
        let is_id = |field: &Field| is_id_name(&field.name) || options.id_column.as_ref() == Some(&field.name);
        let numeric = table.places(|field| !field.is_list && field.number().is_some() && !is_id(field));
        let places = match asked_prefix(options.column.as_deref()) {
            Some(prefix) => table.places(|field| !field.is_list && field.name.starts_with(prefix) && !is_id(field)),
            None if options.column.is_some()
                || table.fields.iter().any(|field| field.is_list && field.number().is_some()) =>
            {
                Vec::new()
            }
            None => largest_numbered_family(&table, &numeric).unwrap_or_else(|| {
                numeric
                    .iter()
                    .copied()
                    .filter(|&place| table.fields[place].number().is_some_and(Number::is_float))
                    .collect()
            }),
        };
        let places = by_number(&table, places);
        let number_at = |place: &usize| table.fields[*place].number();
        // A lone float is more likely a score or a price.
        let are_enough = places.len() > 1 || options.column.is_some();
        let Some(number) = places.first().and_then(number_at).filter(|_| are_enough) else {
            let names = listing(&table.names(&table.places(|_| true)));
            let cause =
                format_args!("has no column of lists of floats or bytes, and none for each dimension, among {names}");
            return Err(table.content.refuse(cause, "store each vector as a list of float32"));
        };
        if let Some(&odd) = places.iter().find(|place| number_at(place) != Some(number)) {
            let [first, odd] = [places[0], odd].map(|place| quoted(&table.fields[place].name));
            let cause = format_args!("its columns {first} and {odd} differ in type");
            return Err(table.content.refuse(cause, "cast them to one, or pick some as in --column 'dim_*'"));
        }
        notes.took(columns(&table.names(&places)));
        let taken: std::collections::HashSet<_> = places.iter().collect();
        let left_out: Vec<_> = numeric.iter().copied().filter(|place| !taken.contains(place)).collect();
        if !left_out.is_empty() && options.column.is_none() {
            let left_out = columns(&table.names(&left_out));
            notes.warn(
                &table.content.name,
                format_args!("the numbers of {left_out} are left out; choose with --column 'start*'"),
            );
        }
        let extent = Extent { rows: table.rows, columns: places.len(), number };
        Ok(Self { table, places, extent, spooled: None })
    }

    fn spool(&self) -> Result<Dense> {
        const BATCH_ROWS: u64 = 1 << 14;
        let mut spool = Spool::new()?;
        for &place in &self.places {
            let mut column = (self.table.column)(place);
            for first in (0..self.extent.rows).step_by(BATCH_ROWS as usize) {
                column.read((self.extent.rows - first).min(BATCH_ROWS) as usize, &mut |values| spool.push(values))?;
            }
        }
        Ok(Dense::in_strips(spool.finish(&self.table.content)?, 0, self.extent, 1))
    }
}

impl Matrix for Dimensions {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        let spooled = self.spooled.take().map_or_else(|| self.spool(), Ok)?;
        self.spooled.insert(spooled).read(first_row, out)
    }
}

/// `dim_7` is `dim_` and 7.
fn numbered(name: &str) -> Option<(&str, u64)> {
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((stem, name[stem.len()..].parse().ok()?))
}

/// The columns such as `dim_0` and `dim_1`, if they are most of those at `places`.
fn largest_numbered_family(table: &Table, places: &[usize]) -> Option<Vec<usize>> {
    let mut families = BTreeMap::<&str, Vec<usize>>::new();
    for &place in places {
        if let Some((stem, _)) = numbered(&table.fields[place].name) {
            families.entry(stem).or_default().push(place);
        }
    }
    families.into_values().find(|family| 2 * family.len() > places.len())
}

/// Tools that sort columns by name put `dim_10` before `dim_2`.
fn by_number(table: &Table, mut places: Vec<usize>) -> Vec<usize> {
    let key = |place: &usize| numbered(&table.fields[*place].name);
    let stem = |place| key(place).map(|(stem, _)| stem);
    if places.iter().all(|place| stem(place).is_some() && stem(place) == stem(&places[0])) {
        places.sort_by_key(key);
    }
    places
}
