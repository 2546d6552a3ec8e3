//! Matching the ids of a truth or of labels to an index and its queries. What stays unmatched is counted.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::base::error::{Error, Result};
use crate::index::Index;
use crate::input::{Qrels, Truth};

/// The row of each id that the index has, and the others in order.
fn look_up<'a>(index: &Index, ids: impl Iterator<Item = &'a String>) -> Result<(HashMap<&'a str, u32>, Vec<&'a str>)> {
    let mut ids = Vec::from_iter(BTreeSet::from_iter(ids.map(String::as_str)));
    let rows: HashMap<_, _> = index.find(&ids)?.into_iter().map(|(place, row)| (ids[place], row)).collect();
    ids.retain(|id| !rows.contains_key(id));
    Ok((rows, ids))
}

/// Each query's true neighbours, as rows of this index.
pub(super) fn rows_of(truth: &Truth, index: &Index, warnings: &mut Vec<String>) -> Result<Vec<Vec<u32>>> {
    let Some(ids) = &truth.ids else { return Ok(truth.rows.clone()) };
    let has_ids = index.info().iter().any(|info| info.has_ids);
    let (rows, unknown) = if has_ids { look_up(index, ids.iter().flatten())? } else { Default::default() };
    if rows.is_empty() {
        warnings.push(format!(
            "{}: lists ids, and the index has none of them, so they are taken for rows; if the rows are in another \
             order, build with --id-column id",
            truth.name
        ));
        return Ok(truth.rows.clone());
    }
    if let Some(first) = unknown.first() {
        let cause = format_args!("the index lacks {} of its ids, such as {first:?}", unknown.len());
        return Err(Error::input(&truth.name, cause, "give the truth of this index"));
    }
    Ok(ids.iter().map(|ids| ids.iter().map(|id| rows[id.as_str()]).collect()).collect())
}

pub(super) fn check_labels(
    qrels: &Qrels,
    query_ids: &[String],
    index: &Index,
    warnings: &mut Vec<String>,
) -> Result<()> {
    let (labelled, unlabelled): (Vec<_>, Vec<_>) = query_ids.iter().partition(|id| qrels.contains_key(*id));
    if labelled.is_empty() {
        return Err(Error::input(
            "the qrels",
            "they name none of the queries",
            "give the queries' ids with --query-ids",
        ));
    }
    let (rows, unknown) = look_up(index, labelled.iter().flat_map(|id| qrels[*id].keys()))?;
    if rows.is_empty() {
        return Err(Error::input("the qrels", "they name none of the index's rows", "build the index with --ids"));
    }
    let asked: HashSet<&String> = query_ids.iter().collect();
    let not_asked = BTreeSet::from_iter(qrels.keys().filter(|id| !asked.contains(id)));
    if let Some(first) = not_asked.first() {
        let (count, all) = (not_asked.len(), qrels.len());
        warnings.push(format!("the qrels name {count} queries of {all} that are not asked, such as {first:?}"));
    }
    if let Some(first) = unlabelled.first() {
        let (count, all) = (unlabelled.len(), query_ids.len());
        warnings.push(format!("the qrels lack {count} of the {all} queries, such as {first:?}; NDCG leaves them out"));
    }
    if let Some(first) = unknown.first() {
        let (count, all) = (unknown.len(), unknown.len() + rows.len());
        warnings.push(format!("the qrels name {count} rows of {all} that the index lacks, such as {first:?}"));
    }
    Ok(())
}
