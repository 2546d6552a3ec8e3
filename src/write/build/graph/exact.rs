//! The α-shortcut-reachable graph of Indyk and Xu: every point against every other, with no cap on the degree.

use rayon::prelude::*;

use super::{Links, Space};
use crate::base::error::Result;
use crate::job::progress::Meter;

/// For every `p` and `q`, either `p` links to `q`, or to some `p'` with `α × d(p', q) ≤ d(p, q)`.
pub(super) fn build(space: &Space<'_>, alpha: f32, meter: &Meter) -> Result<Links> {
    let count = space.len();
    let mut distances = vec![0.0; count * count];
    distances.par_chunks_mut(count).enumerate().for_each_init(Vec::new, |from, (point, row)| {
        space.load(&[point as u32], from);
        // True distances: the guarantee is about them, not about their squares.
        (0..).zip(row).for_each(|(to, distance)| *distance = space.distance(from, to).distance().sqrt());
    });
    let row = |point: u32| &distances[point as usize * count..][..count];
    Links::from_fn(count, (count - 1).max(1), meter, Vec::new, |covered: &mut Vec<bool>, point, chosen| {
        let direct = row(point);
        let mut others: Vec<u32> = (0..count as u32).filter(|&other| other != point).collect();
        others.sort_by(|&a, &b| direct[a as usize].total_cmp(&direct[b as usize]));
        covered.clear();
        covered.resize(count, false);
        for other in others {
            if !covered[other as usize] {
                chosen.push(other);
                for ((covered, shortcut), direct) in covered.iter_mut().zip(row(other)).zip(direct) {
                    // A copy of the point brings a search no nearer, so it covers nothing.
                    *covered |= (alpha * shortcut <= *direct) & (shortcut < direct);
                }
            }
        }
    })
}
