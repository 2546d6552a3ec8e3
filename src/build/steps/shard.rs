//! Step 3: link, order and encode the rows of one shard, in memory.

use zerocopy::IntoBytes;

use super::assign::Loads;
use super::{Build, MEMBERS, Planned, shard_name};
use crate::build::encoder::Encoder;
use crate::build::graph::{self, Links, Recipe, Space};
use crate::build::huge::huge_vec;
use crate::codes::Codebook;
use crate::format::u32s;
use crate::job::lock::Lock;
use crate::job::progress::Meter;
use crate::job::spool::{Spool, SpoolWriter, damaged};
use crate::limits::check_range;
use crate::{GraphKind, Result};

/// The streams of a shard's file.
#[derive(Clone, Copy)]
pub(super) enum Built {
    Summary,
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
}

struct Members {
    /// Ascending.
    rows: Vec<u32>,
    is_guest: Vec<bool>,
    vectors: Vec<u8>,
    /// By row.
    imported: Links,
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
        let members = self.read_members(&file, shard, (loads.homes[shard] + loads.guests[shard]) as usize)?;
        let (options, rows) = (&sizing.options, &members.rows);
        let space = Space::new(&members.vectors, sizing.proxy.dim, sizing.proxy.element, options.metric);
        let mut out = SpoolWriter::new(self.resources.disk.draft(&path)?, Built::Guests as usize + 1, 1 << 20);
        let mut summary = Summary { link_slots: sizing.link_slots, start_row: rows.first().copied().unwrap_or(0) };
        let (linking, writing) = (meter.part(0.0, 0.88), meter.part(0.92, 1.0));

        if options.graph == GraphKind::CoverTree {
            let (order, words): (Vec<u32>, Vec<[u32; 3]>) =
                graph::cover_tree(&space, options.tree_t, &linking)?.into_iter().unzip();
            self.write_homes(&mut out, &space, rows, &order, &writing, |place, out| out.extend(words[place]))?;
        } else {
            let (links, start) = self.link(&members, &space, shard, &linking)?;
            summary.start_row = rows.get(start as usize).copied().unwrap_or(0);
            if options.graph == GraphKind::Exact {
                // One more, for the link to the next node.
                summary.link_slots = (0..rows.len() as u32).map(|point| links.of(point).len()).max().unwrap_or(0) + 1;
            }
            let per_block = sizing.node_shape(summary.link_slots).table(0, 0).per_block;
            let first_position = loads.homes[..shard].iter().sum::<u64>() as usize;
            let order =
                graph::arrange(&links, members.is_guest.clone(), per_block, per_block - first_position % per_block);
            let rows_linked = |point: u32| links.of(point).iter().map(|&link| rows[link as usize]);
            self.write_homes(&mut out, &space, rows, &order, &writing, |place, out| match options.graph {
                GraphKind::Imported => out.extend(members.imported.of(order[place])),
                _ => out.extend(rows_linked(order[place])),
            })?;
            for guest in (0..rows.len() as u32).filter(|&point| members.is_guest[point as usize]) {
                let nearest: Vec<u32> = rows_linked(guest).take(sizing.guest_bytes() / 4 - 1).collect();
                out.push_u32(Built::Guests as usize, rows[guest as usize])?;
                out.push_counted(Built::Guests as usize, nearest.as_bytes())?;
            }
        }
        out.push_json(Built::Summary as usize, &summary)?;
        out.publish(self.plan.tag)
    }

    fn read_members(&self, file: &Spool, shard: usize, count: usize) -> Result<Members> {
        let (sizing, mut stream, mut links) = (self.sizing(), file.stream(shard), Vec::new());
        let imported_slots = if sizing.options.graph == GraphKind::Imported { sizing.link_slots } else { 0 };
        let mut members = Members {
            rows: Vec::with_capacity(count),
            is_guest: Vec::with_capacity(count),
            vectors: huge_vec(0, count * sizing.proxy.row_bytes()),
            imported: Links::new(count, imported_slots),
        };
        for (point, vector) in (0..).zip(members.vectors.chunks_mut(sizing.proxy.row_bytes())) {
            members.rows.push(stream.u32()?);
            members.is_guest.push(stream.u32()? == 0);
            stream.read(vector)?;
            stream.counted(&mut links)?;
            members.imported.set(point, u32s(&links));
        }
        Ok(members)
    }

    fn link(&self, members: &Members, space: &Space<'_>, shard: usize, meter: &Meter) -> Result<(Links, u32)> {
        let (sizing, options) = (self.sizing(), &self.sizing().options);
        if options.graph == GraphKind::Imported {
            let in_shard = |row: &u32| members.rows.binary_search(row).ok().map(|point| point as u32);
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
            Recipe { degree, list: options.build_list, alpha: options.alpha, seed, overlap },
            meter,
        )
    }

    /// `links` adds the links of the node at a place in `order`.
    fn write_homes(
        &self,
        out: &mut SpoolWriter,
        space: &Space<'_>,
        rows: &[u32],
        order: &[u32],
        meter: &Meter,
        links: impl Fn(usize, &mut Vec<u32>),
    ) -> Result<()> {
        let sizing = self.sizing();
        let book = Codebook::from_bytes(
            &self.planned(Planned::Codebook)?,
            sizing.proxy.dim,
            sizing.centroids,
            sizing.code_bytes,
        );
        let book = book.ok_or_else(|| damaged(&self.scratch(super::PLAN)))?;
        let (encoder, batch) = (Encoder::new(&book, sizing.options.metric), (1 << 20) / sizing.code_bytes);
        let mut linked = Vec::new();
        for (first, points) in (0..).step_by(batch).zip(order.chunks(batch)) {
            let vectors: Vec<(u32, &[u8])> =
                points.iter().map(|&point| (rows[point as usize], space.stored(point))).collect();
            out.push(Built::Codes as usize, &encoder.encode(sizing.proxy.element, &vectors))?;
            for (place, (_, vector)) in (first..).zip(vectors) {
                linked.clear();
                links(place, &mut linked);
                out.push_counted(Built::Nodes as usize, linked.as_bytes())?;
                out.push(Built::Nodes as usize, vector)?;
            }
            meter.advance(points.len(), order.len() as u64)?;
        }
        Ok(())
    }
}
