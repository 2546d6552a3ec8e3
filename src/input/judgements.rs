//! Ground truth and relevance labels.

use std::collections::HashMap;
use std::path::Path;

use super::detect::{Format, detect, extension};
use super::matrix::{Matrix, Purpose, open_matrix};
use super::text::{Delimiter, Text};
use super::{ReadOptions, binary, open_ids};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_K;

/// The true neighbours of each query, nearest first.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Truth {
    /// What errors call it.
    pub name: String,
    /// Rows, for each query.
    pub rows: Vec<Vec<u32>>,
    /// Their distances on any rising scale, if known. They serve only to tell ties.
    pub distances: Option<Vec<Vec<f32>>>,
}

/// For each query's id, the relevance of each judged row's id.
pub type Qrels = HashMap<String, HashMap<String, i32>>;

/// Reads a table with the rows of one query on each line. Negative numbers are padding.
pub fn read_truth(path: impl AsRef<Path>) -> Result<Truth> {
    let (path, mut options) = (path.as_ref(), ReadOptions::default());
    let name = path.display().to_string();
    let mut rows = Vec::new();
    for part in super::parts::expand(&[path])? {
        let matrix = open_matrix(&part, &options, Purpose::Neighbours)?;
        let number = matrix.extent().number;
        let whole = |value: &[u8]| number.whole(value).filter(|&row| row <= u32::MAX.into());
        let listed = read_rows(&name, matrix, whole)?.into_iter();
        let is_row = |row: &i128| (0..u32::MAX.into()).contains(row);
        rows.extend(
            listed.map(|listed| listed.into_iter().take_while(is_row).map(|row| row as u32).collect::<Vec<_>>()),
        );
    }
    options.column = Some("distances".to_owned());
    let distances = match detect(path) {
        Ok(Format::BigAnn(_)) => binary::open_truth_distances(path)?,
        Ok(Format::Hdf5) => open_matrix(path, &options, Purpose::Vectors).ok(),
        _ => None,
    };
    let read_distances = |matrix: Box<dyn Matrix>| {
        let number = matrix.extent().number;
        read_rows(&name, matrix, |value| Some(number.real(value) as f32))
    };
    Ok(Truth { rows, distances: distances.map(read_distances).transpose()?, name })
}

fn read_rows<T>(name: &str, mut matrix: Box<dyn Matrix>, convert: impl Fn(&[u8]) -> Option<T>) -> Result<Vec<Vec<T>>> {
    let extent = matrix.extent();
    if !(1..=MAX_K).contains(&extent.columns) {
        let cause = format_args!("lists {} neighbours for each query", extent.columns);
        return Err(Error::input(name, cause, format_args!("list from 1 to {MAX_K}")));
    }
    let (mut rows, mut bytes) = (Vec::new(), vec![0; extent.row_bytes()]);
    for row in 0..extent.rows {
        matrix.read(row, &mut bytes)?;
        let values = bytes.chunks(extent.number.size()).map(&convert).collect::<Option<_>>();
        let cause = format_args!("query {row} lists something that is not a row number");
        rows.push(values.ok_or_else(|| Error::input(name, cause, "give a file of neighbours, as `truth` writes"))?);
    }
    Ok(rows)
}

/// Reads BEIR qrels (query, row, relevance) or TREC qrels (query, iteration, row, relevance).
pub fn read_qrels(path: impl AsRef<Path>) -> Result<Qrels> {
    let (path, mut qrels) = (path.as_ref(), Qrels::new());
    let mut add = |query: &str, row: &str, grade: &str| {
        let grade = grade.parse().ok().filter(|grade: &f64| grade.fract() == 0.0)?;
        qrels.entry(query.to_owned()).or_default().insert(row.to_owned(), grade as i32);
        Some(())
    };
    let remedy = "give a query id, a row's id and a whole number on each line";
    if path.is_dir() || detect(path)? != Format::Text || extension(path).0.contains("json") {
        let column =
            |name: &str| open_ids(&[path], &ReadOptions { id_column: Some(name.to_owned()), ..Default::default() });
        for ((query, row), grade) in column("query-id")?.zip(column("corpus-id")?).zip(column("score")?) {
            add(&query?, &row?, &grade?)
                .ok_or_else(|| Error::input(path.display(), "a score is not a whole number", remedy))?;
        }
    } else {
        let (mut lines, mut named, mut has_begun) = (Text::open(path)?.lines()?, None, false);
        while let Some(line) = lines.next_record()? {
            let delimiter = Delimiter::of(&line);
            let cells = delimiter.split(&line);
            if let Some(columns) = header_columns(&cells).filter(|_| !has_begun) {
                (named, has_begun) = (Some(columns), true);
                continue;
            }
            let columns = named.or(match &cells[..] {
                [_, _, _] => Some([0, 1, 2]),
                [_, iteration, _, _] if iteration.trim_start_matches('Q').parse::<f64>().is_ok() => Some([0, 2, 3]),
                _ => None,
            });
            let added =
                columns.and_then(|[query, row, grade]| add(cells.get(query)?, cells.get(row)?, cells.get(grade)?));
            // A title may stand first, but a line with the shape of a judgement must be one.
            let is_title = !has_begun && (columns.is_none() || delimiter.0 == b' ' && cells.len() == 3);
            if added.is_none() && !is_title {
                return Err(lines.error("is not a judgement", remedy));
            }
            has_begun |= added.is_some();
        }
    }
    if qrels.is_empty() { Err(Error::input(path.display(), "holds no judgements", remedy)) } else { Ok(qrels) }
}

/// The places of the query, the row and the grade, if `cells` are their names.
fn header_columns(cells: &[String]) -> Option<[usize; 3]> {
    let place = |starts: &[&str]| {
        cells.iter().position(|cell| starts.iter().any(|start| cell.to_lowercase().starts_with(start)))
    };
    Some([
        place(&["query", "qid", "topic"])?,
        place(&["corpus", "doc", "did", "pid", "passage"])?,
        place(&["score", "rel", "grade", "label"])?,
    ])
}
