//! Arguments that several subcommands share.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use bimetric::{BucketOptions, Location, Resources};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Parses one of a library enum's names, which help and completions then list.
pub fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err = bimetric::Error> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| name.parse())
}

pub fn size(text: &str) -> Result<u64, String> {
    let upper = text.trim().to_ascii_uppercase();
    let digits = upper.trim_end_matches(['B', 'I']);
    let shift = digits.chars().last().and_then(|unit| "KMGT".find(unit)).map_or(0, |place| 10 * (place + 1));
    let number =
        digits[..digits.len() - shift.min(1)].trim().parse().ok().filter(|number: &f64| (0.0..1e15).contains(number));
    number
        .map(|number| (number * (1u64 << shift) as f64) as u64)
        .ok_or_else(|| "write a size such as 512M or 2G".to_owned())
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    let valid = text.parse().ok().filter(|seconds: &f64| (0.0..1e9).contains(seconds));
    valid.map(Duration::from_secs_f64).ok_or_else(|| "write a number of seconds".to_owned())
}

#[derive(clap::Args)]
#[command(next_help_heading = "Resources")]
pub struct Working {
    /// Worker threads [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<usize>,
    /// Show no progress and no summary
    #[arg(long, short)]
    quiet: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Resources")]
pub struct Limits {
    /// Peak memory, such as 2G [default: half of the machine's or the cgroup's]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
    #[command(flatten)]
    pub working: Working,
}

impl Working {
    /// The progress bar is cleared when the resources are dropped.
    pub fn resources(&self) -> Resources {
        const STEPS: f64 = 10_000.0;
        crate::cli::system::return_freed_memory();
        let mut resources = Resources::default();
        resources.threads = self.threads;
        if !self.quiet {
            let style = ProgressStyle::with_template("{msg:10} {wide_bar} {percent:>3}%  {elapsed} done, {eta} left");
            let bar = ProgressBar::new(STEPS as u64).with_finish(ProgressFinish::AndClear);
            bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
            resources.on_progress(move |progress| {
                let position = (progress.done * STEPS) as u64;
                if position > bar.position() {
                    bar.set_position(position);
                    bar.set_message(progress.stage);
                }
                ControlFlow::Continue(())
            });
        }
        resources
    }

    pub fn report(&self, summary: impl std::fmt::Display) {
        if !self.quiet {
            crate::cli::output::tell(summary);
        }
    }
}

impl Limits {
    pub fn resources(&self) -> Resources {
        let mut resources = self.working.resources();
        resources.memory = self.memory;
        resources
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Object storage")]
pub struct Reaching {
    /// How long a request to a bucket may fail or stall
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = seconds)]
    storage_timeout: Duration,
}

impl Reaching {
    pub fn options(&self) -> BucketOptions {
        let mut options = BucketOptions::default();
        options.patience = self.storage_timeout;
        options
    }

    pub fn locate(&self, index: &Path) -> bimetric::Result<Location> {
        Location::new(index, &self.options())
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Object storage")]
pub struct Caching {
    /// Keep what is fetched from a bucket in this directory. Processes may share it
    #[arg(long, value_name = "DIR")]
    cache: Option<PathBuf>,
    /// The most that the cache takes of its disk. Another size empties it [default: as it is; 8G for a new one]
    #[arg(long, value_name = "SIZE", value_parser = size, requires = "cache")]
    cache_size: Option<u64>,
    #[command(flatten)]
    reaching: Reaching,
}

impl Caching {
    pub fn locate(&self, index: &Path) -> bimetric::Result<Location> {
        let mut options = self.reaching.options();
        options.cache = self.cache.clone();
        options.cache_bytes = self.cache_size;
        let location = Location::new(index, &options)?;
        if self.cache.is_some() && location.directory().is_some() {
            crate::cli::output::warn(format_args!(
                "{}: is on a disk already, so --cache is not used for it",
                index.display()
            ));
        }
        Ok(location)
    }
}

pub fn check_not_an_input<'a>(output: &Path, inputs: impl IntoIterator<Item = &'a PathBuf>) -> bimetric::Result<()> {
    let target = output.canonicalize().ok();
    if target.is_some() && inputs.into_iter().any(|input| input.canonicalize().ok() == target) {
        return Err(bimetric::Error::Setting(format!("{} is also an input; write to another file", output.display())));
    }
    Ok(())
}
