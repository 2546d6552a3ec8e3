//! Step 2: give each row a home shard and, if there are several, a second one to be a guest in.

use zerocopy::IntoBytes;

use super::plan::project;
use super::{Build, LinkSource, MEMBERS, Planned, read_input};
use crate::base::error::{Error, Result};
use crate::job::progress::Meter;
use crate::job::source::VectorSource;
use crate::job::spool::SpoolWriter;
use crate::vector::codes::floats;
use crate::vector::projection::Projection;
use crate::write::build::dense::{assign, subtract};
use crate::write::build::derive::Derive;
use crate::write::build::scaling::Scaling;
use crate::write::build::sizing::Sizing;

/// How many rows each shard has. The last stream of the members file.
#[derive(serde::Serialize, serde::Deserialize)]
pub(super) struct Loads {
    pub homes: Vec<u64>,
    pub guests: Vec<u64>,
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
    /// A member's record is its row, 1 if this is its home, its vector, and its imported links.
    pub fn assign(
        &self,
        vectors: &mut dyn VectorSource,
        graph: Option<&mut (dyn LinkSource + '_)>,
        meter: &Meter,
    ) -> Result<()> {
        if self.finished(MEMBERS)?.is_some() {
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
        let (origin, centres) = (floats(&self.planned(Planned::Origin)?), floats(&self.planned(Planned::Cells)?));
        let scaling: Option<Scaling> =
            (*shards > 1).then(|| self.plan.read_json(Planned::Scaling as usize)).transpose()?;
        let cells_per_shard = (centres.len() / proxy.dim / shards).max(1);
        // Enough cells that they cannot all be the home shard's.
        let choices = (2 * cells_per_shard + 2).min(centres.len() / proxy.dim);

        let draft = self.resources.disk.draft(&self.scratch(MEMBERS))?;
        let mut members = SpoolWriter::new(draft, shards + 1, sizing.working_memory / 2);
        let mut loads = Loads { homes: vec![0; *shards], guests: vec![0; *shards] };
        let hash = read_input(vectors, graph, meter, |chunk, links| {
            let projected = options.derive.map(|_| project(&projection, chunk.values));
            let (stored, stride) = match (options.derive, &projected) {
                (Some(Derive::Pca(_)), Some(projected)) => (projected.as_bytes(), proxy.row_bytes()),
                _ => (chunk.bytes, input.row_bytes()),
            };
            let mut nearest = Vec::new();
            if let Some(scaling) = scaling {
                let mut points = projected.as_deref().unwrap_or(chunk.values).to_vec();
                scaling.apply(&mut points, proxy.dim);
                points.chunks_mut(proxy.dim).for_each(|point| subtract(point, &origin));
                nearest = assign(&centres, &points, proxy.dim, choices);
            }
            for (place, vector) in stored.chunks(stride).enumerate() {
                let preferred =
                    || nearest[place * choices..][..choices].iter().map(|&cell| cell as usize / cells_per_shard);
                let home = take_place(&mut loads.homes, sizing.shard_room, preferred(), None);
                let guest =
                    sizing.overlaps().then(|| take_place(&mut loads.guests, sizing.shard_room, preferred(), home));
                for shard in home.into_iter().chain(guest.flatten()) {
                    let head = [(chunk.first_row + place as u64) as u32, u32::from(Some(shard) == home)];
                    members.push(shard, head.as_bytes())?;
                    members.push(shard, &vector[..proxy.row_bytes()])?;
                    members.push_counted(shard, links.get(place).map_or(&[], |links| links.as_bytes()))?;
                }
            }
            Ok(())
        })?;
        if hash != self.facts.input_hash {
            return Err(changed());
        }
        members.push_json(*shards, &loads)?;
        members.publish(self.plan.tag)
    }
}
