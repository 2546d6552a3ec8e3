//! The four steps of a build. Each leaves finished files in the scratch directory, and removes those that it has used up.

mod assign;
mod coding;
mod exchange;
mod members;
mod merge;
mod nodes;
mod plan;
mod shard;

use std::path::{Path, PathBuf};

pub(crate) use plan::Input;
use xxhash_rust::xxh3::Xxh3;

use super::sizing::Sizing;
use crate::base::error::{Error, Result};
use crate::format::GRAPH_FILE;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::source::{Chunk, VectorSource, for_each_chunk};
use crate::job::spool::{Spool, SpoolWriter};

const SCRATCH: &str = "build.scratch";
const PLAN: &str = "plan";
const TEXTS: &str = "texts";
const LOADS: &str = "loads";
/// The most files that the members of all shards lie in. Each is open while the rows are dealt out.
pub(super) const MEMBER_FILES: usize = 64;

/// The streams of the plan file.
#[derive(Clone, Copy)]
enum Planned {
    Sizing,
    Codebook,
    Projection,
    /// The next four are for cutting the rows into shards.
    Scaling,
    Origin,
    Cells,
    Owners,
    Ids,
}

/// A graph that was built elsewhere.
pub(crate) trait LinkSource: Send {
    fn max_degree(&self) -> usize;
    fn start(&self) -> u32;
    /// Replaces `out` with the links of a row. `row` is 0, or follows the last one.
    fn read(&mut self, row: u64, out: &mut Vec<u32>) -> Result<()>;
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Facts {
    sizing: Sizing,
    /// A hash of the vectors, and of the links if they are imported.
    input_hash: u64,
    imported_start: Option<u32>,
}

/// A planned build. Every later file carries the plan's tag, so none from another build is ever used.
pub(super) struct Build<'a> {
    directory: &'a Path,
    resources: &'a Resources,
    plan: Spool,
    facts: Facts,
}

impl<'a> Build<'a> {
    pub fn open(directory: &'a Path, resources: &'a Resources) -> Result<Option<Self>> {
        let Some(plan) = Spool::open(&directory.join(SCRATCH).join(PLAN))? else { return Ok(None) };
        Ok(plan.read_json(Planned::Sizing as usize).ok().map(|facts| Self { directory, resources, plan, facts }))
    }

    pub fn sizing(&self) -> &Sizing {
        &self.facts.sizing
    }

    fn scratch(&self, name: &str) -> PathBuf {
        self.directory.join(SCRATCH).join(name)
    }

    fn finished(&self, name: &str) -> Result<Option<Spool>> {
        Ok(Spool::open(&self.scratch(name))?.filter(|spool| spool.tag == self.plan.tag))
    }

    fn needed(&self, name: &str, step: &str) -> Result<Spool> {
        self.finished(name)?.ok_or_else(|| missing_step(&self.scratch(name), step))
    }

    /// Publishes a scratch file that holds only `value`.
    fn note(&self, name: &str, value: &impl serde::Serialize) -> Result<()> {
        let mut file = SpoolWriter::new(self.resources.disk.draft(&self.scratch(name))?, 1, u64::MAX);
        file.push_json(0, value)?;
        file.publish(self.plan.tag)
    }

    fn noted<T: serde::de::DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.finished(name)?.map(|file| file.read_json(0)).transpose()
    }

    fn planned(&self, stream: Planned) -> Result<Vec<u8>> {
        self.plan.read_stream(stream as usize)
    }
}

pub(super) fn missing_step(path: &Path, step: &str) -> Error {
    Error::input(path.display(), format_args!("the step `{step}` has not finished"), "run it first")
}

/// Whether a build has ended here and no other has begun.
pub(super) fn is_complete(directory: &Path) -> bool {
    directory.join(GRAPH_FILE).exists() && !directory.join(SCRATCH).join(PLAN).exists()
}

fn shard_name(shard: usize) -> String {
    format!("shard-{shard}")
}

fn scratch_files(directory: &Path) -> Vec<PathBuf> {
    let entries = directory.join(SCRATCH).read_dir().into_iter().flatten().flatten();
    let mut files: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    // The plan goes first: without it, the others count for nothing.
    files.sort_by_key(|file| (!file.ends_with(PLAN), file.clone()));
    files
}

/// What an unfinished build has written.
pub(super) fn scratch_bytes(directory: &Path) -> u64 {
    scratch_files(directory).iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}

pub(super) fn remove_scratch(directory: &Path, resources: &Resources) -> Result<()> {
    scratch_files(directory).iter().try_for_each(|file| resources.disk.remove_file(file))?;
    remove_scratch_if_empty(directory);
    Ok(())
}

pub(super) fn remove_scratch_if_empty(directory: &Path) {
    let _ = std::fs::remove_dir(directory.join(SCRATCH));
}

/// Reads the whole input and returns its hash. `each` gets a chunk and, for an import, the links of its rows.
fn read_input(
    vectors: &mut dyn VectorSource,
    mut graph: Option<&mut (dyn LinkSource + '_)>,
    meter: &Meter,
    mut each: impl FnMut(Chunk<'_>, &[Vec<u32>]) -> Result<()>,
) -> Result<u64> {
    let (mut hash, dim, mut links) = (Xxh3::new(), vectors.shape().dim, Vec::new());
    for_each_chunk(vectors, meter, |chunk| {
        hash.update(chunk.bytes);
        if let Some(graph) = &mut graph {
            links.resize_with(chunk.values.len() / dim, Vec::new);
            for (row, links) in (chunk.first_row..).zip(&mut links) {
                graph.read(row, links)?;
                hash.update(&(links.len() as u32).to_le_bytes());
                hash.update(zerocopy::IntoBytes::as_bytes(&links[..]));
            }
        }
        each(chunk, &links)
    })?;
    Ok(hash.digest())
}
