//! Rows that have been checked, on their way into the log or into a segment.

use std::path::Path;

use super::column::Column;
use crate::base::error::Result;
use crate::format::log::LoggedRows;
use crate::format::schema::{Schema, Space};
use crate::format::tag::Tag;
use crate::job::disk::Disk;
use crate::job::source::{Shape, VectorSource};

pub(super) struct Staged {
    /// It names the files of these columns, and the segment that the rows may become.
    pub tag: Tag,
    /// What errors call the ids.
    pub ids_name: String,
    pub proxy: Vectors,
    /// Empty if the index has none, as are the texts.
    pub ids: Column,
    pub texts: Column,
    /// One for each of the schema's.
    pub models: Vec<Vectors>,
}

pub(super) struct Vectors {
    pub space: Space,
    pub column: Column,
}

impl Vectors {
    pub fn count(&self) -> u64 {
        self.column.len() / self.space.row_bytes() as u64
    }
}

impl VectorSource for &Vectors {
    fn name(&self) -> &str {
        "the rows of a segment"
    }

    fn shape(&self) -> Shape {
        Shape::new(self.count(), self.space.dim, self.space.element)
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        self.column.read_at(first_row * self.space.row_bytes() as u64, out)
    }
}

impl Staged {
    pub fn new(directory: &Path, tag: Tag, schema: &Schema, disk: &Disk) -> Self {
        let column = |name: &str| Column::new(disk, tag.path(directory, name));
        let vectors = |name: &str, space| Vectors { space, column: column(name) };
        let models = schema.models.iter().zip(0..).map(|(model, n)| vectors(&format!("model-{n}"), model.space));
        Self {
            tag,
            ids_name: "the ids".to_owned(),
            proxy: vectors("proxy", schema.proxy),
            ids: column("ids"),
            texts: column("texts"),
            models: models.collect(),
        }
    }

    pub fn count(&self) -> u64 {
        self.proxy.count()
    }

    /// The proxy's, and then each model's.
    pub fn all_vectors(&mut self) -> impl Iterator<Item = &mut Vectors> {
        [&mut self.proxy].into_iter().chain(&mut self.models)
    }

    pub fn push_logged(&mut self, logged: &LoggedRows, row: usize) -> Result<()> {
        for (vectors, stored) in self.all_vectors().zip([&logged.proxy].into_iter().chain(&logged.models)) {
            let row_bytes = vectors.space.row_bytes();
            vectors.column.push(&stored[row * row_bytes..][..row_bytes])?;
        }
        logged.ids.get(row).map_or(Ok(()), |id| self.ids.push_string(id))?;
        logged.texts.get(row).map_or(Ok(()), |text| self.texts.push_string(text))
    }

    pub fn append(&mut self, other: &Self) -> Result<()> {
        for (vectors, more) in self.all_vectors().zip([&other.proxy].into_iter().chain(&other.models)) {
            let mut reader = more.column.reader();
            (0..more.count()).try_for_each(|_| vectors.column.push(reader.bytes(more.space.row_bytes())?))?;
        }
        other.ids.strings().try_for_each(|id| self.ids.push_string(&id?))?;
        other.texts.strings().try_for_each(|text| self.texts.push_string(&text?))
    }

    /// `None` if they are too many bytes to have stayed in memory.
    pub fn to_logged(&self) -> Option<LoggedRows> {
        let bytes = |vectors: &Vectors| vectors.column.in_memory().map(<[u8]>::to_vec);
        let strings = |column: &Column| column.in_memory().and_then(|_| column.strings().map(Result::ok).collect());
        Some(LoggedRows {
            count: self.count() as u32,
            proxy: bytes(&self.proxy)?,
            ids: strings(&self.ids)?,
            texts: strings(&self.texts)?,
            models: self.models.iter().map(bytes).collect::<Option<_>>()?,
        })
    }
}
