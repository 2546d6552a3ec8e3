//! `build`, and its steps `plan`, `assign`, `build-shard` and `merge`.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Result;
use bimetric::{AttachOptions, BuildOptions, Derive, GraphKind, Info, Metric, VectorSource, step};

use crate::cli::arguments::{Limits, Working, one_of, size};
use crate::cli::output::{bytes, print_fields, print_json, warn};
use crate::cli::reading::{self, Reading, RowFiles, metric_for};

const BUILT_GRAPHS: &[&str] = &["partition", "vamana", "nsg", "exact", "cover-tree"];

#[derive(clap::Args)]
pub struct Settings {
    #[command(flatten)]
    files: RowFiles,
    /// The directory to write
    #[arg(long, value_name = "INDEX")]
    out: PathBuf,
    /// The proxy metric [default: the one that an ann-benchmarks file states, else l2]
    #[arg(long, value_parser = one_of::<Metric>(Metric::NAMES))]
    metric: Option<Metric>,
    /// Derive the proxy from the vectors, and attach those: prefix:DIM or pca:DIM
    #[arg(long, value_name = "HOW")]
    derive: Option<Derive>,
    /// How links are chosen
    #[arg(long, default_value = "partition", value_parser = one_of::<GraphKind>(BUILT_GRAPHS))]
    graph: GraphKind,
    /// The most links of a node
    #[arg(long, value_name = "R", default_value_t = BuildOptions::default().degree)]
    degree: usize,
    /// How many candidates each node's links are chosen from
    #[arg(long, value_name = "L", default_value_t = BuildOptions::default().build_list)]
    build_list: usize,
    /// How readily a longer link is kept beside a shorter one
    #[arg(long, value_name = "A", default_value_t = BuildOptions::default().alpha)]
    alpha: f32,
    /// A cover tree's T: its guarantee holds when the expensive distance is 1 to T times the proxy's
    #[arg(long, value_name = "T", default_value_t = BuildOptions::default().tree_t)]
    tree_t: f32,
    /// Bytes of each code, a multiple of 16 [default: 3 bits a dimension in RAM, 2 on disk]
    #[arg(long, value_name = "N")]
    code_bytes: Option<usize>,
    /// Keep codes beside the links, so that a reader holds only the entry region
    #[arg(long)]
    codes_on_disk: bool,
    /// The most that a reader holds at rest; the size and the place of the codes are chosen to fit
    #[arg(long, value_name = "SIZE", value_parser = size)]
    reader_memory: Option<u64>,
    /// The most that the clusters' entries may take [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    entry_size: Option<u64>,
    /// The seed of every random choice
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    limits: Limits,
}

impl Settings {
    fn options(&self, vectors: &dyn VectorSource) -> BuildOptions {
        let mut options = BuildOptions::default();
        options.metric = metric_for(vectors, self.metric, &self.limits.working);
        (options.graph, options.derive) = (self.graph, self.derive);
        (options.degree, options.build_list, options.alpha) = (self.degree, self.build_list, self.alpha);
        (options.tree_t, options.seed) = (self.tree_t, self.seed);
        (options.code_bytes, options.codes_on_disk) = (self.code_bytes, self.codes_on_disk);
        options.reader_memory = self.reader_memory;
        options.entry_bytes = self.entry_size.unwrap_or(options.entry_bytes);
        options
    }

    pub fn plan(self) -> Result<()> {
        let mut vectors = self.files.vectors(&self.reading)?;
        let options = self.options(&*vectors);
        let rows = self.files.rows(&mut *vectors, &self.reading, &self.limits.working)?;
        print_json(&step::plan_rows(&self.out, rows, &options, &self.limits.resources())?)
    }

    fn dry_run(&self) -> Result<()> {
        let mut vectors = self.files.vectors(&self.reading)?;
        let options = self.options(&*vectors);
        self.files.rows(&mut *vectors, &self.reading, &self.limits.working)?;
        let has_ids = self.files.has_ids(&self.reading);
        let estimate = bimetric::estimate(&*vectors, has_ids, &options, &self.limits.resources())?;
        let texts = if self.files.has_texts() { ", and the compressed texts" } else { "" };
        print_fields([
            ("rows", estimate.rows.to_string()),
            ("index size", format!("{}{texts}", bytes(estimate.index_bytes))),
            ("scratch space", format!("{}{texts}", bytes(estimate.scratch_bytes))),
            ("memory to build", format!("at most {}", bytes(estimate.memory_bytes))),
            ("shards", estimate.shards.to_string()),
            ("codes", crate::cli::info::describe_codes(estimate.code_bytes, estimate.codes_on_disk)),
            ("RAM to search", bytes(estimate.search_ram_bytes).to_string()),
            ("rough time", indicatif::HumanDuration(estimate.duration).to_string()),
        ])?;
        Ok(estimate.check_room(&self.out)?)
    }
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Tell what the build would need, and write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let (settings, started) = (&self.settings, Instant::now());
        if self.dry_run {
            return settings.dry_run();
        }
        let mut vectors = settings.files.vectors(&settings.reading)?;
        let options = settings.options(&*vectors);
        let rows = settings.files.rows(&mut *vectors, &settings.reading, &settings.limits.working)?;
        let model = settings.derive.map(|_| AttachOptions::default());
        let resources = settings.limits.resources();
        let info = bimetric::build_rows(&settings.out, rows, &options, model.as_ref(), &resources)?;
        report_built(&settings.limits.working, &settings.out, &info, started);
        Ok(())
    }
}

pub fn report_built(working: &Working, directory: &Path, info: &Info, started: Instant) {
    let (name, size, seconds) = (directory.display(), bytes(info.file_bytes), started.elapsed().as_secs_f32());
    working.report(format_args!("wrote {name}: {} rows, {size}, in {seconds:.1} s", info.rows));
    if let Some(measured) = &info.measured {
        working.report(format_args!("measured {}", crate::cli::info::describe(measured)));
        measured.warning.iter().for_each(warn);
    }
    for model in bimetric::list_models(directory).unwrap_or_default().iter().filter(|model| !model.usable) {
        warn(format_args!("model {} was made for the index before; attach it again", model.name));
    }
    warn_of_weak_file_system(directory);
}

pub fn warn_of_weak_file_system(directory: &Path) {
    bimetric::weakened_guarantees(directory.join(bimetric::GRAPH_FILE)).into_iter().for_each(warn);
}

#[derive(clap::Args)]
pub struct Step {
    /// The directory that was planned
    index: PathBuf,
    #[command(flatten)]
    working: Working,
}

impl Step {
    pub fn merge(self) -> Result<()> {
        let started = Instant::now();
        step::check_planned(&self.index)?;
        let info = step::merge(&self.index, &self.working.resources())?;
        report_built(&self.working, &self.index, &info, started);
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Assign {
    /// The vectors that were planned for
    #[arg(long, visible_alias = "vectors", value_name = "FILE", num_args = 1.., required = true)]
    proxy: Vec<PathBuf>,
    #[command(flatten)]
    step: Step,
    #[command(flatten)]
    reading: Reading,
}

impl Assign {
    pub fn run(self) -> Result<()> {
        let mut vectors = reading::vectors(&self.proxy, &self.reading.options(false))?;
        Ok(step::assign(&self.step.index, &mut *vectors, &self.step.working.resources())?)
    }
}

#[derive(clap::Args)]
pub struct Shard {
    /// The shard's number, from 0
    #[arg(long, value_name = "N")]
    shard: usize,
    #[command(flatten)]
    step: Step,
}

impl Shard {
    pub fn run(self) -> Result<()> {
        Ok(step::shard(&self.step.index, self.shard, &self.step.working.resources())?)
    }
}
