//! `info`.

use std::path::PathBuf;

use anyhow::Result;
use bimetric::{Info, Io, Measured, ModelInfo, Source};

use crate::cli::output::{bytes, print_fields, print_json};

#[derive(clap::Args)]
pub struct Arguments {
    /// The index's directory, or its s3:// URL
    index: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reaching: crate::cli::arguments::Reaching,
}

#[derive(serde::Serialize)]
struct Report {
    #[serde(flatten)]
    info: Info,
    /// `None` in a bucket.
    io: Option<Io>,
    direct_reads: bool,
    simd: &'static str,
    models: Vec<ModelReport>,
}

#[derive(serde::Serialize)]
struct ModelReport {
    #[serde(flatten)]
    model: ModelInfo,
    stored_share: f64,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let location = self.reaching.locate(&self.index)?;
        let (info, models) = (Info::read(&location)?, bimetric::list_models(&location)?);
        let file = location.directory().map(|it| Source::open(it.join(bimetric::GRAPH_FILE), Io::Auto)).transpose()?;
        let io = file.as_ref().and_then(Source::io);
        let direct_reads = file.as_ref().is_some_and(Source::reads_directly);
        if self.json {
            let report =
                |model| ModelReport { stored_share: crate::cli::attach::share_stored(&model, info.live_rows), model };
            let models = models.into_iter().map(report).collect();
            return print_json(&Report { info, io, direct_reads, simd: bimetric::simd(), models });
        }
        let derived = info.derived_from_dim.map_or(String::new(), |dim| format!(", derived from {dim}"));
        let settings = match info.graph {
            bimetric::GraphKind::Imported => String::new(),
            bimetric::GraphKind::CoverTree => format!(", T {}", info.tree_t),
            bimetric::GraphKind::Exact => format!(", alpha {}", info.alpha),
            _ => format!(", R {}, L {}, alpha {}, seed {}", info.degree, info.build_list, info.alpha, info.seed),
        };
        let way = if direct_reads { "direct" } else { "through the page cache" };
        let fields = [
            ("format", format!("version {}", info.format_version)),
            ("rows", format!("{}{}", info.live_rows, if info.has_ids { ", with ids" } else { "" })),
            ("proxy", format!("{} x {}, {}{derived}", info.dim, info.element, info.metric)),
            ("graph", format!("{}{settings}", info.graph)),
            ("degree", format!("least {}, mean {:.1}, most {}", info.min_degree, info.mean_degree, info.max_degree)),
            ("block", format!("{} nodes in {} KiB", info.nodes_per_block, 4 * info.sectors_per_block)),
            ("codes", describe_codes(info.code_bytes, info.codes_on_disk)),
            ("entry region", format!("{} clusters", info.entries)),
            ("graph file", bytes(info.file_bytes).to_string()),
            ("RAM needed", bytes(info.ram_bytes).to_string()),
            ("I/O", io.map_or("object storage".to_owned(), |io| format!("{io}, {way}"))),
            ("SIMD", bimetric::simd().to_owned()),
        ];
        let models = models
            .iter()
            .map(|model| ("model", format!("{}: {}", model.name, crate::cli::attach::describe(model, info.live_rows))));
        let texts = info.has_texts.then(|| ("texts", format!("{} of the graph file", bytes(info.text_bytes))));
        let dead = info.rows - info.live_rows;
        let updates =
            format!("version {}, in {} segments, with {dead} deleted rows still stored", info.version, info.segments);
        let updates = (info.version > 0).then_some(("updates", updates));
        Ok(print_fields(fields.into_iter().chain(updates).chain(texts).chain(measurements(&info)).chain(models))?)
    }
}

fn measurements(info: &Info) -> Vec<(&'static str, String)> {
    match &info.measured {
        Some(measured) => {
            let warning = measured.warning.clone().map(|warning| ("warning", warning));
            [("measured", describe(measured))].into_iter().chain(warning).collect()
        }
        None if info.format_version == 1 => {
            vec![("measured", "nothing; build it again, or compact it, to use --recall".to_owned())]
        }
        None => Vec::new(),
    }
}

pub fn describe_codes(code_bytes: usize, are_on_disk: bool) -> String {
    format!("{code_bytes} bytes each, {}", if are_on_disk { "on disk" } else { "in RAM" })
}

pub fn describe(measured: &Measured) -> String {
    let Measured { recall, sectors, codes_swept, probes, .. } = measured;
    format!(
        "recall@10 {recall:.3} by default, for {sectors:.0} sectors and {codes_swept:.0} codes, on {probes} of its rows"
    )
}
