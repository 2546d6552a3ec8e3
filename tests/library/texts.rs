//! Stored texts come back as they went in.

use std::path::Path;

use bimetric::input::{ReadOptions, open_texts};
use bimetric::limits::MAX_TEXT_BYTES;
use bimetric::{Error, Index, Info, Method, Query, Resources, Rows, Source, Texts, step};
use fastrand::Rng;

use crate::support::*;

fn rows_with<'a>(vectors: &'a mut dyn bimetric::VectorSource, texts: &'a [String]) -> Rows<'a> {
    Rows::new(vectors).texts(Texts::new("test texts", texts.iter().cloned().map(Ok)))
}

fn build_with(directory: impl AsRef<Path>, base: &Set, texts: &[String]) -> bimetric::Result<Info> {
    let settings = settings(|s| (s.degree, s.build_list) = (8, 16));
    bimetric::build_rows(directory, rows_with(&mut base.source(), texts), &settings, None, &Resources::default())
}

/// Of very unlike lengths, from any part of Unicode, and hard to compress.
fn random_texts(count: usize, random: &mut Rng) -> Vec<String> {
    let longest = random.choice([1, 30, 3000]).unwrap();
    let text = |_| {
        let len = if random.usize(..200) == 0 { 9000 } else { random.usize(..longest) };
        (0..len).map(|_| if random.bool() { random.char(..) } else { random.char(..'0') }).collect()
    };
    (0..count).map(text).collect()
}

#[test]
fn any_texts_come_back_for_any_rows_in_any_order() {
    for (seed, count) in (0..).zip([0, 1, 2, 292, 293, 700, 700, 700, 10_000]) {
        let mut random = Rng::with_seed(seed);
        let (directory, texts) = (scratch(), random_texts(count, &mut random));
        build_with(&directory, &Set::gaussian(count, 2, seed), &texts).unwrap();
        bimetric::verify(&directory, &Resources::default()).unwrap();
        let index = Index::open(&directory).unwrap();
        assert!(index.texts(&Vec::from_iter(0..count as u32)).unwrap() == texts, "seed {seed}");
        let some: Vec<u32> = (0..count.min(60)).map(|_| random.u32(..count as u32)).collect();
        assert!(index.texts(&some).unwrap().iter().eq(some.iter().map(|&row| &texts[row as usize])), "seed {seed}");
    }
}

#[test]
fn prose_takes_less_room_than_it_came_in_and_a_text_few_reads() {
    let senses: Vec<String> = include_str!("../../sample/senses.txt").lines().map(String::from).collect();
    let directory = scratch();
    let info = build_with(&directory, &Set::gaussian(senses.len(), 2, 1), &senses).unwrap();
    assert!(info.has_texts && (1..senses.concat().len() as u64 * 3 / 4).contains(&info.text_bytes), "{info:?}");
    let (texts, reads) = Index::open(&directory).unwrap().texts_and_reads(&[1234]).unwrap();
    assert!(texts == [senses[1234].clone()] && (2..=3).contains(&reads), "{reads}");
}

#[test]
fn answers_and_scorers_get_the_texts_of_their_rows_across_segments() {
    let base = Set::gaussian(600, 4, 1);
    let texts: Vec<String> = (0..600).map(|row| "x".repeat((row * 7 + 3) % 600)).collect();
    let directories = [0..350, 350..600].map(|rows| {
        let directory = scratch();
        build_with(&directory, &base.slice(rows.clone()), &texts[rows]).unwrap();
        directory
    });
    let index = Index::join(&directories.each_ref().map(|directory| Index::open(directory).unwrap())).unwrap();
    let by_length = |rows: &[u32]| Ok(index.texts(rows)?.iter().map(|text| text.len() as f32).collect());
    let options = options(|o| (o.k, o.budget, o.method, o.with_texts) = (3, 600, Some(Method::Rerank), true));
    let answer = index.search_with(Query::new(base.row(0)), &options, by_length).unwrap();
    assert_eq!(answer.texts, ["", "x", "xx"]);
    assert!(answer.hits.iter().map(|hit| &texts[hit.row as usize]).eq(&answer.texts));

    let (_directory, bare) = build(&base, &Default::default());
    let mixed = Index::join(&[index.clone(), bare]).unwrap();
    let never = |_: &[u32]| panic!("a call was spent");
    assert_mentions(
        mixed.search_with(Query::new(base.row(0)), &options, never).unwrap_err(),
        &["graph.bim", "--texts"],
    );
    assert_mentions(mixed.texts(&[0]).unwrap_err(), &["holds no texts"]);
}

#[test]
fn bad_texts_are_refused_and_the_index_stays() {
    let (base, directory) = (Set::gaussian(3, 2, 1), scratch());
    let longest = ["a".to_owned(), "b".repeat(MAX_TEXT_BYTES), "c".to_owned()];
    build_with(&directory, &base, &longest).unwrap();
    assert!(Index::open(&directory).unwrap().texts(&[0, 1, 2]).unwrap() == longest);
    let before = files(directory.path());
    for (texts, message) in [
        (vec![String::new(); 2], "has 2 texts where 3"),
        (vec!["a".to_owned(); 4], "has 4 texts where 3"),
        (vec![String::new(), String::new(), "c".repeat(MAX_TEXT_BYTES + 1)], "row 2"),
    ] {
        assert_mentions(build_with(&directory, &base, &texts).unwrap_err(), &["test texts", message]);
        assert!(files(directory.path()) == before);
    }
}

#[test]
fn blank_lines_after_the_last_text_are_passed_over() {
    let directory = scratch();
    build_with(&directory, &Set::gaussian(2, 2, 1), &["a", "", "", ""].map(String::from)).unwrap();
    assert_eq!(Index::open(&directory).unwrap().texts(&[0, 1]).unwrap(), ["a", ""]);
}

#[test]
fn a_plan_for_other_texts_is_not_resumed() {
    let (base, directory, resources) = (Set::gaussian(2, 2, 1), scratch(), Resources::default());
    let [old, new] = [["a", "b"], ["b", "a"]].map(|texts| texts.map(String::from));
    for texts in [&old, &new] {
        step::plan_rows(&directory, rows_with(&mut base.source(), texts), &Default::default(), &resources).unwrap();
        step::assign(&directory, &mut base.source(), &resources).unwrap();
        step::shard(&directory, 0, &resources).unwrap();
    }
    step::merge(&directory, &resources).unwrap();
    assert_eq!(Index::open(&directory).unwrap().texts(&[0, 1]).unwrap(), new);

    // A model is tied to its graph by this id, and so is every sector.
    let other = scratch();
    let file_id = |directory: &Path| std::fs::read(directory.join("graph.bim")).unwrap()[24..32].to_vec();
    bimetric::build_rows(&other, rows_with(&mut base.source(), &old), &Default::default(), None, &resources).unwrap();
    assert_ne!(file_id(other.path()), file_id(directory.path()));
}

#[test]
fn a_false_place_under_a_valid_checksum_fails_verify_and_no_false_byte_causes_a_panic() {
    let texts: Vec<String> = (0..250).map(|row| format!("text {row} ").repeat(12)).collect();
    let directory = scratch();
    let info = build_with(&directory, &Set::gaussian(250, 2, 1), &texts).unwrap();
    let path = directory.path().join("graph.bim");
    let whole = std::fs::read(&path).unwrap();
    let places = whole.len() - info.text_bytes as usize;
    let mut random = Rng::with_seed(1);
    for trial in 0..400 {
        let is_in_places = trial % 2 == 0;
        let at = if is_in_places { places + random.usize(..250 * 14) } else { places + 4096 + random.usize(..1000) };
        let mut file = whole.clone();
        file[at] ^= 1 << random.u8(..8);
        reseal(&mut file, at / 4096);
        if is_in_places {
            std::fs::write(&path, &file).unwrap();
            let verdict = bimetric::verify(&directory, &Resources::default());
            assert!(matches!(verdict, Err(Error::Corrupt { .. })), "byte {}: {verdict:?}", at - places);
        }
        let index = Index::from_source(Source::new("damaged", file.len() as u64, Bytes(file))).unwrap();
        assert!(matches!(index.texts(&Vec::from_iter(0..250)), Ok(_) | Err(Error::Corrupt { .. })));
    }
}

fn read(name: &str, contents: &str, columns: &[&str]) -> bimetric::Result<Vec<String>> {
    let directory = scratch();
    let path = directory.path().join(name);
    std::fs::write(&path, contents).unwrap();
    let options = with(|o: &mut ReadOptions| o.text_columns = columns.iter().map(|&name| name.to_owned()).collect());
    open_texts(&[path], &options)?.collect()
}

#[test]
fn texts_are_read_exactly_as_files_hold_them() {
    let beir = "{\"_id\":\"1\",\"title\":\"T\",\"text\":\" a\\nb\"}\n\n{\"_id\":\"2\",\"title\":\"\",\"text\":\"c\"}\n";
    let cases: [(&str, &str, &[&str], &[&str]); 11] = [
        ("a.txt", "\u{feff}text\r\n\r\n \"a\", b \r\n\u{1a}", &[], &["text", "", " \"a\", b "]),
        ("a.jsonl", beir, &[], &[" a\nb", "c"]),
        ("a.jsonl", beir, &["title", "text"], &["T  a\nb", "c"]),
        ("a.jsonl", "\"a\"\n\"\"", &[], &["a", ""]),
        ("piped", beir, &[], &[" a\nb", "c"]),
        (
            "a.csv",
            "id,Text\r\n1,\"a, \"\"b\"\"\r\n\r\n c\"\r\n2,\r\n,\r\n3,5\" disk\r\n",
            &[],
            &["a, \"b\"\n\n c", "", "5\" disk"],
        ),
        ("a.csv", "My corpus\n\nid;abstract;\n1;a, b;\n", &["abstract"], &["a, b"]),
        ("a.csv", "text\n\"a,b\"\n\"\"\nc;d\n", &[], &["a,b", "", "c;d"]),
        ("a.csv", "1,\"a,b\"\n2,c\n", &[], &["a,b", "c"]),
        ("a.tsv", "id\ttext\ttitle\n1\t\"a \"\"b\"\"\"\tT\n", &[], &["a \"b\""]),
        ("a.tsv", "0\t\"Blue\" is a song, \"too\n1\t\"b\"\n", &[], &["\"Blue\" is a song, \"too", "\"b\""]),
    ];
    for (name, contents, columns, expected) in cases {
        assert_eq!(read(name, contents, columns).unwrap(), expected, "{contents:?}");
    }
}

#[test]
fn a_text_that_could_be_misread_is_refused_with_its_line() {
    for (name, contents, parts) in [
        ("a.csv", "id,text\n1,a\n2,b, and c\n", ["line 3", "quotes"]),
        ("a.csv", "id,text\n1,\"Blue\" song\n", ["line 2", "closing quote"]),
        ("a.csv", "id,text\n1,\"open\n2,b\n", ["never closes", "quotes"]),
        ("a.csv", "id,title,abstract\n1,a,b\n", ["no column", "--text-column"]),
        ("a.jsonl", "{\"text\":\"a\"}\n{\"text\":null}\n", ["line 2", "not a string"]),
        ("a.jsonl", "{\"_id\":\"1\"}\n", ["line 1", "--text-column"]),
        ("a.jsonl", "{\"id\":1,\"abstract\":\"a\"}\n", ["abstract", "--text-column"]),
    ] {
        assert_mentions(read(name, contents, &[]).unwrap_err(), &[name, parts[0], parts[1]]);
    }
}
