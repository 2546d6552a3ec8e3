//! The paper's theorems: with d ≤ D ≤ C·d, a structure built on d alone answers within 1 + ε under D.
//!
//! A build is given only proxy vectors. Each D here is made after the build, so none can have been called.

use bimetric::{GraphKind, Index, Method, Metric, Query, SearchOptions};
use fastrand::Rng;

use crate::support::*;

/// Clusters at many scales, with some exact copies.
fn points(rows: usize, dim: usize, random: &mut Rng) -> Set {
    let mut set = Set::gaussian(rows, dim, random.u64(..));
    for row in 1..rows {
        let (anchor, scale) =
            (set.row(random.usize(..row)).to_vec(), [0.0, 0.01, 0.1, 1.0, 1.0, 5.0][random.usize(..6)]);
        set.values[row * dim..][..dim]
            .iter_mut()
            .zip(anchor)
            .for_each(|(value, anchor)| *value = anchor + *value * scale);
    }
    set
}

/// The worst ratio to the true nearest distance, and the mean calls, over queries under a new D for each.
fn worst_ratio(base: &Set, index: &Index, distortion: f32, asked: &SearchOptions, random: &mut Rng) -> (f64, f64) {
    let (mut worst, mut calls) = (1.0f64, 0);
    for _ in 0..25 {
        // Stretching each axis by 1 to C gives a true metric between d and C·d.
        let stretch: Vec<f32> = (0..base.dim).map(|_| if random.bool() { distortion } else { 1.0 }).collect();
        let scale = [0.003, 0.1, 3.0][random.usize(..3)];
        let query: Vec<f32> =
            base.row(random.usize(..base.len())).iter().map(|value| value + scale * normal(random)).collect();
        let expensive = |row: u32| {
            let gaps = base
                .row(row as usize)
                .iter()
                .zip(&query)
                .zip(&stretch)
                .map(|((x, q), s)| f64::from((x - q) * s).powi(2));
            gaps.sum::<f64>().sqrt()
        };
        let scorer = |rows: &[u32]| Ok(rows.iter().map(|&row| expensive(row) as f32).collect());
        let answer = index.search_with(Query::new(&query), asked, scorer).unwrap();
        let mut truth: Vec<f64> = (0..base.len() as u32).map(expensive).collect();
        truth.sort_by(f64::total_cmp);
        worst = worst.max(expensive(answer.hits[asked.k - 1].row) / truth[asked.k - 1]);
        calls += answer.stats.expensive_calls;
    }
    (worst, calls as f64 / 25.0)
}

#[test]
fn algorithm_1_on_the_exact_graph_is_within_epsilon() {
    let mut random = Rng::with_seed(1);
    for (dim, distortion, epsilon) in
        [(1, 1.0, 0.1), (2, 1.0, 0.5), (2, 2.0, 0.5), (2, 4.0, 1.0), (3, 1.5, 0.25), (5, 3.0, 0.9)]
    {
        // A graph that is β-shortcut reachable under D gives (β + 1) / (β − 1).
        let (base, alpha) = (points(500, dim, &mut random), distortion * (1.0 + 2.0 / epsilon));
        let (_directory, index) = build(&base, &settings(|s| (s.graph, s.alpha) = (GraphKind::Exact, alpha)));
        let asked = options(|o| (o.k, o.budget, o.method) = (1, 500, Some(Method::Greedy)));
        let (worst, calls) = worst_ratio(&base, &index, distortion, &asked, &mut random);
        assert!(worst <= 1.0 + f64::from(epsilon) + 1e-5, "{dim} {distortion} {epsilon}: {worst}");
        assert!(dim > 2 || calls < 400.0, "{dim} {distortion} {epsilon}: {calls} calls");
    }
}

#[test]
fn the_cover_tree_is_within_epsilon() {
    let mut random = Rng::with_seed(2);
    for (dim, distortion) in [(1, 1.0), (2, 1.0), (2, 3.0), (2, 20.0), (3, 2.0), (6, 5.0)] {
        let base = points(1500, dim, &mut random);
        let (_directory, index) = build(&base, &settings(|s| (s.graph, s.tree_t) = (GraphKind::CoverTree, distortion)));
        for (k, epsilon) in [(1, 0.0), (1, 0.1), (1, 0.9), (7, 0.0), (7, 0.3)] {
            let asked = options(|o| (o.k, o.budget, o.epsilon) = (k, 1500, epsilon));
            let (worst, calls) = worst_ratio(&base, &index, distortion, &asked, &mut random);
            assert!(worst <= 1.0 + f64::from(epsilon) + 1e-5, "{dim} {distortion} {k} {epsilon}: {worst}");
            assert!(dim > 2 || distortion > 3.0 || calls < 750.0, "{dim} {distortion}: {calls} calls");
        }
    }
}

#[test]
fn a_cover_tree_is_exact_under_stored_vectors_and_keeps_budgets_and_filters() {
    let (base, queries) = (Set::gaussian(800, 3, 1), Set::gaussian(20, 3, 2));
    let stretched = |set: &Set| set.map(|_, point| vec![point[0] * 2.0, point[1], point[2] * 1.5]);
    let pair = Pair {
        expensive: stretched(&base),
        expensive_queries: stretched(&queries),
        proxy: base,
        proxy_queries: queries,
    };
    let (_directory, index) = pair.build(&settings(|s| (s.graph, s.tree_t) = (GraphKind::CoverTree, 2.0)), Metric::L2);
    let exact = options(|o| (o.epsilon, o.budget) = (0.0, 800));
    assert_eq!(pair.recall(&index, Metric::L2, &exact), 1.0);
    assert_eq!(pair.proxy.plain_recall(&index, Metric::L2, &pair.proxy_queries, &exact), 1.0);
    assert!(pair.recall(&index, Metric::L2, &options(|o| o.budget = 15)) < 0.5);
    let is_odd = |row: u32| row % 2 == 1;
    let answer =
        index.search(pair.queries().next().unwrap().filter(bimetric::Filter::Predicate(&is_odd)), &exact).unwrap();
    assert_eq!(pair.expensive.judge(Metric::L2, pair.expensive_queries.row(0), &answer, 10, is_odd), 1.0);
}

#[test]
fn sizes_that_cannot_finish_and_metrics_with_no_true_distance_are_refused() {
    for (graph, rows, metric, message) in [
        (GraphKind::Exact, 10_001, Metric::L2, "at most 10000"),
        (GraphKind::CoverTree, 200_001, Metric::L2, "at most 200000"),
        (GraphKind::Exact, 10, Metric::InnerProduct, "true distance"),
    ] {
        let (base, settings) = (Set::gaussian(rows, 1, 1), settings(|s| (s.graph, s.metric) = (graph, metric)));
        assert_mentions(
            bimetric::build(scratch(), &mut base.source(), None, &settings, &Default::default()).unwrap_err(),
            &[message],
        );
    }
}
