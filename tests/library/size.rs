//! What must stay small as an index grows: a reader's RAM, the reads for ids, and a build's disk.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bimetric::{Element, Error, Ids, Index, Method, Metric, Query, Resources, Shape, step};

use crate::support::*;

#[test]
fn codes_get_shorter_and_then_go_to_disk_until_a_reader_has_room() {
    let [base, queries] =
        [(6000, 1), (100, 2)].map(|(rows, seed)| Set::clustered(rows, 12, 20, 1.0, seed).embed(160, 3));
    for (kibibytes, choice) in [(9000, (64, false)), (440, (48, false)), (350, (32, false)), (160, (48, true))] {
        let settings = settings(|s| s.reader_memory = Some(kibibytes << 10));
        let estimate = bimetric::estimate(&base.source(), false, &settings, &Resources::default()).unwrap();
        let (_directory, index) = build(&base, &settings);
        let info = &index.info()[0];
        assert_eq!([(estimate.code_bytes, estimate.codes_on_disk), (info.code_bytes, info.codes_on_disk)], [choice; 2]);
        assert!(info.ram_bytes <= estimate.search_ram_bytes && estimate.search_ram_bytes <= kibibytes << 10);
        let recall = base.plain_recall(&index, Metric::L2, &queries, &options(|o| o.recall = Some(0.95)));
        assert!(recall >= 0.94, "{kibibytes} KiB: {recall}");
    }
}

#[test]
fn too_little_reader_memory_is_refused_with_the_least_that_works() {
    let base = Set::gaussian(1000, 64, 1);
    let attempt = |bytes| {
        bimetric::estimate(&base.source(), false, &settings(|s| s.reader_memory = Some(bytes)), &Resources::default())
    };
    let message = attempt(0).unwrap_err().to_string();
    let least: u64 = message.rsplit(' ').next().unwrap().trim_end_matches('K').parse().unwrap();
    assert!(attempt(least << 10).is_ok() && attempt((least - 1) << 10).is_err(), "{message}");
}

struct Unread(Shape);

impl bimetric::VectorSource for Unread {
    fn name(&self) -> &str {
        "unread"
    }

    fn shape(&self) -> Shape {
        self.0
    }

    fn read(&mut self, _: u64, _: &mut [u8]) -> bimetric::Result<()> {
        unreachable!("an estimate reads nothing")
    }
}

#[test]
fn a_billion_wide_rows_keep_small_clusters_and_fit_any_reader() {
    let rows = 1_000_000_000;
    let source = Unread(Shape::new(rows, 768, Element::F16));
    let estimate = |reader_memory| {
        bimetric::estimate(&source, true, &settings(|s| s.reader_memory = reader_memory), &mebibytes(64 << 10)).unwrap()
    };
    let unbounded = estimate(None);
    let entries_per_row = unbounded.search_ram_bytes as f64 / (rows * 288) as f64 - 1.0;
    assert!((0.01..0.02).contains(&entries_per_row), "{entries_per_row}");
    for bytes in [1 << 37, 1 << 36, 1 << 32, 1 << 24] {
        let bounded = estimate(Some(bytes));
        assert!(bounded.search_ram_bytes <= bytes && bounded.scratch_bytes <= bounded.index_bytes, "{bounded:?}");
    }
}

#[test]
fn ids_come_with_the_answer_and_only_an_overlong_one_takes_reads() {
    let pair = Pair::synthetic(3000, 10);
    let name = |row: u32| if row == 7 { "é".repeat(1000) } else { format!("doc {row} é") };
    for on_disk in [false, true] {
        let directory = scratch();
        let ids = Ids::new("ids", (0..3000).map(|row| Ok(name(row))));
        let settings = settings(|s| s.codes_on_disk = on_disk);
        bimetric::build(&directory, &mut pair.proxy.source(), Some(ids), &settings, &mebibytes(24)).unwrap();
        bimetric::verify(&directory, &Resources::default()).unwrap();
        let index = attach(directory.path(), &pair.expensive, Metric::L2);
        let plain = [7, 8].map(|row| (Query::new(pair.proxy.row(row)), None));
        let scored = pair.queries().zip([Method::Guided, Method::Rerank].map(Some).into_iter().cycle());
        for (query, method) in plain.into_iter().chain(scored) {
            let [without, with] = [false, true].map(|with_ids| {
                index.search(query, &options(|o| (o.with_ids, o.method) = (with_ids, method))).unwrap()
            });
            let rows = || with.hits.iter().map(|hit| hit.row);
            assert!(without.ids.is_empty() && with.hits == without.hits);
            assert_eq!(with.ids, rows().map(name).collect::<Vec<_>>());
            assert_eq!(with.stats.reads - without.stats.reads, if rows().any(|row| row == 7) { 2 } else { 0 });
        }
    }
}

#[test]
fn a_segment_without_ids_answers_with_its_row_numbers() {
    let base = Set::gaussian(600, 4, 1);
    let named = scratch();
    bimetric::build(&named, &mut base.slice(0..300).source(), ids(300), &settings(|_| ()), &with(|_| ())).unwrap();
    let (_directory, unnamed) = build(&base.slice(300..600), &settings(|_| ()));
    let index = Index::join(&[Index::open(&named).unwrap(), unnamed]).unwrap();
    let first_id =
        |row| index.search(Query::new(base.row(row)), &options(|o| o.with_ids = true)).unwrap().ids.remove(0);
    assert_eq!([5, 305].map(first_id), ["doc-5", "305"]);
}

fn bytes_under(path: &Path) -> u64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

#[test]
fn a_build_never_holds_twice_its_index() {
    for (rows, dim, memory, has_shards) in [(40_000, 32, 28, true), (12_000, 700, 52, true), (40_000, 32, 200, false)] {
        let base = Set::gaussian(rows, 4, 1).embed(dim, 2);
        let directory = scratch();
        let peak = Arc::new(AtomicU64::new(0));
        let mut resources = mebibytes(memory);
        let (path, seen) = (directory.path().to_owned(), peak.clone());
        resources.on_progress(move |_| {
            seen.fetch_max(bytes_under(&path), Ordering::Relaxed);
            ControlFlow::Continue(())
        });
        let estimate = bimetric::estimate(&base.source(), false, &settings(|_| ()), &resources).unwrap();
        let info = bimetric::build(&directory, &mut base.source(), None, &settings(|_| ()), &resources).unwrap();
        let peak = peak.load(Ordering::Relaxed);
        assert_eq!(estimate.shards > 2, has_shards);
        assert!((info.file_bytes..=2 * info.file_bytes).contains(&peak), "{dim}: {peak} for {}", info.file_bytes);
        let estimated = (estimate.index_bytes + estimate.scratch_bytes) as f64;
        assert!((0.8..1.15).contains(&(peak as f64 / estimated)), "{dim}: {peak}, and not {estimated}");
    }
}

#[test]
fn a_merge_goes_on_from_the_last_shard_and_lost_scratch_is_made_again() {
    let base = Set::gaussian(9000, 12, 1);
    let whole = scratch();
    let plain = Resources::default();
    bimetric::build(&whole, &mut base.source(), ids(9000), &settings(|_| ()), &mebibytes(26)).unwrap();
    for lost in [None, Some("shard-2"), Some("graph"), Some("positions"), Some("merged")] {
        let directory = scratch();
        let in_scratch = |name: &str| directory.path().join("build.scratch").join(name);
        let mut stopping = mebibytes(26);
        let (first_shard, checkpoint) = (in_scratch("shard-0"), in_scratch("merged"));
        stopping.on_progress(move |_| match checkpoint.exists() && !first_shard.exists() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        });
        let build =
            |resources| bimetric::build(&directory, &mut base.source(), ids(9000), &settings(|_| ()), resources);
        assert!(matches!(build(&stopping), Err(Error::Stopped)));
        assert!(in_scratch("shard-2").exists() && !in_scratch("members").exists());
        match lost {
            None => step::merge(&directory, &plain).map(drop).unwrap(),
            Some(name) => {
                std::fs::remove_file(in_scratch(name)).unwrap();
                assert_mentions(step::merge(&directory, &plain).unwrap_err(), &["has not finished"]);
                build(&mebibytes(26)).unwrap();
            }
        }
        assert!(files(directory.path()) == files(whole.path()), "{lost:?}");
    }
}
