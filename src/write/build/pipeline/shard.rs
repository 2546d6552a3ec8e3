//! Step 3: link, order and encode the rows of one shard, in memory.

use rayon::prelude::*;
use zerocopy::IntoBytes;

use super::assign::Loads;
use super::coding::ShardCoder;
use super::members::Members;
use super::{Build, MEMBERS, Planned, shard_name};
use crate::base::error::Result;
use crate::base::limits::check_range;
use crate::format::graph::GraphKind;
use crate::job::lock::Lock;
use crate::job::progress::Meter;
use crate::job::spool::{SpoolWriter, damaged};
use crate::vector::codes::Codebook;
use crate::write::build::graph::{self, Links, Recipe, Space};

/// The streams of a shard's file.
#[derive(Clone, Copy)]
pub(super) enum Built {
    Summary,
    /// The record of each group.
    Groups,
    /// The entry of each cluster.
    Entries,
    /// The code of each row at home here, in the order of their positions.
    Codes,
    /// In the same order: the rows that it links to, and its vector.
    Nodes,
    /// For each guest: its row, and the rows that it links to.
    Guests,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub(super) struct Summary {
    pub link_slots: usize,
    pub start_row: u32,
    pub entries: usize,
    pub groups: usize,
}

impl Build<'_> {
    pub fn build_shard(&self, shard: usize, meter: &Meter) -> Result<()> {
        let (sizing, path) = (self.sizing(), self.scratch(&shard_name(shard)));
        check_range("the shard", shard, 0..=sizing.shards - 1)?;
        let _lock = Lock::on_file(&path)?;
        if self.finished(&shard_name(shard))?.is_some() {
            return Ok(());
        }
        let file = self.needed(MEMBERS, "assign")?;
        let loads: Loads = file.read_json(sizing.shards)?;
        let count = (loads.homes[shard] + loads.guests[shard]) as usize;
        let members = Members::read(sizing, &file, shard, count, &meter.part(0.0, 0.08))?;
        let (options, rows, book) = (&sizing.options, &members.rows, self.codebook()?);
        let mut out = SpoolWriter::new(self.resources.disk.draft(&path)?, Built::Guests as usize + 1, 1 << 20);
        let first_position: u64 = loads.homes[..shard].iter().sum();
        let space = Space::new(&members.vectors, sizing.proxy.dim, sizing.proxy.element, options.metric);
        let start_row = rows.first().copied().unwrap_or(0);
        let mut summary = Summary {
            link_slots: sizing.link_slots,
            start_row,
            entries: members.clusters.len(),
            groups: members.groups.len(),
        };
        let (linking, writing) = (meter.part(0.08, 0.9), meter.part(0.92, 1.0));
        let mut write_homes = |order: &[u32], links: &dyn Fn(usize, &mut Vec<u32>)| {
            ShardCoder::new(sizing, &book, &members, order, first_position as u32).write(&mut out, &writing)?;
            write_nodes(&mut out, &members, order, links)
        };
        if options.graph == GraphKind::CoverTree {
            let (order, words): (Vec<u32>, Vec<[u32; 3]>) =
                graph::cover_tree(&space, options.tree_t, &linking)?.into_iter().unzip();
            write_homes(&order, &|place, out| out.extend(words[place]))?;
        } else {
            let (links, start) = self.link(&members, &space, shard, &linking)?;
            summary.start_row = rows.get(start as usize).copied().unwrap_or(0);
            if options.graph == GraphKind::Exact {
                // One more, for the link to the next node.
                summary.link_slots = (0..rows.len() as u32).map(|point| links.of(point).len()).max().unwrap_or(0) + 1;
            }
            let per_block = sizing.node_shape(summary.link_slots).table(0, 0).per_block;
            let arrange = |points: &std::ops::Range<u32>| {
                let taken = (first_position + u64::from(points.start)) % per_block as u64;
                graph::arrange(&links, points.clone(), per_block, per_block - taken as usize)
            };
            let order: Vec<u32> = members.clusters.par_iter().flat_map_iter(arrange).collect();
            let rows_linked = |point: u32| links.of(point).iter().map(|&link| rows[link as usize]);
            write_homes(&order, &|place, out| match options.graph {
                GraphKind::Imported => out.extend(members.imported.of(order[place])),
                _ => out.extend(rows_linked(order[place])),
            })?;
            for guest in members.homes as u32..rows.len() as u32 {
                let nearest: Vec<u32> = rows_linked(guest).take(sizing.guest_bytes() / 4 - 1).collect();
                out.push_u32(Built::Guests as usize, rows[guest as usize])?;
                out.push_counted(Built::Guests as usize, nearest.as_bytes())?;
            }
        }
        out.push_json(Built::Summary as usize, &summary)?;
        out.publish(self.plan.tag)
    }

    fn codebook(&self) -> Result<Codebook> {
        let (sizing, bytes) = (self.sizing(), self.planned(Planned::Codebook)?);
        Codebook::from_bytes(&bytes, sizing.proxy.dim, 0, sizing.code_bytes)
            .ok_or_else(|| damaged(&self.scratch(super::PLAN)))
    }

    fn link(&self, members: &Members, space: &Space<'_>, shard: usize, meter: &Meter) -> Result<(Links, u32)> {
        let (sizing, options) = (self.sizing(), &self.sizing().options);
        if options.graph == GraphKind::Imported {
            let mut by_row: Vec<(u32, u32)> = members.rows.iter().copied().zip(0..).collect();
            by_row.par_sort_unstable();
            let in_shard = |row: &u32| Some(by_row[by_row.binary_search_by_key(row, |member| member.0).ok()?].1);
            let known = |point| members.imported.of(point).iter().filter_map(in_shard);
            return Ok((graph::sorted_links(space, sizing.link_slots, known, meter)?, 0));
        }
        // A row that is a guest elsewhere leaves room for the links that it gets there.
        let (degree, overlap) =
            if sizing.overlaps() { (options.degree - options.degree / 4, 2) } else { (options.degree, 1) };
        let seed = fastrand::Rng::with_seed(options.seed).u64(..) ^ (shard as u64) << 32;
        graph::link(
            options.graph,
            space,
            Recipe { degree, list: options.build_list, alpha: options.alpha, seed, overlap, homes: members.homes },
            meter,
        )
    }
}

/// `links` adds the links of the node at a place in `order`.
fn write_nodes(
    out: &mut SpoolWriter,
    members: &Members,
    order: &[u32],
    links: &dyn Fn(usize, &mut Vec<u32>),
) -> Result<()> {
    let mut linked = Vec::new();
    for (place, &point) in order.iter().enumerate() {
        linked.clear();
        links(place, &mut linked);
        out.push_counted(Built::Nodes as usize, linked.as_bytes())?;
        out.push(Built::Nodes as usize, members.vector(point))?;
    }
    Ok(())
}
