//! The tree of clusters: k-means within k-means, so that a point meets few of the centres.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::Space;
use crate::base::error::Result;
use crate::job::progress::Meter;
use crate::write::build::centre::centre_of;
use crate::write::build::dense::{TILE, k_means, lloyd, subtract};
use crate::write::build::matcher::Matcher;

/// The most points that a centre is trained on: at the top, and below.
const SAMPLED_AT_TOP: usize = 32;
const SAMPLED: usize = 64;
/// The parts of one tier, among whose own parts a point looks for its place in the next.
const TRIED: usize = 3;
const ROUNDS: usize = 3;
/// Centres that are matched at a time, which bounds a thread's scratch.
const CENTRES_AT_ONCE: usize = 256;
/// Fills a point's choices where there are too few parts.
const NO_PART: u32 = u32::MAX;

/// How many parts each tier has at most. No tier has more than the next.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(in crate::write::build) struct Tiers {
    pub groups: usize,
    pub districts: usize,
    pub clusters: usize,
}

pub(in crate::write::build) struct Clustering {
    /// For each point, its cluster.
    pub clusters: Vec<u32>,
    /// For each cluster its district, and for each district its group. Both ascend.
    pub districts: Vec<u32>,
    pub groups: Vec<u32>,
}

/// One tier's parts.
struct Parts {
    /// One after another. Empty for clusters, which are not split again.
    centres: Vec<f32>,
    /// For each part, that of the tier above in which it lies.
    parents: Vec<u32>,
    /// For each point its nearest `tried` parts, nearest first.
    choices: Vec<u32>,
    tried: usize,
}

/// Only the points that `is_counted` shape the parts, and `sample_rows` of those at most are held as floats.
/// Clusters with close numbers tend to lie close.
pub(in crate::write::build) fn cluster(
    space: &Space<'_>,
    is_counted: impl Fn(u32) -> bool,
    tiers: Tiers,
    sample_rows: usize,
    meter: &Meter,
) -> Result<Clustering> {
    if tiers.clusters < 2 {
        return Ok(Clustering { clusters: vec![0; space.len()], districts: vec![0], groups: vec![0] });
    }
    let counted: Vec<u32> = (0..space.len() as u32).filter(|&point| is_counted(point)).collect();
    let districts = tiers.districts.clamp(1, tiers.clusters / 2);
    let groups = tiers.groups.min(sample_rows).clamp(1, districts);
    let mut parts = top_tier(space, &counted, groups, sample_rows);
    let mut group_of_district: Vec<u32> = (0..groups as u32).collect();
    if districts > groups {
        parts = Splitter::new(space, &counted, &parts, districts).split(TRIED, &meter.part(0.0, 0.3))?;
        group_of_district = std::mem::take(&mut parts.parents);
    }
    let clusters = Splitter::new(space, &counted, &parts, tiers.clusters).split(1, &meter.part(0.3, 1.0))?;
    Ok(Clustering { clusters: clusters.choices, districts: clusters.parents, groups: group_of_district })
}

fn evenly_spaced(points: &[u32], count: usize) -> Vec<u32> {
    let count = count.min(points.len());
    (0..count).map(|pick| points[pick * points.len() / count]).collect()
}

fn top_tier(space: &Space<'_>, counted: &[u32], count: usize, sample_rows: usize) -> Parts {
    let mut sample = Vec::new();
    space.load(&evenly_spaced(counted, (SAMPLED_AT_TOP * count).min(sample_rows)), &mut sample);
    let origin = centre_of(&sample, space.dim);
    sample.chunks_mut(space.dim).for_each(|point| subtract(point, &origin));
    let centres = k_means(&sample, space.dim, count);
    drop(sample);

    let tried = TRIED.min(count);
    let everyone: Vec<u32> = (0..space.len() as u32).collect();
    let choices = space.nearest_centres(&everyone, &centres, &origin, tried, true).into_iter().map(u32::from);
    Parts { centres: moved_by(&origin, centres), parents: Vec::new(), choices: choices.collect(), tried }
}

fn moved_by(origin: &[f32], mut centres: Vec<f32>) -> Vec<f32> {
    centres.iter_mut().zip(origin.iter().cycle()).for_each(|(value, origin)| *value += origin);
    centres
}

/// Cuts each part of a tier into smaller ones.
struct Splitter<'a> {
    space: &'a Space<'a>,
    above: &'a Parts,
    /// For each part above: the counted points that are nearest to it, and those that have it among their choices.
    members: Vec<Vec<u32>>,
    visitors: Vec<Vec<u32>>,
    /// The numbers of the parts that it is cut into.
    children: Vec<Range<usize>>,
    counted: usize,
}

impl<'a> Splitter<'a> {
    /// For at most `count` parts, which is at least as many as there are above.
    fn new(space: &'a Space<'a>, counted: &[u32], above: &'a Parts, count: usize) -> Self {
        let parents = above.centres.len() / space.dim;
        let mut members = vec![Vec::new(); parents];
        let mut visitors = members.clone();
        for &point in counted {
            let choices = &above.choices[point as usize * above.tried..][..above.tried];
            members[choices[0] as usize].push(point);
        }
        for (point, choices) in (0..).zip(above.choices.chunks(above.tried)) {
            choices.iter().filter(|&&part| part != NO_PART).for_each(|&part| visitors[part as usize].push(point));
        }
        // Each gets one part, and its share of the rest.
        let mut children: Vec<Range<usize>> = Vec::new();
        let mut members_before = 0;
        let spare_for = |members: usize| (members as u64 * (count - parents) as u64 / counted.len() as u64) as usize;
        for members in &members {
            let share = 1 + spare_for(members_before + members.len()) - spare_for(members_before);
            members_before += members.len();
            let first = children.last().map_or(0, |last| last.end);
            children.push(first..first + share.min(members.len().max(1)));
        }
        Self { space, above, members, visitors, children, counted: counted.len() }
    }

    /// Finds each point's nearest `tried` parts. The centres are kept if that is more than one.
    fn split(&self, tried: usize, meter: &Meter) -> Result<Parts> {
        // The distance's bits and then the part: the least are the nearest, in whatever order threads finish.
        let claims: Vec<AtomicU64> = (0..self.space.len() * tried).map(|_| AtomicU64::new(u64::MAX)).collect();
        let split_one = |scratch: &mut Scratch, parent: usize| {
            let origin = &self.above.centres[parent * self.space.dim..][..self.space.dim];
            let centres = self.train(parent, origin, scratch);
            let visit = |scratch: &mut Scratch, points: &[u32]| {
                scratch.match_points(self.space, origin, &centres, points, tried, |index, distance, centre| {
                    let claim = u64::from(distance.to_bits()) << 32 | (self.children[parent].start + centre) as u64;
                    let places = claims[points[index] as usize * tried..][..tried].iter();
                    places.fold(claim, |claim, place| place.fetch_min(claim, Ordering::Relaxed).max(claim));
                });
            };
            self.visitors[parent].chunks(TILE).for_each(|points| visit(scratch, points));
            meter.advance(self.members[parent].len(), self.counted as u64)?;
            Ok(if tried > 1 { moved_by(origin, centres) } else { Vec::new() })
        };
        let parents = (0..self.children.len()).into_par_iter();
        let centres: Vec<Vec<f32>> = parents.map_init(Scratch::default, split_one).collect::<Result<_>>()?;
        Ok(Parts {
            centres: centres.concat(),
            parents: (0..).zip(&self.children).flat_map(|(parent, parts)| parts.clone().map(move |_| parent)).collect(),
            choices: claims.into_iter().map(|claim| claim.into_inner() as u32).collect(),
            tried,
        })
    }

    /// The centres of a part's children, less its own.
    fn train(&self, parent: usize, origin: &[f32], scratch: &mut Scratch) -> Vec<f32> {
        let count = self.children[parent].len();
        let dim = self.space.dim;
        let sample = evenly_spaced(&self.members[parent], SAMPLED * count);
        let mut centres = Vec::new();
        self.space.load_around(&evenly_spaced(&sample, count), origin, &mut centres);
        centres.resize(count * dim, 0.0);
        let mut nearest = Vec::new();
        lloyd(centres, dim, ROUNDS, |centres, means| {
            for points in sample.chunks(TILE) {
                nearest.clear();
                nearest.resize(points.len(), (u32::MAX, 0));
                scratch.match_points(self.space, origin, centres, points, 1, |index, distance, centre| {
                    nearest[index] = nearest[index].min((distance.to_bits(), centre));
                });
                scratch.vectors.chunks(dim).zip(&nearest).for_each(|(vector, &(_, centre))| means.add(vector, centre));
            }
        })
    }
}

#[derive(Default)]
struct Scratch {
    vectors: Vec<f32>,
    matcher: Matcher,
}

impl Scratch {
    /// Calls `each` with a point's index, a distance and a centre, for at least its `count` nearest centres.
    /// It leaves the vectors of `points`, less `origin`.
    fn match_points(
        &mut self,
        space: &Space<'_>,
        origin: &[f32],
        centres: &[f32],
        points: &[u32],
        count: usize,
        mut each: impl FnMut(usize, f32, usize),
    ) {
        space.load_around(points, origin, &mut self.vectors);
        for (first, centres) in (0..).step_by(CENTRES_AT_ONCE).zip(centres.chunks(CENTRES_AT_ONCE * space.dim)) {
            self.matcher.find(centres, &self.vectors, space.dim, count);
            for index in 0..points.len() {
                self.matcher.nearest(index).for_each(|found| each(index, found.distance(), first + found.index()));
            }
        }
    }
}
