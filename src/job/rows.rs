//! Everything that a job is given for each row.

use super::source::{Ids, VectorSource};
use crate::base::error::Result;

/// The proxy vectors of some rows, and their ids and texts if they have any.
pub struct Rows<'a> {
    pub(crate) vectors: &'a mut dyn VectorSource,
    pub(crate) ids: Option<Ids<'a>>,
    pub(crate) texts: Option<Texts<'a>>,
}

impl<'a> Rows<'a> {
    /// Rows with no ids and no texts.
    pub fn new(vectors: &'a mut dyn VectorSource) -> Self {
        Self { vectors, ids: None, texts: None }
    }

    /// Gives each row an id.
    #[must_use]
    pub fn ids(self, ids: impl Into<Option<Ids<'a>>>) -> Self {
        Self { ids: ids.into(), ..self }
    }

    /// Gives each row a text.
    #[must_use]
    pub fn texts(self, texts: impl Into<Option<Texts<'a>>>) -> Self {
        Self { texts: texts.into(), ..self }
    }
}

/// The text of each row, in order. A text may be empty.
pub struct Texts<'a>(Ids<'a>);

impl<'a> Texts<'a> {
    /// Errors call these texts `name`.
    pub fn new(name: &str, texts: impl IntoIterator<Item = Result<String>, IntoIter: Send + 'a>) -> Self {
        Self(Ids::new(name, texts))
    }

    pub(crate) fn name(&self) -> &str {
        &self.0.name
    }
}

impl Iterator for Texts<'_> {
    type Item = Result<String>;

    fn next(&mut self) -> Option<Result<String>> {
        self.0.next()
    }
}
