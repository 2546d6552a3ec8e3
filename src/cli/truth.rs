//! `truth`.

use std::path::PathBuf;

use anyhow::Result;
use bimetric::Metric;

use crate::cli::arguments::{Limits, one_of};
use crate::cli::reading::{self, Reading};

#[derive(clap::Args)]
pub struct Arguments {
    /// The rows to search: files, or folders of parts
    #[arg(long, visible_alias = "vectors", value_name = "FILE", num_args = 1.., required = true)]
    base: Vec<PathBuf>,
    /// The queries, from the same model
    #[arg(long, value_name = "FILE")]
    queries: PathBuf,
    /// The file to write, in big-ann's ground-truth layout
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Neighbours for each query
    #[arg(short, default_value_t = 100)]
    k: usize,
    /// The metric [default: the one that an ann-benchmarks file states, else l2]
    #[arg(long, value_parser = one_of::<Metric>(Metric::NAMES))]
    metric: Option<Metric>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    limits: Limits,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        crate::cli::arguments::check_not_an_input(&self.out, self.base.iter().chain([&self.queries]))?;
        let mut base = reading::vectors(&self.base, &self.reading.options(false))?;
        let mut queries = reading::vectors(&[&self.queries], &self.reading.options(true))?;
        self.limits.working.report(reading::taken(&*base));
        let metric = reading::metric_for(&*base, self.metric, &self.limits.working);
        bimetric::write_truth(&self.out, &mut *base, &mut *queries, metric, self.k, &self.limits.resources())?;
        self.limits.working.report(format_args!("wrote {}: {} queries", self.out.display(), queries.shape().rows));
        Ok(())
    }
}
