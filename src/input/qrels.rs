//! Relevance labels.

use std::collections::HashMap;
use std::path::Path;

use super::content::Content;
use super::detect::{Format, detect};
use super::names::{Role, quoted};
use super::parts::{expand, name_of};
use super::strings::open_strings;
use super::text;
use crate::base::error::{Error, Result};
use crate::job::notes::Notes;

pub(super) const REMEDY: &str = "give a query id, a row's id and a whole number on each line";

/// For each query's id, the relevance of each judged row's id.
pub type Qrels = HashMap<String, HashMap<String, i32>>;

pub(super) struct Judgement {
    pub query: String,
    pub row: String,
    pub grade: i32,
}

/// `1.0` is as good as `1`.
pub(super) fn grade_of(text: &str) -> Option<i32> {
    text.parse().ok().filter(|&grade: &f64| f64::from(grade as i32) == grade).map(|grade| grade as i32)
}

/// Reads BEIR qrels (query, row, relevance) or TREC qrels (query, iteration, row, relevance).
pub fn read_qrels(path: impl AsRef<Path>) -> Result<Qrels> {
    Ok(read_qrels_with_notes(path)?.0)
}

/// The same, with what was skipped or overruled.
pub fn read_qrels_with_notes(path: impl AsRef<Path>) -> Result<(Qrels, Notes)> {
    let name = name_of(&[&path]);
    let mut notes = Notes::default();
    let mut qrels = Qrels::new();
    let mut overruled = 0;
    let mut first_overruled = None;
    let mut add = |Judgement { query, row, grade }| {
        if qrels.entry(query.clone()).or_default().insert(row.clone(), grade).is_some_and(|earlier| earlier != grade) {
            overruled += 1;
            first_overruled.get_or_insert((quoted(&query), quoted(&row)));
        }
    };
    for part in expand(&[path], &mut notes)? {
        let content = Content::open(&part)?;
        if detect(&content)? == Format::Text && !text::is_json(&content)? {
            text::for_each_judgement(&content, &mut notes, &mut add)?;
        } else {
            for_each_in_columns(&content, &mut add)?;
        }
    }
    if let Some((query, row)) = first_overruled {
        notes
            .warn(&name, format_args!("{overruled} grades give way to later ones, as that of {row} for query {query}"));
    }
    if qrels.is_empty() { Err(Error::input(name, "holds no judgements", REMEDY)) } else { Ok((qrels, notes)) }
}

fn for_each_in_columns(content: &Content, mut each: impl FnMut(Judgement)) -> Result<()> {
    let open = |name| open_strings(content, Role::Ids, Some(name), &mut Notes::default());
    // BEIR's name, or else that of ir_datasets or PyTerrier.
    let column = |[usual, others @ ..]: [&'static str; 3]| {
        open(usual).or_else(|missing| others.into_iter().find_map(|name| open(name).ok()).ok_or(missing))
    };
    let mut queries = column(["query-id", "query_id", "qid"])?;
    let mut rows = column(["corpus-id", "doc_id", "docno"])?;
    let mut grades = column(["score", "relevance", "label"])?;
    loop {
        match (queries.next().transpose()?, rows.next().transpose()?, grades.next().transpose()?) {
            (Some(query), Some(row), Some(grade)) => {
                let not_whole = || content.refuse(format_args!("has the score {}", quoted(&grade)), REMEDY);
                each(Judgement { query, row, grade: grade_of(&grade).ok_or_else(not_whole)? });
            }
            (None, None, None) => return Ok(()),
            _ => return Err(content.refuse("its columns differ in length", REMEDY)),
        }
    }
}
