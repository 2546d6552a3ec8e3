//! Splitting a line of a table into its cells.

use std::borrow::Cow;

use super::lines::Lines;
use crate::base::error::Result;
use crate::base::limits::MAX_LINE_BYTES;

const QUOTE: char = '"';
/// More than any vector needs. The limit keeps a line of nothing but delimiters small in memory.
const MOST_CELLS: usize = 1 << 20;

/// What separates cells. A space stands for any run of white space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Delimiter(pub char);

impl Delimiter {
    pub const SPACE: Self = Self(' ');
    pub const TAB: Self = Self('\t');
    /// The likeliest first. Commas come late, because they may be decimal marks.
    pub const MARKS: [char; 4] = ['\t', ';', '|', ','];

    pub fn of(line: &str) -> Self {
        let mut unquoted = String::new();
        let mut rest = line;
        while let Some((before, after)) = rest.split_once(QUOTE) {
            unquoted.push_str(before);
            let starts_cell =
                unquoted.chars().next_back().is_none_or(|last| last == ' ' || Self::MARKS.contains(&last));
            rest = if starts_cell { closing_quote(after).map_or("", |end| &after[end + 1..]) } else { after };
        }
        unquoted.push_str(rest);
        Self(Self::MARKS.into_iter().find(|&mark| unquoted.contains(mark)).unwrap_or(' '))
    }

    /// For a table of strings, where a line with no other delimiter is one cell.
    pub fn of_strings(line: &str) -> Self {
        Some(Self::of(line)).filter(|&found| found != Self::SPACE).unwrap_or(Self::TAB)
    }

    /// The cells, without the spaces around them or empty ones at the end.
    ///
    /// Quotes are taken off only where they enclose a whole cell, so `"Blue"_(song)` stays as it is.
    pub fn split(self, line: &str) -> Vec<Cow<'_, str>> {
        let mut cells = Vec::new();
        let mut rest = Some(line);
        while let Some(text) = rest.map(|text| self.without_padding(text)) {
            if cells.len() == MOST_CELLS {
                cells.push(text.into());
                break;
            }
            let (cell, after) = self.enclosed(text).unwrap_or_else(|| {
                let (cell, after) = text.split_at(text.find(|c| self.separates(c)).unwrap_or(text.len()));
                (cell.trim_end().into(), after)
            });
            cells.push(cell);
            rest = after.strip_prefix(|c| self.separates(c));
        }
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        cells
    }

    fn separates(self, c: char) -> bool {
        c == self.0 || self == Self::SPACE && c.is_whitespace()
    }

    fn without_padding(self, text: &str) -> &str {
        text.trim_start_matches(|c: char| c.is_whitespace() && (c != self.0 || self == Self::SPACE))
    }

    /// A cell in quotes, or a list of numbers in brackets, and what follows it.
    fn enclosed(self, text: &str) -> Option<(Cow<'_, str>, &str)> {
        let (cell, after) = match text.strip_prefix(QUOTE) {
            Some(inside) => {
                let end = closing_quote(inside)?;
                (inside[..end].trim().replace("\"\"", "\"").into(), &inside[end + 1..])
            }
            None => {
                let len =
                    text.strip_prefix(['[', '{'])?.find(|c: char| !c.is_ascii_digit() && !"+-.,eE ".contains(c))?;
                let after = text[1 + len..].strip_prefix([']', '}'])?;
                (text[..len + 2].into(), after)
            }
        };
        let after = if self == Self::SPACE { after } else { self.without_padding(after) };
        after.chars().next().is_none_or(|next| self.separates(next)).then_some((cell, after))
    }
}

/// The place of the first quote that is not doubled.
pub(super) fn closing_quote(inside: &str) -> Option<usize> {
    let mut from = 0;
    loop {
        let place = from + inside[from..].find(QUOTE)?;
        if !inside[place + 1..].starts_with(QUOTE) {
            return Some(place);
        }
        from = place + 2;
    }
}

/// Only a quote at the start of a cell opens one: that in `5" disk` does not.
fn ends_inside_quotes(mut line: &str, mut is_inside: bool) -> bool {
    let marks = &Delimiter::MARKS[..if line.contains('\t') && !is_inside { 1 } else { 4 }];
    loop {
        if !is_inside && let Some(inside) = line.trim_start_matches(' ').strip_prefix(QUOTE) {
            (line, is_inside) = (inside, true);
        }
        if is_inside {
            let Some(end) = closing_quote(line) else { return true };
            (line, is_inside) = (&line[end + 1..], false);
        }
        let Some((_, next_cell)) = line.split_once(marks) else { return false };
        line = next_cell;
    }
}

impl Lines {
    /// The next line that holds any cell. A quoted cell may go on over several lines.
    pub fn next_record(&mut self) -> Result<Option<String>> {
        while let Some(mut record) = self.next_line()? {
            let mut is_open = record.contains(QUOTE) && ends_inside_quotes(&record, false);
            let first_line = self.number;
            while is_open {
                let more = self.next_line()?.filter(|more| record.len() + more.len() < MAX_LINE_BYTES);
                let cause = format_args!("line {first_line} opens a quote that never closes");
                let more =
                    more.ok_or_else(|| self.content.refuse(cause, "close it, or double it and quote the cell"))?;
                is_open = ends_inside_quotes(&more, true);
                record.push('\n');
                record.push_str(&more);
            }
            if record.chars().all(|c| "\t;,\" ".contains(c)) && Delimiter::of(&record).split(&record).is_empty() {
                self.last_empty_row = Some(self.number);
            } else if !(self.number == 1 && record.starts_with("sep=")) {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }
}
