//! Vamana's rule: drop a candidate when a nearer link already leads toward it.

use rayon::prelude::*;
use zerocopy::IntoBytes;

use super::{Links, Space};
use crate::vector::element::Element;
use crate::vector::kernels::Measured;
use crate::vector::kernels::bytes::ByteProducts;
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
    /// Each candidate less the point, and the squared length of that.
    vectors: Vec<f32>,
    norms: Vec<f32>,
    /// The distance of each candidate from the point, and its place among the candidates.
    order: Vec<Ranked>,
    standings: Vec<Standing>,
    /// Places in `order`.
    chosen: Vec<usize>,
    /// For [`Self::choose_roughly`]. `open` has the candidates that no link occludes, nearest first.
    bytes: ByteProducts,
    products: Vec<f32>,
    open: Vec<u32>,
}

impl Pruner {
    fn rank(&mut self, space: &Space<'_>, point: u32, candidates: &mut Vec<u32>) {
        candidates.sort_unstable();
        candidates.dedup();
        candidates.retain(|&candidate| candidate != point);
        space.load(&[point], &mut self.centre);
        space.load_around(candidates, &self.centre, &mut self.vectors);
        space.simd.squared_norms(&self.vectors, space.dim, &mut self.norms);
        self.order.clear();
        self.order.extend((0..).zip(&self.norms).map(|(place, &norm)| Ranked::new(norm, place)));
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
        self.rank(space, point, candidates);
        self.choose(space, degree, &[1.0, alpha]);
        self.keep_chosen(candidates);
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
        self.rank(space, point, candidates);
        if !self.choose_roughly(space, degree, alpha) {
            self.choose(space, degree, &[alpha, f32::INFINITY]);
        }
        self.keep_chosen(candidates);
    }

    /// From products of bytes. Those are off by about 1% of a candidate's own distance, which is like a slightly
    /// different `alpha`. Returns false where they do not serve.
    fn choose_roughly(&mut self, space: &Space<'_>, degree: usize, alpha: f32) -> bool {
        let Self { vectors, norms, order, chosen, bytes, products, open, .. } = self;
        let Some(pairs) = bytes.pairs(space.simd, Measured { vectors, norms }) else { return false };
        open.clear();
        open.extend(order.iter().map(|candidate| candidate.item()));
        // The chosen links gather at its front, and what they occlude drops out behind them.
        let mut kept = 0;
        while kept < degree.min(open.len()) {
            let link = open[kept] as usize;
            kept += 1;
            pairs.multiply(link, &open[kept..], products);
            let mut end = kept;
            for (place, product) in (kept..).zip(products.iter()) {
                let norm = norms[open[place] as usize];
                open[end] = open[place];
                end += usize::from(norm <= alpha * (norm + norms[link] + product));
            }
            open.truncate(end);
        }
        let mut links = open[..kept].iter().peekable();
        let mut spare = degree - kept;
        chosen.clear();
        for (place, candidate) in order.iter().enumerate() {
            let is_link = links.next_if_eq(&&candidate.item()).is_some();
            if is_link || spare > 0 {
                spare -= usize::from(!is_link);
                chosen.push(place);
            }
        }
        true
    }

    fn choose(&mut self, space: &Space<'_>, degree: usize, limits: &[f32]) {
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
    }

    fn keep_chosen(&mut self, candidates: &mut Vec<u32>) {
        let Self { order, chosen, .. } = self;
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
