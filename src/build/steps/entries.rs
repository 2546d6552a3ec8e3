//! The entry region: one node from each stretch of the file, linked by a graph of their own.

use zerocopy::IntoBytes;

use crate::build::graph::{Recipe, Space, link_entries};
use crate::format::graph::{ENTRY_LINKS, GraphLayout, NO_LINK};
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::kernels::Simd;
use crate::{Metric, Result};

const BUILD_LIST: usize = 40;

pub(super) struct EntrySample<'a> {
    layout: &'a GraphLayout,
    offered: u32,
    zeros: Vec<f32>,
    /// The squared norm of the node that stands for the current stretch.
    held_norm: f32,
    positions: Vec<u32>,
    vectors: Vec<u8>,
    codes: Vec<u8>,
}

impl<'a> EntrySample<'a> {
    pub fn new(layout: &'a GraphLayout) -> Self {
        let count = layout.entry_nodes.records as usize;
        let vectors = Vec::with_capacity(count * layout.shape.vector_bytes);
        let (zeros, codes) = (vec![0.0; layout.dim], Vec::with_capacity(count * layout.shape.code_bytes));
        Self { layout, offered: 0, zeros, held_norm: 0.0, positions: Vec::new(), vectors, codes }
    }

    /// Takes the first node of each stretch or, under inner product, the longest, which wins more queries.
    pub fn offer(&mut self, vector: &[u8], code: &[u8]) {
        let layout = self.layout;
        let stretch = (u64::from(self.offered) * layout.entry_nodes.records / u64::from(layout.rows)) as usize;
        let norm = match layout.metric {
            Metric::InnerProduct => Simd::best().dot_and_norm(&self.zeros, layout.element, vector).1,
            _ => 0.0,
        };
        if stretch == self.positions.len() || norm > self.held_norm {
            self.held_norm = norm;
            self.positions.truncate(stretch);
            self.positions.push(self.offered);
            for (kept, bytes) in [(&mut self.vectors, vector), (&mut self.codes, code)] {
                kept.truncate(stretch * bytes.len());
                kept.extend_from_slice(bytes);
            }
        }
        self.offered += 1;
    }

    /// Returns the entry at which searches start.
    pub fn write(self, output: &Output, seed: u64, meter: &Meter) -> Result<u32> {
        let layout = self.layout;
        let space = Space::new(&self.vectors, layout.dim, layout.element, layout.metric);
        let recipe = Recipe { degree: ENTRY_LINKS, list: BUILD_LIST, alpha: 1.2, seed, overlap: 1 };
        let (links, start) = link_entries(&space, recipe, meter)?;
        let mut nodes = output.table(layout.entry_nodes);
        for (entry, &position) in (0..).zip(&self.positions) {
            let mut record = [NO_LINK; 1 + ENTRY_LINKS];
            record[0] = position;
            record[1..][..links.of(entry).len()].copy_from_slice(links.of(entry));
            nodes.push(record.as_bytes())?;
        }
        nodes.finish()?;
        output.write_bytes(layout.entry_codes, &self.codes)?;
        Ok(start)
    }
}
