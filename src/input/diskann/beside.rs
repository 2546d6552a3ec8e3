//! The small files beside a DiskANN index, which tell what the index does not.

use std::path::{Path, PathBuf};

use byteorder::{ByteOrder, LittleEndian};

use super::ImportOptions;
use crate::base::error::{Error, Result};
use crate::input::content::Content;
use crate::input::{ReadOptions, open_ids};
use crate::job::notes::Notes;
use crate::job::source::Ids;
use crate::vector::element::Element;
use crate::vector::metric::Metric;

pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub(super) struct Beside {
    /// The user's, with what the files add.
    pub options: ImportOptions,
    /// The dimension that diskannpy gives, and its file.
    dim: Option<(u64, PathBuf)>,
    tags: Option<PathBuf>,
    pub notes: Notes,
}

impl Beside {
    pub fn read(index: &Path, options: &ImportOptions) -> Result<Self> {
        if let Some(deleted) = Some(beside(index, ".del")).filter(|path| path.exists()) {
            let remedy = "consolidate the deletes in DiskANN, and save the index again";
            return Err(Error::input(deleted.display(), "lists deleted points that the index still holds", remedy));
        }
        let tags = Some(beside(index, ".tags")).filter(|path| path.exists());
        let mut found = Self { options: options.clone(), dim: None, tags, notes: Notes::default() };
        let prefix = index.to_str().and_then(|name| name.strip_suffix("_disk.index")).map_or(index, Path::new);
        if let Some(metadata) = Some(beside(prefix, "_metadata.bin")).filter(|path| path.exists()) {
            found.read_metadata(metadata)?;
        }
        found.tags.iter().for_each(|tags| found.notes.took(format_args!("tags in {}", tags.display())));
        Ok(found)
    }

    /// diskannpy writes four words: the element, the metric, the rows and the dimension.
    fn read_metadata(&mut self, path: PathBuf) -> Result<()> {
        let content = Content::open(&path)?;
        let bytes = content.start(33)?;
        let word = |place: usize| (bytes.len() == 32).then(|| LittleEndian::read_u64(&bytes[8 * place..]));
        let element = word(0).and_then(|code| [Element::F32, Element::I8, Element::U8].get(code as usize).copied());
        let metric =
            word(1).and_then(|code| [Metric::L2, Metric::InnerProduct, Metric::Cosine].get(code as usize).copied());
        let (Some(element), Some(metric), Some(dim)) = (element, metric, word(3)) else {
            self.notes.warn(&content.name, "is not as diskannpy writes it, and is left out");
            return Ok(());
        };
        self.notes.took(format_args!("{element} and {metric} in {}", content.name));
        self.notes.metric = Some(metric);
        if *self.options.element.get_or_insert(element) != element
            || *self.options.metric.get_or_insert(metric) != metric
        {
            self.notes.warn(&content.name, format_args!("says {element} and {metric}, which the settings overrule"));
        }
        self.dim = Some((dim, path));
        Ok(())
    }

    pub fn check_dim(&self, dim: usize) -> Result<()> {
        let Some((stated, path)) = &self.dim else { return Ok(()) };
        Error::unless_equal(path.display(), "dimensions", dim as u64, *stated, "remove it if it is of another index")
    }

    /// The tags of the rows, without those of the frozen points that may follow.
    pub fn ids(&self, rows: u64, frozen: u64) -> Result<Option<Ids<'static>>> {
        let Some(path) = &self.tags else { return Ok(None) };
        let open = || open_ids(&[path], &ReadOptions::default());
        let count = open()?.try_fold(0, |count, tag| tag.map(|_| count + 1))?;
        if count != rows + frozen {
            Error::unless_equal(
                path.display(),
                "tags",
                rows,
                count,
                "remove it if it is of another index, or give ids",
            )?;
        }
        Ok(Some(Ids::new(&path.display().to_string(), open()?.take(rows as usize))))
    }
}
