//! Step 3: link, order and encode the rows of one shard, in memory.

use std::ops::Range;

use rayon::prelude::*;
use zerocopy::IntoBytes;

use super::assign::MemberFile;
use super::coding::ShardCoder;
use super::members::Members;
use super::{Build, Planned, shard_name};
use crate::base::error::Result;
use crate::base::limits::check_range;
use crate::format::graph::GraphKind;
use crate::job::lock::Lock;
use crate::job::progress::Meter;
use crate::job::spool::{SpoolWriter, damaged};
use crate::vector::codes::Codebook;
use crate::write::build::graph::{self, Links, Recipe, Space};
use crate::write::build::options::BuildOptions;

/// The streams of a shard's file.
///
/// A link is a *reference*: a place among the shard's own positions, or past those, among its foreign rows.
#[derive(Clone, Copy)]
pub(super) enum Built {
    Summary,
    /// The record of each group.
    Groups,
    /// The code of each district, and of each cluster.
    Districts,
    Entries,
    /// The code of each row at home here, in the order of their positions.
    Codes,
    /// In the same order: its links, its vector and its id's slot.
    Nodes,
    /// The rows of other shards that links lead to, ascending.
    Foreign,
    /// For each guest: a reference to it, and its links.
    Guests,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub(super) struct Summary {
    pub link_slots: usize,
    pub start_row: u32,
    pub groups: usize,
    pub districts: usize,
    pub entries: usize,
}

impl Build<'_> {
    /// Whether each of these shards has its file, or has been merged.
    pub(super) fn are_built(&self, shards: Range<usize>) -> Result<bool> {
        for shard in shards.start.max(self.merged_shards()?)..shards.end {
            if self.finished(&shard_name(shard))?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn build_shard(&self, shard: usize, meter: &Meter) -> Result<()> {
        let shards = self.sizing().shards;
        check_range("the shard", shard, 0..=shards - 1)?;
        let _lock = Lock::on_file(&self.scratch(&shard_name(shard)))?;
        let file = MemberFile::of(shard, shards);
        if !self.are_built(shard..shard + 1)? {
            self.write_shard(shard, &file, meter)?;
        }
        if self.scratch(&file.name).exists() && self.are_built(file.shards)? {
            self.resources.disk.remove_file(&self.scratch(&file.name))?;
        }
        Ok(())
    }

    fn write_shard(&self, shard: usize, file: &MemberFile, meter: &Meter) -> Result<()> {
        let sizing = self.sizing();
        let options = &sizing.options;
        let loads = self.loads()?;
        let first_position = loads.first_positions()[shard];
        let count = (loads.homes[shard] + loads.guests[shard]) as usize;
        let source = self.needed(&file.name, "assign")?;
        let members = Members::read(sizing, source.stream(shard - file.shards.start), count, &meter.part(0.0, 0.08))?;
        let space = Space::new(&members.vectors, sizing.proxy.dim, sizing.proxy.element, options.metric);
        let mut summary = Summary {
            link_slots: sizing.link_slots,
            start_row: members.rows.first().copied().unwrap_or(0),
            groups: members.groups.len(),
            districts: members.districts.len(),
            entries: members.clusters.len(),
        };
        let draft = self.resources.disk.draft(&self.scratch(&shard_name(shard)))?;
        let mut out = SpoolWriter::new(draft, Built::Guests as usize + 1, 1 << 20);

        let linking = meter.part(0.08, 0.9);
        let order: Vec<u32>;
        if options.graph == GraphKind::CoverTree {
            let words: Vec<[u32; 3]>;
            (order, words) = graph::cover_tree(&space, options.tree_t, &linking)?.into_iter().unzip();
            order.iter().zip(words).try_for_each(|(&point, words)| write_node(&mut out, &members, point, &words))?;
        } else {
            let (links, start) = self.link(&members, &space, shard, &linking)?;
            summary.start_row = members.rows.get(start as usize).copied().unwrap_or(0);
            if options.graph == GraphKind::Exact {
                // One more, for the link to the next node.
                summary.link_slots = (0..count as u32).map(|point| links.of(point).len()).max().unwrap_or(0) + 1;
            }
            let per_block = sizing.node_shape(summary.link_slots).table(0, 0).per_block;
            let arrange = |points: &Range<u32>| {
                let taken = (first_position + points.start) as usize % per_block;
                graph::arrange(&links, points.clone(), per_block, per_block - taken)
            };
            order = members.clusters.par_iter().flat_map_iter(arrange).collect();
            self.write_links(&mut out, &members, &order, &links)?;
        }
        let book = self.codebook()?;
        ShardCoder::new(sizing, &book, &members, &order, first_position).write(&mut out, &meter.part(0.92, 1.0))?;
        out.push_json(Built::Summary as usize, &summary)?;
        out.publish(self.plan.tag)
    }

    /// Writes the nodes, the foreign rows and the guests.
    fn write_links(&self, out: &mut SpoolWriter, members: &Members, order: &[u32], links: &Links) -> Result<()> {
        let references = References::new(members, order);
        out.push(Built::Foreign as usize, references.foreign.as_bytes())?;
        let is_imported = self.sizing().options.graph == GraphKind::Imported;
        let by_row = if is_imported { members.by_row() } else { Vec::new() };
        let mut linked = Vec::new();
        for &point in order {
            linked.clear();
            match is_imported {
                true => linked.extend(members.imported.of(point).iter().map(|&row| references.to_row(row, &by_row))),
                false => linked.extend(references.to_each(links.of(point))),
            }
            write_node(out, members, point, &linked)?;
        }
        for guest in members.homes..members.rows.len() {
            linked.clear();
            linked.extend(references.to_each(links.of(guest as u32)).take(self.sizing().guest_links()));
            out.push_u32(Built::Guests as usize, references.of_points[guest])?;
            out.push_counted(Built::Guests as usize, linked.as_bytes())?;
        }
        Ok(())
    }

    fn codebook(&self) -> Result<Codebook> {
        let (sizing, bytes) = (self.sizing(), self.planned(Planned::Codebook)?);
        Codebook::from_bytes(&bytes, sizing.proxy.dim, 0, sizing.placement.code_bytes)
            .ok_or_else(|| damaged(&self.scratch(super::PLAN)))
    }

    fn link(&self, members: &Members, space: &Space<'_>, shard: usize, meter: &Meter) -> Result<(Links, u32)> {
        let (sizing, options) = (self.sizing(), &self.sizing().options);
        if options.graph == GraphKind::Imported {
            let by_row = members.by_row();
            let known = |point| members.imported.of(point).iter().filter_map(|&row| point_of(row, &by_row));
            return Ok((graph::sorted_links(space, sizing.link_slots, known, meter)?, 0));
        }
        // A row that is a guest elsewhere leaves room for the links that it gets there.
        let (degree, overlap) =
            if sizing.overlaps() { (options.degree - options.degree / 4, 2) } else { (options.degree, 1) };
        let seed = fastrand::Rng::with_seed(options.seed).u64(..) ^ (shard as u64) << 32;
        let BuildOptions { build_list: list, alpha, is_interim, .. } = *options;
        let recipe = Recipe { degree, list, alpha, seed, overlap, homes: members.homes, is_interim };
        graph::link(options.graph, space, recipe, meter)
    }
}

/// `by_row` is [`Members::by_row`].
fn point_of(row: u32, by_row: &[(u32, u32)]) -> Option<u32> {
    Some(by_row[by_row.binary_search_by_key(&row, |member| member.0).ok()?].1)
}

/// See [`Built`].
struct References {
    of_points: Vec<u32>,
    homes: usize,
    foreign: Vec<u32>,
}

impl References {
    fn new(members: &Members, order: &[u32]) -> Self {
        let mut foreign = members.rows[members.homes..].to_vec();
        foreign.extend(order.iter().flat_map(|&point| members.imported.of(point)));
        foreign.par_sort_unstable();
        foreign.dedup();
        let mut references = Self { of_points: vec![0; members.homes], homes: members.homes, foreign };
        (0..).zip(order).for_each(|(place, &point)| references.of_points[point as usize] = place);
        let of_guests: Vec<u32> = members.rows[members.homes..].iter().map(|&row| references.to_foreign(row)).collect();
        references.of_points.extend(of_guests);
        references
    }

    fn to_foreign(&self, row: u32) -> u32 {
        (self.homes + self.foreign.partition_point(|&other| other < row)) as u32
    }

    fn to_row(&self, row: u32, by_row: &[(u32, u32)]) -> u32 {
        point_of(row, by_row).map_or_else(|| self.to_foreign(row), |point| self.of_points[point as usize])
    }

    fn to_each(&self, points: &[u32]) -> impl Iterator<Item = u32> {
        points.iter().map(|&point| self.of_points[point as usize])
    }
}

fn write_node(out: &mut SpoolWriter, members: &Members, point: u32, words: &[u32]) -> Result<()> {
    out.push_counted(Built::Nodes as usize, words.as_bytes())?;
    out.push(Built::Nodes as usize, members.vector(point))?;
    out.push(Built::Nodes as usize, members.id_slot(point))
}
