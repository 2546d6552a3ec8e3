//! The cells of a table, exactly as they are.
//!
//! The `csv` crate reads `"Blue" song` as `Blue song`. A user's text must not change, so that is refused here.

use super::fields::closing_quote;
use super::lines::Lines;
use crate::base::error::Result;
use crate::base::limits::MAX_LINE_BYTES;

const QUOTE: char = '"';
const QUOTING_REMEDY: &str = "put the whole cell in quotes, and double each quote inside it";

#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub delimiter: char,
    /// Whether a quote at the start of a cell opens it, as RFC 4180 says.
    pub has_quotes: bool,
}

impl Dialect {
    /// Blank lines are passed over, and so are a spreadsheet's empty rows.
    pub fn next_cells(self, lines: &mut Lines) -> Result<Option<Vec<String>>> {
        while let Some(line) = lines.next_verbatim()? {
            if !line.chars().all(|c| c == self.delimiter || c == ' ') {
                return self.split(line, lines).map(Some);
            }
        }
        Ok(None)
    }

    fn split(self, mut rest: String, lines: &mut Lines) -> Result<Vec<String>> {
        let mut cells = Vec::new();
        let mut start = 0;
        loop {
            if self.has_quotes && rest[start..].starts_with(QUOTE) {
                let end = end_of_quoted(&mut rest, start + 1, lines)?;
                cells.push(rest[start + 1..end].replace("\"\"", "\""));
                start = end + 1;
            } else {
                let end = rest[start..].find(self.delimiter).map_or(rest.len(), |len| start + len);
                cells.push(rest[start..end].to_owned());
                start = end;
            }
            match rest[start..].chars().next() {
                None => return Ok(cells),
                Some(next) if next == self.delimiter => start += next.len_utf8(),
                Some(_) => return Err(lines.error("goes on after a cell's closing quote", QUOTING_REMEDY)),
            }
        }
    }
}

/// The place of the closing quote from `from` on. It adds lines to `record` until there is one.
fn end_of_quoted(record: &mut String, mut from: usize, lines: &mut Lines) -> Result<usize> {
    loop {
        if let Some(len) = closing_quote(&record[from..]) {
            return Ok(from + len);
        }
        let more = lines.next_verbatim()?.filter(|more| record.len() + more.len() < MAX_LINE_BYTES);
        let more = more.ok_or_else(|| lines.error("is inside a quote that never closes", QUOTING_REMEDY))?;
        from = record.len();
        record.push('\n');
        record.push_str(&more);
    }
}
