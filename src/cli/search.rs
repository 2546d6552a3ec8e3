//! `search`.

use std::io::{BufWriter, Write};

use anyhow::{Result, bail};
use bimetric::{Answer, Method, SearchOptions, Start};
use serde_json::Value;

use crate::arguments::one_of;
use crate::output::{csv_line, for_spreadsheet, for_terminal};
use crate::session::Session;

/// Queries that are answered before any is printed.
const CHUNK: usize = 4096;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Jsonl,
    Trec,
    Csv,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// The most rows that a query may score under the expensive metric
    #[arg(long, value_name = "Q", default_value_t = SearchOptions::default().budget)]
    budget: usize,
    /// How the budget is spent [default: guided]
    #[arg(long, value_parser = one_of::<Method>(Method::NAMES))]
    method: Option<Method>,
    /// Where the method bimetric starts its second stage: entry, half, or a count such as top100
    #[arg(long, default_value = "half")]
    start: Start,
    /// The share of the proxy's true nearest rows to find [default: 0.97; nearly all in a first stage]
    #[arg(long, value_name = "R")]
    recall: Option<f64>,
    /// A fixed effort in place of a recall: the rows that the proxy search keeps
    #[arg(long, value_name = "L", conflicts_with = "recall")]
    list: Option<usize>,
    /// How results are printed
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    session: crate::session::Arguments,
}

#[derive(serde::Serialize)]
struct Line<'a> {
    query: usize,
    ids: &'a [Value],
    distances: Vec<f32>,
    expensive_calls: usize,
    reads: u64,
    round_trips: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    query_id: Option<&'a String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cut_short: Option<bimetric::CutShort>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let mut options = self.session.options();
        options.budget = self.budget;
        options.method = self.method;
        options.start = self.start;
        options.recall = self.recall;
        options.list = self.list;
        options.check()?;
        let (session, mut out) = (self.session.open()?, BufWriter::new(std::io::stdout().lock()));
        options.with_ids = session.has_ids;
        if let Format::Csv = self.format {
            writeln!(out, "query,rank,id,distance")?;
        }
        // A scorer is slow and may fail, so each of its answers is printed at once.
        let chunk = if session.has_scorer() { 1 } else { CHUNK };
        for first in (0..session.count()).step_by(chunk) {
            for (number, answer) in (first..).zip(session.run(first..session.count().min(first + chunk), &options)?) {
                self.print(&mut out, &session, number, &answer?)?;
            }
            out.flush()?;
        }
        Ok(out.flush()?)
    }

    fn print(&self, out: &mut impl Write, session: &Session, number: usize, answer: &Answer) -> Result<()> {
        let ids: Vec<Value> = match session.has_ids {
            true => answer.ids.iter().map(|id| id.as_str().into()).collect(),
            false => answer.hits.iter().map(|hit| hit.row.into()).collect(),
        };
        let query = session.query_name(number);
        let stats = answer.stats;
        let reads = stats.reads;
        let texts = ids.iter().map(|id| id.as_str().map_or_else(|| id.to_string(), String::from));
        let ranked = (1..).zip(texts).zip(&answer.hits).map(|((rank, id), hit)| (rank, id, hit.distance));
        match self.format {
            Format::Jsonl => {
                let line = Line {
                    query: number,
                    ids: &ids,
                    distances: answer.hits.iter().map(|hit| hit.distance).collect(),
                    expensive_calls: stats.expensive_calls,
                    reads,
                    round_trips: stats.round_trips,
                    query_id: session.query_ids.as_ref().map(|ids| &ids[number]),
                    cut_short: answer.cut_short,
                };
                writeln!(out, "{}", serde_json::to_string(&line)?)?;
            }
            Format::Table => {
                let (calls, trips) = (stats.expensive_calls, stats.round_trips);
                let calls =
                    if calls > 0 { format!("{calls} expensive calls in {trips} round trips, ") } else { String::new() };
                let cut = answer.cut_short.map_or(String::new(), |reason| format!(", cut short: {reason}"));
                writeln!(out, "query {} ({calls}{reads} reads{cut})", for_terminal(&query))?;
                for (rank, id, distance) in ranked {
                    writeln!(out, "{rank:>5}  {distance:<14}  {}", for_terminal(&id))?;
                }
            }
            Format::Csv => {
                for (rank, id, distance) in ranked {
                    let cells = [
                        for_spreadsheet(&query),
                        rank.to_string().into(),
                        for_spreadsheet(&id),
                        distance.to_string().into(),
                    ];
                    out.write_all(&csv_line(cells.iter().map(AsRef::as_ref))?)?;
                }
            }
            Format::Trec => {
                let mut score = f32::INFINITY;
                for (rank, id, distance) in ranked {
                    if let Some(text) = [&query, &id]
                        .into_iter()
                        .find(|text| text.contains(|c: char| c.is_whitespace() || c.is_control()))
                    {
                        bail!("the id {text:?} has white space, which would break TREC output; use --format jsonl");
                    }
                    // TREC tools order by score alone, so ties are nudged apart to keep our order.
                    score = (0.0 - distance).min(score.next_down());
                    writeln!(out, "{query} Q0 {id} {rank} {score} bimetric")?;
                }
            }
        }
        Ok(())
    }
}
