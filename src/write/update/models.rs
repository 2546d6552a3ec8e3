//! Attaching and removing the models of an updated index. The caller holds the directory's lock.

use std::path::Path;

use roaring::RoaringBitmap;

use super::store::Store;
use crate::base::error::{Error, Result};
use crate::format::manifest::Manifest;
use crate::format::schema::{NamedModel, Space};
use crate::format::tag::Tag;
use crate::index::models::{ModelInfo, not_among};
use crate::index::snapshot::Snapshot;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::job::source::{Shape, VectorSource, check_values};
use crate::storage::source::{Io, Source};
use crate::write::attach::AttachOptions;
use crate::write::model_file::ModelWriter;

/// `vectors` has one for each live row, or one for each row number.
pub(in crate::write) fn attach(
    directory: &Path,
    vectors: &mut dyn VectorSource,
    options: &AttachOptions,
    resources: &Resources,
) -> Result<ModelInfo> {
    let shape = vectors.shape().check(vectors.name())?;
    let meter = resources.meter("attaching");
    change_models(Store { directory, resources }, |snapshot, manifest| {
        let metric = options.metric.unwrap_or(manifest.schema.proxy.metric);
        let space = Space { dim: shape.dim, element: shape.element, metric };
        let model = NamedModel { name: options.name.clone(), tag: Tag::new(), space };
        let mut given = Given { has_live_only: has_live_only(vectors, snapshot)?, vectors, next: 0 };
        let mut file_bytes = 0;
        for (number, segment) in manifest.segments.iter().enumerate() {
            let graph = Source::open(segment.tag.segment(directory), Io::Auto)?;
            let mut share =
                Share { given: &mut given, count: segment.rows.len(), rows: segment.rows.iter(), dead: &manifest.dead };
            let meter = meter.nth(number, manifest.segments.len());
            let path = segment.tag.vectors(directory, model.tag);
            let writer = ModelWriter { options, resources, fits_map: number == 0 };
            file_bytes += writer.write(&path, graph, &mut share, &meter)?.file_bytes;
        }
        let info = ModelInfo::of_space(&model.name, space, file_bytes);
        manifest.schema.models.retain(|other| other.name != model.name);
        manifest.schema.models.push(model);
        manifest.schema.models.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(info)
    })
}

pub(in crate::write) fn detach(directory: &Path, name: &str) -> Result<()> {
    change_models(Store { directory, resources: &Resources::default() }, |_, manifest| {
        let models = &mut manifest.schema.models;
        let names = || models.iter().map(|model| model.name.clone()).collect();
        let place = models.iter().position(|it| it.name == name).ok_or_else(|| not_among(directory, name, names()))?;
        models.remove(place);
        Ok(())
    })
}

/// A log's records have a vector for each model, so `change` gets a manifest that starts a new one.
fn change_models<T>(store: Store<'_>, change: impl FnOnce(&Snapshot, &mut Manifest) -> Result<T>) -> Result<T> {
    let state = store.read()?;
    let attempt = || {
        let mut manifest = store.fold_log(&state.snapshot, &Meter::silent())?;
        manifest.forget_what_is_gone();
        let changed = change(&state.snapshot, &mut manifest)?;
        store.publish(&state, manifest).map(|()| changed)
    };
    let outcome = attempt();
    // This only tidies up, which the next writer does too.
    let _ = store.read();
    outcome
}

fn has_live_only(vectors: &dyn VectorSource, snapshot: &Snapshot) -> Result<bool> {
    let live = snapshot.live_rows();
    let numbers = u64::from(snapshot.next_row());
    let rows = vectors.shape().rows;
    if rows == live || rows == numbers {
        return Ok(rows == live);
    }
    let remedy =
        format_args!("give one for each of the {live} live rows, or of the {numbers} row numbers, in their order");
    Err(Error::input(vectors.name(), format_args!("has {rows} rows"), remedy))
}

/// The vectors to attach, which are read once.
struct Given<'a> {
    vectors: &'a mut dyn VectorSource,
    has_live_only: bool,
    next: u64,
}

/// Those of one segment. A deleted row gets zeros.
struct Share<'a, 'given> {
    given: &'a mut Given<'given>,
    count: u64,
    /// Those not yet read.
    rows: roaring::bitmap::Iter<'a>,
    dead: &'a RoaringBitmap,
}

impl VectorSource for Share<'_, '_> {
    fn name(&self) -> &str {
        self.given.vectors.name()
    }

    fn shape(&self) -> Shape {
        Shape { rows: self.count, ..self.given.vectors.shape() }
    }

    fn read(&mut self, _: u64, out: &mut [u8]) -> Result<()> {
        let Given { vectors, has_live_only, next } = self.given;
        let shape = vectors.shape();
        for (out, row) in out.chunks_mut(shape.row_bytes()).zip(&mut self.rows) {
            if self.dead.contains(row) {
                out.fill(0);
                continue;
            }
            let wanted = if *has_live_only { *next } else { row.into() };
            (*next..=wanted).try_for_each(|place| vectors.read(place, out))?;
            check_values(*vectors, wanted, &shape.element.decoded(out))?;
            *next = wanted + 1;
        }
        Ok(())
    }
}
