//! `demo`: the whole job on the sample that is compiled into the program.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use bimetric::{
    BuildOptions, Element, Hit, Ids, InMemory, Index, Metric, Query, Resources, Rows, SearchOptions, Texts,
};

const SENSES: &str = include_str!("../../sample/senses.txt");
const QUERIES: &str = include_str!("../../sample/queries.txt");
static BASE_PROXY: &[u8] = include_bytes!("../../sample/base.proxy.f16bin");
static BASE_EXPENSIVE: &[u8] = include_bytes!("../../sample/base.expensive.f16bin");
static QUERY_PROXY: &[u8] = include_bytes!("../../sample/query.proxy.f16bin");
static QUERY_EXPENSIVE: &[u8] = include_bytes!("../../sample/query.expensive.f16bin");

const QUERIES_SHOWN: usize = 3;
const HITS_SHOWN: usize = 3;
const LINE_WIDTH: usize = 92;

#[derive(clap::Args)]
pub struct Arguments {
    /// The most rows that a query may score under the expensive metric
    #[arg(long, value_name = "Q", default_value_t = 100)]
    budget: usize,
    /// Keep the index in this directory
    #[arg(long, value_name = "INDEX")]
    out: Option<PathBuf>,
}

fn vectors(file: &[u8]) -> bimetric::Result<InMemory<'_>> {
    InMemory::of(&file[8..], usize::from(u16::from_le_bytes([file[4], file[5]])), Element::F16)
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let (temporary, resources) = (tempfile::tempdir()?, Resources::default());
        let directory = self.out.as_deref().unwrap_or(temporary.path());
        let (mut settings, mut options) = (BuildOptions::default(), SearchOptions::default());
        (settings.metric, options.budget) = (Metric::Cosine, self.budget);
        let senses = || SENSES.lines().map(|sense| Ok(sense.to_owned()));
        let mut proxy = vectors(BASE_PROXY)?;
        let rows =
            Rows::new(&mut proxy).ids(Ids::new("the senses", senses())).texts(Texts::new("the senses", senses()));
        let info = bimetric::build_rows(directory, rows, &settings, None, &resources)?;
        let model = bimetric::attach(directory, &mut vectors(BASE_EXPENSIVE)?, &Default::default(), &resources)?;
        let index = Index::open(directory)?.with_model(&model.name)?;

        let mut truth = Vec::new();
        let (mut base, mut queries) = (vectors(BASE_EXPENSIVE)?, vectors(QUERY_EXPENSIVE)?);
        bimetric::exact_neighbours(&mut base, &mut queries, Metric::Cosine, options.k, &resources, |hits| {
            truth.push(hits.iter().map(|hit| hit.row).collect::<Vec<_>>());
            Ok(())
        })?;
        let (proxy, expensive) = (bimetric::read_all(&mut vectors(QUERY_PROXY)?)?, bimetric::read_all(&mut queries)?);

        let (mut out, mut found) = (std::io::stdout().lock(), [0; 2]);
        let labels = ["proxy alone".to_owned(), format!("{} expensive calls", self.budget)];
        writeln!(
            out,
            "Indexed {} WordNet senses with WordLlama (the proxy), and attached MiniLM (expensive).",
            info.rows
        )?;
        let vectors = proxy.chunks(info.dim).zip(expensive.chunks(model.dim));
        for (number, (text, (proxy, expensive))) in QUERIES.lines().zip(vectors).enumerate() {
            let answers = [
                index.search(Query::new(proxy), &options)?,
                index.search(Query::new(proxy).expensive(expensive), &options)?,
            ];
            for (found, answer) in found.iter_mut().zip(&answers) {
                *found += answer.hits.iter().filter(|hit| truth[number].contains(&hit.row)).count();
            }
            if number < QUERIES_SHOWN {
                writeln!(out, "\n\"{text}\"")?;
                labels
                    .iter()
                    .zip(&answers)
                    .try_for_each(|(label, answer)| show(&mut out, &index, label, &answer.hits))?;
            }
        }
        writeln!(out, "\nOf the expensive model's true top {}, over all {} queries:", options.k, truth.len())?;
        for (label, found) in labels.iter().zip(found) {
            writeln!(out, "  {:>3}% found with {label}", 100 * found / (options.k * truth.len()))?;
        }
        Ok(())
    }
}

fn show(out: &mut impl Write, index: &Index, label: &str, hits: &[Hit]) -> Result<()> {
    writeln!(out, "  {label}")?;
    for sense in index.texts(&hits.iter().take(HITS_SHOWN).map(|hit| hit.row).collect::<Vec<_>>())? {
        let shown: String = sense.chars().take(LINE_WIDTH).collect();
        writeln!(out, "    {shown}{}", if shown.len() < sense.len() { "…" } else { "" })?;
    }
    Ok(())
}
