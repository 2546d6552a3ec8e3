//! Inputs that have broken other vector indexes.

use bimetric::{Error, GraphKind, Index, Method, Metric, Query, Resources};

use crate::support::*;

const GRAPHS: [GraphKind; 5] =
    [GraphKind::Partition, GraphKind::Vamana, GraphKind::Nsg, GraphKind::Exact, GraphKind::CoverTree];

#[test]
fn copies_are_all_reachable_and_hide_no_exact_match() {
    // The third has more copies at the centre, where searches start, than a node has links.
    let crowded = Set { values: [vec![0.0; 16 * 500], Set::gaussian(500, 16, 3).values].concat(), dim: 16 };
    let repeated = |distinct, copies| Set { values: Set::gaussian(distinct, 16, 1).values.repeat(copies), dim: 16 };
    for base in [repeated(5, 100), repeated(8, 4096), crowded, repeated(1, 700)] {
        for graph in GRAPHS.into_iter().take(if base.len() > 1000 { 3 } else { 5 }) {
            let (_directory, index) = build(&base, &settings(|s| s.graph = graph));
            let probes = Set {
                values: [base.slice(0..8).values, base.slice(base.len() - 20..base.len()).values].concat(),
                dim: 16,
            };
            assert_eq!(
                base.plain_recall(&index, Metric::L2, &probes, &options(|o| (o.k, o.epsilon) = (1, 0.0))),
                1.0,
                "{graph}"
            );
            assert!(base.plain_recall(&index, Metric::L2, &probes, &options(|o| o.epsilon = 0.0)) >= 0.95, "{graph}");
            let everything = options(|o| (o.k, o.epsilon) = (base.len() + 5, 0.0));
            assert_eq!(base.plain_recall(&index, Metric::L2, &base.slice(0..1), &everything), 1.0, "{graph}");
        }
    }
}

#[test]
fn tiny_sets_answer_exactly_and_never_pad() {
    for (rows, graph) in [0, 1, 2, 3, 100].into_iter().flat_map(|rows| GRAPHS.map(|graph| (rows, graph))) {
        let whole = Pair::synthetic(100, 4);
        let pair = Pair { proxy: whole.proxy.slice(0..rows), expensive: whole.expensive.slice(0..rows), ..whole };
        let on_disk = rows % 2 == 0 && graph == GraphKind::Vamana;
        let (_directory, index) = pair.build(&settings(|s| (s.graph, s.codes_on_disk) = (graph, on_disk)), Metric::L2);
        for k in [1, 10, 500] {
            let exact = options(|o| (o.k, o.list, o.epsilon) = (k, Some(1), 0.0));
            assert_eq!(pair.proxy.plain_recall(&index, Metric::L2, &pair.proxy_queries, &exact), 1.0, "{rows} {graph}");
            for method in
                [Method::Guided, Method::Bimetric, Method::Rerank].into_iter().filter(|_| graph != GraphKind::CoverTree)
            {
                assert_eq!(pair.recall(&index, Metric::L2, &options(|o| (o.k, o.method) = (k, Some(method)))), 1.0);
            }
        }
    }
}

#[test]
fn subnormal_values_are_searched_and_verified_like_any_others() {
    for (rows, dim, scale) in [(3, 1, 4e-45), (3000, 8, 4e-45), (3000, 8, 1e-43)] {
        let [base, queries] = [(rows, 1), (20, 2)].map(|(rows, seed)| Set::gaussian(rows, dim, seed).scaled(scale));
        let (directory, index) = build(&base, &settings(|_| ()));
        bimetric::verify(&directory, &Default::default()).unwrap();
        // The distances that are returned vanish in an `f32`, so only the rows tell.
        let recall = mean(queries.rows().map(|query| {
            let truth = base.nearest(Metric::L2, query, 10, |_| true);
            let hits = index.search(bimetric::Query::new(query), &options(|_| ())).unwrap().hits;
            let is_right = |row: u32| distance(Metric::L2, query, base.row(row as usize)) <= truth.last().unwrap().0;
            hits.iter().filter(|hit| is_right(hit.row)).count() as f64 / truth.len() as f64
        }));
        assert!(recall >= 0.95, "{recall} of {rows} rows at {scale}");
    }
}

#[test]
fn any_dimension_works_with_no_setting() {
    for dim in [1, 7, 956, 957, 958, 1007, 1008, 1009, 1023, 1024, 4096] {
        let [base, queries] = [(400, 1), (5, 2)].map(|(rows, seed)| Set::gaussian(rows, 5, seed).embed(dim, 3));
        let pair =
            Pair { expensive: base.clone(), expensive_queries: queries.clone(), proxy: base, proxy_queries: queries };
        let (_directory, index) = pair.build(&settings(|s| s.codes_on_disk = dim % 4 == 1), Metric::L2);
        assert_eq!(pair.proxy.plain_recall(&index, Metric::L2, &pair.proxy_queries, &options(|_| ())), 1.0, "{dim}");
        assert_eq!(pair.recall(&index, Metric::L2, &options(|o| o.budget = 50)), 1.0, "{dim}");
    }
}

#[test]
fn unusable_values_name_their_row_and_leave_the_index_alone() {
    let (base, resources) = (Set::gaussian(300, 4, 1), Resources::default());
    let (directory, _) = build(&base, &settings(|_| ()));
    let (index, before) = (attach(directory.path(), &base, Metric::L2), files(directory.path()));
    for value in [f32::NAN, f32::INFINITY, f32::NEG_INFINITY, 1e30] {
        let mut bad = base.clone();
        bad.values[4 * 123 + 2] = value;
        let rebuilt = bimetric::build(&directory, &mut bad.source(), ids(300), &Default::default(), &resources);
        assert_mentions(rebuilt.unwrap_err(), &["row 123", "column 2"]);
        assert_mentions(
            bimetric::attach(&directory, &mut bad.source(), &Default::default(), &resources).unwrap_err(),
            &["row 123"],
        );
        for query in [Query::new(bad.row(123)), Query::new(base.row(0)).expensive(bad.row(123))] {
            assert_mentions(index.search(query, &options(|_| ())).unwrap_err(), &["value 2", "finite"]);
        }
        assert_eq!(files(directory.path()), before);
    }
}

#[test]
fn a_zero_vector_is_at_cosine_distance_one_from_everything() {
    let base = Set::gaussian(600, 6, 1)
        .map(|row, v| v.iter().map(|value| if row % 100 == 7 { 0.0 } else { value.abs() }).collect());
    let (_directory, index) = build(&base, &settings(|s| s.metric = Metric::Cosine));
    let search = |query: &[f32]| index.search(Query::new(query), &options(|o| o.k = 6)).unwrap().hits;
    assert_eq!(search(&[0.0; 6]).iter().map(|hit| hit.distance).collect::<Vec<_>>(), [1.0; 6]);
    // Every other row points away from this query.
    assert_eq!(
        search(&[-1.0; 6]).iter().map(|hit| (hit.row, hit.distance)).collect::<Vec<_>>(),
        [7, 107, 207, 307, 407, 507].map(|row| (row, 1.0))
    );
}

#[test]
fn recall_holds_with_very_uneven_norms_and_far_from_the_origin() {
    let mut random = fastrand::Rng::with_seed(1);
    let [base, queries] = [(8000, 1), (40, 2)].map(|(rows, seed)| Set::clustered(rows, 16, 40, 0.8, seed).embed(48, 3));
    for (metric, spread) in
        [(Metric::Cosine, 4.0), (Metric::InnerProduct, 0.3), (Metric::InnerProduct, 3.0), (Metric::L2, 1.0)]
    {
        let uneven = base
            .map(|_, row| Set { values: row.to_vec(), dim: 48 }.scaled((spread * normal(&mut random)).exp()).values);
        let (_directory, index) = build(&uneven, &settings(|s| s.metric = metric));
        let recall = uneven.plain_recall(&index, metric, &queries, &options(|_| ()));
        assert!(recall >= 0.95, "{metric}, spread {spread}: {recall}");
    }
    let [base, queries] =
        [base, queries].map(|set| set.map(|_, row| row.iter().map(|value| value + 10_000.0).collect()));
    assert!(base.plain_recall(&build(&base, &settings(|_| ())).1, Metric::L2, &queries, &options(|_| ())) >= 0.95);
}

#[test]
fn sizes_that_disagree_are_both_named() {
    let (base, resources) = (Set::gaussian(50, 4, 1), Resources::default());
    let (directory, _) = build(&base, &settings(|_| ()));
    let index = attach(directory.path(), &Set::gaussian(50, 6, 1), Metric::L2);
    assert_mentions(index.search(Query::new(&[0.0; 5]), &options(|_| ())).unwrap_err(), &["5 dimensions", "4 are"]);
    assert_mentions(
        index.search(Query::new(&[0.0; 4]).expensive(&[0.0; 9]), &options(|_| ())).unwrap_err(),
        &["9 dimensions", "6 are"],
    );
    assert_mentions(
        bimetric::attach(&directory, &mut base.slice(0..49).source(), &Default::default(), &resources).unwrap_err(),
        &["49 rows", "50 are"],
    );
    assert_mentions(
        bimetric::build(&directory, &mut base.source(), ids(51), &Default::default(), &resources).unwrap_err(),
        &["51 ids", "50 are"],
    );
}

#[test]
fn settings_past_the_limits_are_refused() {
    let base = Set::gaussian(5, 4, 1);
    let (directory, index) = build(&base, &settings(|_| ()));
    for asked in [
        options(|o| o.k = 0),
        options(|o| o.k = usize::MAX),
        options(|o| o.budget = usize::MAX),
        options(|o| o.list = Some(1 << 40)),
        options(|o| o.epsilon = f32::NAN),
    ] {
        assert!(matches!(index.search(Query::new(base.row(0)), &asked), Err(Error::Setting(_))), "{asked:?}");
    }
    for asked in [
        settings(|s| s.degree = 0),
        settings(|s| s.degree = usize::MAX),
        settings(|s| s.alpha = f32::NAN),
        settings(|s| s.code_bytes = Some(17)),
    ] {
        assert!(
            matches!(
                bimetric::build(&directory, &mut base.source(), None, &asked, &Default::default()),
                Err(Error::Setting(_))
            ),
            "{asked:?}"
        );
    }
    assert_mentions(bimetric::InMemory::new(&[], 65_537).err().unwrap(), &["65537 dimensions", "65536"]);
}

#[test]
fn a_moved_read_only_index_opens_two_hundred_times_at_once() {
    let base = Set::gaussian(300, 4, 1);
    let ((directory, _), elsewhere) = (build(&base, &settings(|_| ())), scratch());
    let moved = elsewhere.path().join("moved índex");
    std::fs::rename(&directory, &moved).unwrap();
    let writable = moved.metadata().unwrap().permissions();
    for path in [moved.join(bimetric::GRAPH_FILE), moved.clone()] {
        let mut permissions = writable.clone();
        permissions.set_readonly(true);
        std::fs::set_permissions(path, permissions).unwrap();
    }
    let before = files(&moved);
    let indexes: Vec<Index> = (0..200).map(|_| Index::open(&moved).unwrap()).collect();
    for (row, index) in indexes.iter().enumerate() {
        assert_eq!(index.search(Query::new(base.row(row)), &options(|_| ())).unwrap().hits[0].row as usize, row);
    }
    assert_eq!(files(&moved), before);
    std::fs::set_permissions(moved, writable).unwrap();
}
