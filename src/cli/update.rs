//! `insert`, `delete`, `compact` and `copy`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use bimetric::input::ReadOptions;
use bimetric::{Batch, BuildOptions, Committed, Info, Metric, WriteOptions, Writer};

use crate::cli::arguments::{Limits, Working, one_of, seconds};
use crate::cli::output::{bytes, print_json, warn};
use crate::cli::reading::{self, Reading, RowFiles};

#[derive(clap::Args)]
struct Writing {
    /// The index's directory
    index: PathBuf,
    /// How long to wait for another writer
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    wait: Duration,
    /// Print what was done as JSON
    #[arg(long)]
    json: bool,
}

impl Writing {
    fn open(&self, create: Option<BuildOptions>, limits: &Limits) -> bimetric::Result<Writer> {
        let mut options = WriteOptions::default();
        options.create = create;
        options.wait = self.wait;
        Writer::open(&self.index, &options, &limits.resources())
    }

    fn report(&self, committed: &Committed, done: &str, working: &Working) -> Result<()> {
        working.report(format_args!("{done}; version {} has {} live rows", committed.version, committed.live_rows));
        committed.warning.iter().for_each(warn);
        crate::cli::build::warn_of_weak_file_system(&self.index);
        if self.json { print_json(committed) } else { Ok(()) }
    }
}

fn named_file(text: &str) -> Result<(String, PathBuf), String> {
    let (name, file) = text.split_once('=').ok_or("write the model's name and its file, as in default=large.npy")?;
    Ok((name.to_owned(), file.into()))
}

#[derive(clap::Args)]
pub struct Insert {
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    rows: RowFiles,
    /// The new rows' vectors under an attached model; once for each model
    #[arg(long, value_name = "NAME=FILE", value_parser = named_file)]
    model: Vec<(String, PathBuf)>,
    /// Replace the rows whose ids are in the index already, and do not refuse them
    #[arg(long)]
    replace: bool,
    /// The proxy metric, if the directory holds no index yet and this makes one [default: l2]
    #[arg(long, value_parser = one_of::<Metric>(Metric::NAMES))]
    metric: Option<Metric>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    limits: Limits,
}

impl Insert {
    pub fn run(self) -> Result<()> {
        let index = &self.writing.index;
        let is_new = !index.join(bimetric::GRAPH_FILE).exists();
        let own_metric = (!is_new).then(|| Info::read(index)).transpose()?.map(|info| info.metric);
        if let Some((own, metric)) = own_metric.zip(self.metric).filter(|(own, metric)| own != metric) {
            anyhow::bail!("{}: has the metric {own}, not {metric}; leave --metric out", index.display());
        }
        let mut vectors = self.rows.vectors(&self.reading)?;
        let mut settings = BuildOptions::default();
        settings.metric = reading::metric_for(&*vectors, own_metric.or(self.metric), &self.limits.working);
        let open = |(_, file): &(String, PathBuf)| reading::vectors(&[file], &ReadOptions::default());
        let mut models = self.model.iter().map(open).collect::<bimetric::Result<Vec<_>>>()?;

        let rows = self.rows.rows(&mut *vectors, &self.reading, &self.limits.working)?;
        let mut batch = if self.replace { Batch::new().replace(rows) } else { Batch::new().insert(rows) };
        for ((name, _), vectors) in self.model.iter().zip(&mut models) {
            batch = batch.model(name, &mut **vectors);
        }
        let committed = self.writing.open(Some(settings), &self.limits)?.commit(batch)?;
        let Committed { rows, replaced, .. } = &committed;
        let made = if is_new { format!("made the index {}, and ", index.display()) } else { String::new() };
        let in_place =
            if self.replace { format!(", {replaced} of them in place of older ones") } else { String::new() };
        let done = format!("{made}inserted {} rows, numbered from {}{in_place}", rows.len(), rows.start);
        self.writing.report(&committed, &done, &self.limits.working)
    }
}

#[derive(clap::Args)]
pub struct Delete {
    #[command(flatten)]
    writing: Writing,
    /// The ids to delete, or the rows if the index has no ids: a list, or a table with an id column
    #[arg(long, value_name = "FILE", num_args = 1.., required = true)]
    ids: Vec<PathBuf>,
    /// The column or field that holds the ids
    #[arg(long, value_name = "NAME")]
    id_column: Option<String>,
    #[command(flatten)]
    limits: Limits,
}

impl Delete {
    pub fn run(self) -> Result<()> {
        let mut options = ReadOptions::default();
        options.id_column = self.id_column;
        let ids = reading::ids(&self.ids, &options)?;
        let name = ids.name().to_owned();
        reading::tell_which_ids(ids.notes(), &name);
        let committed = self.writing.open(None, &self.limits)?.commit(Batch::new().delete_ids(ids))?;
        // This is no error, so that a delete can be run again after a crash.
        if committed.unknown > 0 {
            warn(format_args!("{name}: {} of its ids are not in the index, or were deleted before", committed.unknown));
        }
        self.writing.report(&committed, &format!("deleted {} rows", committed.deleted), &self.limits.working)
    }
}

#[derive(clap::Args)]
pub struct Compact {
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    limits: Limits,
}

impl Compact {
    pub fn run(self) -> Result<()> {
        let before = Info::read(&self.writing.index)?;
        let after = self.writing.open(None, &self.limits)?.compact()?;
        self.limits.working.report(format_args!(
            "compacted: {}, where there were {}",
            describe(&after),
            describe(&before)
        ));
        if self.writing.json { print_json(&after) } else { Ok(()) }
    }
}

fn describe(info: &Info) -> String {
    let segments = if info.segments == 1 { "segment" } else { "segments" };
    format!("{} rows in {} {segments} of {}", info.rows, info.segments, bytes(info.file_bytes))
}

#[derive(clap::Args)]
pub struct Copy {
    /// The index's directory, or its s3:// URL
    index: PathBuf,
    /// An s3:// URL, whose version is replaced; or a directory that holds no index, or an unchanged copy from a bucket
    destination: PathBuf,
    #[command(flatten)]
    working: Working,
    #[command(flatten)]
    reaching: crate::cli::arguments::Reaching,
    /// How long the files of earlier versions stay in the bucket, for those who still read them
    #[arg(long, value_name = "SECONDS", default_value = "3600", value_parser = crate::cli::arguments::seconds)]
    retain: std::time::Duration,
}

impl Copy {
    pub fn run(self) -> Result<()> {
        let mut options = self.reaching.options();
        options.retention = self.retain;
        let destination = bimetric::Location::new(&self.destination, &options)?;
        let info = bimetric::copy(self.reaching.locate(&self.index)?, &destination, &self.working.resources())?;
        destination.directory().into_iter().for_each(crate::cli::build::warn_of_weak_file_system);
        self.working.report(format_args!("copied version {}, with {} live rows", info.version, info.live_rows));
        Ok(())
    }
}
