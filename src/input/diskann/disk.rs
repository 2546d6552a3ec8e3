//! DiskANN's `_disk.index`: a sector of metadata, then nodes of a vector, a degree and links.

use std::path::Path;
use std::sync::Arc;

use byteorder::{ByteOrder, LittleEndian};

use super::beside::beside;
use super::{ImportOptions, Nodes, Opened, damaged_node};
use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_DEGREE, MAX_DIM};
use crate::input::content::Content;
use crate::input::file::InputFile;
use crate::job::source::{Shape, VectorSource};
use crate::vector::element::Element;
use crate::vector::metric::Metric;
use crate::write::build::pipeline::LinkSource;

const SECTOR: u64 = 4096;

/// Reads either the vectors or the links, a block at a time.
#[derive(Clone)]
struct DiskIndex {
    file: Arc<InputFile>,
    name: String,
    nodes: Nodes,
    node_bytes: usize,
    per_block: u64,
    /// With the extra dimension of an inner-product index.
    stored_vector_bytes: usize,
    shape: Shape,
    /// What DiskANN divided the vectors of an inner-product index by.
    largest_norm: Option<f32>,
    block: Vec<u8>,
    block_number: Option<u64>,
}

pub(super) fn open(path: &Path, file: InputFile, options: &ImportOptions) -> Result<Opened> {
    let header = file.content.start(SECTOR as usize)?;
    let refuse = |cause: &str, remedy: &str| Error::input(path.display(), cause, remedy);
    let [rows, dim, start, node_bytes, per_sector, frozen] =
        [1, 2, 3, 4, 5, 6].map(|word| LittleEndian::read_u64(&header[8 * word..]));
    if beside(path, "_pq_pivots.bin").exists() {
        return Err(refuse(
            "holds compressed vectors",
            "import its in-memory graph, or build from the original vectors",
        ));
    }
    let (per_block, block_bytes) = (per_sector.max(1), node_bytes.min(1 << 30).next_multiple_of(SECTOR));
    let holds_nodes = rows.div_ceil(per_block).checked_mul(block_bytes).is_some_and(|bytes| bytes <= file.len - SECTOR);
    let is_sound = (1..=MAX_DIM as u64).contains(&dim) && (1..=4 * (MAX_DIM + MAX_DEGREE) as u64).contains(&node_bytes);
    if !(is_sound && holds_nodes && per_sector == SECTOR / node_bytes && frozen <= rows.min(1)) {
        return Err(refuse("its header does not agree with its size", "check the file"));
    }

    let norm_file = beside(path, "_max_base_norm.bin");
    let metric = options.metric.unwrap_or(if norm_file.exists() { Metric::InnerProduct } else { Metric::L2 });
    let largest_norm = (metric == Metric::InnerProduct).then(|| {
        let mut value = [0; 4];
        Content::open(&norm_file)?.read_stored(8, &mut value).map(|()| f32::from_le_bytes(value))
    });
    let (largest_norm, file) = (largest_norm.transpose()?, Arc::new(file));
    let read_as = |element: Element| {
        let stored_vector_bytes = dim as usize * element.size();
        let link_bytes = (node_bytes as usize).checked_sub(stored_vector_bytes + 4).filter(|bytes| bytes % 4 == 0)?;
        let nodes = Nodes { rows: rows - frozen, frozen, max_degree: link_bytes / 4, start }.checked(path).ok()?;
        let mut index = DiskIndex {
            file: file.clone(),
            name: path.display().to_string(),
            nodes,
            node_bytes: node_bytes as usize,
            per_block,
            stored_vector_bytes,
            shape: Shape::new(nodes.rows, dim as usize - usize::from(largest_norm.is_some()), element),
            largest_norm: largest_norm.filter(|_| element == Element::F32),
            block: vec![0; block_bytes as usize],
            block_number: None,
        };
        // Under the wrong type, the first nodes have impossible links or none at all.
        let (mut links, mut total) = (Vec::new(), 0);
        for row in 0..nodes.rows.min(64) {
            LinkSource::read(&mut index, row, &mut links).ok()?;
            total += links.len() as u64;
        }
        (total + 1 >= nodes.rows.min(64)).then_some(index)
    };
    let index = match options.element {
        Some(element) => {
            read_as(element).ok_or_else(|| refuse(&format!("its nodes do not hold {element} values"), "check --dtype"))
        }
        None => read_as(Element::F32).ok_or_else(|| refuse("its values are not f32", "pass --dtype u8, i8 or f16")),
    }?;
    Ok(Opened { nodes: index.nodes, vectors: Box::new(index.clone()), graph: Box::new(index), metric })
}

impl DiskIndex {
    fn node(&mut self, row: u64) -> Result<&[u8]> {
        let number = row / self.per_block;
        if self.block_number.replace(number) != Some(number) {
            self.file.read(SECTOR + number * self.block.len() as u64, &mut self.block)?;
        }
        Ok(&self.block[(row % self.per_block) as usize * self.node_bytes..][..self.node_bytes])
    }
}

impl VectorSource for DiskIndex {
    fn name(&self) -> &str {
        &self.name
    }

    fn shape(&self) -> Shape {
        self.shape
    }

    fn read(&mut self, first_row: u64, out: &mut [u8]) -> Result<()> {
        for (row, out) in (first_row..).zip(out.chunks_mut(self.shape.row_bytes())) {
            out.copy_from_slice(&self.node(row)?[..out.len()]);
        }
        if let Some(norm) = self.largest_norm {
            out.as_chunks_mut()
                .0
                .iter_mut()
                .for_each(|value| *value = (f32::from_le_bytes(*value) * norm).to_le_bytes());
        }
        Ok(())
    }
}

impl LinkSource for DiskIndex {
    fn max_degree(&self) -> usize {
        self.nodes.max_degree
    }

    fn start(&self) -> u32 {
        self.nodes.start as u32
    }

    fn read(&mut self, row: u64, out: &mut Vec<u32>) -> Result<()> {
        let (name, nodes, from) = (self.file.content.name.clone(), self.nodes, self.stored_vector_bytes);
        let path = Path::new(&*name);
        let (degree, slots) = self.node(row)?[from..].split_at(4);
        let links = slots.get(..(LittleEndian::read_u32(degree) as usize).saturating_mul(4));
        nodes.keep_links(path, row, links.ok_or_else(|| damaged_node(path, row))?, out)
    }
}
