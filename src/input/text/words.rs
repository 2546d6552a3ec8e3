//! The text of GloVe, word2vec and fastText: a word and its values on each line, with spaces and no quoting.

use super::cells::is_missing;
use super::fields::Delimiter;
use super::head::is_pandas_header;
use super::lines::{Lines, MOST_LEADING_LINES};
use crate::base::error::Result;
use crate::input::content::Content;
use crate::input::names::quoted;

pub(super) struct Words {
    pub lines: Lines,
    dim: usize,
    /// What word2vec's first line says.
    promised_rows: Option<u64>,
    rows: u64,
    /// Whether any value of the first lines has a decimal point.
    pub has_fractions: bool,
}

fn is_number(token: &str) -> bool {
    token.parse::<f64>().is_ok()
}

/// A word may be any white space but a plain one, so lines are not trimmed as others are.
fn next_line(lines: &mut Lines) -> Result<Option<String>> {
    while let Some(line) = lines.next_verbatim()? {
        if !line.trim().is_empty() {
            return Ok(Some(line.trim_matches(' ').to_owned()));
        }
    }
    Ok(None)
}

fn tokens(line: &str) -> impl DoubleEndedIterator<Item = &str> {
    line.split(' ').filter(|token| !token.is_empty())
}

fn values_after_word(line: &str) -> usize {
    tokens(line).rev().take_while(|token| is_number(token)).count().min(tokens(line).count().saturating_sub(1))
}

/// The rows and the dimension.
fn word2vec_header(line: &str) -> Option<(u64, usize)> {
    let (rows, dim) = line.split_once(' ')?;
    Some((rows.parse().ok()?, dim.parse().ok()?))
}

impl Words {
    /// `None` if the first lines are of another form.
    pub fn open(content: &Content) -> Result<Option<Self>> {
        let mut lines = Lines::open(content)?;
        let Some(first) = next_line(&mut lines)?.filter(|first| values_after_word(first) > 0) else { return Ok(None) };
        let later = std::iter::from_fn(|| next_line(&mut lines).transpose());
        let sample = later.take(MOST_LEADING_LINES).collect::<Result<Vec<_>>>()?;
        let header =
            word2vec_header(&first).filter(|&(_, dim)| sample.first().is_some_and(|row| values_after_word(row) == dim));
        let dim = header.map_or(values_after_word(&first), |(_, dim)| dim);
        let rows = || header.is_none().then_some(&first).into_iter().chain(&sample);

        // With no header, a column that holds a few words is one of broken numbers.
        let starts_with_word =
            |row: &&String| tokens(row).next().is_some_and(|it| !is_number(it) && (it == "." || !is_missing(it)));
        let is_glove = 2 * rows().filter(starts_with_word).count() > rows().count()
            && 2 * rows().filter(|row| values_after_word(row) == dim).count() > rows().count()
            && !first.contains('\t')
            && !is_pandas_header(&Delimiter::SPACE.split(&first), None);
        if dim < 2 || header.is_none() && !is_glove {
            return Ok(None);
        }
        let has_fractions = rows().any(|row| tokens(row).rev().take(dim).any(|value| value.contains('.')));
        let mut lines = Lines::open(content)?;
        if header.is_some() {
            next_line(&mut lines)?;
        }
        Ok(Some(Self { lines, dim, promised_rows: header.map(|(rows, _)| rows), rows: 0, has_fractions }))
    }

    pub fn has_header(&self) -> bool {
        self.promised_rows.is_some()
    }

    pub fn next_row(&mut self) -> Result<Option<(String, Vec<f64>)>> {
        let Some(line) = next_line(&mut self.lines)? else {
            let Some(promised) = self.promised_rows.filter(|&promised| promised != self.rows) else { return Ok(None) };
            let cause = format_args!("its first line says {promised} words, and it has {}", self.rows);
            return Err(self.lines.content.refuse(cause, "fetch the rest, or correct that line"));
        };
        self.rows += 1;
        let mut word = line.as_str();
        let mut values = Vec::new();
        while values.len() < self.dim
            && let Some((before, last)) = word.rsplit_once(' ')
            && let Ok(value) = last.parse()
        {
            values.push(value);
            word = before.trim_end_matches(' ');
        }
        // GloVe has a few words with spaces, but one that ends in a number is a value too many.
        if values.len() < self.dim || word.rsplit_once(' ').is_some_and(|(_, last)| is_number(last)) {
            let cause = format_args!("is {}, and not a word and {} numbers", quoted(&line), self.dim);
            return Err(self.lines.error(cause, "mend or remove it"));
        }
        values.reverse();
        Ok(Some((word.to_owned(), values)))
    }
}
