//! `verify`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;

use crate::cli::arguments::{Limits, Reaching};

#[derive(clap::Args)]
pub struct Arguments {
    /// The index's directory, or its s3:// URL
    index: PathBuf,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    reaching: Reaching,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let checked = bimetric::verify(self.reaching.locate(&self.index)?, &self.limits.resources())?;
        let files = if checked.files == 1 { "file" } else { "files" };
        Ok(writeln!(std::io::stdout(), "ok: {} sectors in {} {files}", checked.sectors, checked.files)?)
    }
}
