//! Text as people and spreadsheets save it.

use bimetric::input::{ReadOptions, open_ids, open_vectors, read_qrels, read_qrels_with_notes};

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
        ("v.csv", "id,0,1,2\na,1.5,-2,3\nb,4,5,6\n"),
        ("v.csv", ",user_id,x,y,z\n0,17,1.5,-2,3\n1,12,4,5,6\n"),
        ("v.csv", "id,v\na,\"{1.5,-2,3}\"\nb,\"{4,5,6}\"\n"),
        ("v.csv", "5\" disk,1.5,-2,3\n3\" disk,4,5,6\n"),
        ("v.csv", "#a;b,1.5,-2,3\n#c,4,5,6\n"),
        ("v.txt", "{1.5,-2,3}\n{4,5,6}\n"),
        ("v.txt", "7\t{1.5,-2,3}\n8\t{4,5,6}\n"),
        ("v.txt", "\" 1.5 -2 3\n[ 4 5 6\n"),
        ("v.vec", "2 3\n17 1.5 -2 3 \n, 4 5 6 \n"),
        ("v.json", "[\n [\n  1.5,\n  -2, 3\n ],\n [4, 5, 6]\n]\n"),
        ("v.json", "[{\"t\": \"\\\"],[\\\\\", \"v\": [1.5, -2, 3]}, {\"v\": [4, 5, 6]}]"),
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
        (b"a,b,c,d\n0.5,NA,NA,NA\n1,2,3,4\n", "line 2, \"0.5,NA,NA,NA\", is neither"),
        (b"#DIV/0!,1,2\n3,4,5\n", "line 2 starts with a number"),
        (b",1,2\n,4,5\n", "line 1 has \"\""),
        (b"NULL,NULL\n1,2\n", "line 1"),
        (b"NA,1,2\nNA,3,4\n", "line 1 has \"NA\""),
        (b"a,b,c\n0.5,,\n1,2,3\n", "line 3"),
        (b"a,b,c,d,e\n,,0.5,x,y\n1,2,3,4,5\n", "line 2"),
        (b"word,0,1,2\ncat,0.5,0.25,1\n", "may be a header"),
        (b"id,v\na,\"{1,NULL}\"\nb,\"{1,2}\"\n", "line 2"),
        (b"id,v\na,\"[1,2]\"\nb,\"[1,,2]\"\n", "line 3"),
        (b"3 2\na 0.5 1\nb 1 2\n", "says 3 words, and it has 2"),
        (b"a 0.5 1\nb 1 2\nc 1 2 3\n", "line 3"),
        (b"x 0.5 1\n2 1 2\n3 1 2\n", "line 2 starts with a number"),
        (b"[[1, 2], [3]]", "item 2 of its array has 1 values"),
        (b"[[1, 2], [3, 4]", "never closes"),
        (b"[[1, 2]]\n[[3, 4]]", "goes on after"),
        (b"{\"v\": [1, null], \"size\": [2, 3]}\n", "--column"),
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
        ("ids.csv", "sku,x,y\n007,1,2\n\"b, c é\",3,4\n"),
        ("ids.csv", "index,id\n0,007\n1,\"b, c é\"\n"),
        ("ids.vec", "2 2\n007 1 2\nb, c é 3 4\n"),
        ("ids.json", "[\"007\",\n \"b, c é\"]"),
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
        ("q.jsonl", "{\"query_id\": \"q1\", \"doc_id\": \"007\", \"relevance\": 2.0}\n"),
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

#[test]
fn an_id_keeps_its_marks_and_its_quotes() {
    for id in ["Rome,_Italy", "a;b", "a|b", "\"Blue\"_(song)", "5\"_disk", "\"Heroes\"", "\"open", "a,b,1", "[1,2]"] {
        let expected = [("q".to_owned(), [(id.to_owned(), 1), ("z".to_owned(), 2)].into())].into();
        let quoted = format!("\"{}\"", id.replace('"', "\"\""));
        let directory = scratch();
        for text in [
            format!("q 0 {id} 1\nq 0 z 2\n"),
            format!("q\tQ0\tz\t2\nq\tQ0\t{id}\t1\n"),
            format!("query-id\tcorpus-id\tscore\nq\t{quoted}\t1\nq\tz\t2\n"),
            format!("q,{quoted},1\nq,z,2\n"),
        ] {
            std::fs::write(directory.path().join("qrels"), &text).unwrap();
            assert_eq!(
                &read_qrels(directory.path().join("qrels")).unwrap(),
                &expected as &bimetric::input::Qrels,
                "{text}"
            );
        }
    }
    let ids = ["\"Blue\"_(song)", "5\" disk", "3\" disk", "Apollo 11 1969"].map(String::from).to_vec();
    for name in ["ids.txt", "ids.csv"] {
        on_each_encoding(name, &ids.join("\n"), ids.clone(), |path| {
            open_ids(&[path], &Default::default()).unwrap().map(Result::unwrap).collect()
        });
    }
}

#[test]
fn whatever_is_skipped_or_doubtful_is_in_the_notes() {
    let directory = scratch();
    let path = directory.path().join("v.csv");
    let notes_of = |text: &str, options: &ReadOptions| {
        std::fs::write(&path, text).unwrap();
        let vectors = open_vectors(&[&path], options).unwrap();
        (vectors.shape().dim, vectors.notes().taken.join(""), vectors.notes().warnings.join(""))
    };
    let keyed = "sku,x,y\n9,0.5,0.1\n7,0.2,0.3\n8,0.1,0.4\n";
    for (text, taken, warning) in [
        (keyed, r#"3 columns "sku", "x", "y""#, r#"column "sku" looks like keys"#),
        (&keyed[8..], "", r#"column "1" looks like keys"#),
        ("Prices\nid,x\na,0.5\n", r#"column "x" (not "id")"#, r#"line 1, "Prices", is skipped"#),
        ("1,2\n3,1\n2,2\n6,5\n", "", "sum of the others"),
        ("1,2\n,\n3,4\n", "", "such as line 2"),
        ("a,b\n[1],[2]\n", r#"column "a" (not "b")"#, "several lists"),
    ] {
        let (_, found, warnings) = notes_of(text, &Default::default());
        assert_eq!(found, taken);
        assert_mentions(warnings, &["v.csv", warning]);
    }
    let without_keys = (2, r#"2 columns "x", "y" (not "sku")"#.to_owned(), String::new());
    assert_eq!(notes_of(keyed, &with(|o: &mut ReadOptions| o.id_column = Some("sku".into()))), without_keys);
    assert_eq!(notes_of("t,u,d0,d1\na,b,1,2\n", &with(|o: &mut ReadOptions| o.column = Some("d*".into()))).0, 2);
    let by_place = with(|o: &mut ReadOptions| o.id_column = Some("1".into()));
    assert_eq!(notes_of(&keyed[8..], &by_place).0, 2);
    assert_eq!(open_ids(&[&path], &by_place).unwrap().map(Result::unwrap).collect::<Vec<_>>(), ["9", "7", "8"]);

    std::fs::write(&path, "q 0 a 1\nq 0 a 2\n").unwrap();
    assert_mentions(&read_qrels_with_notes(&path).unwrap().1.warnings[0], &["1 grades give way", "\"a\""]);
}

#[test]
fn any_words_come_back_with_their_values() {
    let directory = scratch();
    let path = directory.path().join("glove.txt");
    let odd = [",", "\"", "#", "[", "{", "1999", "nan", "-", ". . .", "\u{a0}", "a;b", "id", "sep=,"];
    for seed in seeds(0..200) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut words = Vec::from_iter((0..30).map(|number| format!("w{number}")).chain(odd.map(String::from)));
        random.shuffle(&mut words);
        let set = Set::gaussian(words.len(), random.usize(2..6), seed);
        let line = |(word, row): (&String, &[f32])| {
            row.iter().fold(word.clone(), |line, value| format!("{line} {value}")) + "\n"
        };
        let header = if random.bool() { format!("{} {}\n", set.len(), set.dim) } else { String::new() };
        std::fs::write(&path, header + &words.iter().zip(set.rows()).map(line).collect::<String>()).unwrap();
        let values = bimetric::read_all(&mut *open_vectors(&[&path], &Default::default()).unwrap()).unwrap();
        let ids: Vec<_> = open_ids(&[&path], &Default::default()).unwrap().map(Result::unwrap).collect();
        assert_eq!((values, ids), (set.values, words), "seed {seed}");
    }
}

#[test]
fn an_array_may_be_longer_than_a_line() {
    let item = format!("[1.5, 2]{}", " ".repeat(bimetric::limits::MAX_LINE_BYTES / 2));
    let (_, values) = read_as("v.json", format!("[{item},{item},{item}]").as_bytes(), &Default::default()).unwrap();
    assert_eq!(values, [1.5, 2.0].repeat(3));
}
