//! Ground truth: each query's true neighbours.

use std::collections::HashMap;
use std::path::Path;

use super::content::Content;
use super::detect::{Format, detect};
use super::matrix::{Matrix, Purpose, open_matrix};
use super::names::{Role, is_id_name};
use super::parts::{expand, name_of};
use super::strings::open_strings;
use super::{ReadOptions, binary};
use crate::base::error::Result;
use crate::base::limits::MAX_K;
use crate::job::notes::Notes;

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
    /// The same numbers, if the name of their column says that they are ids, as VectorDBBench's `neighbors_id` does.
    pub ids: Option<Vec<Vec<String>>>,
    /// The id of each query, if such a file has a column `id` too.
    pub query_ids: Option<Vec<String>>,
    /// How the file was read.
    pub notes: Notes,
}

/// Reads a table with the neighbours of one query on each line. Negative numbers at the end are padding.
pub fn read_truth(path: impl AsRef<Path>) -> Result<Truth> {
    let path = path.as_ref();
    let mut truth = Truth { name: name_of(&[path]), ..Truth::default() };
    for part in expand(&[path], &mut truth.notes)? {
        truth.add_part(&Content::open(&part)?)?;
    }
    let queries = truth.rows.len();
    truth.distances.take_if(|distances| distances.len() != queries);
    truth.query_ids.take_if(|ids| ids.len() != queries);
    Ok(truth)
}

impl Truth {
    /// Puts the queries in the order of `query_ids`, if the file has all those ids. If it has others, the order stays.
    pub fn order_by(&mut self, query_ids: &[String]) {
        let Some(own_ids) = &self.query_ids else { return };
        let places: HashMap<&String, usize> = own_ids.iter().zip(0..).collect();
        let Some(order) = query_ids.iter().map(|id| places.get(id).copied()).collect::<Option<Vec<_>>>() else {
            return self
                .notes
                .warn(&self.name, "lacks some of the queries' ids, so it is matched to them by its order");
        };
        fn reorder<T: Clone>(items: &mut Vec<T>, order: &[usize]) {
            *items = order.iter().filter_map(|&place| items.get(place).cloned()).collect();
        }
        reorder(&mut self.rows, &order);
        self.distances.iter_mut().for_each(|distances| reorder(distances, &order));
        self.ids.iter_mut().for_each(|ids| reorder(ids, &order));
        self.query_ids = Some(query_ids.to_vec());
    }

    fn add_part(&mut self, content: &Content) -> Result<()> {
        let mut notes = Notes::default();
        let matrix = open_matrix(content, &ReadOptions::default(), Purpose::Neighbours, &mut notes)?;
        self.notes.add_part(&content.name, notes);
        let lists_ids = matrix.column_name().is_some_and(is_id_name);
        let number = matrix.extent().number;
        let is_padding = |value: &i128| *value < 0 || *value == u32::MAX.into();
        let is_possible = |value: &i128| lists_ids || *value <= u32::MAX.into();
        for_each_row(
            content,
            matrix,
            |value| number.whole(value).filter(is_possible),
            |listed| {
                let listed = listed.iter().filter(|value| !is_padding(value));
                self.rows.push(listed.clone().map(|&row| u32::try_from(row).unwrap_or(u32::MAX)).collect());
                if lists_ids {
                    self.ids.get_or_insert_default().push(listed.map(i128::to_string).collect());
                }
            },
        )?;
        if lists_ids && let Ok(ids) = open_strings(content, Role::Ids, Some("id"), &mut Notes::default()) {
            self.query_ids.get_or_insert_default().extend(ids.collect::<Result<Vec<_>>>()?);
        }
        if let Some(matrix) = open_distances(content)? {
            let number = matrix.extent().number;
            let distances = self.distances.get_or_insert_default();
            for_each_row(content, matrix, |value| Some(number.real(value) as f32), |row| distances.push(row))?;
        }
        Ok(())
    }
}

fn open_distances(content: &Content) -> Result<Option<Box<dyn Matrix>>> {
    let options = ReadOptions { column: Some("distances".to_owned()), ..ReadOptions::default() };
    Ok(match detect(content)? {
        Format::BigAnn(_) => binary::open_truth_distances(content)?,
        Format::Hdf5 | Format::Npz | Format::Safetensors => {
            open_matrix(content, &options, Purpose::Vectors, &mut Notes::default()).ok()
        }
        _ => None,
    })
}

fn for_each_row<T>(
    content: &Content,
    mut matrix: Box<dyn Matrix>,
    convert: impl Fn(&[u8]) -> Option<T>,
    mut each: impl FnMut(Vec<T>),
) -> Result<()> {
    const BATCH_BYTES: usize = 1 << 20;
    let extent = matrix.extent();
    if !(1..=MAX_K).contains(&extent.columns) {
        let cause = format_args!("lists {} neighbours for each query", extent.columns);
        return Err(content.refuse(cause, format_args!("list from 1 to {MAX_K}")));
    }
    let batch_rows = BATCH_BYTES.div_ceil(extent.row_bytes());
    for first in (0..extent.rows).step_by(batch_rows) {
        let mut bytes = vec![0; (extent.rows - first).min(batch_rows as u64) as usize * extent.row_bytes()];
        matrix.read(first, &mut bytes)?;
        for (query, row) in (first..).zip(bytes.chunks(extent.row_bytes())) {
            let values = row.chunks(extent.number.size()).map(&convert).collect::<Option<_>>();
            let cause = format_args!("query {query} lists something that is not a row number");
            each(values.ok_or_else(|| content.refuse(cause, "give a file of neighbours, as `truth` writes"))?);
        }
    }
    Ok(())
}
