//! One query from start to end: check it, choose the method, and collect the answer.

use std::time::Instant;

use super::guided::GuidedScratch;
use super::lookup::no_model;
use super::scoring::{Oracle, Search};
use super::walk::{Follow, Walk, WalkScratch};
use super::{Answer, Hit, Method, Port, Query, SearchOptions, Segment, Start, Stats};
use crate::kernels::Simd;
use crate::limits::{VALUE_REMEDY, unusable_value};
use crate::metric::{Nearest, Probe};
use crate::{Error, GraphKind, Result};

/// Memory that is kept from one query to the next.
#[derive(Default)]
pub(crate) struct Scratch {
    walk: WalkScratch,
    guided: GuidedScratch,
    projected: Vec<f32>,
}

pub(crate) async fn search<'a>(
    mut port: Port<'a>,
    scratch: &mut Scratch,
    segments: &[Segment],
    query: Query<'a>,
    options: &SearchOptions,
    has_scorer: bool,
) -> Result<Answer> {
    let started = Instant::now();
    #[cfg(feature = "tracing")]
    let span = tracing::debug_span!("search", options.k, options.budget);
    options.check()?;
    let (graph, simd) = (&segments[0].graph, Simd::best());
    let (mut proxy, mut expensive) = (query.proxy, query.expensive);
    if let Some(projection) = graph.projection.as_ref().filter(|p| p.source_dim == proxy.len()) {
        check_vector(&graph.seal.name, projection.source_dim, proxy)?;
        if !has_scorer && segments[0].model.is_some() {
            expensive.get_or_insert(proxy);
        }
        scratch.projected.resize(projection.dim, 0.0);
        projection.apply(simd, proxy, &mut scratch.projected);
        proxy = &scratch.projected;
    }
    check_vector(&graph.seal.name, graph.layout.dim, proxy)?;
    let oracle = choose_oracle(&segments[0], expensive, has_scorer)?;
    let method = choose_method(graph.layout.kind, options.method, oracle)?;
    let is_plain = matches!(oracle, Oracle::Proxy) && options.method.is_none();

    let keep = method.is_some_and(|method| method != Method::Rerank);
    let follows_on_request = query.filter.is_none() && graph.codes.is_some();
    let list_may_grow = keep && !follows_on_request || segments.len() > 1 || options.radius.is_some();
    let follow = match method {
        Some(Method::CoverTree) => Follow::Nothing,
        _ if list_may_grow => Follow::All,
        _ => Follow::Listed,
    };
    let mut walk = Walk {
        segments,
        probe: Probe::new(proxy, graph.layout.metric),
        filter: query.filter,
        simd,
        follow,
        keep,
        only_passing: false,
        beam: options.beam,
        state: &mut scratch.walk,
    };
    walk.begin(proxy);
    (port.deadline, port.cancel, port.read_limit) =
        (query.deadline, query.cancel, options.read_limit.unwrap_or(u64::MAX));
    let mut search = Search {
        port,
        walk,
        options,
        oracle: if method == Some(Method::Single) { Oracle::Proxy } else { oracle },
        budget: if is_plain { usize::MAX } else { options.budget },
        scored: Vec::new(),
        round_trips: 0,
        top: Nearest::new(options.k),
        calls_at_last_gain: 0,
        first_stage_cut: None,
    };
    match method {
        None => search.plain().await,
        Some(Method::Guided) => search.guided(&mut scratch.guided).await,
        Some(Method::Bimetric) => search.bimetric(options.start).await,
        Some(Method::Rerank) => search.rerank().await,
        Some(Method::Single) => search.bimetric(Start::Entry).await,
        Some(Method::Greedy) => search.greedy().await,
        Some(Method::CoverTree) => search.cover_tree().await,
    }?;

    let (expensive_calls, round_trips) = if is_plain { (0, 0) } else { (search.scored.len(), search.round_trips) };
    let hits = search.hits();
    let stats = Stats { expensive_calls, round_trips, reads: search.port.reads, elapsed: started.elapsed() };
    #[cfg(feature = "tracing")]
    tracing::debug!(parent: &span, stats.reads, expensive_calls, round_trips, hits = hits.len(), "answered");
    Ok(Answer { hits, stats, cut_short: search.port.cut.or(search.first_stage_cut) })
}

fn check_vector(file: &str, dim: usize, query: &[f32]) -> Result<()> {
    let (name, remedy) = (format_args!("a query of {file}"), "embed the queries with the model that made that file");
    Error::unless_equal(name, "dimensions", dim as u64, query.len() as u64, remedy)?;
    match unusable_value(query) {
        Some((place, value)) => Err(Error::input(name, format_args!("value {place} is {value}"), VALUE_REMEDY)),
        None => Ok(()),
    }
}

fn choose_oracle<'a>(segment: &Segment, expensive: Option<&'a [f32]>, has_scorer: bool) -> Result<Oracle<'a>> {
    match (expensive, has_scorer) {
        (None, false) => Ok(Oracle::Proxy),
        (None, true) => Ok(Oracle::Scorer),
        (Some(_), true) => Err(Error::setting("the query has both an expensive vector and a scorer; give one of them")),
        (Some(vector), false) => {
            let model = segment.model.as_ref().ok_or_else(no_model)?;
            check_vector(&model.seal.name, model.dim, vector)?;
            Ok(Oracle::Model(Probe::new(vector, model.metric), model.metric))
        }
    }
}

/// `None` is the plain walk.
fn choose_method(kind: GraphKind, asked: Option<Method>, oracle: Oracle<'_>) -> Result<Option<Method>> {
    let refuse = |message: String| Err(Error::Setting(message));
    match (asked, kind == GraphKind::CoverTree, matches!(oracle, Oracle::Proxy)) {
        (None | Some(Method::CoverTree), true, _) => Ok(Some(Method::CoverTree)),
        (Some(method), true, _) => {
            refuse(format!("{method} needs a graph, and this index is a cover tree; use cover-tree"))
        }
        (Some(Method::CoverTree), false, _) => {
            refuse("this index is a graph; build it as a cover tree to search it as one".into())
        }
        (Some(method @ (Method::Guided | Method::Bimetric | Method::Rerank)), _, true) => {
            refuse(format!("{method} needs an expensive metric; give expensive queries or a scorer"))
        }
        (None, _, false) => Ok(Some(Method::Guided)),
        _ => Ok(asked),
    }
}

impl Search<'_, '_> {
    async fn plain(&mut self) -> Result<()> {
        let mut wanted = self.options.expected_hits();
        let mut list = self.options.plain_list();
        loop {
            self.walk.find_nearest(&mut self.port, wanted, list).await?;
            // Under a radius, the list grows until half of it lies outside.
            let needed = if self.options.radius.is_some() { 2 * self.hits().len() } else { 0 };
            if needed <= list || self.port.cut.is_some() {
                return Ok(());
            }
            (wanted, list) = (needed, needed + needed / 2);
        }
    }

    fn hits(&self) -> Vec<Hit> {
        if !self.scored.is_empty() {
            return self.top.sorted().iter().map(|best| Hit { row: best.item(), distance: best.distance() }).collect();
        }
        let nearest = self.walk.ranking(self.options.k).into_iter().map(|number| &self.walk.state.candidates[number]);
        let hits = nearest.map(|candidate| Hit { row: candidate.row, distance: candidate.distance });
        hits.take_while(|hit| self.options.radius.is_none_or(|radius| hit.distance <= radius)).collect()
    }
}
