//! What one commit does, and what is refused.

use bimetric::*;

use super::mirror::*;
use crate::support::{Set, assert_mentions, distance, files, options, scratch, settings, with};

#[test]
fn deleted_rows_stay_gone_through_partial_and_whole_compactions() {
    let mut mirror = Mirror::new(false);
    for rows in [0..2000, 2000..2400, 2400..2800] {
        mirror.put(&docs(rows, 0));
    }
    mirror.put(&docs((0..2800).step_by(7), 1));
    mirror.delete((0..2800).step_by(28).chain(2100..2300));
    mirror.check();
    assert!(mirror.writer.compact_if_due().unwrap());
    assert_eq!(Info::read(mirror.path()).unwrap().segments, 2);
    mirror.compact();
}

#[test]
fn an_index_that_is_emptied_takes_new_rows() {
    for compacts_while_empty in [false, true] {
        let mut mirror = Mirror::built(&docs(0..600, 0), &BuildOptions::default(), false);
        mirror.delete(0..600);
        mirror.check();
        if compacts_while_empty {
            assert_eq!(mirror.compact().segments, 0);
        }
        assert_eq!(mirror.put(&docs(0..15, 1)).rows, 600..615);
        mirror.compact();
    }
}

#[test]
fn an_id_that_is_deleted_and_used_again_is_live_once() {
    let mut mirror = Mirror::built(&docs(0..500, 0), &BuildOptions::default(), true);
    for edition in 1..=20 {
        let again = docs([7], edition);
        let deleted = if edition % 2 == 0 { vec![id(7)] } else { Vec::new() };
        if deleted.is_empty() {
            mirror.delete([7]);
        }
        mirror.expected.apply(&deleted, &again);
        Columns::of(&again).commit(&mut mirror.writer, deleted, false).unwrap();
    }
    assert_eq!(mirror.compact().live_rows, 500);
}

#[test]
fn counts_leave_dead_rows_out() {
    let mut mirror = Mirror::new(false);
    mirror.put(&docs(0..1000, 0));
    assert_eq!(mirror.put(&docs(0..200, 1)).replaced, 200);
    assert_eq!([100..400, 100..400, 5000..5005].map(|numbers| mirror.delete(numbers).deleted), [300, 0, 0]);
    let counts = |info: Info| (info.live_rows, info.rows, info.version);
    assert_eq!(counts(Info::read(mirror.path()).unwrap()), (700, 1200, 3));
    assert_eq!(counts(mirror.compact()), (700, 700, 3));
}

#[test]
fn an_id_is_answered_once_and_by_its_newest_vectors() {
    let mut mirror = Mirror::new(true);
    let old = docs(0..1000, 0);
    mirror.put(&old);
    let refusal = Columns::of(&old).commit(&mut mirror.writer, Vec::new(), false).unwrap_err();
    assert_mentions(refusal, &["the test's ids", "row 0", "\"doc-0\"", "replace"]);
    let mut moved = docs(0..50, 1);
    moved.iter_mut().for_each(|doc| doc.proxy[0] += 100.0);
    mirror.put(&moved);
    for _ in 0..3 {
        let index = open(mirror.path());
        for queries in [&old[..50], &moved] {
            assert!(mirror.expected.plain_recall(&index, queries, &SearchOptions::default()) > 0.98);
        }
        mirror.writer.compact().unwrap();
    }
}

#[test]
fn a_bad_batch_is_refused_whole_and_changes_nothing() {
    type Spoil = fn(&mut Columns);
    let faults: [(Spoil, &[&str]); 8] = [
        (|it| it.proxy.values[73 * DIM + 2] = f32::NAN, &["row 73", "NaN", "column 2"]),
        (|it| it.expensive.values[73 * (DIM + 2)] = f32::INFINITY, &["row 73", "inf"]),
        (|it| it.expensive = it.expensive.slice(0..73), &["73 rows", "for each new row"]),
        (|it| it.ids[73] = it.ids[5].clone(), &["rows 5 and 73", "\"doc-295\""]),
        (|it| it.ids[73].clear(), &["row 73", "0 bytes"]),
        (|it| it.ids.truncate(73), &["73 ids"]),
        (|it| it.texts[73] = "x".repeat(limits::MAX_TEXT_BYTES + 1), &["row 73", "shorten"]),
        (|it| it.texts.push("surplus".into()), &["texts"]),
    ];
    let mut updated = Mirror::built(&docs(0..300, 0), &BuildOptions::default(), true);
    updated.put(&docs(0..3, 1));
    for mut mirror in [Mirror::new(true), Mirror::built(&docs(0..300, 0), &BuildOptions::default(), true), updated] {
        let before = files(mirror.path());
        for ((spoil, parts), count) in faults.iter().flat_map(|fault| [(fault, 100), (fault, 400)]) {
            let mut columns = Columns::of(&docs(290..290 + count, 2));
            spoil(&mut columns);
            assert_mentions(columns.commit(&mut mirror.writer, vec![id(1)], true).unwrap_err(), parts);
            assert!(files(mirror.path()) == before, "{parts:?}");
        }
        mirror.put(&docs(290..390, 2));
        mirror.check();
    }
}

#[test]
fn rows_that_do_not_fit_the_index_are_refused() {
    let mut mirror = Mirror::built(&docs(0..30, 0), &BuildOptions::default(), true);
    let good = Columns::of(&docs(30..33, 0));
    let narrow = Set::gaussian(3, DIM - 1, 0);
    let mut refusal = |proxy: &Set, has_ids: bool, models: &[&str]| {
        let mut proxy = proxy.source();
        let mut vectors: Vec<_> = models.iter().map(|_| good.expensive.source()).collect();
        let rows = if has_ids { good.rows(&mut proxy) } else { Rows::new(&mut proxy) };
        let batch =
            models.iter().zip(&mut vectors).fold(Batch::new().insert(rows), |batch, (name, it)| batch.model(name, it));
        mirror.writer.commit(batch).unwrap_err()
    };
    assert_mentions(refusal(&narrow, true, &["default"]), &["11 dimensions", "12"]);
    assert_mentions(refusal(&good.proxy, false, &["default"]), &["has ids", "give their ids"]);
    assert_mentions(refusal(&good.proxy, true, &[]), &["no vectors under default"]);
    assert_mentions(refusal(&good.proxy, true, &["default", "other"]), &["no model called \"other\""]);
    assert_mentions(refusal(&good.proxy, true, &["default", "default"]), &["twice"]);
    mirror.check();
}

#[test]
fn values_of_another_type_are_taken_only_if_none_changes() {
    let directory = scratch();
    let mut writer = writer_of(directory.path(), true, &Resources::default());
    writer.commit(Batch::new().insert(Rows::new(&mut InMemory::of(&[1u8, 2], 2, Element::U8).unwrap()))).unwrap();
    let mut insert =
        |values: [f32; 4]| writer.commit(Batch::new().insert(Rows::new(&mut InMemory::new(&values, 2).unwrap())));
    for bad in [0.5, -1.0, 256.0] {
        assert_mentions(insert([0.0, 0.0, 3.0, bad]).unwrap_err(), &["row 1", "column 1", "u8"]);
    }
    assert_eq!(insert([0.0, 255.0, 3.0, 4.0]).unwrap().rows, 1..3);
    assert_eq!(
        writer
            .commit(Batch::new().delete_rows([0, 9]).delete_ids(listed(vec!["2".into(), "x".into()])))
            .unwrap()
            .deleted,
        2
    );
    assert_eq!(Index::open(&directory).unwrap().vectors(&[1]).unwrap(), [[0.0, 255.0]]);
}

#[test]
fn a_compaction_keeps_each_rows_number_vectors_and_text() {
    let mut mirror = Mirror::new(false);
    (0..5).for_each(|segment| drop(mirror.put(&docs(400 * segment..400 * (segment + 1), 0))));
    mirror.delete((400..800).chain((0..2000).step_by(7)));
    mirror.put(&docs(1995..2000, 1));
    mirror.compact();
    assert_eq!(mirror.put(&docs(1990..2000, 2)).replaced, 10);
    mirror.compact();
}

#[test]
fn every_method_and_filter_finds_rows_in_segments_and_in_the_log() {
    for codes_on_disk in [false, true] {
        let mut mirror = Mirror::built(&docs(0..1500, 0), &settings(|it| it.codes_on_disk = codes_on_disk), false);
        mirror.put(&docs(1000..1700, 1));
        mirror.delete((0..1700).step_by(5));
        mirror.put(&docs(1600..1800, 2));
        let (index, expected) = (open(mirror.path()), &mirror.expected);
        let queries = docs(0..20, 999);
        let odd: RoaringBitmap = (1..expected.next_row).step_by(2).collect();
        for (method, filter) in
            [Method::Guided, Method::Bimetric, Method::Rerank].into_iter().flat_map(|it| [(it, None), (it, Some(&odd))])
        {
            let options = options(|it| (it.method, it.budget) = (Some(method), 200));
            let recall =
                crate::support::mean(queries.iter().map(|it| expected.scored_recall(&index, it, filter, &options)));
            assert!(recall > 0.97, "{method}: {recall}");
        }
        assert!(expected.plain_recall(&index, &queries, &options(|it| it.method = Some(Method::Single))) > 0.9);
        let (fresh, many) = (mirror.fresh_build(), docs(0..200, 999));
        let greedy = options(|it| (it.method, it.k) = (Some(Method::Greedy), 1));
        let [updated, fresh] = [&mirror, &fresh].map(|it| it.expected.plain_recall(&open(it.path()), &many, &greedy));
        assert!(updated >= fresh - 0.1, "{updated} against {fresh}");
        let is_odd = |row: u32| row % 2 == 1;
        let even: RoaringBitmap = (0..expected.next_row).step_by(2).collect();
        for filter in [Filter::Allow(&odd), Filter::Deny(&even), Filter::Predicate(&is_odd)] {
            let query = &queries[0].proxy;
            let answer = index
                .search(Query::new(query).filter(filter), &options(|it| (it.with_ids, it.with_texts) = (true, true)))
                .unwrap();
            assert!(expected.judge(&answer, 10, |doc| distance(Metric::L2, query, &doc.proxy), is_odd) >= 0.9);
            let found = answer.hits.iter().map(|hit| &expected.live[&hit.row]);
            assert!(found.map(|doc| (&doc.id, &doc.text)).eq(answer.ids.iter().zip(&answer.texts)));
        }
    }
}

#[test]
fn a_cover_tree_stays_exact() {
    let mut mirror = Mirror::built(&docs(0..300, 0), &settings(|it| it.graph = GraphKind::CoverTree), true);
    for (deleted, inserted) in [(0..40, 0..0), (0..0, 290..310), (0..310, 0..0), (0..0, 0..3)] {
        mirror.commit(deleted.map(id).collect(), &docs(inserted, 1));
        let index = open(mirror.path());
        mirror.expected.check_rows(&index);
        assert_eq!(mirror.expected.plain_recall(&index, &docs(0..10, 999), &options(|it| it.epsilon = 0.0)), 1.0);
    }
}

#[test]
fn a_derived_proxy_takes_full_vectors() {
    let full = Set::clustered(900, 20, 10, 1.0, 1);
    for derive in [Derive::Prefix(14), Derive::Pca(14)] {
        let (directory, resources) = (scratch(), Resources::default());
        let settings = settings(|it| it.derive = Some(derive));
        build_and_attach(
            &directory,
            &mut full.slice(0..500).source(),
            None,
            &settings,
            &Default::default(),
            &resources,
        )
        .unwrap();
        let mut writer = Writer::open(&directory, &Default::default(), &resources).unwrap();
        for part in [500..800, 800..900] {
            writer.commit(Batch::new().insert(Rows::new(&mut full.slice(part).source()))).unwrap();
        }
        for _ in 0..2 {
            let index = open(&directory);
            for row in (0..900).step_by(50) {
                let nearest =
                    |index: &Index| index.search(Query::new(full.row(row)), &options(|it| it.k = 1)).unwrap().hits[0];
                assert_eq!((nearest(&index).row, nearest(&index).distance), (row as u32, 0.0));
                assert!(nearest(&Index::open(&directory).unwrap()).distance < 1e-6);
            }
            assert_eq!(writer.compact().unwrap().derived_from_dim, Some(20));
        }
    }
}

#[test]
fn models_are_attached_and_detached_after_updates() {
    let mut mirror = Mirror::built(&docs(0..400, 0), &BuildOptions::default(), false);
    mirror.put(&docs(300..700, 1));
    mirror.put(&docs(690..710, 2));
    mirror.delete([0, 705]);
    let before = open(mirror.path());
    let live: Vec<u32> = mirror.expected.live.keys().copied().collect();
    let attach_as = |name: &str, rows: &[u32]| {
        let values = Set { values: rows.iter().map(|&row| row as f32).collect(), dim: 1 };
        attach(
            mirror.path(),
            &mut values.source(),
            &with(|it: &mut AttachOptions| it.name = name.into()),
            &Resources::default(),
        )
    };
    assert_mentions(attach_as("short", &live[1..]).unwrap_err(), &["707 rows", "708 live rows", "820 row numbers"]);
    for (name, rows) in [("live", live.clone()), ("all", (0..820).collect())] {
        attach_as(name, &rows).unwrap();
        let stored = Index::open(mirror.path()).unwrap().with_model(name).unwrap().expensive_vectors(&live).unwrap();
        assert!(stored.into_iter().eq(live.iter().map(|&row| [row as f32])));
    }
    assert!(list_models(mirror.path()).unwrap().iter().map(|model| &model.name).eq(["all", "default", "live"]));
    ["live", "all"].into_iter().for_each(|name| detach(mirror.path(), name).unwrap());
    assert_mentions(detach(mirror.path(), "live").unwrap_err(), &["no model called", "default"]);
    mirror.expected.check(&before);
    mirror.put(&docs(0..5, 3));
    mirror.compact();
}

#[test]
fn updated_indexes_can_be_joined() {
    let parts = [0, 1].map(|edition| {
        let mut mirror = Mirror::built(&docs(0..300, edition), &BuildOptions::default(), true);
        mirror.put(&docs(290..310, edition + 2));
        mirror.delete([309]);
        mirror
    });
    let joined = Index::join(&parts.each_ref().map(|part| open(part.path()))).unwrap();
    assert_eq!((joined.rows(), joined.live_rows()), (640, 618));
    assert_eq!(joined.find(&["doc-295", "doc-309"]).unwrap(), [(0, 305), (0, 625)]);
    let query = &parts[1].expected.live[&305];
    assert_eq!(
        joined.search(Query::new(&query.proxy).expensive(&query.expensive), &Default::default()).unwrap().hits[0].row,
        625
    );
    assert_mentions(joined.refreshed().unwrap_err(), &["each of its parts"]);
}
