//! Converting a DiskANN index without building its graph again.

mod beside;
mod disk;
mod memory;

use std::path::{Path, PathBuf};

use byteorder::{ByteOrder, LittleEndian};

use super::content::Content;
use super::detect::misnamed;
use super::file::InputFile;
use super::{ReadOptions, open_vectors};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_DEGREE;
use crate::format::graph::GraphKind;
use crate::index::info::Info;
use crate::job::notes::Notes;
use crate::job::resources::Resources;
use crate::job::source::{Ids, Shape, VectorSource};
use crate::vector::element::Element;
use crate::vector::metric::Metric;
use crate::write::build::build_from;
use crate::write::build::options::BuildOptions;
use crate::write::build::pipeline::{Input, LinkSource};
use beside::{Beside, beside};

/// The settings of [`import`]. Start from [`Default`] and set the fields you need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// The metric that the index was built for. By default the one in diskannpy's `_metadata.bin`; with no such file,
    /// inner product if DiskANN's file of the largest norm lies beside it, and otherwise L2.
    pub metric: Option<Metric>,
    /// The type of its values. By default the one in `_metadata.bin`; only `f32` can be told from the sizes.
    pub element: Option<Element>,
    /// The vectors of an in-memory graph. By default its `.data` file.
    pub vectors: Option<PathBuf>,
    /// As [`BuildOptions::codes_on_disk`].
    pub codes_on_disk: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Disk,
    Memory,
}

/// Both kinds of file state their own length.
pub(super) fn kind_of(start: &[u8], len: u64) -> Option<Kind> {
    let word = |place: usize| start.get(8 * place..8 * place + 8).map(LittleEndian::read_u64);
    if len >= 24 && word(0)? == len {
        return Some(Kind::Memory);
    }
    (len.is_multiple_of(4096) && word(0)? >> 32 == 1 && (9..=12).any(|place| word(place) == Some(len)))
        .then_some(Kind::Disk)
}

/// What [`import`] would take from the files beside a DiskANN index.
pub fn import_notes(diskann: impl AsRef<Path>, options: &ImportOptions) -> Result<Notes> {
    Ok(Beside::read(diskann.as_ref(), options)?.notes)
}

/// Writes an index with the links and vectors of a DiskANN `_disk.index` or in-memory graph.
///
/// Every link is kept, and each node gets at most one more. Codes and the entry region are made anew.
/// Without `ids`, the rows get those in its `.tags` file, if it has one.
pub fn import(
    directory: impl AsRef<Path>,
    diskann: impl AsRef<Path>,
    ids: Option<Ids<'_>>,
    options: &ImportOptions,
    resources: &Resources,
) -> Result<Info> {
    let path = diskann.as_ref();
    let file = InputFile::random(&Content::open(path)?)?;
    let Some(kind) = kind_of(&file.content.start(4096)?, file.len) else {
        let remedy = "give its _disk.index, or its in-memory graph";
        return Err(misnamed(&file.content, "is not a whole DiskANN index", remedy));
    };
    let found = Beside::read(path, options)?;
    let Opened { mut vectors, mut graph, nodes, metric } = match kind {
        Kind::Disk => disk::open(path, file, &found.options)?,
        Kind::Memory => open_in_memory(path, file, &found.options)?,
    };
    found.check_dim(vectors.shape().dim)?;
    let ids = if ids.is_some() { ids } else { found.ids(nodes.rows, nodes.frozen)? };
    let settings =
        BuildOptions { graph: GraphKind::Imported, metric, codes_on_disk: options.codes_on_disk, ..Default::default() };
    let input = Input { vectors: &mut *vectors, ids, texts: None, graph: Some(&mut *graph) };
    build_from(directory.as_ref(), input, None, &settings, resources, &resources.meter("reading"))
}

struct Opened {
    vectors: Box<dyn VectorSource>,
    graph: Box<dyn LinkSource>,
    nodes: Nodes,
    metric: Metric,
}

fn open_in_memory(path: &Path, file: InputFile, options: &ImportOptions) -> Result<Opened> {
    let data = options.vectors.clone().unwrap_or_else(|| beside(path, ".data"));
    if !data.exists() {
        let cause = format!("holds only links, and {} is missing", data.display());
        return Err(Error::input(path.display(), cause, "name its vectors with --proxy"));
    }
    let vectors = open_vectors(&[data], &ReadOptions { element: options.element, ..Default::default() })?;
    let graph = memory::open(path, file, &*vectors)?;
    let nodes = graph.nodes;
    let metric = options.metric.unwrap_or(Metric::L2);
    Ok(Opened { vectors: Box::new(FirstRows(vectors, nodes.rows)), graph: Box::new(graph), nodes, metric })
}

/// Leaves out the frozen points that follow a user's rows.
struct FirstRows(Box<dyn VectorSource>, u64);

impl VectorSource for FirstRows {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn shape(&self) -> Shape {
        Shape { rows: self.1, ..self.0.shape() }
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        self.0.read(first_row, out)
    }
}

/// What a header says of a graph.
#[derive(Clone, Copy)]
struct Nodes {
    rows: u64,
    /// Extra nodes after the rows, which DiskANN uses only as starting points.
    frozen: u64,
    max_degree: usize,
    start: u64,
}

impl Nodes {
    fn checked(self, path: &Path) -> Result<Self> {
        if self.max_degree < MAX_DEGREE && self.start < self.rows.saturating_add(self.frozen).max(1) {
            return Ok(Self { start: if self.start < self.rows { self.start } else { 0 }, ..self });
        }
        Err(Error::input(path.display(), "its header gives an impossible degree or start", "check the file"))
    }

    /// Replaces `out` with a node's links, less repeats, itself and frozen points.
    fn keep_links(&self, path: &Path, row: u64, links: &[u8], out: &mut Vec<u32>) -> Result<()> {
        out.clear();
        for link in crate::format::u32s(links) {
            if u64::from(link) >= self.rows + self.frozen {
                return Err(damaged_node(path, row));
            }
            if u64::from(link) < self.rows && u64::from(link) != row && !out.contains(&link) {
                out.push(link);
            }
        }
        Ok(())
    }
}

fn damaged_node(path: &Path, row: u64) -> Error {
    Error::input(path.display(), format_args!("node {row} has impossible links"), "check the file, and its --dtype")
}
