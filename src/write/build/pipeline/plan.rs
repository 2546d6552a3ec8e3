//! Step 1: check the whole input, and train what every shard must agree on.

use std::path::Path;

use xxhash_rust::xxh3::Xxh3;
use zerocopy::IntoBytes;

use super::{Build, Facts, LinkSource, PLAN, Planned, SCRATCH, TEXTS, missing_step, read_input, scratch_files};
use crate::base::error::{Error, Result};
use crate::format::graph::GRAPH;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::rows::{Rows, Texts};
use crate::job::source::{Ids, VectorSource};
use crate::job::spool::{Spool, SpoolWriter};
use crate::vector::projection::Projection;
use crate::write::build::cells::Cells;
use crate::write::build::codebook::train;
use crate::write::build::derive::{Derive, principal_axes};
use crate::write::build::ids;
use crate::write::build::needs::Estimate;
use crate::write::build::scaling::Scaling;
use crate::write::build::sizing::Sizing;
use crate::write::build::texts::PackedTexts;

pub(crate) struct Input<'a, 'ids> {
    pub vectors: &'a mut dyn VectorSource,
    pub ids: Option<Ids<'ids>>,
    pub texts: Option<Texts<'ids>>,
    pub graph: Option<&'a mut dyn LinkSource>,
}

impl<'a> From<Rows<'a>> for Input<'a, 'a> {
    fn from(Rows { vectors, ids, texts }: Rows<'a>) -> Self {
        Self { vectors, ids, texts, graph: None }
    }
}

impl<'a> Build<'a> {
    /// Goes on with the plan in `directory` if its input and settings are the same, and replaces it if not.
    pub fn plan(
        directory: &'a Path,
        input: &mut Input<'_, '_>,
        mut sizing: Sizing,
        resources: &'a Resources,
        meter: &Meter,
    ) -> Result<Self> {
        let (disk, scratch) = (&resources.disk, directory.join(SCRATCH));
        Estimate::of(&sizing, resources)?.check_room_on(disk, directory)?;
        disk.create_directory(&scratch)?;

        let mut fingerprint = Xxh3::new();
        let ids = input.ids.take().map(|ids| ids::check(ids, disk, &scratch, &sizing, &mut fingerprint)).transpose()?;
        if let Some(ids) = &ids {
            let id_bytes = ids.lengths.slot_bytes(sizing.node_shape(sizing.link_slots));
            sizing = sizing.with_id_bytes(id_bytes);
        }
        let texts_share = if input.texts.is_some() { 0.5 } else { 0.0 };
        let pack = |texts| {
            let meter = meter.part(0.0, texts_share);
            PackedTexts::new(texts, sizing.proxy.rows, disk, &scratch.join(TEXTS), &mut fingerprint, &meter)
        };
        let texts = input.texts.take().map(pack).transpose()?;
        if let Some(texts) = &texts {
            sizing.pack_bytes = Some(texts.stored_bytes);
            Estimate::of(&sizing, resources)?.check_room_on(disk, directory)?;
        }
        let (sample, input_hash) = take_sample(input, &sizing, &meter.part(texts_share, 1.0))?;
        let facts = Facts { sizing, input_hash, imported_start: input.graph.as_ref().map(|graph| graph.start()) };
        fingerprint.update(&GRAPH.version.to_le_bytes());
        fingerprint.update(env!("CARGO_PKG_VERSION").as_bytes());
        fingerprint.update(&serde_json::to_vec(&facts).map_err(Error::setting)?);
        let tag = fingerprint.digest();
        let resumed = Self::open(directory, resources)?.filter(|build| build.plan.tag == tag);
        if resumed.is_none() {
            let is_stale = |file: &&std::path::PathBuf| !file.ends_with("ids.tmp") && !file.ends_with("texts.tmp");
            scratch_files(directory).iter().filter(is_stale).try_for_each(|file| disk.remove_file(file))?;
        }
        texts.map_or(Ok(()), |texts| texts.file.publish(tag))?;
        if let Some(build) = resumed {
            return Ok(build);
        }

        let mut plan = SpoolWriter::new(disk.draft(&scratch.join(PLAN))?, Planned::Ids as usize + 1, 1 << 20);
        plan.push_json(Planned::Sizing as usize, &facts)?;
        write_trained(&mut plan, sample, &facts.sizing)?;
        ids.map_or(Ok(()), |ids| copy_ids(&ids.copy, &mut plan))?;
        plan.publish(tag)?;
        Self::open(directory, resources)?.ok_or_else(|| missing_step(&scratch, "plan"))
    }
}

/// One random row from each stretch of the input, shuffled, and the hash of the whole.
fn take_sample(input: &mut Input<'_, '_>, sizing: &Sizing, meter: &Meter) -> Result<(Vec<f32>, u64)> {
    let (rows, dim, count) = (sizing.input.rows, sizing.input.dim, sizing.sample_rows as u64);
    let mut random = fastrand::Rng::with_seed(sizing.options.seed);
    let mut places: Vec<usize> = (0..sizing.sample_rows).collect();
    random.shuffle(&mut places);
    let mut picks =
        (0..count).map(|pick| random.u64(pick * rows / count..(pick + 1) * rows / count)).zip(places).peekable();
    let mut sample = vec![0.0; sizing.sample_rows * dim];
    let hash = read_input(input.vectors, input.graph.as_deref_mut(), meter, |chunk, _| {
        let end = chunk.first_row + (chunk.values.len() / dim) as u64;
        while let Some((row, place)) = picks.next_if(|(row, _)| *row < end) {
            sample[place * dim..][..dim]
                .copy_from_slice(&chunk.values[(row - chunk.first_row) as usize * dim..][..dim]);
        }
        Ok(())
    })?;
    Ok((sample, hash))
}

fn write_trained(plan: &mut SpoolWriter, mut sample: Vec<f32>, sizing: &Sizing) -> Result<()> {
    let (options, source_dim, dim) = (&sizing.options, sizing.input.dim, sizing.proxy.dim);
    if let Some(derive) = options.derive {
        Scaling::for_codes(options.metric).apply(&mut sample, source_dim);
        let axes = match derive {
            Derive::Prefix(_) => Vec::new(),
            Derive::Pca(_) => principal_axes(&sample, source_dim, dim, options.metric, options.seed),
        };
        plan.push(Planned::Projection as usize, axes.as_bytes())?;
        sample = Projection { source_dim, dim, axes }.apply_to_all(&sample);
    }
    if sizing.shards > 1 {
        let mut points = sample.clone();
        let scaling = Scaling::fit(options.metric, &points, dim);
        scaling.apply(&mut points, dim);
        plan.push_json(Planned::Scaling as usize, &scaling)?;
        let cells = Cells::train(points, dim, sizing.shards);
        plan.push(Planned::Origin as usize, cells.origin.as_bytes())?;
        plan.push(Planned::Cells as usize, cells.centres.as_bytes())?;
        plan.push_json(Planned::Owners as usize, &cells.owners)?;
    }
    Scaling::for_codes(options.metric).apply(&mut sample, dim);
    plan.push(Planned::Codebook as usize, &train(sample, dim, sizing.placement.code_bytes))
}

fn copy_ids(ids: &Spool, plan: &mut SpoolWriter) -> Result<()> {
    let (mut ids, mut id) = (ids.stream(0), Vec::new());
    while ids.has_more() {
        ids.counted(&mut id)?;
        plan.push_counted(Planned::Ids as usize, &id)?;
    }
    Ok(())
}
