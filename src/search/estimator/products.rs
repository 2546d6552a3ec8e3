//! The dot products of some coded vectors with one direction after another.
//!
//! Guided search wants them for thousands of codes in every round. A dot product needs no frame for each
//! group, so the codes are swept where they were kept, and so are copies of their entries.

use std::collections::HashMap;

use zerocopy::IntoBytes;

use super::tail::{Current, TailReader, Version1};
use super::weights::Weights;
use crate::format::address::Position;
use crate::segment::entries::ClusterId;
use crate::segment::graph::Graph;
use crate::segment::groups::GroupId;
use crate::vector::element::Element;
use crate::vector::kernels::{Batch, Simd};

#[derive(Default)]
pub(in crate::search) struct Products {
    /// The entries that the codes are relative to, each once, with their groups.
    entry_codes: Vec<u8>,
    entry_groups: Vec<GroupId>,
    entry_of_cluster: HashMap<ClusterId, u32>,
    /// For each code, the index of its entry.
    entry_of_code: Vec<u32>,
    /// The products with each group's centre, with each entry's fields, and with each whole vector.
    of_groups: Vec<Option<f64>>,
    of_entries: Vec<f64>,
    of_codes: Vec<f64>,
    weights: Weights,
    sums: Vec<[i32; 16]>,
}

impl Products {
    pub fn reset(&mut self) {
        self.entry_codes.clear();
        self.entry_groups.clear();
        self.entry_of_cluster.clear();
        self.entry_of_code.clear();
    }

    /// The product of the vector that the code in this slot stands for.
    pub fn of(&self, slot: u32) -> f64 {
        self.of_codes[slot as usize]
    }

    /// `codes` are those of `positions`, which have only been added to since the last call.
    pub fn update(&mut self, simd: Simd, graph: &Graph, direction: &[f32], codes: &[u8], positions: &[Position]) {
        let book = &graph.codebook;
        let with = |centre: &[f32]| simd.wide_dot(direction, Element::F32, centre.as_bytes());
        self.weights.set(simd, book, direction);
        if let Some(reader) = Version1::new(simd, book, direction) {
            sweep_into(simd, &self.weights, &*reader, codes, &mut self.sums, &mut self.of_codes);
            let of_origin = with(&book.origin);
            return self.of_codes.iter_mut().for_each(|product| *product += of_origin);
        }
        self.add_entries(graph, positions);
        sweep_into(simd, &self.weights, Current, &self.entry_codes, &mut self.sums, &mut self.of_entries);
        sweep_into(simd, &self.weights, Current, codes, &mut self.sums, &mut self.of_codes);
        self.of_groups.clear();
        self.of_groups.resize(graph.groups.iter().len(), None);
        for (product, &entry) in self.of_codes.iter_mut().zip(&self.entry_of_code) {
            let group = self.entry_groups[entry as usize];
            let of_group = *self.of_groups[group.0 as usize].get_or_insert_with(|| with(graph.groups.centre(group)));
            *product = of_group + graph.groups[group].unit * (self.of_entries[entry as usize] + *product);
        }
    }

    fn add_entries(&mut self, graph: &Graph, positions: &[Position]) {
        let new = &positions[self.entry_of_code.len()..];
        for cluster in new.iter().filter_map(|&position| graph.entries.holding(position)) {
            let entry = self.entry_of_cluster.entry(cluster).or_insert_with(|| {
                self.entry_codes.extend_from_slice(graph.entries.code(cluster));
                self.entry_groups.push(graph.entries.cluster(cluster).group);
                self.entry_groups.len() as u32 - 1
            });
            self.entry_of_code.push(*entry);
        }
    }
}

/// Replaces `out` with the product of each of `codes`, and some padding.
fn sweep_into(
    simd: Simd,
    weights: &Weights,
    reader: impl TailReader,
    codes: &[u8],
    scratch: &mut Vec<[i32; 16]>,
    out: &mut Vec<f64>,
) {
    out.clear();
    weights.sweep(
        simd,
        [codes, &[]],
        scratch,
        #[inline(always)]
        |Batch { tails, sums, .. }| {
            let mut products = [0.0; 16];
            for lane in 0..16 {
                let parts = reader.parts(tails[lane]);
                products[lane] = f64::from(parts.term) + f64::from(parts.scale) * weights.rough.dot(sums[lane]);
            }
            out.extend(products);
        },
    );
}
