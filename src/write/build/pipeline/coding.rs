//! The groups, the districts, the entries and the codes of one shard.

use std::ops::Range;

use rayon::prelude::*;

use super::members::Members;
use super::shard::Built;
use crate::base::error::Result;
use crate::job::progress::Meter;
use crate::job::spool::SpoolWriter;
use crate::vector::codes::Codebook;
use crate::vector::kernels::Simd;
use crate::vector::metric::Metric;
use crate::write::build::centre::{centre_of, typical};
use crate::write::build::encoder::{Encoder, GroupCentre, Scratch, Subject};
use crate::write::build::scaling::Scaling;
use crate::write::build::sizing::Sizing;

/// The most rows that a centre is found from.
const SAMPLED: usize = 256;
/// The bytes of codes, or of decoded entries, that are made side by side.
const BATCH_BYTES: usize = 1 << 20;
/// The rows of one task.
const TASK_ROWS: usize = 64;

pub(super) struct ShardCoder<'a> {
    sizing: &'a Sizing,
    members: &'a Members,
    encoder: Encoder<'a>,
    /// The points at home, in the order of their positions.
    order: &'a [u32],
    first_position: u32,
}

/// The code of a cluster or a district, and what that stands for.
struct Entry {
    code: Vec<u8>,
    decoded: Vec<f32>,
}

impl<'a> ShardCoder<'a> {
    pub fn new(
        sizing: &'a Sizing,
        book: &'a Codebook,
        members: &'a Members,
        order: &'a [u32],
        first_position: u32,
    ) -> Self {
        Self { sizing, members, encoder: Encoder::new(book), order, first_position }
    }

    pub fn write(&self, out: &mut SpoolWriter, meter: &Meter) -> Result<()> {
        let Members { groups, districts, clusters, .. } = self.members;
        for in_group in groups {
            let points = self.members.points_in(in_group.clone());
            let centre = centre_of(&self.sample(points.clone()), self.sizing.proxy.dim);
            let spread = self.spread(points.clone(), &centre);
            let group = GroupCentre::new(self.encoder.book, centre, spread);
            out.push(Built::Groups as usize, &group.record(self.first_position + points.start))?;
            let code_of = |district| self.entry(&group, self.members.points_in(district..district + 1)).code;
            let codes: Vec<Vec<u8>> = in_group.clone().into_par_iter().map(code_of).collect();
            out.push(Built::Districts as usize, &codes.concat())?;
            let clusters = &clusters[districts[in_group.start].start..districts[in_group.end - 1].end];
            for clusters in
                clusters.chunks(BATCH_BYTES.div_ceil(4 * self.sizing.proxy.dim + self.encoder.book.code_bytes))
            {
                self.write_clusters(out, &group, clusters)?;
            }
            meter.advance(points.len(), self.order.len() as u64)?;
        }
        Ok(())
    }

    fn write_clusters(&self, out: &mut SpoolWriter, group: &GroupCentre, clusters: &[Range<u32>]) -> Result<()> {
        let entries: Vec<Entry> = clusters.par_iter().map(|cluster| self.entry(group, cluster.clone())).collect();
        let mut tasks = Vec::new();
        for (cluster, entry) in clusters.iter().zip(&entries) {
            out.push(Built::Entries as usize, &entry.code)?;
            let points = &self.order[cluster.start as usize..cluster.end as usize];
            tasks.extend(points.chunks(TASK_ROWS).map(|points| (entry, points)));
        }
        for tasks in tasks.chunks(BATCH_BYTES.div_ceil(TASK_ROWS * self.encoder.book.code_bytes)) {
            let encode =
                |scratch: &mut Scratch, &(entry, points): &(&Entry, _)| self.codes(group, entry, points, scratch);
            let codes: Vec<Vec<u8>> = tasks.par_iter().map_init(Scratch::default, encode).collect();
            codes.iter().try_for_each(|codes| out.push(Built::Codes as usize, codes))?;
        }
        Ok(())
    }

    /// Evenly spaced rows of a run of positions, as the points that codes stand for.
    fn sample(&self, places: Range<u32>) -> Vec<f32> {
        let step = places.len().div_ceil(SAMPLED);
        let proxy = self.sizing.proxy;
        let mut sample = vec![0.0; places.len().div_ceil(step) * proxy.dim];
        for (place, out) in places.step_by(step).zip(sample.chunks_mut(proxy.dim)) {
            Simd::best().decode(proxy.element, self.members.vector(self.order[place as usize]), 1.0, out);
        }
        Scaling::for_codes(self.sizing.options.metric).apply(&mut sample, proxy.dim);
        sample
    }

    /// Of all the rows, since a sample could hold nothing but copies of one.
    fn spread(&self, places: Range<u32>, centre: &[f32]) -> f64 {
        let element = self.sizing.proxy.element;
        let metric = self.sizing.options.metric;
        let simd = Simd::best();
        let distance = |&point: &u32| {
            let stored = self.members.vector(point);
            simd.wide_scaled_l2(centre, element, stored, [1.0, metric.scale_of(simd, element, stored)]).sqrt()
        };
        let points = &self.order[places.start as usize..places.end as usize];
        // A zero vector's code must have room for a distance of 1.
        let least = if metric == Metric::Cosine { f32::EPSILON.into() } else { 0.0 };
        typical(points.par_iter().with_min_len(1024).map(distance).collect()).max(least)
    }

    fn entry(&self, group: &GroupCentre, places: Range<u32>) -> Entry {
        let row = self.first_position + places.start;
        let centre = centre_of(&self.sample(places), self.sizing.proxy.dim);
        let mut code = vec![0; self.encoder.book.code_bytes];
        let mut scratch = Scratch::default();
        self.encoder.encode(group, &[], Subject { row, values: &centre, scale: 1.0 }, &mut scratch, &mut code);
        Entry { code, decoded: scratch.decoded }
    }

    fn codes(&self, group: &GroupCentre, entry: &Entry, points: &[u32], scratch: &mut Scratch) -> Vec<u8> {
        let Sizing { options, proxy, .. } = self.sizing;
        let code_bytes = self.encoder.book.code_bytes;
        let simd = Simd::best();
        let mut values = vec![0.0; proxy.dim];
        let mut codes = vec![0; points.len() * code_bytes];
        for (&point, code) in points.iter().zip(codes.chunks_mut(code_bytes)) {
            let stored = self.members.vector(point);
            simd.decode(proxy.element, stored, 1.0, &mut values);
            let scale = options.metric.scale_of(simd, proxy.element, stored);
            let subject = Subject { row: self.members.rows[point as usize], values: &values, scale };
            self.encoder.encode(group, &entry.decoded, subject, scratch, code);
        }
        codes
    }
}
