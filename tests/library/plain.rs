//! Search under the proxy alone.

use bimetric::{Element, GraphKind, InMemory, Index, Io, Metric, Query, Resources};

use crate::support::*;

#[test]
fn every_graph_finds_the_true_neighbours_under_every_metric() {
    let [base, queries] = [(3000, 1), (30, 2)].map(|(rows, seed)| Set::clustered(rows, 12, 20, 0.7, seed).embed(40, 3));
    for graph in [GraphKind::Partition, GraphKind::Vamana, GraphKind::Nsg] {
        for metric in METRICS {
            let (_directory, index) = build(&base, &settings(|s| (s.graph, s.metric) = (graph, metric)));
            let recall = base.plain_recall(&index, metric, &queries, &options(|_| ()));
            assert!(recall >= 0.97, "{graph} {metric}: {recall}");
        }
    }
}

#[test]
fn links_lead_between_tight_clusters_even_with_one_entry() {
    for (dim, clusters, spread) in [(2, 1, 1.0), (3, 300, 0.01), (32, 150, 0.05)] {
        let [base, queries] =
            [(12_000, 1), (100, 2)].map(|(rows, seed)| Set::clustered(rows, dim, clusters, spread, seed));
        let (_directory, index) = build(&base, &settings(|s| s.entry_bytes = 0));
        let recall = base.plain_recall(&index, Metric::L2, &queries, &options(|o| o.list = Some(100)));
        assert!(recall >= 0.9, "{dim} dimensions, {clusters} clusters: {recall}");
    }
}

#[test]
fn every_element_type_gives_true_distances_and_its_vectors_back() {
    // Whole numbers from 0 to 127, which every type holds exactly.
    let whole =
        |set: Set| set.map(|_, row| row.iter().map(|value| (value * 20.0 + 64.0).round().clamp(0.0, 127.0)).collect());
    let (base, queries) = (whole(Set::gaussian(800, 19, 1)), whole(Set::gaussian(10, 19, 2)));
    for element in [Element::F16, Element::Bf16, Element::U8, Element::I8] {
        let stored = |&value: &f32| match element {
            Element::F16 => half::f16::from_f32(value).to_le_bytes().to_vec(),
            Element::Bf16 => half::bf16::from_f32(value).to_le_bytes().to_vec(),
            _ => vec![value as u8],
        };
        let (bytes, directory): (Vec<u8>, _) = (base.values.iter().flat_map(stored).collect(), scratch());
        let mut source = InMemory::of(&bytes, 19, element).unwrap();
        bimetric::build(&directory, &mut source, None, &Default::default(), &Resources::default()).unwrap();
        let index = Index::open(&directory).unwrap();
        assert!(base.plain_recall(&index, Metric::L2, &queries, &options(|_| ())) >= 0.98, "{element}");
        assert_eq!(index.vectors(&[799, 0]).unwrap(), [base.row(799), base.row(0)]);
    }
}

#[test]
fn answers_do_not_depend_on_the_back_end_the_threads_or_the_batch() {
    let pair = Pair::synthetic(3000, 40);
    let (directory, reference) = pair.build(&settings(|_| ()), Metric::L2);
    let queries: Vec<Query<'_>> = pair.queries().chain(pair.proxy_queries.rows().map(Query::new)).collect();
    let summary = |answer: bimetric::Result<bimetric::Answer>| {
        answer.map(|a| (a.hits, a.stats.reads, a.stats.expensive_calls)).unwrap()
    };
    let short = |in_flight| options(|o| (o.list, o.budget, o.in_flight) = (Some(12), 60, in_flight));
    let expected: Vec<_> = queries.iter().map(|&query| summary(reference.search(query, &short(None)))).collect();
    for (io, threads, in_flight) in [(Io::Auto, 1, 1), (Io::Auto, 3, 300), (Io::Pread, 2, 7), (Io::Mmap, 64, 2)] {
        let index = Index::open_with(&directory, io).unwrap().with_model("default").unwrap();
        let resources = with(|r: &mut Resources| r.threads = Some(threads));
        let answers = bimetric::search_parallel(&index, &queries, &short(Some(in_flight)), &resources).unwrap();
        assert_eq!(answers.into_iter().map(summary).collect::<Vec<_>>(), expected, "{io}");
    }
}

#[test]
fn a_radius_returns_the_rows_within_it_however_many() {
    let (base, queries) = (Set::gaussian(4000, 6, 1), Set::gaussian(5, 6, 2));
    let (_directory, index) = build(&base, &settings(|_| ()));
    for (query, count) in queries.rows().zip([0, 1, 30, 700, 3999]) {
        let truth = base.nearest(Metric::L2, query, 4000, |_| true);
        let radius = if count == 0 { 0.0 } else { (truth[count - 1].0 + truth[count].0) as f32 / 2.0 };
        let answer = index.search(Query::new(query), &options(|o| (o.radius, o.k) = (Some(radius), 100_000))).unwrap();
        assert_eq!(base.judge(Metric::L2, query, &answer, count, |_| true), 1.0);
    }
}

#[test]
fn exact_neighbours_match_brute_force_in_any_number_of_batches() {
    let (base, queries) = (Set::gaussian(3000, 90, 1), Set::gaussian(40, 90, 2));
    for (metric, resources) in METRICS.into_iter().zip([mebibytes(19), Resources::default(), mebibytes(19)]) {
        let mut asked = queries.rows();
        bimetric::exact_neighbours(&mut base.source(), &mut queries.source(), metric, 2000, &resources, |hits| {
            let answer = with(|answer: &mut bimetric::Answer| answer.hits = hits.to_vec());
            assert_eq!(base.judge(metric, asked.next().unwrap(), &answer, 2000, |_| true), 1.0);
            Ok(())
        })
        .unwrap();
        assert_eq!(asked.len(), 0);
    }
}
