//! Building in little memory, in steps, and after interruptions.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};

use bimetric::{Derive, Error, GraphKind, Ids, Index, Metric, Query, Resources, step};

use crate::support::*;

/// Enough for a few thousand rows in each shard.
const TIGHT: u64 = 26;

#[test]
fn files_are_identical_whatever_the_number_of_threads() {
    let base = Set::clustered(3000, 20, 10, 0.5, 1);
    for graph in [GraphKind::Partition, GraphKind::Vamana, GraphKind::Nsg, GraphKind::CoverTree] {
        let [one, two, many] = [1, 2, 37].map(|threads| {
            let (directory, resources) = (scratch(), with(|r: &mut Resources| r.threads = Some(threads)));
            bimetric::build(&directory, &mut base.source(), ids(3000), &settings(|s| s.graph = graph), &resources)
                .unwrap();
            files(directory.path())
        });
        assert!(one.len() == 1 && one == two && one == many, "{graph}");
    }
}

#[test]
fn shards_keep_the_recall_and_the_reads_of_one_piece_even_on_skewed_sorted_data() {
    // Two thirds of the rows lie in one tight cluster, and come first.
    let skewed = |rows: usize, seed| {
        let parts = [Set::clustered(rows * 2 / 3, 10, 1, 0.05, seed), Set::clustered(rows / 3, 10, 50, 0.6, seed)];
        Set { values: parts.map(|part| part.values).concat(), dim: 10 }.embed(32, 3)
    };
    let (base, queries, asked) = (skewed(24_000, 1), skewed(150, 2), options(|o| o.list = Some(24)));
    for (metric, on_disk) in [(Metric::L2, false), (Metric::Cosine, true), (Metric::InnerProduct, false)] {
        let (settings, directory) = (settings(|s| (s.metric, s.codes_on_disk) = (metric, on_disk)), scratch());
        assert!(bimetric::estimate(&base.source(), true, &settings, &mebibytes(TIGHT)).unwrap().shards >= 5);
        bimetric::build(&directory, &mut base.source(), ids(24_000), &settings, &mebibytes(TIGHT)).unwrap();
        bimetric::attach(&directory, &mut base.source(), &Default::default(), &mebibytes(19)).unwrap();
        bimetric::verify(&directory, &mebibytes(19)).unwrap();
        let (sharded, whole) =
            (Index::open(&directory).unwrap().with_model("default").unwrap(), build(&base, &settings).1);
        assert_eq!(sharded.expensive_vectors(&(0..24_000).collect::<Vec<_>>()).unwrap().concat(), base.values);
        assert_eq!(sharded.find(&["doc-23999"]).unwrap(), [(0, 23_999)]);
        let [(recall, reads), (whole_recall, whole_reads)] = [&sharded, &whole].map(|index| {
            let reads = queries.rows().map(|query| index.search(Query::new(query), &asked).unwrap().stats.reads as f64);
            (base.plain_recall(index, metric, &queries, &asked), mean(reads))
        });
        assert!(
            recall >= whole_recall - 0.01 && reads <= 1.25 * whole_reads,
            "{metric}: {recall} {whole_recall} {reads} {whole_reads}"
        );
    }
}

#[test]
fn too_little_memory_is_refused_with_the_least_that_works() {
    let (base, parent) = (Set::gaussian(6000, 24, 1), scratch());
    let directory = parent.path().join("index");
    let attempt =
        |memory| bimetric::build(&directory, &mut base.source(), None, &Default::default(), &mebibytes(memory));
    let Err(Error::Memory { needed, .. }) = attempt(1) else { panic!("1 MiB was accepted") };
    assert!(matches!(attempt((needed >> 20) - 1), Err(Error::Memory { .. })) && !directory.exists());
    assert_eq!(attempt(needed >> 20).unwrap().rows, 6000);
}

/// Stops at a share of the job, and notes the stages that it saw.
fn stopping_at(done: f64) -> (Resources, Arc<Mutex<Vec<&'static str>>>) {
    let (mut resources, stages) = (mebibytes(TIGHT), Arc::new(Mutex::new(Vec::new())));
    let seen = stages.clone();
    resources.on_progress(move |progress| {
        seen.lock().unwrap().push(progress.stage);
        if progress.done >= done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    (resources, stages)
}

#[test]
fn a_stopped_build_goes_on_and_notices_changed_input_or_settings() {
    let base = Set::gaussian(9000, 12, 1);
    let mut changed = base.clone();
    changed.values[50_000] += 1.0;
    for (next, seed, is_same) in [(&base, 0, true), (&changed, 0, false), (&base, 1, false)] {
        let (directory, fresh, settings) = (scratch(), scratch(), settings(|s| s.seed = seed));
        let stopped = bimetric::build(&directory, &mut base.source(), None, &Default::default(), &stopping_at(0.9).0);
        assert!(matches!(stopped, Err(Error::Stopped)));
        let (resources, stages) = stopping_at(2.0);
        bimetric::build(&directory, &mut next.source(), None, &settings, &resources).unwrap();
        assert_eq!(stages.lock().unwrap().contains(&"linking"), !is_same);
        bimetric::build(&fresh, &mut next.source(), None, &settings, &mebibytes(TIGHT)).unwrap();
        assert!(files(directory.path()) == files(fresh.path()));
    }
}

#[test]
fn steps_in_any_order_and_repeated_give_the_same_index() {
    let (base, stepped, whole, plain) = (Set::gaussian(9000, 12, 1), scratch(), scratch(), Resources::default());
    assert_mentions(step::shard(&stepped, 0, &plain).unwrap_err(), &["`plan` has not finished"]);
    let shards =
        step::plan(&stepped, &mut base.source(), ids(9000), &Default::default(), &mebibytes(TIGHT)).unwrap().shards;
    assert_mentions(step::shard(&stepped, 0, &plain).unwrap_err(), &["`assign` has not finished"]);
    assert_mentions(step::assign(&stepped, &mut base.scaled(2.0).source(), &plain).unwrap_err(), &["not the input"]);
    step::assign(&stepped, &mut base.source(), &plain).unwrap();
    assert_mentions(step::merge(&stepped, &plain).unwrap_err(), &["`shard 0` has not finished"]);
    for _ in 0..2 {
        std::thread::scope(|scope| {
            let (stepped, plain) = (&stepped, &plain);
            (0..shards).rev().for_each(|shard| drop(scope.spawn(move || step::shard(stepped, shard, plain).unwrap())));
        });
    }
    step::merge(&stepped, &plain).unwrap();
    step::merge(&stepped, &plain).unwrap();
    bimetric::build(&whole, &mut base.source(), ids(9000), &Default::default(), &mebibytes(TIGHT)).unwrap();
    assert!(shards > 2 && files(stepped.path()) == files(whole.path()));
}

#[test]
fn damaged_scratch_is_never_built_on() {
    let (base, directory) = (Set::gaussian(3000, 12, 1), scratch());
    step::plan(&directory, &mut base.source(), None, &Default::default(), &Resources::default()).unwrap();
    step::assign(&directory, &mut base.source(), &Resources::default()).unwrap();
    let members = directory.path().join("build.scratch/members");
    let mut bytes = std::fs::read(&members).unwrap();
    bytes[10_000] ^= 1;
    std::fs::write(&members, bytes).unwrap();
    assert_mentions(step::shard(&directory, 0, &Resources::default()).unwrap_err(), &["members", "damaged"]);
}

#[test]
fn two_jobs_cannot_write_one_directory() {
    let (base, directory, mut resources) = (Set::gaussian(100, 4, 1), scratch(), Resources::default());
    let (rival, path) = (base.clone(), directory.path().to_owned());
    resources.on_progress(move |_| {
        match bimetric::build(&path, &mut rival.source(), None, &Default::default(), &Default::default()) {
            Err(Error::Locked { .. }) => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        }
    });
    assert!(matches!(
        bimetric::build(&directory, &mut base.source(), None, &Default::default(), &resources),
        Err(Error::Stopped)
    ));
}

#[test]
fn repeated_empty_or_overlong_ids_are_refused() {
    let base = Set::gaussian(5000, 2, 1);
    let long = "x".repeat(4001);
    for (rows, id, message) in [
        (4000..4001, "17", "rows 17 and 4000 both have the id \"17\""),
        (0..5000, "same", "both have"),
        (9..10, "", "row 9"),
        (9..10, &long, "4001 bytes"),
    ] {
        let ids = Ids::new(
            "my ids",
            (0..5000).map(|row| Ok(if rows.contains(&row) { id.to_owned() } else { row.to_string() })),
        );
        let error = bimetric::build(scratch(), &mut base.source(), Some(ids), &Default::default(), &Default::default())
            .unwrap_err();
        assert_mentions(error, &["my ids", message]);
    }
}

#[test]
fn a_derived_proxy_needs_only_the_full_vectors() {
    let pair = Pair::wordnet();
    for (derive, metric, least) in [
        (Derive::Pca(64), Metric::Cosine, 0.97),
        (Derive::Pca(64), Metric::L2, 0.97),
        (Derive::Prefix(128), Metric::InnerProduct, 0.93),
    ] {
        let (directory, proxy_only) =
            build(&pair.expensive, &settings(|s| (s.derive, s.metric) = (Some(derive), metric)));
        let (index, query) =
            (attach(directory.path(), &pair.expensive, metric), Query::new(pair.expensive_queries.row(0)));
        let recall = pair.expensive.plain_recall(&index, metric, &pair.expensive_queries, &options(|o| o.budget = 100));
        assert!(recall >= least && index.dim() < 384, "{derive:?} {metric}: {recall}");
        assert_eq!(proxy_only.search(query, &options(|_| ())).unwrap().stats.expensive_calls, 0);
    }
}
