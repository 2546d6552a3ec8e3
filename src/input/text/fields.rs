//! Splitting a line of a table into its cells.

use super::lines::Lines;
use crate::base::error::Result;

const ID_NAMES: [&str; 12] =
    ["id", "ids", "docid", "documentid", "corpusid", "queryid", "qid", "key", "uuid", "row", "index", "unnamed0"];

pub(in crate::input) fn is_id_name(name: &str) -> bool {
    let letters: String = name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    ID_NAMES.contains(&letters.as_str())
}

/// What separates cells. A space stands for any run of white space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::input) struct Delimiter(pub u8);

impl Delimiter {
    /// Commas come late, because they may be decimal marks.
    pub fn of(line: &str) -> Self {
        let unquoted: String = line.split('"').step_by(2).collect();
        Self(b"\t;|,".iter().copied().find(|&byte| unquoted.contains(char::from(byte))).unwrap_or(b' '))
    }

    /// The cells, without quotes, the spaces around them, or empty ones at the end.
    pub fn split(self, line: &str) -> Vec<String> {
        let mut cells: Vec<String> = if !line.contains('"') {
            match self.0 {
                b' ' => line.split_whitespace().map(String::from).collect(),
                byte => line.split(char::from(byte)).map(|cell| cell.trim().to_owned()).collect(),
            }
        } else {
            let mut reader =
                csv::ReaderBuilder::new().has_headers(false).delimiter(self.0).from_reader(line.as_bytes());
            let record = reader.records().next().and_then(|record| record.ok()).unwrap_or_default();
            record.iter().map(|cell| cell.trim().to_owned()).collect()
        };
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        cells
    }
}

impl Lines {
    /// The next line that holds any cell. A quoted cell may go on over several lines.
    pub fn next_record(&mut self) -> Result<Option<String>> {
        while let Some(mut record) = self.next_line()? {
            let is_open = |text: &str| text.matches('"').count() % 2 == 1;
            let mut open = !record.starts_with(['{', '[']) && is_open(&record);
            while open {
                let more =
                    self.next_line()?.filter(|more| record.len() + more.len() < crate::base::limits::MAX_LINE_BYTES);
                let more = more.ok_or_else(|| self.error("is inside a quote that never closes", "close it"))?;
                open ^= is_open(&more);
                record.push('\n');
                record.push_str(&more);
            }
            if !record.chars().all(|c| "\t;,\" ".contains(c)) && !record.starts_with("sep=") {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }
}
