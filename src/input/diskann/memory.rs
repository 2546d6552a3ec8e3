//! DiskANN's in-memory graph: a header, then each node's degree and links.

use std::io::Read;
use std::path::{Path, PathBuf};

use byteorder::{ByteOrder, LittleEndian, ReadBytesExt};

use super::{Nodes, damaged_node};
use crate::base::error::{Error, Result};
use crate::input::content::{Content, Stream};
use crate::input::file::InputFile;
use crate::job::source::VectorSource;
use crate::write::build::pipeline::LinkSource;

const HEADER: u64 = 24;

pub(super) struct MemoryGraph {
    path: PathBuf,
    /// What follows the header.
    body: Content,
    reader: Stream,
    pub nodes: Nodes,
    links: Vec<u8>,
}

pub(super) fn open(path: &Path, file: InputFile, vectors: &dyn VectorSource) -> Result<MemoryGraph> {
    let header = file.content.start(HEADER as usize)?;
    let (max_degree, start) =
        (LittleEndian::read_u32(&header[8..]) as usize, LittleEndian::read_u32(&header[12..]).into());
    let nodes =
        Nodes { rows: u64::MAX, frozen: LittleEndian::read_u64(&header[16..]), max_degree, start }.checked(path)?;
    let body = file.content.part(HEADER, file.len - HEADER, None)?;
    let mut graph = MemoryGraph { path: path.to_owned(), reader: body.stream()?, body, nodes, links: Vec::new() };

    // The header does not count the nodes.
    let (mut count, mut offset) = (0, HEADER);
    while offset < file.len {
        graph.read_node(count)?;
        (count, offset) = (count + 1, offset + 4 + graph.links.len() as u64);
    }
    let rows = count.checked_sub(nodes.frozen).ok_or_else(|| damaged_node(&graph.path, count))?;
    if vectors.shape().rows != count {
        Error::unless_equal(
            vectors.name(),
            "rows",
            rows,
            vectors.shape().rows,
            "give the vectors that the graph was built on",
        )?;
    }
    graph.nodes = Nodes { rows, ..nodes }.checked(&graph.path)?;
    Ok(graph)
}

impl MemoryGraph {
    fn read_node(&mut self, row: u64) -> Result<()> {
        if row == 0 {
            self.reader = self.body.stream()?;
        }
        let degree = self.reader.read_u32::<LittleEndian>().map_err(|cause| self.body.failed(cause))? as usize;
        if degree > self.nodes.max_degree {
            return Err(damaged_node(&self.path, row));
        }
        self.links.resize(4 * degree, 0);
        self.reader.read_exact(&mut self.links).map_err(|cause| self.body.failed(cause))
    }
}

impl LinkSource for MemoryGraph {
    fn max_degree(&self) -> usize {
        self.nodes.max_degree
    }

    fn start(&self) -> u32 {
        self.nodes.start as u32
    }

    fn read(&mut self, row: u64, out: &mut Vec<u32>) -> Result<()> {
        self.read_node(row)?;
        self.nodes.keep_links(&self.path, row, &self.links, out)
    }
}
