//! Text as people and spreadsheets save it.

use bimetric::input::{open_ids, read_qrels};

use crate::formats::read_as;
use crate::support::*;

/// The same text with each byte-order mark, encoding and line ending.
fn encodings(text: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let plain =
        [text.to_owned(), text.replace('\n', "\r"), format!("\n{}\n \n", text.replace('\n', "\n\n")), marked.clone()];
    let wide = [utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes), utf16(text, u16::to_le_bytes)];
    plain.map(String::into_bytes).into_iter().chain(wide).collect()
}

fn on_each_encoding<T: PartialEq + std::fmt::Debug>(
    name: &str,
    text: &str,
    expected: T,
    read: impl Fn(&std::path::Path) -> T,
) {
    let directory = scratch();
    for bytes in encodings(text) {
        std::fs::write(directory.path().join(name), &bytes).unwrap();
        assert_eq!(read(&directory.path().join(name)), expected, "{bytes:?}");
    }
}

#[test]
fn vectors_read_alike_however_they_are_written() {
    for (name, text) in [
        ("v.csv", "1.5,-2,3\n4,5e0,6"),
        ("v.CSV", "x,y,z\n1.5, -2, 3,\n,,\n4,5,6,\n"),
        ("v.csv", "My export of 2026\nid;a;b;c\n7;1,5;-2;3\n8;4;5;6\n"),
        ("v.csv", "sep=,\n\"1.5\",\"\u{2212}2\",\"3\"\n\"4\",\"5\",\"6\"\n"),
        ("v.csv", ",0,1,2\n0,1.5,-2,3\n1,4,5,6\n"),
        ("v.csv", "text,embedding\n\"a, b\nc\",\"[1.5, -2, 3]\"\nd,\"[4, 5, 6]\"\n"),
        ("v.tsv", "cat\t1.5\t-2\t3\ndog\t4\t5\t6\n"),
        ("v.txt", "# 2 rows\n1.5  -2 3\n4 5 6\n"),
        ("v.jsonl", "[1.5, -2, 3]\n[4, 5, 6]\n"),
        ("v.jsonl", "{\"id\": \"a\", \"tags\": [\"x\"], \"v\": [1.5, -2, 3]}\n{\"v\": [4, 5, 6]}\n"),
    ] {
        for bytes in encodings(text) {
            assert_eq!(
                read_as(name, &bytes, &Default::default()).unwrap(),
                (3, vec![1.5, -2.0, 3.0, 4.0, 5.0, 6.0]),
                "{text:?}"
            );
        }
    }
}

#[test]
fn ambiguous_or_broken_text_names_the_line_and_the_cause() {
    let long = vec![b'1'; bimetric::limits::MAX_LINE_BYTES + 1];
    for (bytes, message) in [
        (&b"1,2,3\r\n\r\n4,5\r\n"[..], "line 3 has 2 cells"),
        (b"1,x,3\n4,5,6\n", "line 1 has \"x\""),
        (b"x1,2,3\n4,5,6\n", "line 2 starts with a number"),
        (b"0,1,2\n0.5,0.25,1\n", "may be a header"),
        (b"1,5;2\n1.234;2\n", "decimals or thousands"),
        (b"1,234\t2\n", "decimals or thousands"),
        (b"caf\xe9,1,2\n", "line 1 is neither UTF-8"),
        (b"1,2\n3,NaN\n", "row 1 has NaN"),
        (b"[1, NaN]\n", "line 1 has NaN"),
        (b"[1, 2]\n[1]\n", "line 2 has 1 values"),
        (b"{\"a\": [1], \"b\": [2]}\n", "--column"),
        (b"just words\n", "no row of numbers"),
        (b"", "holds no vectors"),
        (&long, "longer than"),
    ] {
        assert_mentions(read_as("v.csv", bytes, &Default::default()).unwrap_err(), &["v.csv", message]);
    }
}

#[test]
fn ids_stay_text() {
    for (name, text) in [
        ("ids.txt", "007\nb, c é\n"),
        ("ids.txt", "id\n007\nb, c é"),
        ("ids.csv", "007\n\"b, c é\"\n"),
        ("ids.csv", "Catalogue\ntitle;Doc ID\nx;007\ny;b, c é\n"),
        ("ids.jsonl", "{\"text\": \"x\", \"_id\": \"007\"}\n{\"_id\": \"b, c \\u00e9\"}\n"),
    ] {
        on_each_encoding(name, text, vec!["007".to_owned(), "b, c é".to_owned()], |path| {
            open_ids(&[path], &Default::default()).unwrap().map(Result::unwrap).collect()
        });
    }
}

#[test]
fn qrels_read_alike_from_beir_and_trec() {
    for (name, text) in [
        ("q.tsv", "query-id\tcorpus-id\tscore\nq1\t007\t2\n"),
        ("q.csv", "Judgements\nquery;doc;grade\nq1;007;2\n"),
        ("q.csv", "score,corpus-id,note,query-id\n2,007,x,q1\n"),
        ("qrels.txt", "q1 0 007 2\n"),
        ("q.jsonl", "{\"query-id\": \"q1\", \"corpus-id\": \"007\", \"score\": 2}\n"),
    ] {
        on_each_encoding(name, text, [("q1".to_owned(), [("007".to_owned(), 2)].into())].into(), |path| {
            read_qrels(path).unwrap()
        });
    }
}

#[test]
fn a_broken_first_judgement_is_not_taken_for_a_header() {
    let directory = scratch();
    for text in ["query-id\tcorpus-id\tscore\nq1\ta\tn/a\nq2\tb\t1\n", "q1\ta\tNaN\nq2\tb\t1\n", "q1 0 a x\nq2 0 b 1\n"]
    {
        std::fs::write(directory.path().join("q.tsv"), text).unwrap();
        assert_mentions(read_qrels(directory.path().join("q.tsv")).unwrap_err(), &["is not a judgement"]);
    }
}
