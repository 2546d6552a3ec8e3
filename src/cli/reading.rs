//! Opening users' files, and saying what was made of them.

use std::path::{Path, PathBuf};

use bimetric::input::{ReadOptions, open_ids, open_texts, open_vectors};
use bimetric::{Element, Ids, Metric, Notes, Result, Rows, VectorSource};

use crate::cli::arguments::{Working, one_of};
use crate::cli::output::{tell, warn};

/// The files that new rows come from.
#[derive(clap::Args)]
pub struct RowFiles {
    /// The proxy vectors: files, or folders of parts. For a derived proxy, the full vectors
    #[arg(long, visible_alias = "vectors", value_name = "FILE", num_args = 1.., required = true)]
    proxy: Vec<PathBuf>,
    /// An id for each row: a list, or a table with an id column
    #[arg(long, value_name = "FILE", num_args = 1..)]
    ids: Vec<PathBuf>,
    /// A text for each row, to store: one on each line, or a table with a text column
    #[arg(long, value_name = "FILE", num_args = 1..)]
    texts: Vec<PathBuf>,
    /// The column or field that holds the texts. Several, as in title,text, are joined
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    text_column: Vec<String>,
}

impl RowFiles {
    pub fn vectors(&self, reading: &Reading) -> Result<Box<dyn VectorSource>> {
        vectors(&self.proxy, &reading.options(false))
    }

    pub fn has_ids(&self, reading: &Reading) -> bool {
        !self.ids.is_empty() || reading.id_column.is_some()
    }

    pub fn has_texts(&self) -> bool {
        !self.texts.is_empty() || !self.text_column.is_empty()
    }

    /// A text column with no file of texts is one of the vector files. It reports what it took.
    pub fn rows<'a>(
        &self,
        vectors: &'a mut dyn VectorSource,
        reading: &Reading,
        working: &Working,
    ) -> Result<Rows<'a>> {
        let ids = reading.ids(&self.ids, &self.proxy)?;
        let files = if self.texts.is_empty() { &self.proxy } else { &self.texts };
        let mut options = reading.options(false);
        options.text_columns = self.text_column.clone();
        let texts = self.has_texts().then(|| open_texts(files, &options)).transpose()?;
        texts.iter().flat_map(|texts| &texts.notes().warnings).for_each(warn);

        let own_ids =
            ids.as_ref().map_or("no ids".to_owned(), |ids| format!("ids from {}", place(ids.notes(), ids.name())));
        let own_texts = texts.as_ref().map(|texts| format!("; texts from {}", place(texts.notes(), texts.name())));
        working.report(format_args!("{}; {own_ids}{}", taken(vectors), own_texts.unwrap_or_default()));
        Ok(Rows::new(vectors).ids(ids).texts(texts))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Reading files")]
pub struct Reading {
    /// The type of the values, for files that do not store it
    #[arg(long, value_parser = one_of::<Element>(Element::NAMES))]
    pub dtype: Option<Element>,
    /// The column, field or data set that holds the vectors; or, as in 'dim_*', one column for each dimension
    #[arg(long, value_name = "NAME")]
    column: Option<String>,
    /// The column or field that holds the ids; with no header, its number from 1
    #[arg(long, value_name = "NAME")]
    id_column: Option<String>,
}

impl Reading {
    pub fn options(&self, queries: bool) -> ReadOptions {
        let mut options = ReadOptions::default();
        (options.element, options.queries) = (self.dtype, queries);
        (options.column, options.id_column) = (self.column.clone(), self.id_column.clone());
        options
    }

    /// The ids in `files`, or else those in the named column of `vector_files`.
    pub fn ids(&self, files: &[PathBuf], vector_files: &[PathBuf]) -> Result<Option<Ids<'static>>> {
        let files = if files.is_empty() && self.id_column.is_some() { vector_files } else { files };
        (!files.is_empty()).then(|| ids(files, &self.options(false))).transpose()
    }
}

/// Opens vectors, and shows the warnings.
pub fn vectors(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Box<dyn VectorSource>> {
    open_vectors(paths, options).inspect(|vectors| vectors.notes().warnings.iter().for_each(warn))
}

/// Opens ids, and shows the warnings.
pub fn ids(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Ids<'static>> {
    open_ids(paths, options).inspect(|ids| ids.notes().warnings.iter().for_each(warn))
}

/// One line that says which vectors these are.
pub fn taken(vectors: &dyn VectorSource) -> String {
    let shape = vectors.shape();
    format!(
        "taking {} rows of {} x {} from {}",
        shape.rows,
        shape.dim,
        shape.element,
        place(&vectors.notes(), vectors.name())
    )
}

fn place(notes: &Notes, file: &str) -> String {
    if notes.taken.is_empty() { file.to_owned() } else { format!("{} of {file}", notes.taken.join(" and ")) }
}

/// For a list that chooses rows, where the wrong column would do harm.
pub fn tell_which_ids(notes: &Notes, file: &str) {
    if !notes.taken.is_empty() {
        tell(format_args!("taking ids from {}", place(notes, file)));
    }
}

/// The metric that was asked for, or else the one that the file states, or else L2.
pub fn metric_for(vectors: &dyn VectorSource, asked: Option<Metric>, working: &Working) -> Metric {
    let name = vectors.name();
    match (asked, vectors.notes().metric) {
        (Some(asked), Some(stated)) if asked != stated => {
            warn(format_args!("{name}: is for the metric {stated}, and {asked} is used"));
        }
        (None, Some(stated)) => working.report(format_args!("taking the metric {stated} from {name}")),
        _ => {}
    }
    asked.or(vectors.notes().metric).unwrap_or(Metric::L2)
}
