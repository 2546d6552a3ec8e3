//! Points with identical vectors.

use rayon::prelude::*;
use xxhash_rust::xxh3::xxh3_64;

use super::{Links, Space};

pub(super) struct Copies {
    /// The first point with each vector, ascending.
    originals: Vec<u32>,
    /// The original of each further point, and that point; ascending.
    copies: Vec<(u32, u32)>,
}

impl Copies {
    pub fn find(space: &Space<'_>) -> Self {
        let mut hashed: Vec<(u64, u32)> =
            (0..space.len() as u32).into_par_iter().map(|p| (xxh3_64(space.stored(p)), p)).collect();
        hashed.par_sort_unstable();
        let (mut originals, mut copies) = (Vec::with_capacity(hashed.len()), Vec::new());
        for group in hashed.chunk_by(|a, b| a.0 == b.0 && space.stored(a.1) == space.stored(b.1)) {
            originals.push(group[0].1);
            copies.extend(group[1..].iter().map(|copy| (group[0].1, copy.1)));
        }
        originals.par_sort_unstable();
        copies.par_sort_unstable();
        Self { originals, copies }
    }

    pub fn originals(&self) -> &[u32] {
        &self.originals
    }

    /// From links among the originals to links among all points. Each member of a group links to the next
    /// few, then to the original, then to where the original leads.
    pub fn link(&self, distinct: Links) -> Links {
        if self.copies.is_empty() {
            return distinct;
        }
        let mut links = Links::new(self.originals.len() + self.copies.len(), distinct.slots());
        let mut groups = self.copies.chunk_by(|a, b| a.0 == b.0).peekable();
        for (point, &original) in (0..).zip(&self.originals) {
            let copies = groups.next_if(|group| group[0].0 == original).unwrap_or_default();
            let outward = || distinct.of(point).iter().map(|&link| self.originals[link as usize]);
            let next_few = |from: usize| copies[from..].iter().take(distinct.slots().div_ceil(4)).map(|copy| copy.1);
            links.set(original, next_few(0).chain(outward()));
            for (place, &(_, copy)) in copies.iter().enumerate() {
                links.set(copy, next_few(place + 1).chain([original]).chain(outward()));
            }
        }
        links
    }
}
