//! The one place that decodes text: byte-order marks, UTF-16, any line ending, blank lines.

use std::fmt::Display;
use std::io::{BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::base::error::{Error, Result};
use crate::base::limits::MAX_LINE_BYTES;
use crate::input::Complaint;
use crate::input::content::{Content, Stream};
use crate::input::names::quoted;
use crate::input::strings::Strings;
use crate::job::notes::Notes;

/// Titles and headers that may stand above the first row.
pub(super) const MOST_LEADING_LINES: usize = 20;
const BYTE_ORDER_MARK: char = '\u{feff}';
/// Old editors end a file with it.
const CTRL_Z: char = '\u{1a}';

/// The byte-order mark that goes with text in UTF-16, whether or not the text starts with it.
pub(in crate::input) fn utf16_of(start: &[u8]) -> Option<[u8; 2]> {
    let (pairs, _) = start.as_chunks::<2>();
    let is_plain = |unit: u16| matches!(unit, 9 | 10 | 13 | 32..127);
    let mostly_plain = |unit: fn([u8; 2]) -> u16| {
        let plain = pairs.iter().filter(|&&pair| is_plain(unit(pair))).count();
        plain * 4 > pairs.len() * 3 && !pairs.contains(&[0, 0])
    };
    match pairs.first()? {
        mark @ ([0xff, 0xfe] | [0xfe, 0xff]) => Some(*mark).filter(|_| !pairs.contains(&[0, 0])),
        _ if mostly_plain(u16::from_le_bytes) => Some([0xff, 0xfe]),
        _ => mostly_plain(u16::from_be_bytes).then_some([0xfe, 0xff]),
    }
}

pub(super) struct Lines {
    reader: Stream,
    pub content: Content,
    /// Of the line last returned, from 1.
    pub number: u64,
    after_return: bool,
    /// The last line that had delimiters and no cells.
    pub last_empty_row: Option<u64>,
}

/// A line that is not read, with its number.
pub(super) type Skipped = (u64, String);

pub(super) fn warn_of_titles(content: &Content, titles: &[Skipped], notes: &mut Notes) {
    let Some((number, text)) = titles.first() else { return };
    let more = if titles.len() > 1 { format!(", as are {} more", titles.len() - 1) } else { String::new() };
    notes.warn(&content.name, format_args!("line {number}, {}, is skipped as a title{more}", quoted(text)));
}

impl Lines {
    pub fn open(content: &Content) -> Result<Self> {
        let start = content.start(4096)?;
        let missing_mark = utf16_of(&start).filter(|mark| !start.starts_with(mark)).map_or(Vec::new(), Vec::from);
        let marked = Cursor::new(missing_mark).chain(content.stream()?);
        let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(marked);
        let reader = Box::new(BufReader::new(decoded));
        Ok(Self { reader, content: content.clone(), number: 0, after_return: false, last_empty_row: None })
    }

    pub fn error(&self, cause: impl Display, remedy: impl Display) -> Error {
        self.content.refuse(format_args!("line {} {cause}", self.number), remedy)
    }

    /// Some bytes of UTF-8, or none at the end.
    pub fn peek(&mut self) -> Result<&[u8]> {
        self.reader.fill_buf().map_err(|cause| self.content.failed(cause))
    }

    pub fn consume(&mut self, count: usize) {
        self.reader.consume(count);
    }

    /// A string for each record that `next` reads. A complaint gets the number of its line.
    pub fn stream<Record>(
        mut self,
        mut next: impl FnMut(&mut Self) -> Result<Option<Record>> + Send + 'static,
        mut string_of: impl FnMut(Record) -> Result<String, Complaint> + Send + 'static,
    ) -> Strings {
        Box::new(std::iter::from_fn(move || {
            let record = next(&mut self).transpose()?;
            Some(record.and_then(|record| string_of(record).map_err(|(cause, remedy)| self.error(cause, remedy))))
        }))
    }

    /// The next line as it is, but for its ending and the marks at a file's two ends.
    pub fn next_verbatim(&mut self) -> Result<Option<String>> {
        let Some(bytes) = self.next_raw()? else { return Ok(None) };
        let line = String::from_utf8(bytes).ok().filter(|line| !line.contains('\0'));
        let mut line = line.ok_or_else(|| self.error("is neither UTF-8 nor UTF-16", "save the file as UTF-8"))?;
        if self.number == 1 && line.starts_with(BYTE_ORDER_MARK) {
            line.remove(0);
        }
        let is_end_mark = line.chars().eq([CTRL_Z]) && self.peek()?.is_empty();
        Ok((!is_end_mark).then_some(line))
    }

    /// The next line that is not blank, without the spaces around it.
    pub fn next_line(&mut self) -> Result<Option<String>> {
        while let Some(text) = self.next_verbatim()? {
            // Tabs stay, since they may mark empty cells.
            let line =
                text.trim_matches(|c: char| c != '\t' && c.is_whitespace() || c == BYTE_ORDER_MARK || c == CTRL_Z);
            if !line.trim().is_empty() {
                return Ok(Some(line.to_owned()));
            }
        }
        Ok(None)
    }

    fn next_raw(&mut self) -> Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        self.number += 1;
        loop {
            let bytes = self.reader.fill_buf().map_err(|cause| self.content.failed(cause))?;
            if bytes.is_empty() {
                return Ok(Some(line).filter(|line| !line.is_empty()));
            }
            let from = usize::from(std::mem::take(&mut self.after_return) && bytes[0] == b'\n');
            let end = bytes[from..].iter().position(|byte| matches!(byte, b'\n' | b'\r')).map(|len| from + len);
            line.extend_from_slice(&bytes[from..end.unwrap_or(bytes.len())]);
            self.after_return = end.is_some_and(|end| bytes[end] == b'\r');
            let used = end.map_or(bytes.len(), |end| end + 1);
            self.reader.consume(used);
            if line.len() > MAX_LINE_BYTES {
                return Err(
                    self.error(format_args!("is longer than {MAX_LINE_BYTES} bytes"), "put one row on each line")
                );
            }
            if end.is_some() {
                return Ok(Some(line));
            }
        }
    }
}
