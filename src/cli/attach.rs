//! `attach` and `detach`.

use std::path::PathBuf;

use anyhow::Result;
use bimetric::{AttachOptions, Metric};

use crate::cli::arguments::{Limits, one_of};
use crate::cli::output::bytes;
use crate::cli::reading::{self, Reading};

#[derive(clap::Args)]
pub struct Arguments {
    /// The index's directory
    index: PathBuf,
    /// The model's vector for each row, in the same order: files, or folders of parts
    #[arg(long, value_name = "FILE", num_args = 1.., required = true)]
    vectors: Vec<PathBuf>,
    /// Attach these rows only, in this order: ids, or rows if the index has no ids. They add to those of earlier runs
    #[arg(long, value_name = "FILE", num_args = 1..)]
    ids: Vec<PathBuf>,
    /// What to call the model. Without --ids, one of that name is replaced
    #[arg(long, default_value_t = AttachOptions::default().name)]
    name: String,
    /// The expensive metric [default: the one that an ann-benchmarks file states, else the index's]
    #[arg(long, value_parser = one_of::<Metric>(Metric::NAMES))]
    metric: Option<Metric>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    limits: Limits,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let mut options = AttachOptions::default();
        let mut vectors = reading::vectors(&self.vectors, &self.reading.options(false))?;
        self.limits.working.report(reading::taken(&*vectors));
        options.name = self.name;
        options.metric = match vectors.notes().metric {
            Some(_) => Some(reading::metric_for(&*vectors, self.metric, &self.limits.working)),
            None => self.metric,
        };
        let resources = self.limits.resources();
        let model = match self.reading.ids(&self.ids, &[])? {
            Some(ids) => bimetric::attach_rows(&self.index, &mut *vectors, ids, &options, &resources)?,
            None => bimetric::attach(&self.index, &mut *vectors, &options, &resources)?,
        };
        drop(resources);
        crate::cli::build::warn_of_weak_file_system(&self.index);
        let live_rows = bimetric::Info::read(&self.index)?.live_rows;
        self.limits.working.report(format_args!("attached {}: {}", model.name, describe(&model, live_rows)));
        Ok(())
    }
}

pub fn describe(model: &bimetric::ModelInfo, live_rows: u32) -> String {
    let stale = if model.usable { "" } else { "; made for another index, so attach it again" };
    let percent = 100.0 * share_stored(model, live_rows);
    let stored = model.stored_rows.map_or(String::new(), |rows| format!(", {rows} rows stored ({percent:.1}%)"));
    format!("{} x {}, {}, {}{stored}{stale}", model.dim, model.element, model.metric, bytes(model.file_bytes))
}

pub fn share_stored(model: &bimetric::ModelInfo, live_rows: u32) -> f64 {
    match model.stored_rows {
        Some(rows) => rows as f64 / f64::from(live_rows.max(1)),
        None => u8::from(model.usable).into(),
    }
}

#[derive(clap::Args)]
pub struct Detach {
    /// The index's directory
    index: PathBuf,
    /// The model to remove; `info` lists them
    #[arg(long)]
    name: String,
}

impl Detach {
    pub fn run(self) -> Result<()> {
        Ok(bimetric::detach(&self.index, &self.name)?)
    }
}
