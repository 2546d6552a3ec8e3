//! Where shards begin and end: each is some cells around centres, and all hold about as many rows.
//!
//! The cells are found first and then dealt out, so that a border runs between crowds of rows and not through them.

use zerocopy::IntoBytes;

use super::centre::centre_of;
use super::dense::{assign, k_means, subtract};
use crate::vector::element::Element;
use crate::vector::kernels::Simd;
use crate::vector::ranking::Ranked;

/// Each row is compared with every cell, so there are about this many unless the shards need more.
const USUAL_CELLS: usize = 768;
const LEAST_CELLS_IN_A_SHARD: usize = 4;
const SAMPLED_PER_CELL: usize = 16;
/// The nearest cells that a row is told of.
const CHOICES: usize = 8;

#[derive(serde::Serialize, serde::Deserialize)]
pub(super) struct Owner {
    shard: usize,
    /// The shard of the nearest cell that is not its own.
    next_door: usize,
}

pub(super) struct Cells {
    pub origin: Vec<f32>,
    /// Less the origin.
    pub centres: Vec<f32>,
    pub owners: Vec<Owner>,
}

/// A cell, and the sampled points that are nearest to it.
#[derive(Clone, Copy)]
struct Load {
    cell: usize,
    points: usize,
}

impl Cells {
    /// `sample` has at least four points for each shard, in random order.
    pub fn train(mut sample: Vec<f32>, dim: usize, shards: usize) -> Self {
        let origin = centre_of(&sample, dim);
        sample.chunks_mut(dim).for_each(|point| subtract(point, &origin));
        let count = USUAL_CELLS.min(sample.len() / dim / SAMPLED_PER_CELL).max(LEAST_CELLS_IN_A_SHARD * shards);
        let centres = k_means(&sample, dim, count);
        let mut loads: Vec<Load> = (0..count).map(|cell| Load { cell, points: 0 }).collect();
        assign(&centres, &sample, dim, 1).into_iter().for_each(|cell| loads[cell as usize].points += 1);
        let mut shard_of = vec![0; count];
        bisect(&centres, dim, &mut loads, 0..shards, &mut shard_of);

        let owner = |(centre, &shard): (&[f32], &usize)| {
            let others = centres.chunks(dim).zip(&shard_of).filter(|&(_, &other)| other != shard);
            let distance = |other: &[f32]| Simd::best().squared_l2(centre, Element::F32, other.as_bytes(), 1.0);
            let nearest = others.map(|(other, &shard)| Ranked::new(distance(other), shard as u32)).min();
            Owner { shard, next_door: nearest.map_or(shard, Ranked::index) }
        };
        let owners = centres.chunks(dim).zip(&shard_of).map(owner).collect();
        Self { origin, centres, owners }
    }

    /// The nearest cells of each point, for [`Self::shards_near`].
    pub fn locate(&self, mut points: Vec<f32>) -> Vec<u32> {
        let dim = self.origin.len();
        points.chunks_mut(dim).for_each(|point| subtract(point, &self.origin));
        assign(&self.centres, &points, dim, CHOICES.min(self.owners.len()))
    }

    /// The shards that a point would best lie in, with repeats. There are at least two.
    pub fn shards_near(&self, located: &[u32], point: usize) -> impl Iterator<Item = usize> {
        let choices = CHOICES.min(self.owners.len());
        let owners = located[point * choices..][..choices].iter().map(|&cell| &self.owners[cell as usize]);
        owners.clone().map(|owner| owner.shard).chain(owners.map(|owner| owner.next_door))
    }
}

/// Deals `loads` out to `shards`, each time cutting across the line between two means. There are at least as many.
fn bisect(centres: &[f32], dim: usize, loads: &mut [Load], shards: std::ops::Range<usize>, shard_of: &mut [usize]) {
    if shards.len() == 1 {
        return loads.iter().for_each(|load| shard_of[load.cell] = shards.start);
    }
    let centre = |load: &Load| &centres[load.cell * dim..][..dim];
    let mut across = k_means(&loads.iter().flat_map(centre).copied().collect::<Vec<f32>>(), dim, 2);
    let other = across.split_off(dim);
    subtract(&mut across, &other);
    loads.sort_by_cached_key(|load| Ranked::new(Simd::best().dot(&across, centre(load)), load.cell as u32));

    let left_shards = shards.len() / 2;
    let left_share = loads.iter().map(|load| load.points).sum::<usize>() * left_shards / shards.len();
    let mut before = 0;
    let is_past_the_share = |load: &Load| {
        before += load.points;
        before - load.points / 2 > left_share
    };
    let cut = loads.iter().position(is_past_the_share).unwrap_or(loads.len());
    let (left, right) = loads.split_at_mut(cut.clamp(left_shards, loads.len() - (shards.len() - left_shards)));
    bisect(centres, dim, left, shards.start..shards.start + left_shards, shard_of);
    bisect(centres, dim, right, shards.start + left_shards..shards.end, shard_of);
}
