//! Partial models, and the embedder that fills them.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Mutex;

use bimetric::{
    Answer, Batch, Filter, Ids, InMemory, Index, Method, Metric, ModelInfo, Query, Resources, Result, Rows,
    ScorerError, SearchOptions, Writer, attach_rows, copy, detach, list_models, verify,
};

use crate::support::*;

/// The expensive model of a pair, which notes each row that it is asked for.
struct Model<'a> {
    pair: &'a Pair,
    asked: Mutex<Vec<u32>>,
}

impl<'a> Model<'a> {
    fn of(pair: &'a Pair) -> Self {
        Self { pair, asked: Mutex::default() }
    }

    fn search(&self, index: &Index, query: Query<'_>, options: &SearchOptions) -> Answer {
        let (mut calls, mut trips) = (0, 0);
        let embed = |rows: &[u32]| {
            (calls, trips) = (calls + rows.len(), trips + 1);
            self.asked.lock().unwrap().extend(rows);
            Ok(rows.iter().map(|&row| self.pair.expensive.row(row as usize).to_vec()).collect())
        };
        let answer = index.search_with_embedder(query, options, embed).unwrap();
        assert_eq!((answer.stats.expensive_calls, answer.stats.round_trips), (calls, trips));
        assert!(calls <= options.budget && trips <= options.round_trips.unwrap_or(trips));
        answer
    }

    fn recall(&self, index: &Index, metric: Metric, options: &SearchOptions) -> f64 {
        mean(self.pair.queries().zip(self.pair.expensive_queries.rows()).map(|(query, vector)| {
            self.pair.expensive.judge(metric, vector, &self.search(index, query, options), options.k, |_| true)
        }))
    }

    fn take_asked(&self) -> Vec<u32> {
        std::mem::take(&mut self.asked.lock().unwrap())
    }
}

fn growing(directory: impl AsRef<Path>) -> Index {
    Index::open(directory).unwrap().with_growing_model("default").unwrap()
}

fn stored_rows(directory: impl AsRef<Path>) -> u64 {
    list_models(directory).unwrap()[0].stored_rows.unwrap()
}

fn attach_some(directory: impl AsRef<Path>, all: &Set, rows: impl Iterator<Item = usize>) -> Result<ModelInfo> {
    let rows: Vec<usize> = rows.collect();
    let values: Vec<f32> = rows.iter().flat_map(|&row| all.row(row % all.len())).copied().collect();
    let ids = Ids::new("test ids", rows.iter().map(|row| Ok(row.to_string())));
    attach_rows(directory, &mut InMemory::new(&values, all.dim)?, ids, &Default::default(), &Default::default())
}

#[test]
fn any_settings_pay_once_for_each_row_that_passes_and_give_true_distances() {
    let (pair, mut random) = (Pair::synthetic(6000, 40), fastrand::Rng::with_seed(1));
    let (directory, _) = build(&pair.proxy, &settings(|_| ()));
    let (model, handles) = (Model::of(&pair), [growing(&directory), growing(&directory)]);
    let mut paid = HashSet::new();
    for (case, (query, vector)) in pair.queries().zip(pair.expensive_queries.rows()).enumerate() {
        let asked = options(|o| {
            o.budget = random.usize(10..150);
            o.method = Some([Method::Guided, Method::Bimetric, Method::Rerank][case % 3]);
            o.round_trips = random.bool().then(|| random.usize(1..5));
            o.batch = (case % 4 == 0).then(|| random.usize(10..70));
        });
        let passes = |row| case % 5 > 0 || row % 3 == 0;
        let query = if case % 5 > 0 { query } else { query.filter(Filter::Predicate(&passes)) };
        pair.expensive.judge(Metric::L2, vector, &model.search(&handles[case % 2], query, &asked), 10, passes);
        assert!(model.take_asked().into_iter().all(|row| passes(row) && paid.insert(row)), "{asked:?}");
    }
    assert_eq!(stored_rows(&directory), paid.len() as u64);
    assert_eq!(verify(&directory, &Resources::default()).unwrap().files, 2);
}

#[test]
fn a_query_gets_cheaper_once_its_rows_are_stored_unless_none_are_kept() {
    let pair = Pair::synthetic(3000, 1);
    let (directory, _) = build(&pair.proxy, &settings(|_| ()));
    let (model, query) = (Model::of(&pair), pair.queries().next().unwrap());
    let calls = |keeps| {
        let asked = options(|o| (o.budget, o.keeps_embeddings) = (60, keeps));
        model.search(&growing(&directory), query, &asked).stats.expensive_calls
    };
    let before = files(directory.path());
    assert_eq!([false, false].map(calls), [60, 60]);
    assert!(files(directory.path()) == before);
    let [first, second, third] = [true; 3].map(calls);
    assert!(first == 60 && second <= 35 && third <= 10, "{first} {second} {third}");
}

#[test]
fn stored_rows_teach_the_search_on_real_text() {
    let pair = Pair::wordnet();
    let (directory, _) = build(&pair.proxy, &settings(|s| s.metric = Metric::Cosine));
    let (model, asked) = (Model::of(&pair), options(|o| (o.budget, o.keeps_embeddings) = (40, false)));
    let from_nothing = model.recall(&growing(&directory), Metric::Cosine, &asked);
    attach_some(&directory, &pair.expensive, (0..3000).step_by(6)).unwrap();
    let from_some = model.recall(&growing(&directory), Metric::Cosine, &asked);
    assert!(model.take_asked()[40 * pair.proxy_queries.len()..].iter().all(|row| row % 6 > 0));
    let from_all = pair.recall(&attach(directory.path(), &pair.expensive, Metric::Cosine), Metric::Cosine, &asked);
    assert!(from_some.min(from_all) > from_nothing + 0.04, "{from_nothing} {from_some} {from_all}");

    // The whole model has taken the place of the partial one, and leaves an embedder nothing to do.
    assert_eq!(list_models(&directory).unwrap()[0].stored_rows, None);
    assert!(model.recall(&growing(&directory), Metric::Cosine, &asked) > from_all && model.take_asked().is_empty());
}

#[test]
fn readers_side_by_side_keep_every_vector() {
    let pair = Pair::synthetic(3000, 12);
    let (directory, _) = build(&pair.proxy, &settings(|_| ()));
    let (model, shared) = (Model::of(&pair), growing(&directory));
    std::thread::scope(|scope| {
        for index in [shared.clone(), shared.clone(), growing(&directory), growing(&directory)] {
            let model = &model;
            scope.spawn(move || model.recall(&index, Metric::L2, &options(|o| o.budget = 50)));
        }
    });
    let rows = Vec::from_iter(HashSet::<u32>::from_iter(model.take_asked()));
    assert_eq!(stored_rows(&directory), rows.len() as u64);
    let stored = growing(&directory).expensive_vectors(&rows).unwrap();
    assert!(rows.iter().zip(stored).all(|(&row, vector)| vector == pair.expensive.row(row as usize)));
}

#[test]
fn vectors_follow_their_rows_through_updates_and_never_go_to_another() {
    let pair = Pair::synthetic(900, 1);
    let first = pair.proxy.slice(0..600);
    let (directory, _) = build(&first, &settings(|_| ()));
    let (model, query, all) = (Model::of(&pair), pair.queries().next().unwrap(), options(|o| o.budget = 900));
    let old = growing(&directory);
    model.search(&old, query, &all);
    model.take_asked();
    let insert = || {
        let mut writer = Writer::open(&directory, &Default::default(), &Default::default()).unwrap();
        let more = pair.proxy.slice(600..900);
        writer.commit(Batch::new().insert(Rows::new(&mut more.source())).delete_rows(0..100)).unwrap();
        writer
    };
    let mut writer = insert();
    let answer = model.search(&old.refreshed().unwrap(), query, &all);
    assert_eq!(pair.expensive.judge(Metric::L2, pair.expensive_queries.row(0), &answer, 10, |row| row >= 100), 1.0);
    assert_eq!(HashSet::from_iter(model.take_asked()), HashSet::<u32>::from_iter(600..900));

    let has_row_0 = |directory: &Path| {
        let (bytes, vector) = (std::fs::read(directory.join("default.partial")).unwrap(), pair.expensive.slice(0..1));
        bytes.windows(4 * vector.dim).any(|stored| stored == vector.bytes())
    };
    assert!(has_row_0(directory.path()));
    let backup = scratch();
    copy(&directory, &backup, &Resources::default()).unwrap();
    writer.compact().unwrap();
    for directory in [&directory, &backup] {
        assert!(stored_rows(directory) == 800 && !has_row_0(directory.path()));
        assert_eq!(model.search(&growing(directory), query, &all).hits, answer.hits);
    }
    assert!(model.take_asked().is_empty());

    // The same rows are built again, and those that follow them may be any.
    bimetric::build(&directory, &mut first.source(), None, &Default::default(), &Default::default()).unwrap();
    insert();
    assert_eq!(stored_rows(&directory), 500);
    bimetric::build(&directory, &mut pair.proxy.source(), None, &Default::default(), &Default::default()).unwrap();
    assert_eq!(stored_rows(&directory), 0);
    detach(&directory, "default").unwrap();
    assert!(list_models(&directory).unwrap().is_empty());
}

#[test]
fn rows_are_attached_in_parts_and_a_bad_part_changes_nothing() {
    let pair = Pair::synthetic(400, 3);
    let (directory, _) = build(&pair.proxy, &settings(|_| ()));
    assert_eq!(attach_some(&directory, &pair.expensive, (0..300).rev()).unwrap().stored_rows, Some(300));
    let before = files(directory.path());
    let with_nan = pair.expensive.map(|row, vector| if row == 399 { vec![f32::NAN; 24] } else { vector.to_vec() });
    for (vectors, rows, message) in [
        (&pair.expensive, [350, 400], r#"row 1 has the id "400", which the index lacks"#),
        (&pair.expensive, [350, 350], "make every id unique"),
        (&pair.proxy, [350, 351], "has 24 dimensions where 32"),
        (&with_nan, [350, 399], "row 1 has NaN"),
    ] {
        assert_mentions(attach_some(&directory, vectors, rows.into_iter()).unwrap_err(), &[message]);
        assert!(files(directory.path()) == before);
    }
    let index = Index::open(&directory).unwrap().with_model("default").unwrap();
    let lacking = index.search(pair.queries().next().unwrap(), &options(|_| ())).unwrap_err();
    assert_mentions(lacking, &["default.partial", "has no vector for row 3", "embedder"]);
    assert_eq!(attach_some(&directory, &pair.expensive, 250..400).unwrap().stored_rows, Some(400));
    assert_eq!(pair.recall(&index, Metric::L2, &options(|_| ())), 1.0);
    attach(directory.path(), &pair.expensive, Metric::L2);
    assert_mentions(attach_some(&directory, &pair.expensive, 0..1).unwrap_err(), &["has every row already"]);
}

#[test]
fn a_bad_reply_is_an_error_and_is_not_kept() {
    type Reply = fn(&[u32]) -> Result<Vec<Vec<f32>>, ScorerError>;
    let base = Set::gaussian(100, 4, 1);
    let (directory, _) = build(&base, &settings(|_| ()));
    let replies: [(Reply, &str); 4] = [
        (|_| Err("out of credit".into()), "out of credit"),
        (|_| Ok(vec![vec![1.0; 2]]), "1 vectors for 24 rows"),
        (|rows| Ok(vec![vec![1.0; 3]; rows.len()]), "3 values for row 77"),
        (|rows| Ok(vec![vec![f32::NAN; 2]; rows.len()]), "NaN for row 77"),
    ];
    for (reply, message) in replies {
        let query = Query::new(base.row(77)).expensive(&[1.0, 2.0]);
        let error = growing(&directory).search_with_embedder(query, &options(|_| ()), reply).unwrap_err();
        assert_mentions(error, &["the embedder failed", message]);
    }
    assert_eq!(files(directory.path()).len(), 1);
}

#[test]
fn damage_gives_an_error_or_costs_a_row_and_never_gives_a_wrong_vector() {
    let base = Set::gaussian(300, 2, 1);
    let (directory, index) = build(&base, &settings(|_| ()));
    attach_some(&directory, &base, 0..300).unwrap();
    let path = directory.path().join("default.partial");
    let (whole, mut refused) = (std::fs::read(&path).unwrap(), 0);
    for place in (0..whole.len()).step_by(61) {
        let mut flipped = whole.clone();
        flipped[place] ^= 4;
        for damaged in [&flipped[..], &whole[..place]] {
            std::fs::write(&path, damaged).unwrap();
            let stored = index.with_model("default").and_then(|it| it.expensive_vectors(&Vec::from_iter(0..300)));
            match stored {
                Ok(stored) => assert_eq!(stored.concat(), base.values),
                Err(error) => {
                    refused += 1;
                    assert_mentions(error, &["default.partial"]);
                }
            }
        }
    }
    assert!(refused > whole.len() / 61);
}
