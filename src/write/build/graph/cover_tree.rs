//! The cover tree with parameter T. Level `i` is a `2^i / T`-cover of the level below it.
//!
//! Taking the farthest point first gives every level at once: a point belongs to each level whose radius
//! is less than its distance from the points before it.

use rayon::prelude::*;

use super::Space;
use crate::base::error::Result;
use crate::job::progress::Meter;
use crate::vector::ranking::Ranked;

/// The level of a copy of another point: low enough for its radius to be zero.
const COPY_LEVEL: i32 = -2000;

/// The points breadth first from the root, each with its level, its first child's place and its number of children.
pub(in crate::write::build) fn cover_tree(space: &Space<'_>, t: f32, meter: &Meter) -> Result<Vec<(u32, [u32; 3])>> {
    if space.len() == 0 {
        return Ok(Vec::new());
    }
    let level_at = |squared: f32| match f64::from(squared).sqrt() / space.scaling.magnification * f64::from(t) {
        0.0 => COPY_LEVEL,
        scaled => scaled.log2().ceil() as i32 - 1,
    };
    // For each point not yet placed: the nearest placed point, and the nearest on a level above the current one.
    let mut waiting: Vec<(u32, Ranked, u32)> =
        (1..space.len() as u32).map(|p| (p, Ranked::new(f32::MAX, 0), 0)).collect();
    let (mut levels, mut children) = (vec![i32::MAX; space.len()], vec![Vec::new(); space.len()]);
    let (mut newest, mut vector) = (0, Vec::new());
    loop {
        space.load(&[newest], &mut vector);
        let farthest = (waiting.par_iter_mut().with_min_len(2048).enumerate())
            .map(|(place, (point, nearest, _))| {
                *nearest = Ranked::new(space.distance(&vector, *point).distance(), newest).min(*nearest);
                Ranked::new(nearest.distance(), place as u32)
            })
            .max();
        let Some(farthest) = farthest else { break };
        let level = level_at(farthest.distance());
        if level < levels[newest as usize] {
            waiting.iter_mut().for_each(|(_, nearest, parent)| *parent = nearest.item());
        }
        let (point, _, parent) = waiting.swap_remove(farthest.index());
        levels[point as usize] = level;
        children[parent as usize].push(point);
        newest = point;
        meter.advance(waiting.len(), (space.len() as u64).pow(2) / 2)?;
    }

    let (mut order, mut nodes) = (vec![0], Vec::new());
    while let Some(&point) = order.get(nodes.len()) {
        let family = &children[point as usize];
        nodes.push((point, [levels[point as usize].cast_unsigned(), order.len() as u32, family.len() as u32]));
        order.extend_from_slice(family);
    }
    Ok(nodes)
}
