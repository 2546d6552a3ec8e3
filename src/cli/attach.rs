//! `attach` and `detach`.

use std::path::PathBuf;

use anyhow::Result;
use bimetric::input::open_vectors;
use bimetric::{AttachOptions, Metric};

use crate::arguments::{Limits, Reading, one_of};
use crate::output::bytes;

#[derive(clap::Args)]
pub struct Arguments {
    /// The index's directory
    index: PathBuf,
    /// The model's vector for each row, in the same order: files, or folders of parts
    #[arg(long, value_name = "FILE", num_args = 1.., required = true)]
    vectors: Vec<PathBuf>,
    /// What to call the model. One of that name is replaced
    #[arg(long, default_value_t = AttachOptions::default().name)]
    name: String,
    /// The expensive metric [default: the index's]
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
        (options.name, options.metric) = (self.name, self.metric);
        let mut vectors = open_vectors(&self.vectors, &self.reading.options(false))?;
        let model = bimetric::attach(&self.index, &mut *vectors, &options, &self.limits.resources())?;
        self.limits.working.report(format_args!("attached {}: {}", model.name, describe(&model)));
        Ok(())
    }
}

pub fn describe(model: &bimetric::ModelInfo) -> String {
    let stale = if model.usable { "" } else { "; made for another index, so attach it again" };
    format!("{} x {}, {}, {}{stale}", model.dim, model.element, model.metric, bytes(model.file_bytes))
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
