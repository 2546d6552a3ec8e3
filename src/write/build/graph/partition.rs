//! A graph built without searching, after PiPNN (arXiv 2602.21247).
//!
//! Points are split around random leaders into small overlapping leaves. A matrix product gives each point
//! its nearest few in each leaf. Those, and their neighbours, are pruned by Vamana's rule. The same is done
//! on ever smaller samples, whose links are long enough to lead from one cluster to another.

use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;
use zerocopy::IntoBytes;

use super::prune::Pruner;
use super::{Links, Recipe, Space};
use crate::base::error::Result;
use crate::job::progress::Meter;
use crate::vector::kernels::prefetch;
use crate::vector::ranking::Ranked;
use crate::write::build::huge::huge_vec;
use crate::write::build::matcher::Matcher;

/// The most points in a leaf, and the most leaders in a split.
pub(in crate::write::build) const LEAF: usize = 512;
const TYPICAL_LEAF: usize = 160;
const FANOUTS: [usize; 2] = [6, 3];
/// A row's two shards meet many of the same rows, so each does more than half of the work.
const FANOUTS_IN_A_SHARD: [usize; 2] = [4, 3];
const INTERIM_FANOUTS: [usize; 2] = [3, 2];
const NEAREST_IN_ALL_LEAVES: usize = 54;
/// One point in so many goes on to the next sample.
const SAMPLING: usize = 16;
/// Points that share a lock.
const STRIPE: usize = 32;
const EMPTY: Ranked = Ranked::LAST;

pub(super) fn build(space: &Space<'_>, recipe: Recipe, meter: &Meter) -> Result<Links> {
    let mut links = build_level(space, recipe, true, meter)?;
    links.adopt_orphans();
    Ok(links)
}

fn build_level(space: &Space<'_>, recipe: Recipe, is_base: bool, meter: &Meter) -> Result<Links> {
    let mut random = fastrand::Rng::with_seed(recipe.seed);
    let sample: Vec<u32> =
        (0..space.len() as u32).filter(|_| space.len() > SAMPLING && random.usize(..SAMPLING) == 0).collect();
    let coarse = Recipe { degree: recipe.degree.div_ceil(2), seed: random.u64(..), homes: sample.len(), ..recipe };
    let long_links = match sample.is_empty() {
        true => Links::new(0, 1),
        false => build_level(&space.subset(&sample), coarse, false, &meter.part(0.0, 0.05))?,
    };
    let candidates = Candidates::collect(space, recipe, &meter.part(0.05, 0.6))?;
    Links::from_fn(space.len(), recipe.degree, &meter.part(0.6, 1.0), Pruner::default, |pruner, point, out| {
        if point as usize >= recipe.homes {
            return out.extend(candidates.of(point));
        }
        let long = sample.binary_search(&point).map_or(&[][..], |sampled| long_links.of(sampled as u32));
        let long = &long[long.len().saturating_sub(recipe.degree / 2)..];
        candidates.within_two_hops(point, recipe.list, out);
        let choose = if is_base { Pruner::prune_and_fill } else { Pruner::prune };
        // One slot stays free for the link to the next node on disk.
        choose(pruner, space, point, out, (recipe.degree - long.len() - usize::from(is_base)).max(1), recipe.alpha);
        let near = out.len();
        for link in long.iter().map(|&link| sample[link as usize]) {
            if !out[..near].contains(&link) {
                out.push(link);
            }
        }
    })
}

/// An approximate nearest-neighbour graph.
pub(super) fn nearest_neighbours(space: &Space<'_>, recipe: Recipe, meter: &Meter) -> Result<Links> {
    let candidates = Candidates::collect(space, recipe, &meter.part(0.0, 0.7))?;
    Links::from_fn(space.len(), recipe.degree, &meter.part(0.7, 1.0), Pruner::default, |pruner, point, out| {
        candidates.within_two_hops(point, 2 * recipe.list, out);
        pruner.sort(space, point, out);
    })
}

/// For each point, the nearest of those that it met in some leaf, in order.
struct Candidates {
    cells: Vec<Ranked>,
    width: usize,
}

impl Candidates {
    fn collect(space: &Space<'_>, recipe: Recipe, meter: &Meter) -> Result<Self> {
        let width = (recipe.degree * 3 / 4).max(8);
        let mut cells = huge_vec(EMPTY, space.len() * width);
        let stripes = cells.chunks_mut(STRIPE * width).map(Mutex::new).collect();
        let fanouts = match recipe {
            Recipe { is_interim: true, .. } => INTERIM_FANOUTS,
            Recipe { overlap: 2.., .. } => FANOUTS_IN_A_SHARD,
            _ => FANOUTS,
        };
        let partitioner = Partitioner { space, stripes, width, fanouts };

        let everyone: Vec<u32> = (0..space.len() as u32).collect();
        let (parts, fanout) = match everyone.len() {
            ..=LEAF => (vec![everyone], 1),
            _ => partitioner.split(&everyone, 0, recipe.seed),
        };
        let total = (space.len() * fanout) as u64;
        parts.into_par_iter().enumerate().try_for_each_init(LeafScratch::default, |scratch, (number, part)| {
            partitioner.partition(
                &part,
                1,
                fanout * recipe.overlap,
                recipe.seed.wrapping_add(1 + number as u64),
                scratch,
            );
            meter.advance(part.len(), total)
        })?;
        Ok(Self { cells, width })
    }

    fn of(&self, point: u32) -> impl Iterator<Item = u32> {
        self.cells[point as usize * self.width..][..self.width]
            .iter()
            .take_while(|&&cell| cell != EMPTY)
            .map(|cell| cell.item())
    }

    /// About `count` points, with repeats.
    fn within_two_hops(&self, point: u32, count: usize, out: &mut Vec<u32>) {
        out.extend(self.of(point));
        out.iter()
            .take(count.isqrt())
            .for_each(|&near| prefetch(self.cells[near as usize * self.width..][..8].as_bytes()));
        let side = count.saturating_sub(out.len()).isqrt();
        out.extend(self.of(point).take(side).flat_map(|neighbour| self.of(neighbour).take(side)));
    }
}

#[derive(Default)]
struct LeafScratch {
    vectors: Vec<f32>,
    origin: Vec<f32>,
    matcher: Matcher,
    offers: Vec<Vec<Ranked>>,
}

struct Partitioner<'a> {
    space: &'a Space<'a>,
    stripes: Vec<Mutex<&'a mut [Ranked]>>,
    width: usize,
    /// The parts that a point joins at the first split and at the second. Later splits do not overlap.
    fanouts: [usize; 2],
}

impl Partitioner<'_> {
    /// `copies` is the number of sets like this one that each point is in.
    fn partition(&self, points: &[u32], depth: usize, copies: usize, seed: u64, scratch: &mut LeafScratch) {
        if points.len() <= LEAF {
            return self.link_leaf(points, copies, scratch);
        }
        let mut random = fastrand::Rng::with_seed(seed);
        let (parts, fanout) = self.split(points, depth, random.u64(..));
        for part in parts {
            // Points that no leader tells apart would be split for ever.
            let stuck = depth > 8 && part.len() > points.len() / 2;
            for part in part.chunks(if stuck { LEAF } else { usize::MAX }) {
                self.partition(part, depth + 1, copies * fanout, random.u64(..), scratch);
            }
        }
    }

    /// Puts each point with its nearest few leaders, and returns how many that was.
    fn split(&self, points: &[u32], depth: usize, seed: u64) -> (Vec<Vec<u32>>, usize) {
        let fanouts = self.fanouts.get(depth..).unwrap_or_default();
        let leaves = points.len() * fanouts.iter().product::<usize>() / TYPICAL_LEAF;
        let count = if depth == 0 { 2 * leaves.isqrt() } else { leaves }.clamp(3, LEAF);
        let fanout = fanouts.first().map_or(1, |&fanout| fanout.min(count / 3));

        let mut random = fastrand::Rng::with_seed(seed);
        let chosen: Vec<u32> =
            points.chunks(points.len() / count).take(count).map(|run| run[random.usize(..run.len())]).collect();
        let (mut leaders, mut origin) = (Vec::new(), Vec::new());
        self.space.load(&chosen[..1], &mut origin);
        self.space.load_around(&chosen, &origin, &mut leaders);
        let nearest = self.space.nearest_centres(points, &leaders, &origin, fanout, depth == 0);
        let mut parts = vec![Vec::new(); count];
        for (&point, leaders) in points.iter().zip(nearest.chunks(fanout)) {
            leaders.iter().for_each(|&leader| parts[usize::from(leader)].push(point));
        }
        (parts, fanout)
    }

    fn link_leaf(&self, points: &[u32], copies: usize, scratch: &mut LeafScratch) {
        let LeafScratch { vectors, origin, matcher, offers } = scratch;
        if points.len() < 2 {
            return;
        }
        self.space.load(&points[..1], origin);
        self.space.load_around(points, origin, vectors);
        // A point in fewer leaves takes more from each. One more is itself.
        matcher.find(vectors, vectors, self.space.dim, NEAREST_IN_ALL_LEAVES.div_ceil(copies).min(self.width) + 1);
        offers.resize_with(offers.len().max(points.len()), Vec::new);
        for (place, &point) in points.iter().enumerate() {
            for other in matcher.nearest(place).filter(|other| other.index() != place) {
                offers[place].push(Ranked::new(other.distance(), points[other.index()]));
                offers[other.index()].push(Ranked::new(other.distance(), point));
            }
        }
        for (points, offers) in points.chunks(8).zip(offers.chunks_mut(8)) {
            points.iter().for_each(|&point| self.with_cells(point, |cells| prefetch(cells.as_bytes())));
            for (&point, offers) in points.iter().zip(offers) {
                self.with_cells(point, |cells| offers.drain(..).for_each(|offer| keep_if_near(cells, offer)));
            }
        }
    }

    fn with_cells(&self, point: u32, change: impl FnOnce(&mut [Ranked])) {
        let mut stripe = self.stripes[point as usize / STRIPE].lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut stripe[point as usize % STRIPE * self.width..][..self.width]);
    }
}

/// Two leaves may round one distance differently. Keeping the lesser makes their order irrelevant.
fn keep_if_near(cells: &mut [Ranked], offer: Ranked) {
    if cells.last().is_some_and(|&farthest| farthest <= offer) {
        return;
    }
    let place = cells.iter().position(|&cell| cell >= offer || cell.item() == offer.item());
    let Some(place) = place.filter(|&place| cells[place] > offer) else { return };
    let displaced = cells[place..].iter().position(|&cell| cell == EMPTY || cell.item() == offer.item());
    cells.copy_within(place..displaced.map_or(cells.len() - 1, |after| place + after), place + 1);
    cells[place] = offer;
}
