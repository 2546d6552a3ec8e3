//! Step 2: give each row a home shard and, if there are several, a second one to be a guest in.

use std::ops::Range;

use zerocopy::IntoBytes;

use super::{Build, LOADS, LinkSource, MEMBER_FILES, Planned, missing_step, read_input};
use crate::base::error::{Error, Result};
use crate::format::ids::fill_slot;
use crate::job::progress::Meter;
use crate::job::source::VectorSource;
use crate::job::spool::SpoolWriter;
use crate::vector::codes::floats;
use crate::vector::projection::Projection;
use crate::write::build::cells::Cells;
use crate::write::build::derive::Derive;
use crate::write::build::scaling::Scaling;
use crate::write::build::sizing::Sizing;

/// How many rows each shard has.
#[derive(serde::Serialize, serde::Deserialize)]
pub(super) struct Loads {
    pub homes: Vec<u64>,
    pub guests: Vec<u64>,
}

impl Loads {
    /// For each shard its first position, and then the number of rows.
    pub fn first_positions(&self) -> Vec<u32> {
        let ends = self.homes.iter().scan(0, |end, &homes| {
            *end += homes as u32;
            Some(*end)
        });
        std::iter::once(0).chain(ends).collect()
    }
}

/// A file with a stream of members for each of some shards. It is removed once those are built.
pub(super) struct MemberFile {
    pub name: String,
    pub shards: Range<usize>,
}

impl MemberFile {
    pub fn of(shard: usize, shards: usize) -> Self {
        let per_file = shards.div_ceil(MEMBER_FILES);
        let first = shard - shard % per_file;
        let name = if first == 0 { "members".to_owned() } else { format!("members-from-{first}") };
        Self { name, shards: first..shards.min(first + per_file) }
    }
}

/// The first of `preferred` that has room, or else the emptiest. `None` if only `barred` has room.
fn take_place(
    loads: &mut [u64],
    room: u64,
    preferred: impl Iterator<Item = usize>,
    barred: Option<usize>,
) -> Option<usize> {
    let is_open = |shard: &usize| loads[*shard] < room && Some(*shard) != barred;
    let shard =
        preferred.into_iter().find(is_open).or_else(|| (0..loads.len()).filter(is_open).min_by_key(|&s| loads[s]))?;
    loads[shard] += 1;
    Some(shard)
}

impl Build<'_> {
    pub(super) fn loads(&self) -> Result<Loads> {
        self.noted(LOADS)?.ok_or_else(|| missing_step(&self.scratch(LOADS), "assign"))
    }

    /// Only a plan with several shards has them.
    fn borders(&self) -> Result<(Scaling, Cells)> {
        let cells = Cells {
            origin: floats(&self.planned(Planned::Origin)?),
            centres: floats(&self.planned(Planned::Cells)?),
            owners: self.plan.read_json(Planned::Owners as usize)?,
        };
        Ok((self.plan.read_json(Planned::Scaling as usize)?, cells))
    }

    /// For each member file in turn, a writer if some shard is waiting for it.
    fn member_writers(&self) -> Result<Vec<Option<SpoolWriter>>> {
        let Sizing { shards, working_memory, .. } = *self.sizing();
        let mut writers = Vec::new();
        for first in (0..shards).step_by(shards.div_ceil(MEMBER_FILES)) {
            let file = MemberFile::of(first, shards);
            let is_needed = self.finished(&file.name)?.is_none() && !self.are_built(file.shards.clone())?;
            let draft = is_needed.then(|| self.resources.disk.draft(&self.scratch(&file.name))).transpose()?;
            let memory = working_memory / 2 / shards as u64 * file.shards.len() as u64;
            writers.push(draft.map(|draft| SpoolWriter::new(draft, file.shards.len(), memory)));
        }
        Ok(writers)
    }

    /// A member's record is its row, 1 if this is its home, its vector, its id's slot if this is its home, and its
    /// imported links.
    pub fn assign(
        &self,
        vectors: &mut dyn VectorSource,
        graph: Option<&mut (dyn LinkSource + '_)>,
        meter: &Meter,
    ) -> Result<()> {
        let mut writers = self.member_writers()?;
        if writers.iter().all(Option::is_none) && self.finished(LOADS)?.is_some() {
            return Ok(());
        }
        let sizing @ Sizing { options, input, proxy, shards, .. } = self.sizing();
        let name = vectors.name().to_owned();
        let changed = || Error::input(&name, "is not the input that the build was planned for", "plan the build again");
        if vectors.shape() != *input {
            return Err(changed());
        }
        let projection =
            Projection { source_dim: input.dim, dim: proxy.dim, axes: floats(&self.planned(Planned::Projection)?) };
        let borders = (*shards > 1).then(|| self.borders()).transpose()?;
        let per_file = shards.div_ceil(MEMBER_FILES);
        let mut ids = self.plan.stream(Planned::Ids as usize);
        let mut id = Vec::new();
        let mut id_slot = vec![0; sizing.id_bytes];
        let mut loads = Loads { homes: vec![0; *shards], guests: vec![0; *shards] };
        let hash = read_input(vectors, graph, meter, |chunk, links| {
            let projected = options.derive.map(|_| projection.apply_to_all(chunk.values));
            let (stored, stride) = match (options.derive, &projected) {
                (Some(Derive::Pca(_)), Some(projected)) => (projected.as_bytes(), proxy.row_bytes()),
                _ => (chunk.bytes, input.row_bytes()),
            };
            let mut located = Vec::new();
            if let Some((scaling, cells)) = &borders {
                let mut points = projected.as_deref().unwrap_or(chunk.values).to_vec();
                scaling.apply(&mut points, proxy.dim);
                located = cells.locate(points);
            }
            for (place, vector) in stored.chunks(stride).enumerate() {
                let preferred = || borders.iter().flat_map(|(_, cells)| cells.shards_near(&located, place));
                let home = take_place(&mut loads.homes, sizing.shard_room, preferred(), None);
                let guest =
                    sizing.overlaps().then(|| take_place(&mut loads.guests, sizing.shard_room, preferred(), home));
                if sizing.id_bytes > 0 {
                    ids.counted(&mut id)?;
                    id_slot.fill(0);
                    fill_slot(&mut id_slot, &id);
                }
                for shard in home.into_iter().chain(guest.flatten()) {
                    let Some(members) = &mut writers[shard / per_file] else { continue };
                    let is_home = Some(shard) == home;
                    let head = [(chunk.first_row + place as u64) as u32, u32::from(is_home)];
                    for part in [head.as_bytes(), &vector[..proxy.row_bytes()], if is_home { &id_slot } else { &[] }] {
                        members.push(shard % per_file, part)?;
                    }
                    members.push_counted(shard % per_file, links.get(place).map_or(&[], |links| links.as_bytes()))?;
                }
            }
            Ok(())
        })?;
        if hash != self.facts.input_hash {
            return Err(changed());
        }
        writers.into_iter().flatten().try_for_each(|members| members.publish(self.plan.tag))?;
        self.note(LOADS, &loads)
    }
}
