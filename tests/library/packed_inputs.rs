//! gzip and Zstandard around any format.

use std::io::Write;

use bimetric::input::{open_ids, open_texts};

use crate::formats::{big_ann, floats, npy, read_as, texmex};
use crate::support::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

type Pack = fn(&[u8]) -> Vec<u8>;
const PACKINGS: [(&str, Pack); 2] = [("gz", gzip), ("ZST", zstd)];

#[test]
fn packed_files_read_as_plain_ones_whatever_their_names_say() {
    let by_columns: Vec<u8> = [1f32, 4.0, 2.0, 5.0, 3.0, 6.0].iter().flat_map(|value| value.to_le_bytes()).collect();
    let expected = (3, vec![1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
    for (name, plain) in [
        ("a.fbin", big_ann(2, 3, &floats())),
        ("a.fvecs", texmex(&floats())),
        ("a.npy", npy(1, "<f4", "True", "(2, 3)", &by_columns)),
        ("a.csv", b"1,2,3\n4,5,6\n".to_vec()),
        ("a.json", b"[[1,2,3],[4,5,6]]".to_vec()),
    ] {
        for (ending, pack) in PACKINGS {
            let packed_name = format!("{name}.{ending}");
            // Files that were joined with `cat` are one.
            let joined = [pack(&plain[..5]), pack(&plain[5..])].concat();
            for (name, bytes) in [(&packed_name[..], &joined), (name, &pack(&plain)), (&packed_name, &plain)] {
                assert_eq!(read_as(name, bytes, &Default::default()).unwrap(), expected, "{name}");
            }
        }
    }
}

#[test]
fn a_row_count_that_looks_like_gzips_signature_is_a_row_count() {
    let rows = u32::from_le_bytes([0x1f, 0x8b, 8, 0]);
    let (_, values) = read_as("a.u8bin", &big_ann(rows, 1, &vec![7; rows as usize]), &Default::default()).unwrap();
    assert_eq!(values, vec![7.0; rows as usize]);
}

#[test]
fn no_cut_or_changed_byte_of_a_packed_file_gives_other_values() {
    let directory = tempfile::tempdir().unwrap();
    let lines: Vec<String> = (0..40).map(|row| format!("{row}.5")).collect();
    for (ending, pack) in PACKINGS {
        let path = directory.path().join(format!("a.txt.{ending}"));
        let good = pack(lines.join("\n").as_bytes());
        for place in 4..good.len() {
            let mut changed = good.clone();
            changed[place] ^= 4;
            for bytes in [&changed[..], &good[..place]] {
                std::fs::write(&path, bytes).unwrap();
                let ids = open_ids(&[&path], &Default::default()).and_then(Iterator::collect);
                let texts = open_texts(&[&path], &Default::default()).and_then(Iterator::collect);
                for outcome in [ids, texts] {
                    outcome.map_or_else(
                        |error| assert_mentions(error, &["a.txt"]),
                        |found: Vec<_>| assert_eq!(found, lines),
                    );
                }
            }
        }
    }
}

#[test]
fn a_small_file_that_unpacks_to_a_huge_one_is_refused() {
    for (ending, pack) in PACKINGS {
        let zeros = [pack(&big_ann(1 << 30, 1024, &[])), pack(&vec![0; 1 << 22]).repeat(100)].concat();
        let refusal = read_as(&format!("a.u8bin.{ending}"), &zeros, &Default::default()).unwrap_err();
        assert_mentions(refusal, &["a.u8bin", "250 times its size", "unpack it first"]);
    }
}
