//! What `eval` compares answers with, and its doubts about that.

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bimetric::Answer;
use bimetric::eval::{Figures, Judge, NDCG_DEPTH};
use bimetric::input::{read_qrels_with_notes, read_truth};

use crate::cli::output::warn;
use crate::cli::session::{self, Session};

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// The true neighbours of each query, for recall
    #[arg(long, value_name = "FILE", required_unless_present = "qrels")]
    pub truth: Option<PathBuf>,
    /// BEIR or TREC relevance labels, for NDCG@10
    #[arg(long, value_name = "FILE")]
    pub qrels: Option<PathBuf>,
    /// As BEIR does, let NDCG pass over a hit whose id is the query's own
    #[arg(long, requires = "qrels")]
    ignore_identical_ids: bool,
}

pub struct Judging {
    judge: Judge,
    /// Each doubt is told once.
    may_doubt_truth: Cell<bool>,
    may_doubt_own_ids: Cell<bool>,
}

impl Arguments {
    /// It may raise the session's `k`.
    pub fn open(&self, arguments: &session::Arguments, session: &mut Session) -> Result<Judging> {
        let mut judge = Judge::new(&session.index, session.count());
        if let Some(path) = &self.truth {
            let mut truth = read_truth(path)?;
            if truth.query_ids.is_some()
                && let Some(ids) = session.query_ids.clone().or_else(|| arguments.ids_beside_queries())
            {
                truth.order_by(&ids);
            }
            truth.notes.warnings.iter().for_each(warn);
            judge.set_truth(&truth, session.options.k)?;
            if !session.has_scorer() {
                judge.measure_ties(&session.expensive.as_ref().unwrap_or(&session.proxy).values)?;
            }
        }
        if let Some(path) = &self.qrels {
            let (qrels, notes) = read_qrels_with_notes(path)?;
            notes.warnings.iter().for_each(warn);
            let names: Vec<String> = (0..session.count()).map(|number| session.query_name(number)).collect();
            judge.set_qrels(&qrels, &names).with_context(|| path.display().to_string())?;
        }
        if self.ignore_identical_ids {
            judge.ignore_own_ids();
            session.options.k = session.options.k.max(NDCG_DEPTH + 1);
        }
        judge.warnings().iter().for_each(warn);
        let may_doubt_own_ids = session.query_ids.is_some() && !self.ignore_identical_ids;
        Ok(Judging { judge, may_doubt_truth: true.into(), may_doubt_own_ids: may_doubt_own_ids.into() })
    }
}

impl Judging {
    pub fn figures(&self, answers: &[Answer], wall_time: Duration) -> Result<Figures> {
        let beyond = self.judge.answers_beyond_truth(answers);
        if 2 * beyond > answers.len() && self.may_doubt_truth.replace(false) {
            warn(format_args!(
                "{beyond} queries found nearer rows than the truth lists; it is of another metric, model or order of rows"
            ));
        }
        if self.may_doubt_own_ids.get()
            && let count @ 1.. = self.judge.own_id_hits(answers)?
        {
            self.may_doubt_own_ids.set(false);
            warn(format_args!(
                "{count} queries found their own id, which BEIR drops; --ignore-identical-ids does so too"
            ));
        }
        Ok(self.judge.figures(answers, wall_time)?)
    }
}
