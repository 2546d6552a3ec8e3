//! Copies, damage, locks that are left behind, and earlier formats.

use std::path::Path;

use bimetric::*;
use tempfile::TempDir;

use super::mirror::*;
use crate::support::{assert_mentions, files, options, reseal, scratch};

fn restored(files: &[(String, Vec<u8>)]) -> TempDir {
    let directory = scratch();
    files.iter().for_each(|(name, bytes)| std::fs::write(directory.path().join(name), bytes).unwrap());
    directory
}

/// Two segments, deleted rows, and a log of three commits.
fn updated() -> Mirror {
    let mut mirror = Mirror::built(&docs(0..400, 0), &BuildOptions::default(), false);
    mirror.put(&docs(350..650, 1));
    mirror.put(&docs(0..2, 2));
    mirror.delete(10..20);
    mirror.delete([700, 30]);
    mirror
}

#[test]
fn a_copy_that_lacks_a_file_or_has_a_damaged_one_is_refused_by_name() {
    let (mirror, backup) = (updated(), scratch());
    copy(mirror.path(), &backup, &Resources::default()).unwrap();
    assert_mentions(copy(mirror.path(), &backup, &Resources::default()).unwrap_err(), &["holds an index already"]);
    let whole = files(backup.path());
    let other = files(updated().path());
    for (place, (name, bytes)) in whole.iter().enumerate() {
        let ending = name.rsplit('.').next().unwrap();
        let foreign = whole.iter().chain(&other).find(|it| it.0.ends_with(ending) && it.1 != *bytes).unwrap();
        let mut flipped = bytes.clone();
        flipped[40] ^= 1;
        for spoiled in [None, Some(bytes[..bytes.len() - 20].to_vec()), Some(flipped), Some(foreign.1.clone())] {
            let mut torn = whole.clone();
            let is_other_manifest = name == GRAPH_FILE && spoiled.as_ref() == Some(&foreign.1);
            match spoiled {
                Some(bytes) => torn[place].1 = bytes,
                None => drop(torn.remove(place)),
            }
            assert_mentions(
                Index::open(restored(&torn)).unwrap_err(),
                &[if is_other_manifest { "is missing" } else { name }],
            );
        }
    }
    drop(mirror.directory);
    mirror.expected.check(&open(&backup));
}

#[test]
fn no_changed_byte_of_a_log_loses_a_commit_in_silence() {
    let mirror = updated();
    let (name, log) = files(mirror.path()).into_iter().find(|(name, _)| name.ends_with(".log")).unwrap();
    let mut refused = 0;
    for place in 0..log.len() {
        let mut damaged = log.clone();
        damaged[place] ^= 0x10;
        std::fs::write(mirror.path().join(&name), damaged).unwrap();
        match Info::read(mirror.path()) {
            Ok(info) => assert_eq!((info.version, info.live_rows as usize), (4, mirror.expected.live.len())),
            Err(error) => {
                assert_mentions(error, &[&name, "damaged"]);
                refused += 1;
            }
        }
    }
    // Only the mark after each commit says nothing that is needed.
    assert_eq!(refused, log.len() - 3 * 16);
}

#[test]
fn a_false_byte_in_a_manifest_under_a_valid_checksum_causes_no_panic() {
    let mirror = updated();
    let path = mirror.path().join(GRAPH_FILE);
    let manifest = std::fs::read(&path).unwrap();
    for (place, value) in (0..usize::from(manifest[40])).flat_map(|place| [(place, 0), (place, 0xff)]) {
        let mut forged = manifest.clone();
        forged[4096 + place] = value;
        reseal(&mut forged, 1);
        std::fs::write(&path, forged).unwrap();
        let Ok(index) = Index::open_with(mirror.path(), Io::Pread) else { continue };
        let answer = index.search(Query::new(&[0.0; DIM]), &options(|it| it.with_texts = true)).unwrap();
        assert!(answer.hits.iter().all(|hit| hit.row < index.rows()));
    }
}

#[test]
fn files_that_a_dead_writer_left_block_nothing_and_a_users_files_stay() {
    let mut mirror = updated();
    let debris = [".lock", ".lock-next", "bim-00000000000000ab.lock", "bim-00000000000000ab.segment", "graph.bim.tmp"];
    let own = ["bim-notes.txt", "bim-00000000000000AB.segment", "notes.log"];
    debris.iter().chain(&own).for_each(|name| std::fs::write(mirror.path().join(name), "").unwrap());
    mirror.check();
    mirror.put(&docs([1], 3));
    mirror.compact();
    assert!(debris.iter().all(|name| !mirror.path().join(name).exists()));
    assert!(own.iter().all(|name| mirror.path().join(name).exists()));
}

#[test]
fn an_index_that_has_lost_its_manifest_is_not_taken_for_debris() {
    let mut mirror = updated();
    std::fs::remove_file(mirror.path().join(GRAPH_FILE)).unwrap();
    let before = files(mirror.path());
    let inserted = Columns::of(&docs(0..3, 0)).commit(&mut mirror.writer, Vec::new(), true).map(drop);
    for refusal in [inserted, copy(updated().path(), mirror.path(), &Resources::default()).map(drop)] {
        assert_mentions(refusal.unwrap_err(), &["graph.bim is missing", "restore"]);
    }
    mirror.writer.compact().unwrap_err();
    assert!(files(mirror.path()) == before);
}

#[test]
fn a_hosts_storage_is_told_that_a_manifest_is_no_graph() {
    let source = Source::open(updated().path().join(GRAPH_FILE), Io::Auto).unwrap();
    assert_mentions(Index::from_source(source).unwrap_err(), &["updated index", "open its directory"]);
}

#[test]
fn an_index_of_version_1_takes_updates_and_is_compacted_to_todays_format() {
    for name in ["codes-in-ram", "codes-on-disk", "cover-tree", "pca"] {
        let directory = restored(&files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1").join(name)));
        let before = open(&directory);
        let mut writer = Writer::open(&directory, &Default::default(), &Resources::default()).unwrap();
        assert_eq!(writer.commit(Batch::new().delete_rows(0..7)).unwrap().live_rows, 293);
        let rows: Vec<u32> = (7..300).collect();
        for format_version in [1, 2] {
            let index = open(&directory);
            assert_eq!(index.info()[0].format_version, format_version);
            assert_eq!(index.ids(&rows).unwrap(), before.ids(&rows).unwrap());
            assert_eq!(index.vectors(&rows).unwrap(), before.vectors(&rows).unwrap());
            assert_eq!(index.expensive_vectors(&rows).unwrap(), before.expensive_vectors(&rows).unwrap());
            writer.compact().unwrap();
        }
    }
}
