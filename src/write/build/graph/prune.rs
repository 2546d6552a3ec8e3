//! Vamana's rule: drop a candidate when a nearer link already leads toward it.

use rayon::prelude::*;
use zerocopy::IntoBytes;

use super::{Links, Space};
use crate::vector::element::Element;
use crate::vector::ranking::Ranked;

#[derive(Clone, Copy, Default)]
struct Standing {
    /// The largest ratio yet of its distance from the point to its distance from a chosen link.
    occlusion: f32,
    /// The chosen links that it has been compared with.
    compared: usize,
    chosen: bool,
}

#[derive(Default)]
pub(super) struct Pruner {
    centre: Vec<f32>,
    vectors: Vec<f32>,
    /// The distance of each candidate from the point, and its place among the candidates.
    order: Vec<Ranked>,
    standings: Vec<Standing>,
    /// Places in `order`.
    chosen: Vec<usize>,
}

impl Pruner {
    fn rank(&mut self, space: &Space<'_>, point: u32, candidates: &mut Vec<u32>) {
        candidates.sort_unstable();
        candidates.dedup();
        candidates.retain(|&candidate| candidate != point);
        space.load(&[point], &mut self.centre);
        space.load(candidates, &mut self.vectors);
        let distance = |vector: &[f32]| space.simd.squared_l2(&self.centre, Element::F32, vector.as_bytes(), 1.0);
        self.order.clear();
        self.order.extend((0..).zip(self.vectors.chunks(space.dim)).map(|(place, v)| Ranked::new(distance(v), place)));
        self.order.sort_unstable();
    }

    /// Sorts `candidates`, nearest first.
    pub fn sort(&mut self, space: &Space<'_>, point: u32, candidates: &mut Vec<u32>) {
        self.rank(space, point, candidates);
        *candidates = self.order.iter().map(|ranked| candidates[ranked.index()]).collect();
    }

    /// Keeps at most `degree` of `candidates`, nearest first. As in DiskANN, `alpha` applies to squared
    /// distances, and links that survive at 1 get their places before those that need more.
    pub fn prune(&mut self, space: &Space<'_>, point: u32, candidates: &mut Vec<u32>, degree: usize, alpha: f32) {
        self.choose(space, point, candidates, degree, &[1.0, alpha]);
    }

    /// Like [`Self::prune`], then gives the spare slots to the nearest of the rest. A slot takes its room on
    /// disk either way, and each link shows the search one more code for the same read.
    pub fn prune_and_fill(
        &mut self,
        space: &Space<'_>,
        point: u32,
        candidates: &mut Vec<u32>,
        degree: usize,
        alpha: f32,
    ) {
        self.choose(space, point, candidates, degree, &[alpha, f32::INFINITY]);
    }

    fn choose(&mut self, space: &Space<'_>, point: u32, candidates: &mut Vec<u32>, degree: usize, limits: &[f32]) {
        self.rank(space, point, candidates);
        let Self { vectors, order, standings, chosen, .. } = self;
        let vector = |place: usize| &vectors[order[place].index() * space.dim..][..space.dim];
        standings.clear();
        standings.resize(order.len(), Standing::default());
        chosen.clear();
        for &limit in limits {
            for (place, standing) in standings.iter_mut().enumerate() {
                if chosen.len() == degree {
                    break;
                }
                if standing.chosen {
                    continue;
                }
                while let Some(&link) =
                    chosen.get(standing.compared).filter(|_| standing.occlusion <= limit && limit.is_finite())
                {
                    standing.compared += 1;
                    if link < place {
                        let between = space.simd.squared_l2(vector(place), Element::F32, vector(link).as_bytes(), 1.0);
                        standing.occlusion = standing.occlusion.max(order[place].distance() / between);
                    }
                }
                standing.chosen = standing.occlusion <= limit;
                if standing.chosen {
                    chosen.push(place);
                }
            }
        }
        chosen.sort_unstable();
        chosen.iter_mut().for_each(|place| *place = candidates[order[*place].index()] as usize);
        candidates.clear();
        candidates.extend(chosen.iter().map(|&link| link as u32));
    }
}

/// Adds the link from each pair's first point to its second, pruning the lists that overflow to `degree`.
pub(super) fn add_links(space: &Space<'_>, links: &mut Links, mut pairs: Vec<(u32, u32)>, degree: usize, alpha: f32) {
    pairs.par_sort_unstable();
    pairs.retain(|&(from, to)| !links.of(from).contains(&to) && !links.push(from, to));
    let overflows: Vec<&[(u32, u32)]> = pairs.chunk_by(|a, b| a.0 == b.0).collect();
    for overflows in overflows.chunks(4096) {
        let prune = |pruner: &mut Pruner, pairs: &&[(u32, u32)]| {
            let from = pairs[0].0;
            // A hub may be offered thousands; a few lists' worth is plenty to choose from.
            let offered = pairs.iter().take(3 * degree).map(|pair| pair.1);
            let mut candidates = links.of(from).iter().copied().chain(offered).collect();
            pruner.prune(space, from, &mut candidates, degree, alpha);
            (from, candidates)
        };
        let pruned: Vec<(u32, Vec<u32>)> = overflows.par_iter().map_init(Pruner::default, prune).collect();
        pruned.into_iter().for_each(|(point, kept)| links.set(point, kept));
    }
}
