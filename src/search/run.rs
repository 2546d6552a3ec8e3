//! One query from start to end: check it, choose the method, and collect the answer.

use std::time::{Duration, Instant};

use super::answer::{Answer, Hit, Stats, hits_of};
use super::care::check_measured;
use super::first_stage;
use super::ledger::Ledger;
use super::methods::guided::{self, Pace};
use super::methods::{self, ranked};
use super::options::{Method, SearchOptions};
use super::oracle::{Callback, Expense, Oracle};
use super::query::{Query, check_vector};
use super::scope::Scope;
use super::walk::policy::Policy;
use super::walk::{self, Walk};
use crate::base::error::{Error, Result};
use crate::format::graph::GraphKind;
use crate::segment::set::Segments;
use crate::segment::{Segment, texts};
use crate::storage::limits::Limits;
use crate::storage::port::Port;
use crate::vector::kernels::Simd;
use crate::vector::metric::Probe;
use crate::vector::ranking::{Near, sort_nearest};

/// How long remote ids and texts may take, even if the deadline has passed.
const GRACE: Duration = Duration::from_secs(1);

/// Memory that is kept from one query to the next.
#[derive(Default)]
pub(crate) struct Scratch {
    pub(super) walk: walk::Memory,
    guided: guided::Memory,
    derived_proxy: Vec<f32>,
}

pub(crate) async fn search<'a>(
    mut port: Port<'a>,
    scratch: &mut Scratch,
    segments: &Segments,
    query: Query<'a>,
    options: &SearchOptions,
    expense: Expense<'_>,
) -> Result<Answer> {
    let started = Instant::now();
    #[cfg(feature = "tracing")]
    let span = tracing::debug_span!("search", options.k, options.budget);
    options.check()?;
    let first = segments.first();
    let query = with_derived_proxy(query, first, expense.callback, &mut scratch.derived_proxy)?;
    check_vector(&first.graph.seal.name, first.layout().dim, query.proxy)?;
    let oracle = Oracle::choose(first, query.expensive, expense.callback)?;
    let method = choose_method(first.layout().kind, options.method, oracle)?;
    let is_ranked = expense.callback == Callback::Ranker;
    if is_ranked {
        ranked::check(method, options)?;
    }
    if options.recall.is_some() {
        check_measured(segments)?;
    }
    if options.with_texts {
        // Before any expensive call is spent.
        segments.iter().try_for_each(|segment| texts::check_present(&segment.graph.seal.name, segment.layout()))?;
    }

    port.limits = Limits::new(query.deadline, query.cancel, options.read_limit);
    port.end_trips_at(query.deadline);
    let given = Probe::new(query.proxy, first.layout().metric);
    let map = expense.map.or(segments.iter().find_map(|segment| segment.model()?.map.as_deref()));
    let map = map.zip(oracle.probe()).filter(|_| method == Some(Method::Guided));
    let blend = map.and_then(|(map, expensive)| map.blend(Simd::best(), &given, &expensive));
    let probe = blend.as_ref().map_or(given, |blend| Probe::new(blend, given.metric));
    let scope = Scope { segments, probe, filter: query.filter, simd: Simd::best() };
    let reads_model = matches!(oracle, Oracle::Model(_)) && method != Some(Method::Single);
    let mut walk = Walk::begin(port, scope, Policy::of(method, &scope, options, reads_model), &mut scratch.walk)?;
    let mut stats = Stats::default();
    let mut scored_hits = None;
    let outcome = match method {
        None => first_stage::search_plainly(&mut walk, options).await,
        Some(method) => {
            let mut ledger = Ledger::open(method, oracle, expense, options);
            let pace = match oracle {
                Oracle::Scorer(_) => Pace::THOROUGH,
                _ if blend.is_some() => Pace::BRISK,
                _ => Pace::USUAL,
            };
            let outcome = match is_ranked {
                true => ranked::run(method, &mut walk, &mut ledger, &mut scratch.guided).await,
                false => methods::run(method, &mut walk, &mut ledger, &mut scratch.guided, pace).await,
            };
            ledger.report(&mut stats);
            scored_hits = ledger.hits();
            outcome
        }
    };
    match outcome {
        // A round trip that the deadline has cut off leaves the best so far, if there is any.
        Err(Error::Remote { .. }) if !walk.port.limits.has_time() && !walk.chart.nearest(1).is_empty() => {}
        outcome => outcome?,
    }

    let hits = match scored_hits {
        Some(hits) => hits,
        None if blend.is_some() => hits_under(given, &walk, options)?,
        None => walk.chart.hits(options),
    };
    let cut_short = walk.port.limits.cut_short();
    stats.reads = std::mem::take(&mut walk.port.limits).sectors_read();
    walk.port.abandon_reads();
    walk.port.end_trips_at(query.deadline.map(|deadline| deadline.max(Instant::now() + GRACE)));
    let (ids, texts) = strings_of(&hits, &mut walk, options).await?;
    stats.reads += walk.port.limits.sectors_read();
    stats.fetched = walk.port.end_journey();
    stats.elapsed = started.elapsed();
    #[cfg(feature = "tracing")]
    tracing::debug!(
        parent: &span,
        stats.reads,
        expensive_calls = stats.expensive_calls,
        round_trips = stats.round_trips,
        hits = hits.len(),
        "answered"
    );
    Ok(Answer { hits, ids, texts, stats, cut_short })
}

/// The answer under the proxy, from a walk that went by a blend of it and kept its nodes.
fn hits_under(proxy: Probe<'_>, walk: &Walk<'_>, options: &SearchOptions) -> Result<Vec<Hit>> {
    let mut nearest = Vec::new();
    for (near, id) in walk.chart.nearest(usize::MAX) {
        let element = walk.segment_of(id).layout().element;
        nearest.push(Near::new(proxy.distance(element, walk.node(id)?.vector), near.item()));
    }
    sort_nearest(&mut nearest, options.k);
    Ok(hits_of(nearest).into_iter().filter(|hit| options.is_in_range(hit.distance)).collect())
}

/// The ids and the texts that are asked for. Ids that did not come with their nodes are looked up.
async fn strings_of(hits: &[Hit], walk: &mut Walk<'_>, options: &SearchOptions) -> Result<(Vec<String>, Vec<String>)> {
    let segments = walk.scope.segments;
    let rows_if = |are_wanted: bool| -> Vec<u32> { hits.iter().filter(|_| are_wanted).map(|hit| hit.row).collect() };
    let for_texts = rows_if(options.with_texts);
    let mut ids = Vec::new();
    if options.with_ids {
        let rows = rows_if(true);
        ids = walk.chart.ids.of(&rows);
        let unknown: Vec<u32> = rows.iter().zip(&ids).filter(|(_, id)| id.is_empty()).map(|(&row, _)| row).collect();
        segments.hint_at_strings(&mut walk.port, &[], &for_texts)?;
        let looked_up = segments.ids(&mut walk.port, &unknown).await?;
        ids.iter_mut().filter(|id| id.is_empty()).zip(looked_up).for_each(|(id, found)| *id = found);
    }
    let texts = if options.with_texts { segments.texts(&mut walk.port, &for_texts).await? } else { Vec::new() };
    Ok((ids, texts))
}

/// An index with a derived proxy takes a full vector too: it derives the proxy, and scores with the full one.
fn with_derived_proxy<'a>(
    mut query: Query<'a>,
    segment: &Segment,
    callback: Callback,
    derived: &'a mut Vec<f32>,
) -> Result<Query<'a>> {
    let graph = &segment.graph;
    let Some(projection) = graph.projection.as_ref().filter(|it| it.source_dim == query.proxy.len()) else {
        return Ok(query);
    };
    check_vector(&graph.seal.name, projection.source_dim, query.proxy)?;
    if callback == Callback::None && segment.model().is_some() {
        query.expensive.get_or_insert(query.proxy);
    }
    derived.resize(projection.dim, 0.0);
    projection.apply(Simd::best(), query.proxy, derived);
    Ok(Query { proxy: derived, ..query })
}

/// `None` is plain proxy search.
fn choose_method(kind: GraphKind, asked: Option<Method>, oracle: Oracle<'_>) -> Result<Option<Method>> {
    let refuse = |message: String| Err(Error::Setting(message));
    let has_expensive_metric = !matches!(oracle, Oracle::Proxy);
    match (kind, asked) {
        (GraphKind::CoverTree, None | Some(Method::CoverTree)) => Ok(Some(Method::CoverTree)),
        (GraphKind::CoverTree, Some(method)) => {
            refuse(format!("{method} needs a graph, and this index is a cover tree; use cover-tree"))
        }
        (_, Some(Method::CoverTree)) => {
            refuse("this index is a graph; build it as a cover tree to search it as one".into())
        }
        (_, Some(method @ (Method::Guided | Method::Bimetric | Method::Rerank))) if !has_expensive_metric => {
            refuse(format!("{method} needs an expensive metric; give expensive queries or a scorer"))
        }
        (_, None) if has_expensive_metric => Ok(Some(Method::Guided)),
        _ => Ok(asked),
    }
}
