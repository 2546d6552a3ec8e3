//! The one place that decodes text: byte-order marks, UTF-16, any line ending, blank lines.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::columns::Complaint;
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_LINE_BYTES;
use crate::input::detect::is_stream;
use crate::input::parts::Strings;

/// A stream is held in memory, so that it can be read twice.
const MAX_STREAM_BYTES: u64 = 1 << 30;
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

/// Text that can be read from its start any number of times.
pub(in crate::input) struct Text {
    path: PathBuf,
    held: Option<Arc<[u8]>>,
}

impl Text {
    pub fn open(path: &Path) -> Result<Self> {
        if !is_stream(path) {
            return Ok(Self { path: path.to_owned(), held: None });
        }
        let (stream, path): (Box<dyn Read>, &Path) = match path == Path::new("-") {
            true => (Box::new(io::stdin()), "standard input".as_ref()),
            false => (Box::new(File::open(path).map_err(Error::io(path.display(), "open it"))?), path),
        };
        let mut bytes = Vec::new();
        stream.take(MAX_STREAM_BYTES + 1).read_to_end(&mut bytes).map_err(Error::io(path.display(), "read it"))?;
        if bytes.len() as u64 > MAX_STREAM_BYTES {
            return Err(Error::input(path.display(), "has more than 1 GiB", "save it to a file"));
        }
        Ok(Self { path: path.to_owned(), held: Some(bytes.into()) })
    }

    pub fn lines(&self) -> Result<Lines> {
        let name = self.path.display().to_string();
        let mut raw: Box<dyn BufRead + Send> = match &self.held {
            Some(bytes) => Box::new(BufReader::new(Cursor::new(bytes.clone()))),
            None => Box::new(BufReader::new(File::open(&self.path).map_err(Error::io(&name, "open it"))?)),
        };
        let start = raw.fill_buf().map_err(Error::io(&name, "read it"))?;
        let missing_mark = utf16_of(start).filter(|mark| !start.starts_with(mark)).map_or(Vec::new(), Vec::from);
        let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).build(Cursor::new(missing_mark).chain(raw));
        Ok(Lines { reader: Box::new(BufReader::new(decoded)), name, number: 0, after_return: false })
    }
}

pub(in crate::input) struct Lines {
    reader: Box<dyn BufRead + Send>,
    pub name: String,
    /// Of the line last returned, from 1.
    pub number: u64,
    after_return: bool,
}

impl Lines {
    pub fn error(&self, cause: impl Display, remedy: impl Display) -> Error {
        Error::input(&self.name, format_args!("line {} {cause}", self.number), remedy)
    }

    /// A string for each record that `next` reads. A complaint gets the number of its line.
    pub(super) fn stream<Record>(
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
    pub(super) fn next_verbatim(&mut self) -> Result<Option<String>> {
        let Some(bytes) = self.next_raw()? else { return Ok(None) };
        let line = String::from_utf8(bytes).ok().filter(|line| !line.contains('\0'));
        let mut line = line.ok_or_else(|| self.error("is neither UTF-8 nor UTF-16", "save the file as UTF-8"))?;
        if self.number == 1 && line.starts_with(BYTE_ORDER_MARK) {
            line.remove(0);
        }
        let is_at_end = self.reader.fill_buf().is_ok_and(<[u8]>::is_empty);
        Ok(Some(line).filter(|line| !(is_at_end && line.chars().eq([CTRL_Z]))))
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
            let bytes = self.reader.fill_buf().map_err(Error::io(&self.name, "read it"))?;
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
