//! Clusters for the entry region: k-means within k-means, so that a point meets few of the centres.

use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::Space;
use crate::base::error::Result;
use crate::job::progress::Meter;
use crate::vector::ranking::Ranked;
use crate::write::build::centre::centre_of;
use crate::write::build::dense::{Matcher, TILE, k_means, lloyd, subtract};

/// Sampled points for each centre of a group.
const SAMPLED: usize = 32;
/// The groups among whose centres a point looks for its own.
const GROUPS_TRIED: usize = 3;
const ROUNDS: usize = 3;
/// Centres that are matched at a time, which bounds a thread's scratch.
const CENTRES_AT_ONCE: usize = 256;

#[derive(Default)]
struct Scratch {
    vectors: Vec<f32>,
    matcher: Matcher,
    nearest: Vec<Ranked>,
}

/// Some clusters that lie near one another.
struct Group<'a> {
    space: &'a Space<'a>,
    origin: Vec<f32>,
    /// Less the origin.
    centres: Vec<f32>,
}

impl<'a> Group<'a> {
    /// Starts from evenly spaced members, of which there are at least `count`.
    fn train(space: &'a Space<'a>, origin: Vec<f32>, members: &[u32], count: usize, scratch: &mut Scratch) -> Self {
        let spaced: Vec<u32> = (0..count).map(|centre| members[centre * members.len() / count]).collect();
        let mut centres = Vec::new();
        space.load_around(&spaced, &origin, &mut centres);
        let centres = lloyd(centres, space.dim, ROUNDS, |centres, means| {
            for points in members.chunks(TILE) {
                scratch.find_nearest(space, &origin, centres, points);
                for (vector, nearest) in scratch.vectors.chunks(space.dim).zip(&scratch.nearest) {
                    means.add(vector, nearest.index());
                }
            }
        });
        Self { space, origin, centres }
    }
}

impl Scratch {
    /// Leaves the vectors of `points`, less `origin`, and the nearest centre of each.
    fn find_nearest(&mut self, space: &Space<'_>, origin: &[f32], centres: &[f32], points: &[u32]) {
        let Self { vectors, matcher, nearest } = self;
        space.load_around(points, origin, vectors);
        nearest.clear();
        nearest.resize(points.len(), Ranked::LAST);
        for (first, centres) in (0..).step_by(CENTRES_AT_ONCE).zip(centres.chunks(CENTRES_AT_ONCE * space.dim)) {
            matcher.find(centres, vectors, space.dim, 1);
            for (nearest, found) in nearest.iter_mut().zip((0..points.len()).flat_map(|point| matcher.nearest(point))) {
                *nearest = Ranked::new(found.distance(), first + found.item()).min(*nearest);
            }
        }
    }
}

pub(in crate::write::build) struct Clustering {
    /// For each point, its cluster.
    pub clusters: Vec<u32>,
    /// For each group, its first cluster.
    pub group_starts: Vec<usize>,
}

/// At most `count` clusters in at most `groups` groups. Only those that `is_counted` shape them,
/// and `sample_rows` of those at most are held as floats. Clusters with close numbers tend to lie close.
pub(in crate::write::build) fn cluster(
    space: &Space<'_>,
    is_counted: impl Fn(u32) -> bool + Sync,
    [count, groups]: [usize; 2],
    sample_rows: usize,
    meter: &Meter,
) -> Result<Clustering> {
    if count < 2 {
        return Ok(Clustering { clusters: vec![0; space.len()], group_starts: vec![0] });
    }
    let (dim, counted) = (space.dim, (0..space.len() as u32).filter(|&point| is_counted(point)).collect::<Vec<_>>());
    let groups = groups.min(count / 2).min(sample_rows).max(1);
    let sampled = (SAMPLED * groups).min(sample_rows).min(counted.len());
    let mut sample = Vec::new();
    space.load(&(0..sampled).map(|pick| counted[pick * counted.len() / sampled]).collect::<Vec<_>>(), &mut sample);
    let origin = centre_of(&sample, dim);
    sample.chunks_mut(dim).for_each(|point| subtract(point, &origin));
    let middles = k_means(&sample, dim, groups);
    drop(sample);

    let tried = GROUPS_TRIED.min(groups);
    let everyone: Vec<u32> = (0..space.len() as u32).collect();
    let choices = space.nearest_centres(&everyone, &middles, &origin, tried, true);
    let (mut members, mut visitors) = (vec![Vec::new(); groups], vec![Vec::new(); groups]);
    counted.iter().for_each(|&point| members[usize::from(choices[point as usize * tried])].push(point));
    for (point, choices) in (0..).zip(choices.chunks(tried)) {
        choices.iter().for_each(|&group| visitors[usize::from(group)].push(point));
    }
    // Each group with members has one cluster, and its share of the rest.
    let share = |members: &Vec<u32>| {
        (1 + (members.len() as u64 * (count - groups) as u64 / counted.len() as u64) as usize).min(members.len())
    };
    let firsts: Vec<usize> =
        members.iter().scan(0, |next, members| Some(std::mem::replace(next, *next + share(members)))).collect();

    // The distance's bits and then the cluster: the least is the nearest, in whatever order groups finish.
    let best: Vec<AtomicU64> = (0..space.len()).map(|_| AtomicU64::new(u64::MAX << 32)).collect();
    (0..groups).into_par_iter().filter(|&group| !members[group].is_empty()).try_for_each_init(
        Scratch::default,
        |scratch, number| {
            let middle = origin.iter().zip(&middles[number * dim..]).map(|(origin, offset)| origin + offset).collect();
            let group = Group::train(space, middle, &members[number], share(&members[number]), scratch);
            for points in visitors[number].chunks(TILE) {
                scratch.find_nearest(group.space, &group.origin, &group.centres, points);
                for (&point, nearest) in points.iter().zip(&scratch.nearest) {
                    let claim =
                        u64::from(nearest.distance().to_bits()) << 32 | (firsts[number] + nearest.index()) as u64;
                    best[point as usize].fetch_min(claim, Ordering::Relaxed);
                }
            }
            meter.advance(members[number].len(), counted.len() as u64)
        },
    )?;
    Ok(Clustering { clusters: best.into_iter().map(|claim| claim.into_inner() as u32).collect(), group_starts: firsts })
}
