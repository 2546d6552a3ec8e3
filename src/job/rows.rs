//! Everything that a job is given for each row.

use super::notes::Notes;
use super::source::{Ids, VectorSource};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_TEXT_BYTES;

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
pub struct Texts<'a>(pub(crate) Ids<'a>);

impl<'a> Texts<'a> {
    /// Errors call these texts `name`.
    pub fn new(name: &str, texts: impl IntoIterator<Item = Result<String>, IntoIter: Send + 'a>) -> Self {
        Self(Ids::new(name, texts))
    }

    /// What errors call them.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// How their files were read.
    pub fn notes(&self) -> &Notes {
        self.0.notes()
    }

    /// Hands `each` the row and the text of so many rows, and checks that there is one for each and no more.
    pub(crate) fn for_each_of(self, rows: u64, mut each: impl FnMut(u64, &str) -> Result<()>) -> Result<()> {
        let name = self.0.name.clone();
        let mut count = 0;
        for text in self {
            let text = text?;
            if text.len() > MAX_TEXT_BYTES {
                let cause = format_args!("the text of row {count} has {} bytes", text.len());
                return Err(Error::input(name, cause, format_args!("shorten it to {MAX_TEXT_BYTES}")));
            }
            if count < rows {
                each(count, &text)?;
            }
            // Blank lines at the end of a file are no surplus.
            count += u64::from(count < rows || !text.is_empty());
        }
        let remedy = "give one text for each vector; in a plain list, a blank line counts as a text";
        Error::unless_equal(&name, "texts", rows, count, remedy)
    }
}

impl Iterator for Texts<'_> {
    type Item = Result<String>;

    fn next(&mut self) -> Option<Result<String>> {
        self.0.next()
    }
}
