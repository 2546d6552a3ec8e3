//! What is taken from a file is said, and what matches nothing or only in part is not passed over.

use bimetric::RoaringBitmap;
use serde_json::Value;

use crate::Project;
use crate::support::*;

/// Row `n` lies at `n` on a line, and is called `doc<n>`.
fn on_a_line() -> Project {
    let project = Project::new(20);
    project.write("line.csv", (0..20).fold("id,x,y\n".to_owned(), |text, row| text + &format!("doc{row},{row}.5,0\n")));
    project.write("q.csv", "0.5,0\n7.5,0\n");
    let said = project.messages("build --proxy line.csv --id-column id --out line");
    let taken =
        r#"taking 20 rows of 2 x f32 from 2 columns "x", "y" (not "id") of line.csv; ids from column "id" of line.csv"#;
    assert_eq!(said.lines().next(), Some(taken));
    project
}

#[test]
fn a_filter_that_matches_nothing_is_an_error_and_one_that_matches_in_part_gives_the_count() {
    let project = on_a_line();
    let mut beyond = Vec::new();
    RoaringBitmap::from_iter(20..30).serialize_into(&mut beyond).unwrap();
    for flag in ["--allow", "--deny"] {
        for (name, contents, cause) in [
            ("f.txt", &b"DOC1\nDOC2\n"[..], "none of its 2 ids"),
            ("f.txt", b"0\n0\n1\n", "a mask"),
            ("f.csv", b"True\nFalse\nFalse\n", "a mask"),
            ("f.csv", b",0\n0,doc1\n1,doc2\n", "index=False"),
            ("f.roaring", &beyond, "none of its 10 ids"),
        ] {
            project.write(name, contents);
            project.fails(&format!("search line --queries q.csv {flag} {name}"), 1, &[name, cause]);
        }
        project.write("f.txt", "doc1\ndog2\ndoc3\n");
        let said = project.messages(&format!("search line --queries q.csv {flag} f.txt"));
        assert_mentions(said, &["f.txt", "lacks 1", "dog2", "has 2"]);
    }
}

#[test]
fn a_delete_refuses_a_mask_and_counts_unknown_ids() {
    let project = Project::new(20);
    project.write("mask.txt", "0\n1\n1\n0\n");
    project.fails("delete index --ids mask.txt", 1, &["mask.txt", "a mask"]);
    project.write("gone.txt", "3\n4\n99\n");
    assert_mentions(project.messages("delete index --ids gone.txt --quiet"), &["gone.txt: 1 of its ids"]);
    assert_eq!(project.jsonl("search index --queries qp.fbin -k 20")[0]["ids"].as_array().unwrap().len(), 18);
}

#[test]
fn qrels_that_match_in_part_give_the_counts_and_beirs_rule_is_offered() {
    let project = on_a_line();
    project.write("ids.txt", "doc0\nunlabelled\n");
    project.write("qrels.txt", "doc0 0 doc10 1\ndoc0 0 lost 0\nunasked 0 doc1 1\n");
    let eval = "eval line --queries q.csv --query-ids ids.txt --qrels qrels.txt --list 20 --format json";
    let counts =
        ["1 queries of 2 that are not asked", "lack 1 of the 2 queries", "1 rows of 2", "--ignore-identical-ids"];
    assert_mentions(project.messages(eval), &counts);
    let ndcg = |line: &str| serde_json::from_str::<Value>(&project.output(line)).unwrap()[0]["ndcg"].as_f64().unwrap();
    // The labelled row comes eleventh, and tenth once the query's own is dropped.
    assert_eq!(ndcg(eval), 0.0);
    assert!((ndcg(&format!("{eval} --ignore-identical-ids")) - 1.0 / 11f64.log2()).abs() < 1e-12);
}

#[test]
fn a_truth_of_other_rows_is_doubted() {
    let project = on_a_line();
    let eval = "eval line --queries q.csv --truth truth.csv -k 2 --list 20";
    project.write("truth.csv", "0,1\n7,6\n");
    assert_eq!(project.messages(eval), "");
    project.write("truth.csv", "15,16\n18,19\n");
    assert_mentions(project.messages(eval), &["2 queries found nearer rows than the truth"]);
}
