//! Filters, and several segments searched as one.

use bimetric::{Filter, Index, Method, Metric, Query, RoaringBitmap};

use crate::support::*;

#[test]
fn recall_holds_from_half_the_rows_to_a_handful_near_or_far() {
    const ROWS: usize = 30_000;
    let pair = Pair::synthetic(ROWS, 6);
    for on_disk in [false, true] {
        let (_directory, index) = build(&pair.proxy, &settings(|s| s.codes_on_disk = on_disk));
        for (count, far) in [15_000, 3000, 300, 30, 3, 0].into_iter().flat_map(|count| [(count, false), (count, true)])
        {
            let mut recalls = [0.0; 3];
            for query in pair.proxy_queries.rows() {
                let allowed: RoaringBitmap = match far {
                    true => pair.proxy.nearest(Metric::L2, query, ROWS, |_| true)[ROWS - count..]
                        .iter()
                        .map(|far| far.1)
                        .collect(),
                    false => (0..count as u32).map(|n| n * 7919 % ROWS as u32).collect(),
                };
                let (denied, passes) =
                    ((0..ROWS as u32).collect::<RoaringBitmap>() - &allowed, |row| allowed.contains(row));
                for (filter, recall) in [Filter::Allow(&allowed), Filter::Deny(&denied), Filter::Predicate(&passes)]
                    .into_iter()
                    .zip(&mut recalls)
                {
                    let answer = index.search(Query::new(query).filter(filter), &options(|_| ())).unwrap();
                    assert!(answer.stats.reads < 3500, "{count} {far}: {} reads", answer.stats.reads);
                    *recall += pair.proxy.judge(Metric::L2, query, &answer, 10, passes) / 6.0;
                }
            }
            assert!(
                recalls.iter().all(|&recall| recall >= 0.95),
                "{count} pass, far: {far}, on disk: {on_disk}: {recalls:?}"
            );
        }
    }
}

#[test]
fn an_excluded_row_never_costs_a_call_and_the_budget_goes_to_those_that_pass() {
    let pair = Pair::synthetic(8000, 6);
    for on_disk in [false, true] {
        let (_directory, index) = build(&pair.proxy, &settings(|s| s.codes_on_disk = on_disk));
        for (step, method) in
            [2, 20, 400].into_iter().flat_map(|s| [Method::Guided, Method::Bimetric, Method::Rerank].map(|m| (s, m)))
        {
            let allowed: RoaringBitmap = (0..8000).step_by(step).collect();
            let recall =
                mean(pair.proxy_queries.rows().zip(pair.expensive_queries.rows()).map(|(proxy, expensive)| {
                    let scorer = |rows: &[u32]| {
                        assert!(rows.iter().all(|&row| allowed.contains(row)));
                        Ok(rows
                            .iter()
                            .map(|&row| distance(Metric::L2, expensive, pair.expensive.row(row as usize)) as f32)
                            .collect())
                    };
                    let asked = options(|o| (o.method, o.budget) = (Some(method), 700));
                    let answer =
                        index.search_with(Query::new(proxy).filter(Filter::Allow(&allowed)), &asked, scorer).unwrap();
                    assert_eq!(answer.stats.expensive_calls as u64, allowed.len().min(700), "{method} {step}");
                    pair.expensive.judge(Metric::L2, expensive, &answer, 10, |row| allowed.contains(row))
                }));
            assert!(recall >= 0.9, "{method}, one row in {step}: {recall}");
        }
    }
}

#[test]
fn eight_segments_share_one_budget_and_match_one_index() {
    let (pair, cosine) = (Pair::wordnet(), settings(|s| s.metric = Metric::Cosine));
    let (_directory, whole) = pair.build(&cosine, Metric::Cosine);
    let segment = |rows: std::ops::Range<usize>| {
        let (directory, _) = build(&pair.proxy.slice(rows.clone()), &cosine);
        attach(directory.path(), &pair.expensive.slice(rows), Metric::Cosine)
    };
    let ends = [0, 900, 900, 901, 1400, 1900, 2300, 2700, 3000];
    let joined = Index::join(&ends.windows(2).map(|ends| segment(ends[0]..ends[1])).collect::<Vec<_>>()).unwrap();
    assert_eq!(joined.expensive_vectors(&[2999, 900]).unwrap(), [pair.expensive.row(2999), pair.expensive.row(900)]);
    assert!(pair.proxy.plain_recall(&joined, Metric::Cosine, &pair.proxy_queries, &options(|_| ())) >= 0.98);
    for method in [Method::Guided, Method::Bimetric, Method::Rerank] {
        let asked = options(|o| (o.method, o.budget) = (Some(method), 200));
        let [one, eight] = [&whole, &joined].map(|index| pair.recall(index, Metric::Cosine, &asked));
        assert!(eight >= one - 0.02, "{method}: {eight} against {one}");
    }
}

#[test]
fn segments_that_disagree_are_refused() {
    let open = |dim, metric| build(&Set::gaussian(5, dim, 1), &settings(|s| s.metric = metric)).1;
    assert_mentions(
        Index::join(&[open(3, Metric::L2), open(4, Metric::L2)]).unwrap_err(),
        &["4 dimensions", "3 dimensions"],
    );
    assert_mentions(Index::join(&[open(3, Metric::L2), open(3, Metric::Cosine)]).unwrap_err(), &["cosine", "l2"]);
    assert_mentions(Index::<bimetric::Blocking>::join(&[]).unwrap_err(), &["at least one"]);
}
