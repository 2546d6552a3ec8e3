//! Where shards begin and end: each is a few cells around centres, and all hold about as many rows.

use super::centre::centre_of;
use super::dense::{k_means, subtract};
use crate::vector::element::Element;
use crate::vector::kernels::Simd;
use crate::vector::ranking::Ranked;

use zerocopy::IntoBytes;

const MOST_CELLS: usize = 2048;
const MOST_CELLS_IN_A_SHARD: usize = 16;

pub(super) struct Cells {
    pub origin: Vec<f32>,
    /// Less the origin. Each shard has the same number, one after another.
    pub centres: Vec<f32>,
}

impl Cells {
    /// `sample` has at least four points for each shard, in random order.
    pub fn train(mut sample: Vec<f32>, dim: usize, shards: usize) -> Self {
        let origin = centre_of(&sample, dim);
        sample.chunks_mut(dim).for_each(|point| subtract(point, &origin));
        let per_shard = (MOST_CELLS / shards).min(sample.len() / dim / shards / 16).clamp(1, MOST_CELLS_IN_A_SHARD);
        let mut centres = Vec::new();
        bisect(&mut sample, dim, shards, &mut |points| centres.extend(k_means(points, dim, per_shard)));
        Self { origin, centres }
    }
}

/// Cuts `points` into `parts` of equal size, each time across the line between two means.
fn bisect(points: &mut [f32], dim: usize, parts: usize, each: &mut impl FnMut(&[f32])) {
    if parts == 1 {
        return each(points);
    }
    let (simd, count) = (Simd::best(), points.len() / dim);
    let mut across = k_means(points, dim, 2);
    let other = across.split_off(dim);
    subtract(&mut across, &other);
    let along = |point: &[f32]| simd.dot_and_norm(&across, Element::F32, point.as_bytes()).0;
    let mut order: Vec<Ranked> =
        (0..).zip(points.chunks(dim)).map(|(place, point)| Ranked::new(along(point), place)).collect();
    let left_count = count * (parts / 2) / parts;
    order.select_nth_unstable(left_count);

    // Swap those on the wrong side of the cut, in pairs.
    let (left, right) = points.split_at_mut(left_count * dim);
    let leaving = order[left_count..].iter().map(|ranked| ranked.index()).filter(|&place| place < left_count);
    let arriving = order[..left_count].iter().filter_map(|ranked| ranked.index().checked_sub(left_count));
    for (leaving, arriving) in leaving.zip(arriving) {
        left[leaving * dim..][..dim].swap_with_slice(&mut right[arriving * dim..][..dim]);
    }
    bisect(left, dim, parts / 2, each);
    bisect(right, dim, parts - parts / 2, each);
}
