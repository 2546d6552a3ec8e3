//! DiskANN's graph: each point is linked to what a search for it passes through.
//!
//! Points are added in batches that search the graph as it was before the batch, so threads cannot race.

use rayon::prelude::*;

use super::greedy::Searcher;
use super::prune::{Pruner, add_links};
use super::{Links, Recipe, Space};
use crate::base::error::Result;
use crate::job::progress::Meter;

/// A batch is at most this fraction of the points, since its members cannot find one another.
const BATCHES: usize = 64;

pub(super) fn build(space: &Space<'_>, start: u32, recipe: Recipe, meter: &Meter) -> Result<Links> {
    let Recipe { degree, list, alpha, .. } = recipe;
    let mut order: Vec<u32> = (0..space.len() as u32).filter(|&point| point != start).collect();
    fastrand::Rng::with_seed(recipe.seed).shuffle(&mut order);
    // Spare slots let a list take several back links between prunings.
    let mut links = Links::new(space.len(), degree + degree / 3 + 1);
    let (mut added, inserting) = (0, meter.part(0.0, 0.95));
    while added < order.len() {
        let size = (added / 4).min(order.len() / BATCHES).clamp(1, order.len() - added);
        let batch = &order[added..added + size];
        let find = |(searcher, pruner): &mut (Searcher, Pruner), &point: &u32| {
            let mut found = Vec::new();
            searcher.expanded(space, &links, start, point, list, &mut found);
            pruner.prune(space, point, &mut found, degree, alpha);
            inserting.advance(1, order.len() as u64).map(|()| found)
        };
        let chosen: Vec<Vec<u32>> = batch.par_iter().map_init(Default::default, find).collect::<Result<_>>()?;
        let mut back_links = Vec::new();
        for (&point, chosen) in batch.iter().zip(chosen) {
            back_links.extend(chosen.iter().map(|&link| (link, point)));
            links.set(point, chosen);
        }
        add_links(space, &mut links, back_links, degree, alpha);
        added += size;
    }
    let mut links =
        Links::from_fn(space.len(), degree, &meter.part(0.95, 1.0), Pruner::default, |pruner, point, out| {
            out.extend_from_slice(links.of(point));
            if out.len() > degree {
                pruner.prune(space, point, out, degree, alpha)
            } else {
                pruner.sort(space, point, out)
            }
        })?;
    links.adopt_orphans();
    Ok(links)
}
