//! One query's requests to a child process, and its replies as the library takes them.

use std::collections::HashMap;

use bimetric::{Answer, Index, Query, ScorerError, SearchOptions};
use serde_json::Value;

use crate::cli::scorer::{ChildScorer, Role};

/// Stands for an id that a ranker has made up. No row has this number.
const INVENTED: u32 = u32::MAX;

pub struct Dialogue<'a> {
    pub index: &'a Index,
    pub has_ids: bool,
    pub has_texts: bool,
    /// The fields that all its requests share, and those of the last one.
    pub request: Value,
    /// Sectors read for ids and texts.
    pub reads: u64,
}

impl Dialogue<'_> {
    pub fn search(
        mut self,
        child: &mut ChildScorer,
        query: Query<'_>,
        options: &SearchOptions,
    ) -> bimetric::Result<Answer> {
        let index = self.index;
        let mut answer = match child.role {
            Role::Scorer => index.search_with(query, options, |rows: &[u32]| Ok(child.score(self.request(rows)?)?)),
            Role::Embedder => {
                index.search_with_embedder(query, options, |rows: &[u32]| Ok(child.embed(self.request(rows)?)?))
            }
            Role::Ranker => index.search_with_ranker(query, options, |rows: &[u32]| self.rank(child, rows)),
        }?;
        answer.stats.reads += self.reads;
        Ok(answer)
    }

    /// Its ids are row numbers, or strings if the index has ids.
    fn request(&mut self, rows: &[u32]) -> bimetric::Result<&Value> {
        self.request["ids"] = rows.into();
        if self.has_ids {
            let (ids, reads) = self.index.ids_and_reads(rows)?;
            self.request["ids"] = ids.into();
            self.reads += reads;
        }
        if self.has_texts {
            let (texts, reads) = self.index.texts_and_reads(rows)?;
            self.request["texts"] = texts.into();
            self.reads += reads;
        }
        Ok(&self.request)
    }

    fn rank(&mut self, child: &mut ChildScorer, rows: &[u32]) -> Result<Vec<u32>, ScorerError> {
        let request = self.request(rows)?;
        // A language model may write 7 for "7", or the reverse.
        let as_text = |id: &Value| id.as_str().map_or_else(|| id.to_string(), String::from);
        let mut rows_of: HashMap<String, Vec<u32>> = HashMap::new();
        for (id, &row) in request["ids"].as_array().map_or(&[][..], Vec::as_slice).iter().zip(rows).rev() {
            rows_of.entry(as_text(id)).or_default().push(row);
        }
        // Joined indexes can give two rows one id.
        let row_of = |id: &Value| rows_of.get_mut(&as_text(id)).and_then(Vec::pop).unwrap_or(INVENTED);
        Ok(child.rank(request)?.iter().map(row_of).collect())
    }
}
