//! Making a segment's files out of staged rows.

use std::path::Path;

use roaring::RoaringBitmap;

use super::staged::Staged;
use crate::base::error::Result;
use crate::format::GRAPH_FILE;
use crate::format::graph::{CODES_ON_DISK, GraphKind, GraphLayout};
use crate::format::manifest::Listed;
use crate::format::schema::{Recipe, Schema};
use crate::index::models::read_graph_layout;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::rows::{Rows, Texts};
use crate::job::source::Ids;
use crate::write::attach::AttachOptions;
use crate::write::build::build_from;
use crate::write::build::options::{BuildOptions, MAX_EXACT_ROWS};
use crate::write::model_file::ModelWriter;

/// A segment with fewer rows than those before it will be built again before long, and a sweep does most of the
/// search in it. So it gets no more links than this, from as many candidates.
const INTERIM_DEGREE: u32 = 32;

impl Recipe {
    pub(super) fn of_options(options: &BuildOptions) -> Self {
        let BuildOptions { graph, codes_on_disk, alpha, tree_t, seed, .. } = *options;
        let [code_bytes, degree, build_list] =
            [options.code_bytes.unwrap_or(0), options.degree, options.build_list].map(|size| size as u32);
        Self { graph, codes_on_disk, code_bytes, degree, build_list, alpha, tree_t, seed }
    }

    /// What a graph file was built with, as far as its header tells.
    pub(super) fn of_graph(layout: &GraphLayout) -> Self {
        let header = &layout.header;
        let codes_on_disk = layout.has(CODES_ON_DISK);
        // Codes of version 1 are of another kind, so their size says nothing.
        let code_bytes = if layout.is_version_1() { 0 } else { header.code_bytes.get() };
        if layout.kind == GraphKind::Imported {
            return Self { codes_on_disk, code_bytes, ..Self::of_options(&BuildOptions::default()) };
        }
        Self {
            graph: layout.kind,
            codes_on_disk,
            code_bytes,
            degree: header.degree.get(),
            build_list: header.build_list.get(),
            alpha: header.alpha.get(),
            tree_t: header.tree_t.get(),
            seed: header.seed.get(),
        }
    }
}

fn build_options(schema: &Schema, rows: u64, older_rows: u64) -> BuildOptions {
    let Recipe { graph, codes_on_disk, code_bytes, degree, build_list, alpha, tree_t, seed } = schema.recipe;
    // With codes on disk a search lives by its links, and other graphs were chosen for theirs.
    let is_interim = rows < older_rows && graph == GraphKind::Partition && !codes_on_disk;
    let [degree, build_list] =
        [degree, build_list].map(|size| if is_interim { size.min(INTERIM_DEGREE) } else { size });
    BuildOptions {
        is_interim,
        metric: schema.proxy.metric,
        graph: if graph == GraphKind::Exact && rows > MAX_EXACT_ROWS { GraphKind::Partition } else { graph },
        degree: degree as usize,
        build_list: build_list as usize,
        code_bytes: Some(code_bytes as usize).filter(|&bytes| bytes > 0),
        codes_on_disk,
        alpha,
        tree_t,
        seed,
        ..BuildOptions::default()
    }
}

pub(super) struct SegmentMaker<'a> {
    pub directory: &'a Path,
    pub schema: &'a Schema,
    pub resources: &'a Resources,
    /// The live rows of the segments that stay before the new one.
    pub older_rows: u64,
}

impl SegmentMaker<'_> {
    /// `rows` are the numbers of the staged rows. `None` if there are none. The files are on disk when it returns.
    pub fn make(&self, staged: &Staged, rows: RoaringBitmap, meter: &Meter) -> Result<Option<Listed>> {
        let Self { directory, schema, resources, older_rows } = *self;
        if rows.is_empty() {
            return Ok(None);
        }
        let tag = staged.tag;
        let workshop = tag.path(directory, "build");
        let mut proxy = &staged.proxy;
        let input = Rows::new(&mut proxy)
            .ids(schema.has_ids.then(|| Ids::new(&staged.ids_name, staged.ids.strings())))
            .texts(schema.has_texts.then(|| Texts::new("the texts", staged.texts.strings())));
        // No later job goes on from this workshop, so only the finished graph needs a sync.
        let mut in_workshop = resources.clone();
        in_workshop.disk = resources.disk.without_syncs();
        build_from(
            &workshop,
            input.into(),
            None,
            &build_options(schema, rows.len(), older_rows),
            &in_workshop,
            &meter.part(0.0, 0.9),
        )?;

        let (_, seal, graph) = read_graph_layout(&workshop)?;
        let attaching = meter.stage("attaching", 0.9, 1.0);
        for (number, (model, mut vectors)) in schema.models.iter().zip(&staged.models).enumerate() {
            let options = AttachOptions { name: model.name.clone(), metric: Some(model.space.metric) };
            let meter = attaching.nth(number, schema.models.len());
            let writer = ModelWriter { options: &options, resources, fits_map: older_rows == 0 };
            writer.write(&tag.vectors(directory, model.tag), graph.clone(), &mut vectors, &meter)?;
        }
        resources.disk.sync_file(&workshop.join(GRAPH_FILE))?;
        resources.disk.rename(&workshop.join(GRAPH_FILE), &tag.segment(directory))?;
        Ok(Some(Listed { tag, file_id: seal.file_id, rows }))
    }
}
