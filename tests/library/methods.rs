//! Search under an expensive metric.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use bimetric::{Error, Filter, GraphKind, Index, Method, Metric, Query, ScorerError, Start};

use crate::support::*;

const METHODS: [Method; 3] = [Method::Guided, Method::Bimetric, Method::Rerank];

#[test]
fn any_settings_keep_the_budget_and_score_no_row_twice() {
    let (pair, mut random) = (Pair::synthetic(1500, 8), fastrand::Rng::with_seed(1));
    let indexes = [false, true].map(|on_disk| build(&pair.proxy, &settings(|s| s.codes_on_disk = on_disk)));
    for case in 0..300 {
        let asked = options(|o| {
            (o.k, o.budget) = (random.usize(1..30), random.usize(1..if case % 20 == 0 { 2000 } else { 200 }));
            o.method = Some(METHODS[case % 3]);
            o.start = [Start::Half, Start::Entry, Start::Top(random.usize(1..300))][random.usize(..3)];
            o.batch = random.bool().then(|| random.usize(4..70));
            o.list = random.bool().then(|| random.usize(1..100));
        });
        let (query, mut scored, mut trips) = (case % 8, Vec::new(), 0);
        let scorer = |rows: &[u32]| {
            assert!(!rows.is_empty() && rows.len() <= asked.batch.unwrap_or(usize::MAX));
            trips += 1;
            let expensive =
                |&row: &u32| distance(Metric::L2, pair.expensive_queries.row(query), pair.expensive.row(row as usize));
            scored.extend(rows.iter().map(|row| (expensive(row) as f32, *row)));
            Ok(scored[scored.len() - rows.len()..].iter().map(|scored| scored.0).collect())
        };
        let answer =
            indexes[case % 2].1.search_with(Query::new(pair.proxy_queries.row(query)), &asked, scorer).unwrap();
        assert_eq!(scored.len(), asked.budget.min(1500), "{asked:?}");
        assert_eq!(scored.iter().map(|scored| scored.1).collect::<HashSet<_>>().len(), scored.len());
        assert_eq!((answer.stats.expensive_calls, answer.stats.round_trips), (scored.len(), trips));
        scored.sort_by(|a, b| a.partial_cmp(b).unwrap());
        scored.truncate(asked.k);
        assert_eq!(answer.hits.iter().map(|hit| (hit.distance, hit.row)).collect::<Vec<_>>(), scored);
    }
}

#[test]
fn a_limit_on_round_trips_is_kept_and_the_budget_is_still_spent() {
    let (pair, mut random) = (Pair::synthetic(3000, 8), fastrand::Rng::with_seed(1));
    let (_directory, index) = pair.build(&settings(|_| ()), Metric::L2);
    for (case, query) in (0..15).flat_map(|_| pair.queries()).enumerate() {
        let (budget, trips) = (random.usize(1..500), random.usize(1..9));
        let batch = (case % 5 == 0).then(|| random.usize(10..90));
        let asked = options(|o| {
            (o.method, o.budget, o.round_trips, o.batch) = (Some(METHODS[case % 3]), budget, Some(trips), batch);
        });
        let stats = index.search(query, &asked).unwrap().stats;
        assert!(stats.round_trips <= trips, "{asked:?}");
        match batch {
            None => assert_eq!(stats.expensive_calls, budget, "{asked:?}"),
            Some(batch) => assert!(stats.expensive_calls <= budget.min(trips * batch), "{asked:?}"),
        }
    }
}

#[test]
fn a_query_that_is_cut_before_any_call_gives_the_proxys_own_distances() {
    let pair = Pair::synthetic(3000, 10);
    let (_directory, index) = pair.build(&settings(|_| ()), Metric::L2);
    for (query, proxy) in pair.queries().zip(pair.proxy_queries.rows()) {
        // The search is called off as its filter is asked for the last time, which is in the first stage.
        let cancel = AtomicBool::new(false);
        let count_asked = AtomicUsize::new(0);
        let counting = |_| count_asked.fetch_add(1, Ordering::Relaxed) < usize::MAX;
        let first_round = options(|o| o.budget = 24);
        index.search(query.filter(Filter::Predicate(&counting)), &first_round).unwrap();
        let last = count_asked.swap(0, Ordering::Relaxed);
        let passes = |_| {
            cancel.store(count_asked.fetch_add(1, Ordering::Relaxed) + 1 >= last, Ordering::Relaxed);
            true
        };
        let answer = index.search(query.filter(Filter::Predicate(&passes)).cancel(&cancel), &first_round).unwrap();
        assert_eq!(answer.stats.expensive_calls, 0);
        pair.proxy.judge(Metric::L2, proxy, &answer, 10, |_| true);
    }
}

#[test]
fn rerank_and_the_first_stage_score_the_proxys_best() {
    let pair = Pair::synthetic(3000, 1);
    let ((_directory, index), query) = (build(&pair.proxy, &settings(|_| ())), pair.proxy_queries.row(0));
    for (method, budget, seeds) in
        [(Method::Rerank, 150, 150), (Method::Bimetric, 150, 100), (Method::Bimetric, 500, 250)]
    {
        let mut batches = Vec::new();
        let scorer = |rows: &[u32]| {
            batches.push(rows.to_vec());
            Ok(vec![0.0; rows.len()])
        };
        index
            .search_with(Query::new(query), &options(|o| (o.method, o.budget) = (Some(method), budget)), scorer)
            .unwrap();
        assert_eq!(
            batches[0],
            pair.proxy.nearest(Metric::L2, query, seeds, |_| true).iter().map(|near| near.1).collect::<Vec<_>>()
        );
    }
}

fn recall(pair: &Pair, index: &Index, metric: Metric, method: Method, budget: usize) -> f64 {
    pair.recall(index, metric, &options(|o| (o.method, o.budget) = (Some(method), budget)))
}

#[test]
fn guided_search_needs_a_third_fewer_calls_under_any_metrics_and_scales() {
    let usual = Pair::synthetic(6000, 30);
    for (proxy_metric, metric, proxy_scale, scale) in [
        (Metric::L2, Metric::L2, 1.0, 1.0),
        (Metric::L2, Metric::L2, 1e9, 1e-9),
        (Metric::Cosine, Metric::InnerProduct, 1e-6, 1e6),
        (Metric::InnerProduct, Metric::Cosine, 300.0, 1.0),
    ] {
        let (proxy, proxy_queries) = (usual.proxy.scaled(proxy_scale), usual.proxy_queries.scaled(proxy_scale));
        let pair = Pair {
            proxy,
            proxy_queries,
            expensive: usual.expensive.scaled(scale),
            expensive_queries: usual.expensive_queries.scaled(scale),
        };
        let (_directory, index) = pair.build(&settings(|s| s.metric = proxy_metric), metric);
        let (guided, rerank) =
            (recall(&pair, &index, metric, Method::Guided, 120), recall(&pair, &index, metric, Method::Rerank, 180));
        assert!(guided >= rerank, "{proxy_metric} {metric}: {guided} against {rerank}");
    }
}

#[test]
fn guided_search_beats_rerank_on_real_text_with_codes_in_ram_or_on_disk() {
    let pair = Pair::wordnet();
    for on_disk in [false, true] {
        let (_directory, index) =
            pair.build(&settings(|s| (s.metric, s.codes_on_disk) = (Metric::Cosine, on_disk)), Metric::Cosine);
        let [guided, bimetric, rerank] = METHODS.map(|method| recall(&pair, &index, Metric::Cosine, method, 200));
        assert!(
            guided > rerank + 0.03 && guided > bimetric && bimetric >= rerank - 0.01,
            "{guided} {bimetric} {rerank}"
        );
    }
}

#[test]
fn guided_search_still_beats_rerank_when_the_answer_is_as_long_as_the_budget() {
    let pair = Pair::wordnet();
    let (_directory, index) = pair.build(&settings(|s| s.metric = Metric::Cosine), Metric::Cosine);
    let [guided, rerank] = [Method::Guided, Method::Rerank].map(|method| {
        let whole_budget = options(|it| (it.method, it.k, it.budget) = (Some(method), 100, 100));
        mean(pair.queries().zip(pair.expensive_queries.rows()).map(|(query, vector)| {
            let answer = index.search(query, &whole_budget).unwrap();
            pair.expensive.judge(Metric::Cosine, vector, &answer, 100, |_| true)
        }))
    });
    assert!(guided > rerank + 0.05, "{guided} against {rerank}");
}

#[test]
fn guided_search_loses_nothing_when_there_is_nothing_to_learn() {
    let [base, queries] =
        [(4000, 1), (200, 2)].map(|(rows, seed)| Set::clustered(rows, 16, 30, 1.0, seed).embed(32, 3));
    let (directory, _) = build(&base, &settings(|_| ()));
    let noise = |rows, seed| Set::gaussian(rows, 32, seed);
    let blend = |set: &Set, noise: Set, share: f32| {
        set.map(|row, v| v.iter().zip(noise.row(row)).map(|(v, n)| v * (1.0 - share) + n * share).collect())
    };
    // The same metric, then with more and more noise that no proxy vector predicts. Chance needs some slack.
    for (share, slack) in [(0.0, 0.0), (0.3, 0.01), (0.6, 0.015), (1.0, 0.015)] {
        let (expensive, expensive_queries) =
            (blend(&base, noise(4000, 7), share), blend(&queries, noise(200, 8), share));
        let pair = Pair { proxy: base.clone(), proxy_queries: queries.clone(), expensive, expensive_queries };
        let index = attach(directory.path(), &pair.expensive, Metric::L2);
        for budget in [10, 40, 150] {
            let [guided, rerank] =
                [Method::Guided, Method::Rerank].map(|method| recall(&pair, &index, Metric::L2, method, budget));
            assert!(guided >= rerank - slack, "noise {share}, budget {budget}: {guided} against {rerank}");
        }
    }
}

#[test]
fn guided_search_copes_with_scores_that_are_flat_or_wild() {
    let pair = Pair::synthetic(3000, 20);
    let (_directory, index) = build(&pair.proxy, &settings(|_| ()));
    let recall_under = |warp: fn(f64) -> f64, method| {
        mean(pair.proxy_queries.rows().zip(pair.expensive_queries.rows()).map(|(proxy, expensive)| {
            let scorer = |rows: &[u32]| {
                Ok(rows
                    .iter()
                    .map(|&r| warp(distance(Metric::L2, expensive, pair.expensive.row(r as usize))) as f32)
                    .collect())
            };
            let answer = index
                .search_with(Query::new(proxy), &options(|o| (o.budget, o.method) = (80, Some(method))), scorer)
                .unwrap();
            assert_eq!(answer.stats.expensive_calls, 80);
            let truth = pair.expensive.nearest(Metric::L2, expensive, 10, |_| true);
            answer.hits.iter().filter(|hit| truth.iter().any(|near| near.1 == hit.row)).count() as f64 / 10.0
        }))
    };
    for warp in [|d: f64| -(-d / 2.0).exp(), |d: f64| d.powi(12), |d: f64| 1e30 * d] {
        assert!(recall_under(warp, Method::Guided) > recall_under(warp, Method::Rerank));
    }
    assert!(recall_under(|_| 1.0, Method::Guided) < 0.5);
}

#[test]
fn patience_saves_calls_and_keeps_the_answer() {
    let pair = Pair::synthetic(6000, 30);
    let (_directory, index) = pair.build(&settings(|_| ()), Metric::L2);
    let patient = options(|o| (o.budget, o.patience) = (3000, Some(250)));
    assert!(pair.recall(&index, Metric::L2, &patient) >= 0.97);
    assert!(
        pair.queries().all(|query| (250..1500).contains(&index.search(query, &patient).unwrap().stats.expensive_calls))
    );
}

#[test]
fn the_single_metric_baseline_counts_every_distance() {
    let pair = Pair::synthetic(3000, 20);
    let (_directory, index) = build(&pair.expensive, &settings(|s| s.graph = GraphKind::Vamana));
    let single = |budget| options(|o| (o.method, o.budget) = (Some(Method::Single), budget));
    assert_eq!(index.search(Query::new(pair.expensive_queries.row(0)), &single(37)).unwrap().stats.expensive_calls, 37);
    assert!(pair.expensive.plain_recall(&index, Metric::L2, &pair.expensive_queries, &single(30)) < 0.2);
    assert!(pair.expensive.plain_recall(&index, Metric::L2, &pair.expensive_queries, &single(600)) > 0.95);
}

#[test]
fn a_bad_reply_from_a_scorer_is_an_error_and_the_index_goes_on() {
    type Reply = fn(&[u32]) -> Result<Vec<f32>, ScorerError>;
    let base = Set::gaussian(500, 4, 1);
    let ((_directory, index), query) = (build(&base, &settings(|_| ())), Query::new(base.row(77)));
    let replies: [(Reply, &str); 4] = [
        (|_| Err("out of credit".into()), "out of credit"),
        (|_| Ok(vec![1.0]), "1 values for"),
        (|rows| Ok(vec![f32::NAN; rows.len()]), "NaN for row 77"),
        (|rows| Ok(vec![f32::INFINITY; rows.len()]), "inf for row 77"),
    ];
    for (reply, message) in replies {
        let error = index.search_with(query, &options(|_| ()), reply).unwrap_err();
        assert!(matches!(error, Error::Scorer(_)));
        assert_mentions(error, &[message]);
        assert_eq!(index.search(query, &options(|_| ())).unwrap().hits[0].row, 77);
    }
}
