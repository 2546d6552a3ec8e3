//! Search stays good, and the files stay small, however much is replaced.

use bimetric::*;

use super::mirror::*;
use crate::support::{assert_mentions, files, mebibytes, options};

/// Within 0.02 of a fresh build, by default and with a short list.
#[track_caller]
fn assert_as_good_as_fresh(mirror: &Mirror, queries: &[Doc]) {
    let fresh = mirror.fresh_build();
    for effort in [SearchOptions::default(), options(|it| it.list = Some(20))] {
        let [updated, fresh] = [mirror, &fresh].map(|it| it.expected.plain_recall(&open(it.path()), queries, &effort));
        assert!(updated >= fresh - 0.02, "{updated} against {fresh}");
    }
}

#[test]
fn deleting_each_answer_leaves_the_next_one_full() {
    for (list, codes_on_disk) in [(None, false), (Some(150), false), (None, true), (Some(150), true)] {
        let mut mirror =
            Mirror::built(&docs(0..3050, 0), &crate::support::settings(|it| it.codes_on_disk = codes_on_disk), false);
        let query = docs([0], 999);
        let options = options(|it| (it.k, it.list, it.with_ids) = (100, list, true));
        let mut index = open(mirror.path());
        while index.live_rows() > 0 {
            let recall = mirror.expected.plain_recall(&index, &query, &options);
            assert!(recall >= 0.9, "{recall} with {} rows left, {list:?}, {codes_on_disk}", index.live_rows());
            let scored = mirror.expected.scored_recall(&index, &query[0], None, &options);
            if scored < 0.9 {
                // Far rows are near ties under the proxy, so the budget may not do on a fresh index either.
                let fresh = mirror.fresh_build();
                let on_fresh = fresh.expected.scored_recall(&open(fresh.path()), &query[0], None, &options);
                assert!(scored >= on_fresh - 0.05, "{scored} against {on_fresh}, with {} rows left", index.live_rows());
            }
            mirror.commit(index.search(Query::new(&query[0].proxy), &options).unwrap().ids, &[]);
            index = index.refreshed().unwrap();
        }
    }
}

#[test]
fn the_recall_that_is_asked_for_holds_in_small_segments_and_where_all_near_rows_are_deleted() {
    let mut mirror = Mirror::built(&docs(0..12_000, 0), &BuildOptions::default(), false);
    for more in [12_000..16_000, 16_000..19_000, 19_000..20_000] {
        mirror.put(&docs(more, 0));
    }
    let hole = mirror.expected.live.values().filter(|doc| doc.proxy[0] > 0.8).map(|doc| doc.id.clone()).collect();
    mirror.commit(hole, &[]);
    let index = open(mirror.path());
    let mut inside = docs(0..150, 999);
    inside.iter_mut().for_each(|query| query.proxy[0] = 2.0);
    for (queries, asked) in [docs(0..150, 998), inside].iter().flat_map(|it| [(it, 0.9), (it, 0.99)]) {
        let recall = mirror.expected.plain_recall(&index, queries, &options(|it| it.recall = Some(asked)));
        assert!(recall >= asked - 0.01, "{recall} for {asked}");
    }
}

#[test]
fn deleting_the_entry_and_all_around_it_strands_no_search() {
    let mut mirror = Mirror::built(&docs(0..2000, 0), &BuildOptions::default(), false);
    let index = open(mirror.path());
    let first_call = options(|it| (it.method, it.budget, it.k) = (Some(Method::Single), 1, 1));
    let entry = mirror.expected.live[&index.search(Query::new(&[0.0; DIM]), &first_call).unwrap().hits[0].row].clone();
    let around = index.search(Query::new(&entry.proxy), &options(|it| (it.k, it.with_ids) = (400, true))).unwrap();
    mirror.commit(around.ids, &[]);
    let index = index.refreshed().unwrap();
    for (k, method) in [1, 10].into_iter().flat_map(|k| [(k, None), (k, Some(Method::Single))]) {
        let options = options(|it| (it.k, it.method) = (k, method));
        assert!(mirror.expected.plain_recall(&index, std::slice::from_ref(&entry), &options) >= 0.9);
    }
}

#[test]
fn recall_and_degree_hold_under_churn() {
    let mut mirror = Mirror::built(&docs(0..2500, 0), &BuildOptions::default(), true);
    let degree = Info::read(mirror.path()).unwrap().mean_degree;
    let mut random = fastrand::Rng::with_seed(1);
    for edition in 1..=100 {
        mirror.put(&docs(random.choose_multiple(0..2500, 25), edition));
    }
    assert_as_good_as_fresh(&mirror, &docs(0..100, 999));
    mirror.put(&docs(0..1500, 101));
    assert_as_good_as_fresh(&mirror, &docs(0..100, 999));
    let index = open(mirror.path());
    let nearest = |doc: &Doc| index.search(Query::new(&doc.proxy), &options(|it| it.k = 1)).unwrap().hits[0].row;
    assert!(mirror.expected.live.iter().all(|(&row, doc)| nearest(doc) == row));
    assert!(mirror.compact().mean_degree > 0.95 * degree);
}

#[test]
fn rows_unlike_the_first_ones_are_found_as_well() {
    let far = |numbers, edition| {
        let mut docs = docs(numbers, edition);
        for (cluster, doc) in (0..DIM).cycle().zip(&mut docs) {
            doc.proxy[cluster] += 6.0;
            doc.proxy.iter_mut().for_each(|value| *value *= 10.0);
            doc.expensive[..DIM].copy_from_slice(&doc.proxy);
        }
        docs
    };
    for first in [0, 1, 20, 255] {
        let mut mirror = Mirror::built(&docs(0..first, 0), &BuildOptions::default(), true);
        mirror.put(&far(1000..4000, 0));
        assert_as_good_as_fresh(&mirror, &far(0..60, 999));
        mirror.delete(0..3970);
        mirror.compact();
        assert_eq!(mirror.expected.plain_recall(&open(mirror.path()), &far(0..20, 999), &Default::default()), 1.0);
    }
}

#[test]
fn the_disk_levels_off_and_a_deleted_text_goes() {
    let long = |numbers: std::ops::Range<usize>, edition| {
        let mut docs = docs(numbers.map(|number| number % 1000), edition);
        let mut random = fastrand::Rng::with_seed(edition);
        docs.iter_mut().for_each(|doc| doc.text.extend((0..1000).map(|_| random.alphanumeric())));
        docs
    };
    let mut mirror = Mirror::built(&long(0..1000, 0), &BuildOptions::default(), true);
    let fresh = mirror.bytes();
    for edition in 1..=30 {
        let first = 300 * edition as usize;
        mirror.put(&long(first..first + 300, edition));
        assert!(mirror.bytes() <= fresh * 3 / 2, "{} against {fresh}", mirror.bytes());
    }
    let mut secret = docs([5000], 0);
    secret[0].text = "the marker".into();
    mirror.put(&secret);
    let has_marker =
        |mirror: &Mirror| files(mirror.path()).iter().any(|(_, bytes)| bytes.windows(10).any(|it| it == b"the marker"));
    assert!(has_marker(&mirror));
    mirror.delete((100..1000).chain([5000]));
    mirror.compact();
    assert!(!has_marker(&mirror) && mirror.bytes() <= mirror.fresh_build().bytes() * 3 / 2);
}

#[test]
fn a_compaction_fits_a_small_memory_and_one_that_cannot_leaves_its_commit_standing() {
    let mut long = docs(0..6000, 0);
    long.iter_mut().step_by(3).for_each(|doc| doc.text = doc.text.repeat(1000));
    let mut mirror = Mirror::built(&long, &BuildOptions::default(), true);
    let deleted: Vec<String> = (0..2100).map(id).collect();
    mirror.expected.apply(&deleted, &[]);
    let done = writer_of(mirror.path(), true, &mebibytes(10)).commit(Batch::new().delete_ids(listed(deleted))).unwrap();
    assert_mentions(done.warning.unwrap(), &["the commit is done", "10 MiB of memory is too little"]);
    mirror.writer = writer_of(mirror.path(), true, &mebibytes(26));
    mirror.compact();
}

#[test]
fn a_few_new_rows_leave_a_large_segment_alone() {
    let mut mirror = Mirror::built(&docs(0..3000, 0), &BuildOptions::default(), true);
    mirror.put(&docs(3000..3010, 0));
    let large = files(mirror.path()).into_iter().max_by_key(|(_, bytes)| bytes.len()).unwrap();
    (0..4).for_each(|n| drop(mirror.put(&docs(4000 + 300 * n..4300 + 300 * n, 0))));
    assert!(!mirror.writer.compact_if_due().unwrap() && files(mirror.path()).contains(&large));
}
