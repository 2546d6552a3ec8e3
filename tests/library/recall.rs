//! The recall that is asked for holds, on data drawn from a wide family.
//!
//! `BIMETRIC_SEEDS=0..500 cargo test --release --test library any_data` draws more than CI has time for.

use bimetric::{Error, Filter, Index, Info, Method, Metric, Query, Resources, RoaringBitmap};
use fastrand::Rng;

use crate::family::Drawn;
use crate::support::*;

/// Each query's distance to every row.
struct Truth(Vec<Vec<f64>>);

impl Truth {
    fn new(base: &Set, queries: &Set, metric: Metric) -> Self {
        Self(queries.rows().map(|query| base.rows().map(|row| exact_distance(metric, query, row)).collect()).collect())
    }

    /// Checks that the hits pass and are in the true order, and returns their recall. Ties count as found.
    fn judge(&self, query: usize, rows: &[u32], k: usize, passes: impl Fn(u32) -> bool) -> f64 {
        let distances = &self.0[query];
        let mut passing: Vec<f64> = (0..).zip(distances).filter(|(row, _)| passes(*row)).map(|(_, &it)| it).collect();
        let count = k.min(passing.len());
        let last = *passing.select_nth_unstable_by(count - 1, f64::total_cmp).1;
        let is_within = |a: f64, b: f64| a <= b + 1e-9 * b.abs();
        let found: Vec<f64> = rows.iter().map(|&row| distances[row as usize]).collect();
        assert!(rows.len() == count && rows.iter().all(|&row| passes(row)), "{rows:?}");
        assert!(found.is_sorted_by(|&a, &b| is_within(a, b)), "{found:?}");
        found.iter().filter(|&&distance| is_within(distance, last)).count() as f64 / count as f64
    }

    fn recalls(
        &self,
        index: &Index,
        queries: &Set,
        (recall, k): (Option<f64>, usize),
        allowed: Option<&RoaringBitmap>,
    ) -> Vec<f64> {
        let asked = options(|o| (o.recall, o.k) = (recall, k));
        let judge = |(number, vector)| {
            let query = allowed.map_or(Query::new(vector), |rows| Query::new(vector).filter(Filter::Allow(rows)));
            let rows: Vec<u32> = index.search(query, &asked).unwrap().hits.iter().map(|hit| hit.row).collect();
            self.judge(number, &rows, k, |row| allowed.is_none_or(|allowed| allowed.contains(row)))
        };
        queries.rows().enumerate().map(judge).collect()
    }
}

/// Cosine by the gap between unit vectors, which keeps its digits at small angles.
fn exact_distance(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    let plain = distance(metric, a, b);
    if metric != Metric::Cosine || plain > 1e-3 {
        return plain;
    }
    let [a_length, b_length] = [a, b].map(|vector| (-distance(Metric::InnerProduct, vector, vector)).sqrt());
    let gaps = a.iter().zip(b).map(|(&a, &b)| (f64::from(a) / a_length - f64::from(b) / b_length).powi(2));
    Some(gaps.sum::<f64>() / 2.0).filter(|&distance| distance > 1e-30).unwrap_or(0.0)
}

/// The promise is `wanted − 0.01` on average, so a few queries get room for the luck of their draw.
fn falls_short(recalls: &[f64], wanted: f64) -> bool {
    let reached = mean(recalls.iter().copied());
    let standard_error = (mean(recalls.iter().map(|recall| (recall - reached).powi(2))) / recalls.len() as f64).sqrt();
    reached + 2.0 * standard_error < wanted - 0.01
}

fn shortfalls(seed: u64) -> Vec<String> {
    let Drawn { base, queries, metric, description } = Drawn::new(seed);
    let (_directory, index) = build(&base, &settings(|s| (s.metric, s.codes_on_disk) = (metric, seed % 5 == 4)));
    let truth = Truth::new(&base, &queries, metric);
    let mut random = Rng::with_seed(seed);
    let share = [0.02, 0.2, 0.7][random.usize(..3)];
    let allowed: RoaringBitmap = (0..base.len() as u32).filter(|_| random.f64() < share).collect();
    let mut found = Vec::new();
    for asked @ (recall, k) in [(None, 10), (Some(0.9), 10), (Some(0.99), 10), (Some(0.95), 1), (Some(0.95), 100)] {
        for filter in [None, Some(&allowed)] {
            let recalls = truth.recalls(&index, &queries, asked, filter);
            if falls_short(&recalls, recall.unwrap_or(0.97)) {
                let passing = filter.map_or(1.0, |_| share);
                let reached = mean(recalls.into_iter());
                found.push(format!("seed {seed} ({description}), {passing} pass, k {k}: {reached:.3} for {recall:?}"));
            }
        }
    }
    found
}

#[test]
fn recall_holds_on_any_data() {
    let shortfalls: Vec<String> = seeds(0..16).flat_map(shortfalls).collect();
    assert!(shortfalls.is_empty(), "{}", shortfalls.join("\n"));
}

#[test]
fn recall_holds_on_random_rows_whose_codes_are_on_disk() {
    assert_eq!(shortfalls(24), [""; 0]);
}

#[test]
fn recall_holds_for_stray_queries_when_the_codes_are_short_and_on_disk() {
    assert_eq!(shortfalls(54), [""; 0]);
}

/// One set of each kind that codes without a known error get wrong. The first 50 rows are the queries.
fn awkward_kinds() -> Vec<(&'static str, Set, Metric)> {
    let mut random = Rng::with_seed(1);
    let mut one_huge_value = Set::gaussian(4050, 16, 1);
    one_huge_value.values[16 * 777 + 3] = 1e15;
    let shifted = |offset: f32| Set::gaussian(3050, 16, 2).map(|_, row| row.iter().map(|it| it + offset).collect());
    let mut drawn = |rows, dim, value: fn(usize, f32) -> f32| Set {
        values: (0..rows * dim).map(|at| value(at % dim, random.f32())).collect(),
        dim,
    };
    vec![
        ("towns far apart", Set::clustered(12_050, 2, 6, 2e-4, 1).scaled(100.0), Metric::L2),
        ("one huge value", one_huge_value, Metric::L2),
        ("near-copies", Set::clustered(8050, 32, 4, 1e-4, 1), Metric::L2),
        ("a common offset", shifted(1e3), Metric::Cosine),
        ("a vast common offset", shifted(1e5), Metric::Cosine),
        ("tiny values", Set::gaussian(3050, 16, 3).scaled(1e-20), Metric::Cosine),
        ("tinier values", Set::gaussian(3050, 16, 3).scaled(1e-30), Metric::L2),
        ("uniform and wide", drawn(3050, 384, |_, draw| draw), Metric::L2),
        ("zeros and ones", drawn(4050, 256, |at, draw| f32::from(draw < (at as f32 + 2.0).powf(-0.6))), Metric::Cosine),
    ]
}

#[test]
fn awkward_data_gets_its_recall_from_search_from_guided_search_and_from_truth() {
    for (name, rows, metric) in awkward_kinds() {
        let (queries, base) = (rows.slice(0..50), rows.slice(50..rows.len()));
        let (directory, _) = build(&base, &settings(|s| s.metric = metric));
        let index = attach(directory.path(), &base, metric);
        let truth = Truth::new(&base, &queries, metric);
        let plain = mean(truth.recalls(&index, &queries, (None, 10), None).into_iter());
        assert!(plain >= 0.96, "{name}: {plain}");

        let rows_of = |hits: &[bimetric::Hit]| hits.iter().map(|hit| hit.row).collect::<Vec<_>>();
        let (on_disk, _) = build(&base, &settings(|s| (s.metric, s.codes_on_disk) = (metric, true)));
        for (codes, index) in [("in RAM", index), ("on disk", attach(on_disk.path(), &base, metric))] {
            let guided = mean(queries.rows().enumerate().map(|(number, query)| {
                let answer = index.search(Query::new(query).expensive(query), &options(|o| o.budget = 100)).unwrap();
                truth.judge(number, &rows_of(&answer.hits), 10, |_| true)
            }));
            assert!(guided >= 0.95, "{name}, codes {codes}: {guided}");
        }

        let mut exact = Vec::new();
        bimetric::exact_neighbours(
            &mut base.source(),
            &mut queries.source(),
            metric,
            20,
            &Resources::default(),
            |hits| {
                exact.push(truth.judge(exact.len(), &rows_of(hits), 20, |_| true));
                Ok(())
            },
        )
        .unwrap();
        assert_eq!(exact, [1.0; 50], "{name}");
    }
}

#[test]
fn recall_holds_for_real_queries_however_few_rows_pass() {
    let Pair { proxy, proxy_queries, .. } = Pair::wordnet();
    // Sums of two senses: as loosely clustered as text is, and enough rows for a sweep to stop short.
    let mut random = Rng::with_seed(1);
    let mut blend = || {
        proxy.map(|_, row| row.iter().zip(proxy.row(random.usize(..proxy.len()))).map(|(a, b)| a + b / 2.0).collect())
    };
    let base = Set { values: (0..10).flat_map(|_| blend().values).collect(), dim: proxy.dim };
    let (_directory, index) = build(&base, &settings(|s| s.metric = Metric::Cosine));
    let truth = Truth::new(&base, &proxy_queries, Metric::Cosine);
    for (step, k) in [(2, 100), (10, 10), (10, 100), (40, 10)] {
        let allowed: RoaringBitmap = (0..base.len() as u32).filter(|_| random.u32(..step) == 0).collect();
        let recalls = truth.recalls(&index, &proxy_queries, (Some(0.9), k), Some(&allowed));
        assert!(!falls_short(&recalls, 0.9), "one row in {step}, k {k}: {}", mean(recalls.into_iter()));
    }
}

#[test]
fn a_lower_recall_reads_less_in_plain_search_and_in_a_first_stage() {
    let pair = Pair::wordnet();
    let (_directory, index) = pair.build(&settings(|_| ()), Metric::L2);
    for method in [None, Some(Method::Rerank)] {
        let reads = [0.8, 0.95, 0.995].map(|recall| {
            let asked = options(|o| (o.recall, o.method, o.budget) = (Some(recall), method, 50));
            let queries = pair.queries().zip(pair.proxy_queries.rows());
            let queries = queries.map(|(both, proxy)| if method.is_some() { both } else { Query::new(proxy) });
            queries.map(|query| index.search(query, &asked).unwrap().stats.reads).sum::<u64>()
        });
        assert!(reads.is_sorted_by(|a, b| a < b), "{method:?}: {reads:?}");
    }
}

#[test]
fn recall_holds_across_segments_and_when_the_build_could_not_hold_its_codes() {
    let [base, queries] = [(36_000, 1), (100, 2)].map(|(rows, seed)| Set::clustered(rows, 12, 30, 0.8, seed));
    let truth = Truth::new(&base, &queries, Metric::L2);
    let parts = [0..100, 100..30_000, 30_000..36_000].map(|rows| build(&base.slice(rows), &settings(|_| ())));
    let joined = Index::join(&parts.each_ref().map(|(_, index)| index.clone())).unwrap();
    let cramped = scratch();
    let wide_codes = settings(|s| (s.code_bytes, s.degree) = (Some(96), 16));
    bimetric::build(&cramped, &mut base.source(), None, &wide_codes, &mebibytes(26)).unwrap();
    for index in [joined, Index::open(&cramped).unwrap()] {
        assert!(mean(truth.recalls(&index, &queries, (Some(0.95), 10), None).into_iter()) >= 0.94);
    }
}

#[test]
fn a_build_tells_what_it_measured_and_warns_only_of_slow_data() {
    let measured = |base: &Set, code_bytes| {
        let (directory, _) = build(base, &settings(|s| s.code_bytes = code_bytes));
        Info::read(directory).unwrap().measured.unwrap()
    };
    let friendly = measured(&Pair::wordnet().proxy, None);
    assert!(friendly.recall >= 0.95 && friendly.sectors < 30.0 && friendly.warning.is_none(), "{friendly:?}");
    assert_mentions(measured(&Set::gaussian(3000, 256, 1), Some(16)).warning.unwrap(), &["sectors", "--code-bytes 32"]);
}

#[test]
fn a_recall_that_cannot_be_aimed_at_is_refused_with_the_remedy() {
    let base = Set::gaussian(300, 4, 1);
    let search = |index: &Index, recall, list| {
        index.search(Query::new(&vec![0.0; index.dim()]), &options(|o| (o.recall, o.list) = (Some(recall), list)))
    };
    let (_directory, index) = build(&base, &settings(|_| ()));
    for recall in [0.0, 1.0, 95.0, f64::NAN] {
        assert!(matches!(search(&index, recall, None), Err(Error::Setting(_))), "{recall}");
    }
    assert_mentions(search(&index, 0.9, Some(64)).unwrap_err(), &["recall", "list"]);
    let (_directory, tree) = build(&base, &settings(|s| s.graph = bimetric::GraphKind::CoverTree));
    assert_mentions(search(&tree, 0.9, None).unwrap_err(), &["cover tree", "epsilon"]);
    let old = Index::open(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1/codes-in-ram")).unwrap();
    assert_mentions(search(&old, 0.9, None).unwrap_err(), &["graph.bim", "version 1", "bimetric build"]);
}
