//! `import`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use bimetric::Metric;
use bimetric::input::{ImportOptions, import, import_notes};

use crate::cli::arguments::{Limits, one_of};
use crate::cli::reading::Reading;

#[derive(clap::Args)]
pub struct Arguments {
    /// A DiskANN `_disk.index`, or an in-memory graph
    file: PathBuf,
    /// The directory to write
    #[arg(long, value_name = "INDEX")]
    out: PathBuf,
    /// The vectors of an in-memory graph [default: its .data file]
    #[arg(long, visible_alias = "vectors", value_name = "FILE")]
    proxy: Option<PathBuf>,
    /// The metric that it was built for [default: that in its _metadata.bin; else ip if it has a _max_base_norm.bin, or l2]
    #[arg(long, value_parser = one_of::<Metric>(Metric::NAMES))]
    metric: Option<Metric>,
    /// An id for each row [default: its .tags file]
    #[arg(long, value_name = "FILE", num_args = 1..)]
    ids: Vec<PathBuf>,
    /// Keep codes beside the links, so that a reader's RAM does not grow with the rows
    #[arg(long)]
    codes_on_disk: bool,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    limits: Limits,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let (mut options, started) = (ImportOptions::default(), Instant::now());
        (options.metric, options.element) = (self.metric, self.reading.dtype);
        (options.vectors, options.codes_on_disk) = (self.proxy, self.codes_on_disk);
        let notes = import_notes(&self.file, &options)?;
        notes.warnings.iter().for_each(crate::cli::output::warn);
        let info =
            import(&self.out, &self.file, self.reading.ids(&self.ids, &[])?, &options, &self.limits.resources())?;
        let found =
            if notes.taken.is_empty() { String::new() } else { format!("; found {}", notes.taken.join(", and ")) };
        self.limits.working.report(format_args!("took {} x {} under {}{found}", info.dim, info.element, info.metric));
        crate::cli::build::report_built(&self.limits.working, &self.out, &info, started);
        Ok(())
    }
}
