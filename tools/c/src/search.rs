//! Answering one query.

use std::ffi::c_void;
use std::mem::offset_of;
use std::time::{Duration, Instant};

use bimetric::{Answer, Filter, Index, Query, ScorerError, SearchOptions};

use crate::boundary::{Failure, bad_argument, index_of, status_of};
use crate::types::*;
use crate::{hand_over, required, text, vector};

#[derive(Clone, Copy)]
struct Context(*mut c_void);

// SAFETY: a blocking search calls its predicate only on the calling thread.
unsafe impl Sync for Context {}

/// Writes up to `k` hits, nearest first, into `hits`, which must have room for `k`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bimetric_search(
    handle: u64,
    query: *const BimetricQuery,
    k: usize,
    hits: *mut BimetricHit,
    outcome: *mut BimetricOutcome,
) -> i32 {
    status_of(|| {
        let index = index_of(handle)?;
        // SAFETY: the caller's promise.
        let query = unsafe { read_query(query) }?;
        required((!hits.is_null() && !outcome.is_null()).then_some(()), "hits or outcome")?;
        // SAFETY: the caller promises that the query's pointers are null or valid.
        let answer = unsafe { search(&index, query, k) }?;
        for (place, hit) in answer.hits.iter().enumerate() {
            // SAFETY: there are at most `k` hits, and the caller promises room for that many.
            unsafe { hits.add(place).write(BimetricHit { row: hit.row, distance: hit.distance }) };
        }
        if let Some(receive) = query.id_receiver {
            // SAFETY: the caller promises that the function may be called with its context.
            unsafe { hand_over(&answer.ids, receive, query.context) };
        }
        // SAFETY: the caller promises that it is null or valid.
        if let Some(repairs) = unsafe { query.repairs.as_mut() } {
            *repairs = answer.stats.repairs;
        }
        let bimetric::Stats { expensive_calls, round_trips, reads, .. } = answer.stats;
        let (hits, cut_short) = (answer.hits.len(), answer.cut_short.is_some().into());
        // SAFETY: it is not null, so the caller promises that it is valid.
        unsafe { outcome.write(BimetricOutcome { hits, expensive_calls, round_trips, reads, cut_short }) };
        Ok(())
    })
}

/// `query` must be null, or lead to a query of this release or an earlier one. Fields that it lacks are zero.
unsafe fn read_query(query: *const BimetricQuery) -> Result<BimetricQuery, Failure> {
    const RELEASED_SIZES: [usize; 4] = [
        offset_of!(BimetricQuery, recall),
        offset_of!(BimetricQuery, id_receiver),
        offset_of!(BimetricQuery, round_trips),
        size_of::<BimetricQuery>(),
    ];
    // SAFETY: in every release, a query's first field is its size.
    let size = *required(unsafe { query.cast::<usize>().as_ref() }, "query")?;
    if !RELEASED_SIZES.contains(&size) {
        return Err(bad_argument("the query's size is wrong; set it to sizeof(BimetricQuery)"));
    }
    let mut whole = std::mem::MaybeUninit::<BimetricQuery>::zeroed();
    // SAFETY: the query has `size` bytes, which fit, and zero is a valid value of every field.
    unsafe {
        whole.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(query.cast(), size);
        Ok(whole.assume_init())
    }
}

/// Each pointer in `asked` must be null or valid.
unsafe fn search(index: &Index, asked: BimetricQuery, k: usize) -> Result<Answer, Failure> {
    // SAFETY: the caller's promise.
    let (proxy, expensive, method) = unsafe {
        (
            vector(asked.proxy, asked.proxy_dim)?,
            vector(asked.expensive, asked.expensive_dim)?,
            text(asked.method, "method")?,
        )
    };
    let (mut options, given) = (SearchOptions::default(), |value: usize| Some(value).filter(|&value| value > 0));
    (options.k, options.method) = (k, method.map(str::parse).transpose()?);
    (options.budget, options.batch, options.list) =
        (given(asked.budget).unwrap_or(options.budget), given(asked.batch), given(asked.list));
    options.recall = Some(asked.recall).filter(|&recall| recall != 0.0);
    options.round_trips = given(asked.round_trips);
    options.window = given(asked.window).unwrap_or(options.window);
    options.keeps_embeddings = asked.no_keep == 0;
    options.with_ids = asked.id_receiver.is_some();
    options.read_limit = Some(asked.read_limit).filter(|&limit| limit > 0);

    let context = &Context(asked.context);
    // SAFETY: the caller promises that the function may be called with its context.
    let passes = asked.predicate.map(|predicate| move |row| unsafe { predicate({ *context }.0, row) } != 0);
    let mut query = Query::new(required(proxy, "proxy")?);
    query = expensive.map_or(query, |vector| query.expensive(vector));
    query = passes.as_ref().map_or(query, |passes| query.filter(Filter::Predicate(passes)));
    let deadline = Instant::now().checked_add(Duration::from_micros(asked.timeout_us)).filter(|_| asked.timeout_us > 0);
    query = deadline.map_or(query, |deadline| query.deadline(deadline));

    // SAFETY: the caller's promise.
    unsafe { search_with_callback(index, asked, query, &options) }
}

fn unless_failed<T>(status: i32, reply: T) -> Result<T, ScorerError> {
    if status == 0 { Ok(reply) } else { Err(format!("it returned {status}").into()) }
}

/// It must be safe to call each function in `asked` with its context.
unsafe fn search_with_callback(
    index: &Index,
    asked: BimetricQuery,
    query: Query<'_>,
    options: &SearchOptions,
) -> Result<Answer, Failure> {
    Ok(match (asked.scorer, asked.ranker, asked.embedder) {
        (None, None, None) => index.search(query, options),
        (Some(scorer), None, None) => index.search_with(query, options, |rows: &[u32]| {
            let mut distances = vec![f32::NAN; rows.len()];
            // SAFETY: the caller's promise; both arrays have `rows.len()` values.
            unless_failed(
                unsafe { scorer(asked.context, rows.as_ptr(), rows.len(), distances.as_mut_ptr()) },
                distances,
            )
        }),
        (None, Some(ranker), None) => index.search_with_ranker(query, options, |rows: &[u32]| {
            let mut order = vec![u32::MAX; rows.len()];
            // SAFETY: as for the scorer.
            unless_failed(unsafe { ranker(asked.context, rows.as_ptr(), rows.len(), order.as_mut_ptr()) }, order)
        }),
        #[cfg(feature = "write")]
        (None, None, Some(embedder)) => index.search_with_embedder(query, options, |rows: &[u32]| {
            let mut values = vec![f32::NAN; rows.len() * asked.expensive_dim];
            // SAFETY: the caller's promise; there is room for a vector of each row.
            let status = unsafe { embedder(asked.context, rows.as_ptr(), rows.len(), values.as_mut_ptr()) };
            unless_failed(status, values.chunks(asked.expensive_dim).map(Vec::from).collect())
        }),
        #[cfg(not(feature = "write"))]
        (None, None, Some(_)) => return Err(bad_argument("an embedder needs the library's default features")),
        _ => return Err(bad_argument("give only one of a scorer, a ranker and an embedder")),
    }?)
}
