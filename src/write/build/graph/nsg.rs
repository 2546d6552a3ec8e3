//! The navigating spreading-out graph of Fu, Xiang, Wang and Cai.

use super::greedy::Searcher;
use super::prune::{Pruner, add_links};
use super::{Links, Recipe, Space, partition};
use crate::base::error::Result;
use crate::job::progress::Meter;

/// NSG's edge rule is Vamana's with no slack.
const ALPHA: f32 = 1.0;

pub(super) fn build(space: &Space<'_>, start: u32, recipe: Recipe, meter: &Meter) -> Result<Links> {
    let Recipe { degree, list, .. } = recipe;
    let nearest = partition::nearest_neighbours(space, recipe, &meter.part(0.0, 0.15))?;
    let choose = |(searcher, pruner): &mut (Searcher, Pruner), point, out: &mut Vec<u32>| {
        searcher.expanded(space, &nearest, start, point, list, out);
        out.extend_from_slice(nearest.of(point));
        pruner.prune(space, point, out, degree, ALPHA);
    };
    let chosen = Links::from_fn(space.len(), degree, &meter.part(0.15, 0.95), Default::default, choose)?;
    drop(nearest);

    let copy = |(): &mut (), point, out: &mut Vec<u32>| out.extend_from_slice(chosen.of(point));
    let mut links = Links::from_fn(space.len(), degree, &meter.part(0.95, 0.95), || (), copy)?;
    let points: Vec<u32> = (0..space.len() as u32).collect();
    for points in points.chunks(points.len().div_ceil(16)) {
        let back_links = points.iter().flat_map(|&point| chosen.of(point).iter().map(move |&link| (link, point)));
        add_links(space, &mut links, back_links.collect(), degree, ALPHA);
    }
    span(space, &mut links, start, list);
    Ok(links)
}

/// Hangs each point that cannot be reached from `start` on the nearest one that can and has room.
fn span(space: &Space<'_>, links: &mut Links, start: u32, list: usize) {
    let (mut searcher, mut pruner) = (Searcher::default(), Pruner::default());
    let mut reached = vec![false; space.len()];
    for root in std::iter::once(start).chain(0..space.len() as u32) {
        if std::mem::replace(&mut reached[root as usize], true) {
            continue;
        }
        if root != start {
            let mut parents = Vec::new();
            searcher.expanded(space, links, start, root, list, &mut parents);
            pruner.sort(space, root, &mut parents);
            parents.into_iter().find(|&parent| links.push(parent, root));
        }
        let mut stack = vec![root];
        while let Some(point) = stack.pop() {
            stack.extend(links.of(point).iter().filter(|&&link| !std::mem::replace(&mut reached[link as usize], true)));
        }
    }
}
