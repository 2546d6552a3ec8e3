//! Qrels as text: TREC's, or a table such as BEIR's. The header or the first judgement settles how all are split.

use std::borrow::Cow;

use super::fields::Delimiter;
use super::lines::{Lines, MOST_LEADING_LINES, warn_of_titles};
use crate::base::error::Result;
use crate::input::content::Content;
use crate::input::qrels::{Judgement, REMEDY, grade_of};
use crate::job::notes::Notes;

#[derive(Clone, Copy)]
struct Form {
    /// `None` for `trec_eval`'s rule: white space alone separates, and quotes are part of an id.
    delimiter: Option<Delimiter>,
    /// Of the query, the row and the grade.
    places: [usize; 3],
    /// The cells of each line, unless a header names them.
    width: Option<usize>,
}

fn split(line: &str, delimiter: Option<Delimiter>) -> Vec<Cow<'_, str>> {
    delimiter.map_or_else(|| line.split_ascii_whitespace().map(Cow::from).collect(), |it| it.split(line))
}

impl Form {
    /// The ways in which a line has the cells of a header or a judgement, the likeliest first.
    fn all_of(line: &str) -> impl Iterator<Item = Self> {
        let [tab, semicolon, bar, comma] = Delimiter::MARKS.map(|mark| Some(Delimiter(mark)));
        // An id of TREC may hold the other marks, and `q, d, 1` has three words.
        let is_listed = line.split_ascii_whitespace().next().is_some_and(|first| first.ends_with([';', '|', ',']));
        let delimiters =
            if is_listed { [tab, semicolon, bar, comma, None] } else { [tab, None, semicolon, bar, comma] };
        delimiters.into_iter().filter_map(move |delimiter| {
            let cells = split(line, delimiter);
            if let Some(places) = header_places(&cells) {
                return Some(Self { delimiter, places, width: None });
            }
            let places = match &cells[..] {
                [_, _, _] => [0, 1, 2],
                [_, iteration, _, _] if iteration.trim_start_matches('Q').parse::<f64>().is_ok() => [0, 2, 3],
                _ => return None,
            };
            // TREC's files may have tabs, and still no quoting.
            let is_trec = delimiter == tab && cells.len() == 4 && split(line, None).len() == 4;
            Some(Self { delimiter: delimiter.filter(|_| !is_trec), places, width: Some(cells.len()) })
        })
    }

    fn judgement(self, line: &str) -> Option<Judgement> {
        let mut cells = split(line, self.delimiter);
        if self.delimiter.is_none() && Some(cells.len()) != self.width && line.contains('\t') {
            cells = line.split('\t').map(|cell| cell.trim().into()).collect();
        }
        let [query, row, grade] = self.places.map(|place| cells.get(place).filter(|cell| !cell.is_empty()));
        let judgement = Judgement { query: query?.to_string(), row: row?.to_string(), grade: grade_of(grade?)? };
        self.width.is_none_or(|width| width == cells.len()).then_some(judgement)
    }

    fn is_header(self) -> bool {
        self.width.is_none()
    }

    /// A title of three words is the only line with the cells of a judgement that may be something else.
    fn may_be_title(self) -> bool {
        self.delimiter.is_none() && self.width == Some(3)
    }
}

/// The places of the query, the row and the grade, if `cells` are their names.
fn header_places(cells: &[Cow<'_, str>]) -> Option<[usize; 3]> {
    let place = |starts: &[&str]| {
        cells.iter().position(|cell| starts.iter().any(|start| cell.to_lowercase().starts_with(start)))
    };
    let places = [
        place(&["query", "qid", "topic"])?,
        place(&["corpus", "doc", "did", "pid", "passage"])?,
        place(&["score", "rel", "grade", "label"])?,
    ];
    cells.iter().all(|cell| cell.parse::<f64>().is_err()).then_some(places)
}

pub(in crate::input) fn for_each_judgement(
    content: &Content,
    notes: &mut Notes,
    mut each: impl FnMut(Judgement),
) -> Result<()> {
    let mut lines = Lines::open(content)?;
    let mut titles = Vec::new();
    let form = loop {
        let Some(line) = lines.next_line()? else { return Ok(()) };
        if let Some(form) = Form::all_of(&line).find(|form| form.is_header() || form.judgement(&line).is_some()) {
            form.judgement(&line).into_iter().for_each(&mut each);
            break form;
        }
        if titles.len() == MOST_LEADING_LINES || Form::all_of(&line).any(|form| !form.may_be_title()) {
            return Err(lines.error("is not a judgement", REMEDY));
        }
        titles.push((lines.number, line));
    };
    warn_of_titles(content, &titles, notes);
    while let Some(line) = if form.delimiter.is_some() { lines.next_record() } else { lines.next_line() }? {
        each(form.judgement(&line).ok_or_else(|| lines.error("is not a judgement", REMEDY))?);
    }
    Ok(())
}
