//! Recall, NDCG and plots, against values worked out on paper.

use std::time::Duration;

use bimetric::eval::{Judge, least_setting, plot};
use bimetric::input::{Qrels, Truth};
use bimetric::{Index, Query};

use crate::support::*;

/// Rows at distances 0, 1, 1, 4 and 9 from a query at 0.
fn line() -> Index {
    build(&Set { values: vec![0.0, 1.0, -1.0, 2.0, 3.0], dim: 1 }, &settings(|_| ())).1
}

#[test]
fn a_tie_with_the_last_true_neighbour_counts_and_nothing_else_does() {
    let index = line();
    let answers = [index.search(Query::new(&[0.0]), &options(|o| o.k = 2)).unwrap()];
    let recall = |rows: &[u32], distances: Option<Vec<f32>>, measure: bool| {
        let mut judge = Judge::new(&index, 1);
        judge
            .set_truth(
                &with(|t: &mut Truth| (t.rows, t.distances) = (vec![rows.to_vec()], distances.map(|d| vec![d]))),
                2,
            )
            .unwrap();
        judge.measure_ties(if measure { &[0.0] } else { &[] }).unwrap();
        judge.figures(&answers, Duration::from_secs(1)).unwrap().recall.unwrap()
    };
    assert_eq!(recall(&[0, 2], None, false), 0.5);
    assert_eq!(recall(&[0, 2], None, true), 1.0);
    assert_eq!(recall(&[0, 2, 1], Some(vec![0.0, 1.0, 1.0]), false), 1.0);
    assert_eq!(recall(&[3, 4], None, true), 0.0);
}

#[test]
fn ndcg_uses_graded_gains_and_skips_queries_without_labels() {
    let index = line();
    let answers = [0.0, 3.0].map(|at| index.search(Query::new(&[at]), &options(|_| ())).unwrap());
    let labels = [("1", 2), ("3", 1), ("absent", 3), ("0", -1)].map(|(id, grade)| (id.to_owned(), grade));
    let mut judge = Judge::new(&index, 2);
    judge.set_qrels(&Qrels::from([("a".to_owned(), labels.into())]), &["a".to_owned(), "b".to_owned()]).unwrap();
    let expected = (2.0 / 3f64.log2() + 1.0 / 5f64.log2()) / (3.0 + 2.0 / 3f64.log2() + 0.5);
    assert!((judge.figures(&answers, Duration::from_secs(1)).unwrap().ndcg.unwrap() - expected).abs() < 1e-12);
}

#[test]
fn the_least_setting_is_found_or_declared_out_of_reach() {
    let least = |target| least_setting(target, 5000, |setting| Ok::<_, ()>(setting as f64 / 1000.0)).unwrap();
    assert_eq!((least(0.003), least(9.0)), (Some(3), None));
    assert!((950..=969).contains(&least(0.95).unwrap()));
}

#[test]
fn text_in_a_plot_is_escaped() {
    let svg = plot(
        "<b>&\u{1b}",
        "budget",
        &[("recall".to_owned(), vec![("a<b".to_owned(), vec![(10.0, 0.5), (100.0, 0.9)])])],
    )
    .unwrap();
    assert_mentions(&svg, &["&lt;b&gt;&amp;", "a&lt;b", "<polyline"]);
    assert!(!svg.contains('\u{1b}'));
}
