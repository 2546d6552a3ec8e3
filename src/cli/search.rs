//! `search`.

use std::io::{BufWriter, Write};

use anyhow::{Result, bail};
use bimetric::{Answer, Fetched, Method, SearchOptions, Start, Stats};
use serde_json::Value;

use crate::cli::arguments::one_of;
use crate::cli::output::{bytes, csv_line, for_spreadsheet, for_terminal};
use crate::cli::session::Session;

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
    /// Print each result's stored text
    #[arg(long)]
    show_texts: bool,
    /// How results are printed
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    session: crate::cli::session::Arguments,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    texts: Option<&'a [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    repairs: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fetched: Option<Fetched>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let mut options = self.session.options();
        options.budget = self.budget;
        options.method = self.method;
        options.start = self.start;
        options.recall = self.recall;
        options.list = self.list;
        options.with_texts = self.show_texts;
        options.check()?;
        if self.show_texts && matches!(self.format, Format::Trec) {
            let refusal = "TREC output has no place for texts; use --format jsonl, or leave out --show-texts";
            return Err(bimetric::Error::Setting(refusal.to_owned()).into());
        }
        let (session, mut out) = (self.session.open()?, BufWriter::new(std::io::stdout().lock()));
        options.with_ids = session.has_ids;
        if let Format::Csv = self.format {
            writeln!(out, "query,rank,id,distance{}", if self.show_texts { ",text" } else { "" })?;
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
        let query = session.query_name(number);
        match self.format {
            Format::Jsonl => print_line(out, session, number, answer, self.show_texts),
            Format::Table => print_table(out, &query, answer),
            Format::Csv => print_csv(out, &query, answer),
            Format::Trec => print_trec(out, &query, answer),
        }
    }
}

/// One hit, as it is printed.
struct Ranked<'a> {
    rank: usize,
    id: String,
    distance: f32,
    text: Option<&'a str>,
}

fn ranked(answer: &Answer) -> impl Iterator<Item = Ranked<'_>> {
    answer.hits.iter().enumerate().map(|(place, hit)| Ranked {
        rank: place + 1,
        id: answer.ids.get(place).cloned().unwrap_or_else(|| hit.row.to_string()),
        distance: hit.distance,
        text: answer.texts.get(place).map(String::as_str),
    })
}

fn print_line(out: &mut impl Write, session: &Session, number: usize, answer: &Answer, with_texts: bool) -> Result<()> {
    let ids: Vec<Value> = match session.has_ids {
        true => answer.ids.iter().map(|id| id.as_str().into()).collect(),
        false => answer.hits.iter().map(|hit| hit.row.into()).collect(),
    };
    let line = Line {
        query: number,
        ids: &ids,
        distances: answer.hits.iter().map(|hit| hit.distance).collect(),
        expensive_calls: answer.stats.expensive_calls,
        reads: answer.stats.reads,
        round_trips: answer.stats.round_trips,
        query_id: session.query_ids.as_ref().map(|ids| &ids[number]),
        cut_short: answer.cut_short,
        texts: with_texts.then_some(&answer.texts),
        repairs: session.has_ranker().then_some(answer.stats.repairs),
        fetched: answer.stats.fetched,
    };
    Ok(writeln!(out, "{}", serde_json::to_string(&line)?)?)
}

fn print_table(out: &mut impl Write, query: &str, answer: &Answer) -> Result<()> {
    let Stats { expensive_calls: calls, round_trips: trips, reads, repairs, .. } = answer.stats;
    let calls = if calls > 0 { format!("{calls} expensive calls in {trips} round trips, ") } else { String::new() };
    let cut = answer.cut_short.map_or(String::new(), |reason| format!(", cut short: {reason}"));
    let repairs = if repairs > 0 { format!("{repairs} repaired, ") } else { String::new() };
    let fetched = answer.stats.fetched.map_or(String::new(), |it| {
        format!(", {} fetched by {} requests in {} trips", bytes(it.bytes), it.requests, it.trips)
    });
    writeln!(out, "query {} ({calls}{repairs}{reads} reads{fetched}{cut})", for_terminal(query))?;
    for Ranked { rank, id, distance, text } in ranked(answer) {
        let text = text.map_or(String::new(), |text| format!("  {}", for_terminal(text)));
        writeln!(out, "{rank:>5}  {distance:<14}  {}{text}", for_terminal(&id))?;
    }
    Ok(())
}

fn print_csv(out: &mut impl Write, query: &str, answer: &Answer) -> Result<()> {
    for Ranked { rank, id, distance, text } in ranked(answer) {
        let cells =
            [for_spreadsheet(query), rank.to_string().into(), for_spreadsheet(&id), distance.to_string().into()];
        let text = text.map(for_spreadsheet);
        out.write_all(&csv_line(cells.iter().chain(&text).map(AsRef::as_ref))?)?;
    }
    Ok(())
}

fn print_trec(out: &mut impl Write, query: &str, answer: &Answer) -> Result<()> {
    let has_white_space = |name: &&str| name.contains(|c: char| c.is_whitespace() || c.is_control());
    let mut score = f32::INFINITY;
    for Ranked { rank, id, distance, .. } in ranked(answer) {
        if let Some(name) = [query, &id].into_iter().find(has_white_space) {
            bail!("the id {name:?} has white space, which would break TREC output; use --format jsonl");
        }
        // TREC tools order by score alone, so ties are nudged apart to keep our order.
        score = (0.0 - distance).min(score.next_down());
        writeln!(out, "{query} Q0 {id} {rank} {score} bimetric")?;
    }
    Ok(())
}
