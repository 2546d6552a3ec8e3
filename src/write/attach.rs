//! Attaching and removing expensive models.

use std::path::Path;

use xxhash_rust::xxh3::Xxh3;
use zerocopy::IntoBytes;

use super::update;
use crate::base::error::{Error, Result};
use crate::format::address::LocalRow;
use crate::format::model::{MODEL, ModelHeader};
use crate::format::sector::{SECTOR, Table};
use crate::format::{DEFAULT_MODEL, model_path, waiting_model_path};
use crate::index::driver::{Workspace, run_on};
use crate::index::head::{Head, open_graph_file};
use crate::index::models::{ModelInfo, no_such_model, read_graph_layout, waiting_model, waiting_model_names};
use crate::job::disk::Disk;
use crate::job::lock::Lock;
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::scatter::Scatter;
use crate::job::source::{VectorSource, for_each_chunk};
use crate::segment::graph::{read_graph_header, read_positions};
use crate::storage::files::Files;
use crate::storage::port::{FileRef, Port};
use crate::storage::source::{Io, Source};
use crate::vector::metric::Metric;

/// The settings of [`attach`]. Start from [`Default`] and set the fields you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AttachOptions {
    /// What the model is called. Default `default`. A model of that name is replaced.
    pub name: String,
    /// The expensive metric. By default the index's.
    pub metric: Option<Metric>,
}

impl Default for AttachOptions {
    fn default() -> Self {
        Self { name: DEFAULT_MODEL.to_owned(), metric: None }
    }
}

/// Stores an expensive model's vectors, one for each row, beside an index. The graph file does not change.
///
/// For an updated index, give one for each live row, or one for each row that it has ever had, in their order.
pub fn attach(
    directory: impl AsRef<Path>,
    vectors: &mut dyn VectorSource,
    options: &AttachOptions,
    resources: &Resources,
) -> Result<ModelInfo> {
    let directory = directory.as_ref();
    let path = model_path(directory, &options.name)?;
    Head::open(directory, Io::Pread)?;
    let _lock = Lock::on_index(directory)?;
    if Head::open(directory, Io::Pread)?.is_manifest {
        return update::models::attach(directory, vectors, options, resources);
    }
    settle_waiting_models(directory, &resources.disk)?;
    let graph = open_graph_file(directory, Io::Auto)?;
    write_model(&path, graph, vectors, options, resources, &resources.meter("attaching"))
}

/// Leaves a model waiting for a graph that is about to be published. Readers take it from the moment that is.
/// The caller holds the directory's lock.
pub(super) fn attach_to_draft(
    directory: &Path,
    graph: Source,
    vectors: &mut dyn VectorSource,
    options: &AttachOptions,
    resources: &Resources,
    meter: &Meter,
) -> Result<()> {
    // The earlier index may still depend on the file that this one replaces.
    settle_waiting_models(directory, &resources.disk)?;
    let path = waiting_model_path(&model_path(directory, &options.name)?);
    write_model(&path, graph, vectors, options, resources, meter).map(drop)
}

/// Gives each waiting model its place if it was made for the graph that is there, and removes it if not.
pub(super) fn settle_waiting_models(directory: &Path, disk: &Disk) -> Result<()> {
    for name in waiting_model_names(directory)? {
        let path = model_path(directory, &name)?;
        let graph = match read_graph_layout(directory) {
            Err(Error::Input { .. } | Error::Corrupt { .. }) => None,
            read => Some(read?.0),
        };
        match graph.map(|graph| waiting_model(&path, &graph, Io::Pread)).transpose()?.flatten() {
            Some(_) => disk.rename(&waiting_model_path(&path), &path)?,
            None => disk.remove_file(&waiting_model_path(&path))?,
        }
    }
    Ok(())
}

pub(super) fn write_model(
    path: &Path,
    source: Source,
    vectors: &mut dyn VectorSource,
    options: &AttachOptions,
    resources: &Resources,
    meter: &Meter,
) -> Result<ModelInfo> {
    let disk = &resources.disk;
    let (graph, seal) = run_on(&source, async |mut port| read_graph_header(&mut port, &source.name, source.len).await)?;
    let (shape, metric) = (vectors.shape().check(vectors.name())?, options.metric.unwrap_or(graph.metric));
    let remedy = "attach one vector for each row of the index, in the same order";
    Error::unless_equal(vectors.name(), "rows", graph.rows.into(), shape.rows, remedy)?;

    let (table, row_bytes) = (Table::new(1, shape.rows, shape.row_bytes()), shape.row_bytes());
    let memory = Scatter::memory_for(shape.rows, row_bytes, resources)?;
    let spilled = Some(shape.rows * (row_bytes as u64 + 4)).filter(|&bytes| bytes > memory).unwrap_or(0);
    let file_bytes = table.end() * SECTOR as u64;
    disk.check_room(path.parent().unwrap_or(path), file_bytes + spilled)?;

    // Vectors are stored in the graph's order, so that rows which are scored together lie together.
    let mut by_position = Scatter::new(disk, &path.with_extension("scratch"), shape.rows, row_bytes, memory)?;
    let mut workspace = Workspace::default();
    let files = Files::only(source);
    let mut hash = Xxh3::with_seed(seal.file_id);
    hash.update(&[shape.element as u8, metric as u8]);
    for_each_chunk(vectors, &meter.part(0.0, 0.6), |chunk| {
        hash.update(chunk.bytes);
        for (first, vectors) in (chunk.first_row..).step_by(1 << 14).zip(chunk.bytes.chunks(row_bytes << 14)) {
            let rows: Vec<_> = (first..).take(vectors.len() / row_bytes).map(|row| LocalRow(row as u32)).collect();
            let job = async |mut port: Port<'_>| read_positions(&mut port, FileRef::only(&seal), &graph, &rows).await;
            let positions = workspace.run(&files, None, job)?;
            positions
                .iter()
                .zip(vectors.chunks(row_bytes))
                .try_for_each(|(&at, vector)| by_position.put(at.0, vector))?;
        }
        Ok(())
    })?;

    let (mut ordered, writing) = (by_position.finish()?, meter.part(0.6, 1.0));
    let output = Output::new(disk.draft(path)?, hash.digest());
    let mut writer = output.table(table);
    for row in 1..=shape.rows {
        writer.push(ordered.next_record()?)?;
        if row % 4096 == 0 {
            writing.advance(4096, shape.rows)?;
        }
    }
    writer.finish()?;
    let header = ModelHeader {
        preamble: MODEL.preamble(0, hash.digest(), table.end()),
        rows: shape.rows.into(),
        dim: (shape.dim as u32).into(),
        element: shape.element as u8,
        metric: metric as u8,
        reserved: [0; 2],
        graph_id: seal.file_id.into(),
    };
    output.write_header(header.as_bytes())?;
    output.publish()?;
    Ok(ModelInfo {
        name: options.name.clone(),
        dim: shape.dim,
        element: shape.element,
        metric,
        file_bytes,
        usable: true,
    })
}

/// Removes an attached model. Readers that have it open keep working.
pub fn detach(directory: impl AsRef<Path>, name: &str) -> Result<()> {
    let (directory, path) = (directory.as_ref(), model_path(directory.as_ref(), name)?);
    let is_updated = || Head::open(directory, Io::Pread).is_ok_and(|head| head.is_manifest);
    if !path.exists() && !waiting_model_path(&path).exists() && !is_updated() {
        return Err(no_such_model(directory, name));
    }
    let _lock = Lock::on_index(directory)?;
    if is_updated() {
        return update::models::detach(directory, name);
    }
    let disk = Disk::default();
    settle_waiting_models(directory, &disk)?;
    disk.remove_file(&path)
}
