//! The entry region in RAM: for each cluster of rows, the code of its mean and where it lies.

use std::ops::Range;

use crate::base::error::Result;
use crate::format::graph::GraphLayout;
use crate::format::sector::Seal;
use crate::vector::codes::{Codebook, Trailer};

/// Entries are numbered in the order of the centroids that their codes name.
pub(crate) struct Entries {
    codes: Vec<u8>,
    code_bytes: usize,
    positions: Vec<Range<u32>>,
    /// For each centroid its first entry, and then the number of entries.
    firsts: Vec<usize>,
    /// The squared distance of each centroid from the mean.
    pub centroid_norms: Vec<f32>,
}

impl Entries {
    /// In `stored`, a code holds its cluster's first position in place of a row.
    pub fn new(layout: &GraphLayout, seal: &Seal, book: &Codebook, stored: &[u8]) -> Result<Self> {
        let (code_bytes, centroids) = (book.code_bytes, book.centroid_count());
        let start = |code: &[u8]| Trailer::of(code).row.get();
        let ends = stored.chunks(code_bytes).skip(1).map(start).chain([layout.rows]);
        let mut all: Vec<(&[u8], Range<u32>)> =
            stored.chunks(code_bytes).zip(ends).map(|(code, end)| (code, start(code)..end)).collect();
        if let Some(entry) = all.iter().position(|(_, positions)| positions.is_empty()) {
            return Err(seal.corrupt(layout.entries.sector_of(entry as u64), "an entry is out of order"));
        }
        let centroid = |code: &[u8]| usize::from(Trailer::of(code).centroid);
        all.sort_by_key(|(code, _)| centroid(code));
        let norm =
            |number: usize| book.centroids.iter().skip(number).step_by(centroids).map(|value| value * value).sum();
        Ok(Self {
            codes: all.iter().map(|entry| entry.0).collect::<Vec<_>>().concat(),
            code_bytes,
            firsts: (0..=centroids).map(|number| all.partition_point(|(code, _)| centroid(code) < number)).collect(),
            positions: all.into_iter().map(|entry| entry.1).collect(),
            centroid_norms: (0..centroids).map(norm).collect(),
        })
    }

    pub fn count(&self) -> usize {
        self.positions.len()
    }

    pub fn positions(&self, entry: usize) -> Range<u32> {
        self.positions[entry].clone()
    }

    /// The numbers and the codes of the entries that name a centroid.
    pub fn around(&self, centroid: usize) -> (Range<usize>, &[u8]) {
        let (first, end) = (self.firsts[centroid], self.firsts[centroid + 1]);
        (first..end, &self.codes[first * self.code_bytes..end * self.code_bytes])
    }
}
