//! The disk and the time that a build will need.

use std::path::Path;
use std::time::Duration;

use super::pipeline::{MEMBER_FILES, scratch_bytes};
use super::sizing::{HASHED_ID_BYTES, Sizing, layout_of};
use crate::base::error::Result;
use crate::format::graph::GraphKind;
use crate::format::sector::SECTOR;
use crate::format::texts::TextPlace;
use crate::job::disk::Disk;
use crate::job::resources::Resources;

/// What a build will need, known before it starts.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The number of vectors.
    pub rows: u64,
    /// Bytes of the graph file, without the text of ids. Only a plan has read the texts, and counts them.
    pub index_bytes: u64,
    /// The most bytes that the build holds beyond those. Scratch files shrink as the graph file grows.
    pub scratch_bytes: u64,
    /// The memory that the build stays within.
    pub memory_bytes: u64,
    /// The shards that are built one after another, or side by side on a cluster.
    pub shards: usize,
    /// Bytes that a reader holds at rest.
    pub search_ram_bytes: u64,
    /// Bytes of each code.
    pub code_bytes: usize,
    /// Whether codes will lie beside the links instead of in RAM.
    pub codes_on_disk: bool,
    /// The time it may take. It is rough: expect a factor of two either way.
    pub duration: Duration,
}

impl Estimate {
    /// Fails if the disk that `directory` is on, or would be on, lacks the room. What an unfinished build has
    /// written there counts as room. A build checks this itself.
    pub fn check_room(&self, directory: impl AsRef<Path>) -> Result<()> {
        self.check_room_on(&Disk::default(), directory.as_ref())
    }

    pub(crate) fn check_room_on(&self, disk: &Disk, directory: &Path) -> Result<()> {
        disk.check_room(directory, (self.index_bytes + self.scratch_bytes).saturating_sub(scratch_bytes(directory)))
    }

    pub(super) fn of(sizing: &Sizing, resources: &Resources) -> Result<Self> {
        let layout = layout_of(sizing.header(sizing.link_slots, 0))?;
        let index_bytes = layout.end() * SECTOR as u64;
        let before_nodes = layout.nodes.first_sector * SECTOR as u64;
        let peak_bytes = layout.entries.first_sector * SECTOR as u64 + peak_bytes(sizing, index_bytes, before_nodes);
        let writing = (index_bytes + 2 * peak_bytes) as f64 / 800e6;
        let linking = sizing.proxy.rows as f64 * core_microseconds_per_row(sizing) / 1e6;
        Ok(Self {
            rows: sizing.proxy.rows,
            index_bytes,
            scratch_bytes: peak_bytes - index_bytes,
            memory_bytes: sizing.memory,
            shards: sizing.shards,
            search_ram_bytes: layout.resident_bytes(),
            code_bytes: sizing.placement.code_bytes,
            codes_on_disk: sizing.placement.is_on_disk,
            duration: Duration::from_secs_f64(writing + linking / resources.thread_count(sizing.workers) as f64),
        })
    }
}

/// The most that the rows take up at once. Each step removes the files of the one before as it goes.
fn peak_bytes(sizing: &Sizing, index_bytes: u64, before_nodes: u64) -> u64 {
    let all = |row_bytes: usize| sizing.proxy.rows * row_bytes as u64;
    let vector_bytes = sizing.proxy.row_bytes();
    let link_bytes = 4 * sizing.link_slots;
    let imported_bytes = if sizing.options.graph == GraphKind::Imported { link_bytes } else { 0 };
    let copies = 1 + usize::from(sizing.overlaps());
    let members = all(copies * (12 + vector_bytes + imported_bytes) + sizing.id_bytes);
    let guests = if sizing.overlaps() { 12 + 4 * sizing.guest_links() } else { 0 };
    let exchanged = all(4 + guests + imported_bytes);
    let shards = all(4 + link_bytes + vector_bytes + sizing.id_bytes + sizing.placement.code_bytes) + exchanged;
    let ids = if sizing.has_ids { all(32 + HASHED_ID_BYTES) } else { 0 };
    let texts = sizing.pack_bytes.map_or(0, |packs| packs + all(size_of::<TextPlace>()));

    let member_files = sizing.shards.min(MEMBER_FILES) as u64;
    let while_linking = (members + shards / member_files).max(shards + members / member_files);
    let while_merging = (shards + before_nodes).max(index_bytes) + exchanged + shards / sizing.shards as u64;
    ids + texts + while_linking.max(while_merging.min(shards + exchanged + index_bytes))
}

/// Fitted to measurements at 128 and 384 dimensions.
fn core_microseconds_per_row(sizing: &Sizing) -> f64 {
    let rows = sizing.proxy.rows as f64;
    let dim = sizing.proxy.dim as f64;
    match sizing.options.graph {
        GraphKind::Vamana | GraphKind::Nsg => (100.0 + 1.2 * dim) * sizing.options.build_list as f64 / 125.0,
        GraphKind::Exact => rows * (dim / 1e4 + rows / 2e4),
        GraphKind::CoverTree => rows * dim / 2e4,
        GraphKind::Imported => 2.0 + 0.03 * dim,
        _ => 30.0 + 0.45 * dim,
    }
}
