//! Graphs over vectors that lie in memory. Every one is the same whatever the number of threads.

mod arrange;
mod clusters;
mod copies;
mod cover_tree;
mod exact;
mod greedy;
mod links;
mod nsg;
mod partition;
mod prune;
mod space;
mod vamana;

pub(super) use arrange::arrange;
pub(super) use clusters::{Clustering, Tiers, cluster};
pub(super) use cover_tree::cover_tree;
pub(super) use links::{Links, swap_chunks};
pub(super) use partition::LEAF;
pub(super) use space::Space;

use crate::base::error::Result;
use crate::format::graph::GraphKind;
use crate::job::progress::Meter;

#[derive(Clone, Copy)]
pub(super) struct Recipe {
    pub degree: usize,
    pub list: usize,
    pub alpha: f32,
    pub seed: u64,
    /// The number of shards that each row is in. They share the work of finding its neighbours.
    pub overlap: usize,
    /// Points from this one on are guests, of whose links only the nearest few are kept.
    pub homes: usize,
    /// Whether rougher links will do.
    pub is_interim: bool,
}

/// The links of every point, nearest first, and the point at which searches start by default.
pub(super) fn link(kind: GraphKind, space: &Space<'_>, recipe: Recipe, meter: &Meter) -> Result<(Links, u32)> {
    if space.len() == 0 {
        return Ok((Links::new(0, 1), 0));
    }
    if kind == GraphKind::Exact {
        return Ok((exact::build(space, recipe.alpha, meter)?, space.medoid()));
    }
    // Copies would fill one another's lists, so the graph is built on one of each.
    let copies = copies::Copies::find(space);
    let distinct = space.subset(copies.originals());
    let start = distinct.medoid();
    let recipe =
        Recipe { homes: copies.originals().partition_point(|&point| (point as usize) < recipe.homes), ..recipe };
    let links = match kind {
        GraphKind::Vamana => vamana::build(&distinct, start, recipe, meter)?,
        GraphKind::Nsg => nsg::build(&distinct, start, recipe, meter)?,
        _ => partition::build(&distinct, recipe, meter)?,
    };
    Ok((copies.link(links), copies.originals()[start as usize]))
}

/// Links that are known already, put nearest first.
pub(super) fn sorted_links<I: Iterator<Item = u32>>(
    space: &Space<'_>,
    slots: usize,
    known: impl Fn(u32) -> I + Sync,
    meter: &Meter,
) -> Result<Links> {
    Links::from_fn(space.len(), slots, meter, prune::Pruner::default, |pruner, point, out| {
        out.extend(known(point));
        pruner.sort(space, point, out);
    })
}
