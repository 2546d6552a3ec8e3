//! What the shards must learn from one another: where their foreign rows lie, and the links that their rows got
//! as guests. Each is sorted by its receiver in one pass, so the work is linear however little memory there is.

use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::IntoBytes;

use super::shard::{Built, Summary};
use super::{Build, shard_name};
use crate::base::error::Result;
use crate::job::progress::Meter;
use crate::job::spool::{Spool, SpoolWriter};
use crate::vector::codes::Trailer;
use crate::write::build::graph::Links;

const POSITIONS: &str = "positions";
const GUEST_LINKS: &str = "guest-links";

/// The streams of the positions file.
#[derive(Clone, Copy)]
enum Placed {
    Totals,
    /// The position of each row.
    ByRow,
    /// From here on one for each shard: the position of each of its foreign rows.
    Foreign,
}

/// What the shards add up to.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub(super) struct Totals {
    pub file_id: u64,
    pub link_slots: usize,
    pub start: u32,
    pub groups: usize,
    pub districts: usize,
    pub entries: usize,
}

pub(super) struct Exchange {
    pub totals: Totals,
    /// For each shard its first position, and then the number of rows.
    pub first_positions: Vec<u32>,
    positions: Spool,
    /// For each shard: the position of one of its rows and the links that it got as a guest, again and again.
    guest_links: Spool,
}

/// Turns one shard's references into positions.
pub(super) struct Resolver {
    first_position: u32,
    homes: u32,
    foreign: Vec<u32>,
}

impl Resolver {
    fn new(positions: &Spool, first_positions: &[u32], shard: usize) -> Result<Self> {
        let first_position = first_positions[shard];
        let foreign = positions.read_u32s(Placed::Foreign as usize + shard)?;
        Ok(Self { first_position, homes: first_positions[shard + 1] - first_position, foreign })
    }

    pub fn position(&self, reference: u32) -> u32 {
        match reference.checked_sub(self.homes) {
            Some(foreign) => self.foreign[foreign as usize],
            None => self.first_position + reference,
        }
    }
}

impl Exchange {
    pub fn resolver(&self, shard: usize) -> Result<Resolver> {
        Resolver::new(&self.positions, &self.first_positions, shard)
    }

    /// For each of a shard's positions in turn, the links that it got as a guest.
    pub fn guest_links(&self, shard: usize, slots: usize) -> Result<Links> {
        let first_position = self.first_positions[shard];
        let mut stream = self.guest_links.stream(shard);
        let homes = (self.first_positions[shard + 1] - first_position) as usize;
        let mut all = Links::new(homes, if stream.has_more() { slots } else { 0 });
        let mut links = Vec::new();
        while stream.has_more() {
            let position = stream.u32()?;
            stream.counted_u32s(&mut links)?;
            all.set(position - first_position, links.iter().copied());
        }
        Ok(all)
    }

    /// Hands `each` the position of one row after another.
    pub fn for_each_position(&self, mut each: impl FnMut(u32) -> Result<()>) -> Result<()> {
        let mut stream = self.positions.stream(Placed::ByRow as usize);
        while stream.has_more() {
            each(stream.u32()?)?;
        }
        Ok(())
    }
}

impl Build<'_> {
    pub(super) fn shard_file(&self, shard: usize) -> Result<Spool> {
        self.needed(&shard_name(shard), &format!("shard {shard}"))
    }

    pub(super) fn has_exchanged(&self) -> Result<bool> {
        Ok(self.finished(POSITIONS)?.is_some() && self.finished(GUEST_LINKS)?.is_some())
    }

    /// `None` before the exchange.
    pub(super) fn totals(&self) -> Result<Option<Totals>> {
        self.finished(POSITIONS)?.map(|file| file.read_json(Placed::Totals as usize)).transpose()
    }

    pub(super) fn exchange(&self, meter: &Meter) -> Result<Exchange> {
        if self.finished(POSITIONS)?.is_none() {
            self.write_positions(&meter.part(0.0, 0.4))?;
        }
        let positions = self.needed(POSITIONS, "merge")?;
        let first_positions = self.loads()?.first_positions();
        if self.finished(GUEST_LINKS)?.is_none() {
            self.write_guest_links(&positions, &first_positions, &meter.part(0.4, 1.0))?;
        }
        let totals = positions.read_json(Placed::Totals as usize)?;
        Ok(Exchange { totals, first_positions, positions, guest_links: self.needed(GUEST_LINKS, "merge")? })
    }

    fn spool(&self, name: &str, streams: usize) -> Result<SpoolWriter> {
        let draft = self.resources.disk.draft(&self.scratch(name))?;
        // A stream's last chunk takes its full room, which counts in a small build.
        let memory = (self.sizing().working_memory / 4).min(self.sizing().proxy.rows);
        Ok(SpoolWriter::new(draft, streams, memory))
    }

    /// Rows are taken in runs whose positions fit in memory. A shard asks in the order of its foreign rows, and so
    /// gets its answers in that order.
    fn write_positions(&self, meter: &Meter) -> Result<()> {
        let sizing = self.sizing();
        let run_rows = (sizing.working_memory / 16).min(u32::MAX.into()) as u32;
        let (mut totals, start_row) = self.add_up_shards()?;
        let pairs = self.sort_into_runs(run_rows, meter)?;
        let mut out = self.spool(POSITIONS, Placed::Foreign as usize + sizing.shards)?;
        let mut pair = [0u32; 2];
        for (run, first_row) in (0..sizing.proxy.rows as u32).step_by(run_rows as usize).enumerate() {
            let mut positions = vec![0u32; run_rows.min(sizing.proxy.rows as u32 - first_row) as usize];
            let mut placed = pairs.stream(2 * run);
            while placed.has_more() {
                placed.read(pair.as_mut_bytes())?;
                positions[(pair[0] - first_row) as usize] = pair[1];
            }
            let mut asked = pairs.stream(2 * run + 1);
            while asked.has_more() {
                asked.read(pair.as_mut_bytes())?;
                out.push_u32(Placed::Foreign as usize + pair[1] as usize, positions[(pair[0] - first_row) as usize])?;
            }
            totals.start = *positions.get(start_row.wrapping_sub(first_row) as usize).unwrap_or(&totals.start);
            out.push(Placed::ByRow as usize, positions.as_bytes())?;
        }
        out.push_json(Placed::Totals as usize, &totals)?;
        out.publish(self.plan.tag)
    }

    /// Also gives the row at which searches start.
    fn add_up_shards(&self) -> Result<(Totals, u32)> {
        let first: Summary = self.shard_file(0)?.read_json(Built::Summary as usize)?;
        let mut totals = Totals { file_id: self.plan.tag, link_slots: first.link_slots, ..Totals::default() };
        for shard in 0..self.sizing().shards {
            let file = self.shard_file(shard)?;
            let summary: Summary = file.read_json(Built::Summary as usize)?;
            totals.file_id = xxh3_64_with_seed(&file.digest.to_le_bytes(), totals.file_id);
            totals.groups += summary.groups;
            totals.districts += summary.districts;
            totals.entries += summary.entries;
        }
        Ok((totals, self.facts.imported_start.unwrap_or(first.start_row)))
    }

    /// Two streams for each run of rows: each row with its position, and each foreign row with the shard that asks.
    fn sort_into_runs(&self, run_rows: u32, meter: &Meter) -> Result<Spool> {
        let sizing = self.sizing();
        let mut pairs = self.spool("runs", 2 * sizing.proxy.rows.div_ceil(run_rows.into()).max(1) as usize)?;
        let mut code = vec![0; sizing.placement.code_bytes];
        let mut position = 0u32;
        for shard in 0..sizing.shards {
            let file = self.shard_file(shard)?;
            let mut codes = file.stream(Built::Codes as usize);
            while codes.has_more() {
                codes.read(&mut code)?;
                let row = Trailer::of(&code).row.get();
                pairs.push(2 * (row / run_rows) as usize, [row, position].as_bytes())?;
                position += 1;
            }
            for row in file.read_u32s(Built::Foreign as usize)? {
                pairs.push(2 * (row / run_rows) as usize + 1, [row, shard as u32].as_bytes())?;
            }
            meter.advance(1, sizing.shards as u64)?;
        }
        pairs.into_temporary()
    }

    fn write_guest_links(&self, positions: &Spool, first_positions: &[u32], meter: &Meter) -> Result<()> {
        let shards = self.sizing().shards;
        let mut out = self.spool(GUEST_LINKS, shards)?;
        let mut links = Vec::new();
        for shard in 0..shards {
            let file = self.shard_file(shard)?;
            let resolver = Resolver::new(positions, first_positions, shard)?;
            let mut guests = file.stream(Built::Guests as usize);
            while guests.has_more() {
                let position = resolver.position(guests.u32()?);
                guests.counted_u32s(&mut links)?;
                links.iter_mut().for_each(|link| *link = resolver.position(*link));
                let home = first_positions.partition_point(|&first| first <= position) - 1;
                out.push_u32(home, position)?;
                out.push_counted(home, links.as_bytes())?;
            }
            meter.advance(1, shards as u64)?;
        }
        out.publish(self.plan.tag)
    }
}
