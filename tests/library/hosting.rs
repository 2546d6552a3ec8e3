//! What a host needs: its own storage, limits on a query, ids, and files that change under it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bimetric::{AttachOptions, CutShort, GRAPH_FILE, Ids, Index, Io, Method, Metric, Query, Resources, Source};

use crate::support::*;

#[test]
fn an_index_opens_at_any_offset_of_a_hosts_file_or_storage() {
    let pair = Pair::synthetic(1000, 5);
    let (directory, reference) = pair.build(&settings(|_| ()), Metric::L2);
    let [graph, model] = [GRAPH_FILE, "default.model"].map(|name| std::fs::read(directory.path().join(name)).unwrap());
    for offset in [13, 4096] {
        let (host, path) = ([&vec![7; offset][..], &graph, &model].concat(), directory.path().join("host"));
        std::fs::write(&path, &host).unwrap();
        let files = [Io::Auto, Io::Pread, Io::Mmap].map(|io| Source::open(&path, io).unwrap());
        for source in files.into_iter().chain([Source::new("memory", host.len() as u64, Bytes(host))]) {
            let (offset, graph_len) = (offset as u64, graph.len() as u64);
            let index = Index::from_source(source.slice(offset, graph_len).unwrap()).unwrap();
            let index = index.with_model_source(source.slice(offset + graph_len, model.len() as u64).unwrap()).unwrap();
            for query in pair.queries() {
                assert_eq!(
                    index.search(query, &options(|_| ())).unwrap().hits,
                    reference.search(query, &options(|_| ())).unwrap().hits
                );
            }
            assert_mentions(source.slice(u64::MAX, 2).err().unwrap(), &["too few"]);
        }
    }
}

#[test]
fn a_read_limit_is_never_passed_and_gives_the_best_so_far() {
    let pair = Pair::synthetic(8000, 1);
    let (_directory, index) = pair.build(&settings(|_| ()), Metric::L2);
    let (plain, costly) = (Query::new(pair.proxy_queries.row(0)), pair.queries().next().unwrap());
    for limit in [0, 1, 2, 3, 9, 30] {
        for (query, method) in
            [(plain, None), (costly, None), (costly, Some(Method::Bimetric)), (costly, Some(Method::Rerank))]
        {
            let answer = index
                .search(query, &options(|o| (o.read_limit, o.method, o.list) = (Some(limit), method, Some(300))))
                .unwrap();
            assert!(answer.stats.reads <= limit && answer.cut_short == Some(CutShort::ReadLimit), "{limit} {answer:?}");
            assert_eq!(answer.hits.is_empty(), limit == 0, "{limit} {method:?}");
            let (set, query) = match answer.stats.expensive_calls {
                0 => (&pair.proxy, pair.proxy_queries.row(0)),
                _ => (&pair.expensive, pair.expensive_queries.row(0)),
            };
            set.judge(Metric::L2, query, &answer, answer.hits.len(), |_| true);
        }
    }
    assert_eq!(index.search(costly, &options(|o| o.read_limit = Some(100_000))).unwrap().cut_short, None);
}

#[test]
fn a_deadline_or_a_cancel_signal_ends_a_query() {
    let base = Set::gaussian(2000, 8, 1);
    let ((_directory, index), query) = (build(&base, &settings(|_| ())), Query::new(base.row(0)));
    let late = index.search(query.deadline(Instant::now()), &options(|_| ())).unwrap();
    assert_eq!((late.cut_short, late.stats.reads), (Some(CutShort::Deadline), 0));

    let signal = AtomicBool::new(false);
    let scorer = |rows: &[u32]| {
        signal.store(true, Ordering::Relaxed);
        Ok(vec![1.0; rows.len()])
    };
    let cancelled = index.search_with(query.cancel(&signal), &options(|_| ()), scorer).unwrap();
    assert_eq!(
        (cancelled.cut_short, cancelled.stats.round_trips, cancelled.hits.len()),
        (Some(CutShort::Cancelled), 1, 10)
    );
}

#[test]
fn ids_of_any_text_lead_to_rows_and_back() {
    let odd = ["007", "a b", "\"q\",\n", "é漢🙂", &"x".repeat(bimetric::limits::MAX_ID_BYTES)].map(String::from);
    let names: Vec<String> = odd.into_iter().chain((5..3000).map(|row| format!("https://example.org/{row}"))).collect();
    let (base, directory) = (Set::gaussian(3000, 2, 1), scratch());
    let ids = Some(Ids::new("ids", names.iter().cloned().map(Ok)));
    bimetric::build(&directory, &mut base.source(), ids, &Default::default(), &Resources::default()).unwrap();
    bimetric::verify(&directory, &Resources::default()).unwrap();
    let index = Index::open(&directory).unwrap();
    assert_eq!(index.ids(&(0..3000).collect::<Vec<_>>()).unwrap(), names);
    let mut found =
        index.find(&names.iter().map(String::as_str).chain(["7", "", "unknown"]).collect::<Vec<_>>()).unwrap();
    found.sort_unstable();
    assert_eq!(found, (0..).zip(0..3000).collect::<Vec<_>>());
    assert_mentions(index.vectors(&[3000]).unwrap_err(), &["no row 3000"]);
}

#[test]
fn models_stand_side_by_side_and_open_handles_outlive_their_files() {
    let (pair, resources) = (Pair::synthetic(500, 5), Resources::default());
    let (directory, first) = pair.build(&settings(|_| ()), Metric::L2);
    let (graph, everything) = (std::fs::read(directory.path().join(GRAPH_FILE)).unwrap(), options(|o| o.budget = 500));
    let named = |name: &str| with(|options: &mut AttachOptions| options.name = name.to_owned());
    bimetric::attach(&directory, &mut pair.proxy.source(), &named("other"), &resources).unwrap();
    assert_eq!(
        pair.recall(&attach(directory.path(), &pair.expensive, Metric::Cosine), Metric::Cosine, &everything),
        1.0
    );
    let listed = || {
        bimetric::list_models(&directory).unwrap().into_iter().map(|m| (m.name, m.dim, m.usable)).collect::<Vec<_>>()
    };
    assert_eq!(listed(), [("default".to_owned(), 24, true), ("other".to_owned(), 32, true)]);
    assert_eq!(std::fs::read(directory.path().join(GRAPH_FILE)).unwrap(), graph);
    assert_mentions(
        bimetric::attach(&directory, &mut pair.proxy.source(), &named("../out"), &resources).unwrap_err(),
        &["cannot name"],
    );

    bimetric::detach(&directory, "other").unwrap();
    assert_mentions(first.with_model("other").unwrap_err(), &["no model called \"other\"", "default"]);
    bimetric::build(&directory, &mut pair.proxy.source(), None, &settings(|s| s.seed = 9), &resources).unwrap();
    assert_eq!(listed(), [("default".to_owned(), 24, false)]);
    assert_mentions(
        Index::open(&directory).unwrap().with_model("default").unwrap_err(),
        &["default.model", "another index"],
    );
    assert_eq!(pair.recall(&first, Metric::L2, &everything), 1.0);
}

#[cfg(feature = "tracing")]
#[test]
fn a_query_reports_its_statistics_to_tracing() {
    use std::sync::{Arc, Mutex};

    use tracing::span::{Attributes, Id, Record};

    #[derive(Default)]
    struct Fields(Mutex<Vec<String>>);
    impl tracing::field::Visit for &Fields {
        fn record_debug(&mut self, field: &tracing::field::Field, value: &dyn std::fmt::Debug) {
            self.0.lock().unwrap().push(format!("{field}={value:?}"));
        }
    }
    impl tracing::Subscriber for Fields {
        fn enabled(&self, _: &tracing::Metadata<'_>) -> bool {
            true
        }
        fn new_span(&self, span: &Attributes<'_>) -> Id {
            span.record(&mut &*self);
            Id::from_u64(1)
        }
        fn event(&self, event: &tracing::Event<'_>) {
            event.record(&mut &*self);
        }
        fn record(&self, _: &Id, _: &Record<'_>) {}
        fn record_follows_from(&self, _: &Id, _: &Id) {}
        fn enter(&self, _: &Id) {}
        fn exit(&self, _: &Id) {}
    }

    let (pair, fields) = (Pair::synthetic(1000, 1), Arc::new(Fields::default()));
    let (_directory, index) = pair.build(&settings(|_| ()), Metric::L2);
    // With one subscriber alone, `tracing` lets another test's thread decide for good that none listens.
    let _second = tracing::Dispatch::new(Fields::default());
    let search = || index.search(pair.queries().next().unwrap(), &options(|o| o.budget = 70)).unwrap();
    let reads = format!("stats.reads={}", tracing::subscriber::with_default(fields.clone(), search).stats.reads);
    let fields = fields.0.lock().unwrap();
    for expected in ["options.budget=70", "expensive_calls=70", "hits=10", &reads] {
        assert!(fields.iter().any(|field| field == expected), "{expected} in {fields:?}");
    }
}
