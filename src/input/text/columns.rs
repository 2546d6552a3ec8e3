//! Which cells of a CSV line are the vector, and how its numbers are written.

use super::cells::{is_missing, list, number};
use super::fields::Delimiter;
use super::head::Head;
use crate::input::content::Content;
use crate::input::names::{self, asked_prefix, is_id_name, quoted};
use crate::input::{Complaint, ReadOptions};
use crate::job::notes::Notes;

pub(super) struct Columns {
    delimiter: Delimiter,
    /// With no header, `1`, `2` and so on.
    names: Vec<String>,
    has_header: bool,
    /// The cells that hold the vector.
    places: Vec<usize>,
    /// Whether the one place holds the whole vector in brackets.
    is_listed: bool,
    /// Set when nothing but the text in the first row says that the first column holds ids.
    id_is_guessed: bool,
    decimal_mark: Option<char>,
}

impl Columns {
    pub fn new(content: &Content, head: &Head, options: &ReadOptions, notes: &mut Notes) -> Self {
        let cells = head.delimiter.split(&head.first_row);
        let has_header = !head.names.is_empty();
        let names = if has_header { head.names.clone() } else { (1..=cells.len()).map(|it| it.to_string()).collect() };
        let places_where =
            |holds: &dyn Fn(usize) -> bool| Vec::from_iter((0..cells.len()).filter(|&place| holds(place)));
        let is_id = |name: &String| name.is_empty() || is_id_name(name) || options.id_column.as_ref() == Some(name);

        let asked = options.column.as_deref().filter(|_| has_header);
        let mut lists = places_where(&|place| Some(names[place].as_str()) == asked);
        let prefixed =
            places_where(&|place| asked_prefix(asked).is_some_and(|prefix| names[place].starts_with(prefix)));
        if lists.is_empty() && prefixed.is_empty() {
            asked.iter().for_each(|asked| notes.warn(&content.name, format_args!("has no column {asked:?}")));
            lists = places_where(&|place| list(&cells[place]).is_some());
        }
        if let [first, _, ..] = lists[..] {
            let first = quoted(&names[first]);
            notes.warn(
                &content.name,
                format_args!("has several lists, and column {first} is taken; choose with --column"),
            );
        }

        let starts_with_text =
            cells.len() > 1 && !cells[0].is_empty() && number(&cells[0]).is_none() && !is_missing(&cells[0]);
        let id_is_guessed = starts_with_text && !is_id(&names[0]) && lists.is_empty() && prefixed.is_empty();
        let places = match lists.first() {
            Some(&place) => vec![place],
            None if prefixed.is_empty() => {
                places_where(&|place| !(is_id(&names[place]) || id_is_guessed && place == 0))
            }
            None => prefixed,
        };
        let is_listed = !lists.is_empty();
        let columns =
            Self { delimiter: head.delimiter, names, has_header, places, is_listed, id_is_guessed, decimal_mark: None };
        columns.describe(notes);
        columns
    }

    fn describe(&self, notes: &mut Notes) {
        let names_of = |is_taken: bool| -> Vec<&str> {
            let places = (0..self.names.len()).filter(|place| self.places.binary_search(place).is_ok() == is_taken);
            places.map(|place| self.names[place].as_str()).collect()
        };
        let left_out = names_of(false);
        if self.has_header || !left_out.is_empty() {
            let without =
                if left_out.is_empty() { String::new() } else { format!(" (not {})", names::listing(&left_out)) };
            notes.took(format_args!("{}{without}", names::columns(&names_of(true))));
        }
    }

    /// The name of the column of lists.
    pub fn list_name(&self) -> Option<&str> {
        self.is_listed.then(|| self.names[self.places[0]].as_str())
    }

    /// The name of the column that holds one value of each vector.
    pub fn name_of_value(&self, place: usize) -> Option<&str> {
        Some(&self.names[*self.places.get(place).filter(|_| !self.is_listed)?])
    }

    pub fn values(&mut self, line: &str) -> Result<Vec<f64>, Complaint> {
        let cells = self.delimiter.split(line);
        if self.is_listed {
            let place = self.places[0];
            let values = cells.get(place).and_then(|cell| list(cell));
            return values.ok_or((format!("has no list of numbers in column {}", place + 1), "write it as [1, 2, 3]"));
        }
        if cells.len() != self.names.len() {
            let cause = format!("has {} cells where the first row has {}", cells.len(), self.names.len());
            return Err((cause, "make the rows alike"));
        }
        if self.id_is_guessed && number(&cells[0]).is_some() {
            let cause = "starts with a number, but the first row starts with text".to_owned();
            return Err((cause, "mend the first row, or add a header that calls the first column id"));
        }
        (0..self.places.len()).map(|place| self.value(&cells[self.places[place]])).collect()
    }

    fn value(&mut self, cell: &str) -> Result<f64, Complaint> {
        let remedy = "mend or remove it, or pick the columns as in --column 'dim_*'";
        let value = number(cell).ok_or_else(|| (format!("has {} where a number should be", quoted(cell)), remedy))?;
        let Some(mark) = cell.chars().find(|c| matches!(c, '.' | ',')) else { return Ok(value) };
        // Only a semicolon between cells says that a comma is a decimal mark and does not group thousands.
        if mark == ',' && self.delimiter.0 != ';' || *self.decimal_mark.get_or_insert(mark) != mark {
            let cause = format!("has {}, where the {mark:?} may mark decimals or thousands", quoted(cell));
            return Err((cause, "write every number with a decimal point and no grouping"));
        }
        Ok(value)
    }
}
