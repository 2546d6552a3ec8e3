//! `eval`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use bimetric::eval::{Curve, Figures, least_setting, plot};
use bimetric::{GraphKind, Index, Method, Query, SearchOptions, Start};
use serde_json::Value;

use crate::cli::arguments::{check_not_an_input, one_of};
use crate::cli::judging::Judging;
use crate::cli::output::{csv_line, print_json, print_table, tell};
use crate::cli::session::{Session, timed};

const BUDGETS: [usize; 6] = [50, 100, 200, 400, 800, 1600];
const LISTS: [usize; 6] = [10, 16, 24, 40, 64, 128];

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Csv,
    Json,
}

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    judging: crate::cli::judging::Arguments,
    /// The budgets to try [default: 50,100,200,400,800,1600]
    #[arg(long, visible_alias = "budget", value_name = "Q,..", value_delimiter = ',')]
    budgets: Vec<usize>,
    /// The list sizes to try: of plain search [default: 10,16,24,40,64,128], or of the first stage
    #[arg(long, visible_alias = "list", value_name = "L,..", value_delimiter = ',')]
    lists: Vec<usize>,
    /// The recalls to ask for, in place of list sizes: of plain search, or of the first stage
    #[arg(long, visible_alias = "recall", value_name = "R,..", value_delimiter = ',', conflicts_with = "lists")]
    recalls: Vec<f64>,
    /// The methods to try [default: guided,bimetric,rerank]
    #[arg(long, visible_alias = "method", value_delimiter = ',', value_parser = one_of::<Method>(Method::NAMES))]
    methods: Vec<Method>,
    /// The starts to try for the method bimetric, such as entry,top1,top100,half
    #[arg(long, visible_alias = "start", value_delimiter = ',', default_value = "half")]
    starts: Vec<Start>,
    /// An index built on the expensive vectors, to add the single-metric baseline
    #[arg(long, value_name = "INDEX", requires = "expensive_queries")]
    single_index: Option<PathBuf>,
    /// Find the least budget, or list size, at which each method reaches this recall
    #[arg(long, value_name = "RECALL", requires = "truth", conflicts_with_all = ["budgets", "plot"])]
    target_recall: Option<f64>,
    /// Also draw the curves to this SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// The plot's title
    #[arg(long, default_value = "", hide_default_value = true)]
    title: String,
    /// How results are printed
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    session: crate::cli::session::Arguments,
}

/// One curve: everything but the setting that is swept.
struct Series {
    label: String,
    options: SearchOptions,
    /// The single-metric baseline has an index of its own.
    index: Option<Index>,
}

#[derive(serde::Serialize)]
struct Row {
    method: String,
    budget: Option<usize>,
    list: Option<usize>,
    #[serde(flatten)]
    figures: Figures,
    #[serde(skip_serializing_if = "Option::is_none")]
    wanted: Option<f64>,
}

impl Series {
    fn measure(&self, session: &Session, judge: &Judging, setting: usize) -> Result<Row> {
        let mut options = self.options.clone();
        let budget = options.method.map(|_| setting);
        options.budget = budget.unwrap_or(options.budget);
        if !self.has_nothing_to_sweep() && budget.is_none() {
            options.list = Some(setting);
        }
        let (answers, wall_time) = timed(|| match self.index.as_ref().zip(session.expensive.as_ref()) {
            None => session.run(0..session.count(), &options)?.into_iter().collect::<Result<Vec<_>>>(),
            Some((index, vectors)) => {
                let queries: Vec<_> =
                    (0..session.count()).map(|number| session.with_filter(Query::new(vectors.row(number)))).collect();
                Ok(bimetric::search_parallel(index, &queries, &options, &session.resources)?
                    .into_iter()
                    .collect::<bimetric::Result<_>>()?)
            }
        })?;
        let figures = judge.figures(&answers, wall_time)?;
        Ok(Row { method: self.label.clone(), budget, list: options.list, figures, wanted: options.recall })
    }

    /// Plain search at a given recall is a single point.
    fn has_nothing_to_sweep(&self) -> bool {
        self.options.method.is_none() && self.options.recall.is_some()
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        if let Some(path) = &self.plot {
            check_not_an_input(
                path,
                self.judging.truth.iter().chain(&self.judging.qrels).chain([&self.session.queries]),
            )?;
        }
        if self.target_recall.is_some_and(|recall| !(0.0..=1.0).contains(&recall)) {
            return Err(bimetric::Error::Setting("the target recall must be from 0 to 1".to_owned()).into());
        }
        let mut session = self.session.open()?;
        let k = session.options.k;
        let judge = self.judging.open(&self.session, &mut session)?;
        let mut rows = Vec::new();
        for series in self.series(&session)? {
            let (given, usual) =
                if series.options.method.is_some() { (&self.budgets, BUDGETS) } else { (&self.lists, LISTS) };
            let mut settings = if given.is_empty() { usual.to_vec() } else { given.clone() };
            if series.has_nothing_to_sweep() || session.has_ranker() && series.options.round_trips.is_some() {
                settings.truncate(1);
            } else if let Some(target) = self.target_recall {
                let most = (session.index.rows() as usize).clamp(1, 100_000);
                let recall_at =
                    |setting| anyhow::Ok(series.measure(&session, &judge, setting)?.figures.recall.unwrap_or(0.0));
                settings = Vec::from_iter(least_setting(target, most, recall_at)?);
                if settings.is_empty() {
                    tell(format_args!("{} does not reach recall {target} within {most}", series.label));
                }
            }
            for setting in settings {
                rows.push(series.measure(&session, &judge, setting)?);
            }
        }
        if let Some(path) = &self.plot {
            let svg = self.draw(&rows, k)?;
            std::fs::write(path, svg).with_context(|| format!("{}: cannot write the plot", path.display()))?;
        }
        self.print(&rows)
    }

    /// The session's options under each effort of the proxy search that was asked for, with what tells them apart.
    fn efforts(&self, session: &Session, lists: &[usize]) -> Vec<(String, SearchOptions)> {
        let effort = |label: String, list, recall| {
            let mut options = session.options.clone();
            options.list = list;
            options.recall = recall;
            (if lists.len() + self.recalls.len() > 1 { label } else { String::new() }, options)
        };
        let mut efforts: Vec<_> = lists.iter().map(|&list| effort(format!(" list {list}"), Some(list), None)).collect();
        efforts.extend(self.recalls.iter().map(|&recall| effort(format!(" recall {recall}"), None, Some(recall))));
        if efforts.is_empty() { vec![effort(String::new(), None, None)] } else { efforts }
    }

    fn series(&self, session: &Session) -> Result<Vec<Series>> {
        let methods = match (&self.methods[..], session.index.info()[0].graph) {
            ([], _) if !session.is_expensive() => {
                let plain = |(_, options)| Series { label: "plain".to_owned(), options, index: None };
                return Ok(self.efforts(session, &[]).into_iter().map(plain).collect());
            }
            ([], GraphKind::CoverTree) => vec![Method::CoverTree],
            ([], _) if session.has_ranker() => vec![Method::Guided, Method::Rerank],
            ([], _) => vec![Method::Guided, Method::Bimetric, Method::Rerank],
            (given, _) => given
                .iter()
                .copied()
                .filter(|&method| method != Method::Single || self.single_index.is_none())
                .collect(),
        };
        let mut all = Vec::new();
        for method in methods {
            let starts = if method == Method::Bimetric { &self.starts[..] } else { &self.starts[..1] };
            for &start in starts {
                let from = if starts.len() > 1 { format!(" from {start}") } else { String::new() };
                for (effort, mut options) in self.efforts(session, &self.lists) {
                    options.method = Some(method);
                    options.start = start;
                    all.push(Series { label: format!("{method}{from}{effort}"), options, index: None });
                }
            }
        }
        if let Some(path) = &self.single_index {
            let index = Index::open_with(self.session.caching.locate(path)?, self.session.io)?;
            let mut options = session.options.clone();
            let (rows, expected) = (index.rows(), session.index.rows());
            anyhow::ensure!(
                rows == expected,
                "{}: has {rows} rows, and the index has {expected}; build it on the same rows",
                path.display()
            );
            options.method = Some(Method::Single);
            all.push(Series { label: Method::Single.to_string(), options, index: Some(index) });
        }
        Ok(all)
    }

    fn draw(&self, rows: &[Row], k: usize) -> bimetric::Result<String> {
        let curves = |figure: fn(&Figures) -> Option<f64>| -> Vec<Curve> {
            let point = |row: &Row| {
                Some((row.budget.or(row.list).map(|setting| setting as f64).or(row.wanted)?, figure(&row.figures)?))
            };
            let series = rows.chunk_by(|a, b| a.method == b.method);
            series.map(|rows| (rows[0].method.clone(), rows.iter().filter_map(point).collect())).collect()
        };
        let recall = self.judging.truth.as_ref().map(|_| (format!("recall@{k}"), curves(|figures| figures.recall)));
        let ndcg = self.judging.qrels.as_ref().map(|_| ("NDCG@10".to_owned(), curves(|figures| figures.ndcg)));
        let setting = if rows.iter().any(|row| row.budget.is_some()) {
            "budget of expensive calls"
        } else if self.recalls.is_empty() {
            "list size"
        } else {
            "recall asked for"
        };
        plot(&self.title, setting, &recall.into_iter().chain(ndcg).collect::<Vec<_>>())
    }

    fn print(&self, rows: &[Row]) -> Result<()> {
        if let Format::Json = self.format {
            return print_json(&rows);
        }
        let objects: Vec<serde_json::Map<String, Value>> = serde_json::from_value(serde_json::to_value(rows)?)?;
        let is_shown = |name: &&String| {
            matches!(self.format, Format::Csv)
                || objects.iter().any(|row| row.get(*name).is_some_and(|it| !it.is_null()))
        };
        let names: Vec<&String> = objects.iter().take(1).flat_map(|row| row.keys()).filter(is_shown).collect();
        let cell = |name: &str, value: &Value| match value {
            Value::Number(number) if number.is_f64() => {
                let digits = if ["recall", "ndcg", "wanted"].contains(&name) {
                    4
                } else if name.ends_with("_ms") {
                    3
                } else {
                    1
                };
                format!("{:.digits$}", number.as_f64().unwrap_or_default())
            }
            Value::Number(number) => number.to_string(),
            other => other.as_str().unwrap_or_default().to_owned(),
        };
        let mut table = vec![names.iter().map(|name| name.to_string()).collect::<Vec<_>>()];
        table.extend(
            objects
                .iter()
                .map(|row| names.iter().map(|name| cell(name, row.get(*name).unwrap_or(&Value::Null))).collect()),
        );
        match self.format {
            Format::Csv => table
                .iter()
                .try_for_each(|row| Ok(std::io::stdout().write_all(&csv_line(row.iter().map(String::as_str))?)?)),
            _ => Ok(print_table(&table)?),
        }
    }
}
