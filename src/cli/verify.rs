//! `verify`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;

use crate::arguments::Limits;

#[derive(clap::Args)]
pub struct Arguments {
    /// The index's directory
    index: PathBuf,
    #[command(flatten)]
    limits: Limits,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let checked = bimetric::verify(&self.index, &self.limits.resources())?;
        let files = if checked.files == 1 { "file" } else { "files" };
        Ok(writeln!(std::io::stdout(), "ok: {} sectors in {} {files}", checked.sectors, checked.files)?)
    }
}
