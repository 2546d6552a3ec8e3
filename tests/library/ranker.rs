//! Search with a ranker, which gives an order and no scores.

use bimetric::{Answer, Filter, Index, Method, Metric, Query, SearchOptions};
use fastrand::Rng;

use crate::support::*;

/// The answer, and the windows. The ranker follows the expensive model, with noise of this deviation.
fn ranked(
    pair: &Pair,
    index: &Index,
    (number, query): (usize, Query<'_>),
    asked: &SearchOptions,
    noise: f32,
) -> (Answer, Vec<Vec<u32>>) {
    let (mut windows, mut random) = (Vec::new(), Rng::with_seed(number as u64));
    let rank = |rows: &[u32]| {
        windows.push(rows.to_vec());
        let gap =
            |row: u32| distance(Metric::Cosine, pair.expensive_queries.row(number), pair.expensive.row(row as usize));
        let mut scored: Vec<_> = rows.iter().map(|&row| (gap(row) as f32 + noise * normal(&mut random), row)).collect();
        scored.sort_by(|a, b| a.partial_cmp(b).unwrap());
        Ok(scored.into_iter().map(|(_, row)| row).collect())
    };
    (index.search_with_ranker(query, asked, rank).unwrap(), windows)
}

fn rows_of(answer: &Answer) -> Vec<u32> {
    answer.hits.iter().map(|hit| hit.row).collect()
}

#[test]
fn any_settings_keep_the_window_the_trips_and_the_filter() {
    let (pair, mut random) = (Pair::synthetic(1500, 8), Rng::with_seed(1));
    let indexes = [false, true].map(|on_disk| build(&pair.proxy, &settings(|s| s.codes_on_disk = on_disk)));
    for case in 0..240 {
        let asked = options(|o| {
            (o.k, o.window, o.budget) = (random.usize(1..40), random.usize(2..40), random.usize(1..300));
            o.round_trips = random.bool().then(|| random.usize(1..25));
            o.method = Some(if case % 3 == 0 { Method::Rerank } else { Method::Guided });
        });
        let one_in = [1, 1, 7, 200, 1499][case % 5];
        let passes = |row| row % one_in == 0;
        let query = Query::new(pair.proxy_queries.row(case % 8));
        let query = if one_in > 1 { query.filter(Filter::Predicate(&passes)) } else { query };
        let (answer, windows) = ranked(&pair, &indexes[case % 2].1, (case % 8, query), &asked, [0.0, 0.05][case / 120]);

        let distinct = |rows: &[u32]| rows.iter().collect::<std::collections::HashSet<_>>().len();
        assert!(windows.iter().all(|rows| (1..=asked.window).contains(&rows.len()) && distinct(rows) == rows.len()));
        let (shown, found) = (windows.concat(), rows_of(&answer));
        assert!(asked.round_trips.map_or(shown.len() <= asked.budget, |most| windows.len() <= most), "{asked:?}");
        assert_eq!((answer.stats.round_trips, answer.stats.expensive_calls), (windows.len(), shown.len()));
        assert!(shown.iter().all(|&row| passes(row)) && found.iter().all(|row| shown.contains(row)));
        assert_eq!([found.len(), distinct(&found)], [asked.k.min(distinct(&shown)); 2], "{asked:?}");
        assert!(answer.hits.iter().zip(1u8..).all(|(hit, rank)| hit.distance == f32::from(rank)));
    }
}

#[test]
fn an_exact_ranker_that_sees_every_row_gives_the_true_order() {
    let pair = Pair::synthetic(60, 10);
    let (_directory, index) = build(&pair.proxy, &settings(|_| ()));
    for (number, proxy) in pair.proxy_queries.rows().enumerate() {
        let truth = pair.expensive.nearest(Metric::Cosine, pair.expensive_queries.row(number), 10, |_| true);
        for method in [Method::Guided, Method::Rerank] {
            let (answer, _) =
                ranked(&pair, &index, (number, Query::new(proxy)), &options(|o| o.method = Some(method)), 0.0);
            assert_eq!(rows_of(&answer), truth.iter().map(|near| near.1).collect::<Vec<_>>(), "{method}");
        }
    }
}

#[test]
fn guided_search_beats_a_sliding_window_on_real_text_with_or_without_noise() {
    let pair = Pair::wordnet();
    let (_directory, index) = build(&pair.proxy, &settings(|s| s.metric = Metric::Cosine));
    for noise in [0.0, 0.01] {
        let [guided, sliding] = [Method::Guided, Method::Rerank].map(|method| {
            let asked = options(|o| (o.method, o.round_trips) = (Some(method), Some(10)));
            mean(pair.proxy_queries.rows().map(Query::new).enumerate().map(|query| {
                let truth = pair.expensive.nearest(Metric::Cosine, pair.expensive_queries.row(query.0), 10, |_| true);
                let found = rows_of(&ranked(&pair, &index, query, &asked, noise).0);
                truth.iter().filter(|near| found.contains(&near.1)).count() as f64 / 10.0
            }))
        });
        assert!(guided > sliding + 0.04, "noise {noise}: {guided} against {sliding}");
    }
}

#[test]
fn what_needs_scores_is_refused_and_a_failure_is_named() {
    let base = Set::gaussian(50, 4, 1);
    let (_directory, index) = build(&base, &settings(|_| ()));
    for (asked, message) in [
        (options(|o| o.method = Some(Method::Bimetric)), "guided or rerank"),
        (options(|o| o.radius = Some(1.0)), "no radius"),
        (options(|o| o.window = 1), "the window is 1"),
        (options(|o| o.round_trips = Some(0)), "round trips is 0"),
        (options(|_| ()), "the ranker failed: out of credit"),
    ] {
        let outcome =
            index.search_with_ranker(Query::new(base.row(0)), &asked, |_: &[u32]| Err("out of credit".into()));
        assert_mentions(outcome.unwrap_err(), &[message]);
    }
}
