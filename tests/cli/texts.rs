//! `--texts` and `--show-texts`.

use serde_json::{Value, json};

use crate::support::*;
use crate::{Project, run};

const TEXTS: [&str; 3] = ["=SUM(A1), \"so\"", "two\nlines \u{1b}[2J\u{202e}", ""];

/// The query's nearest rows are 0, 1 and 2.
fn project() -> Project {
    let project = Project::new(3);
    let lines = (0..).zip(TEXTS).map(|(row, text)| format!("{}\n", json!({ "v": [row], "body": text })));
    project.write("rows.jsonl", lines.collect::<String>());
    project.write("q.jsonl", "[0]");
    project.output("build --proxy rows.jsonl --texts rows.jsonl --out texts");
    project
}

#[test]
fn texts_stay_text_in_every_output() {
    let (project, search) = (project(), "search texts --queries q.jsonl --show-texts");
    assert_eq!(project.jsonl(search)[0]["texts"], json!(TEXTS));
    assert_eq!(project.jsonl("search texts --queries q.jsonl")[0].get("texts"), None);
    let table = project.output(search);
    assert_eq!(table.lines().count(), 4);
    assert_mentions(table, &[TEXTS[0], r"two\nlines \u{1b}[2J\u{202e}"]);
    assert_eq!(
        project.output(&format!("{search} --format csv")),
        format!("query,rank,id,distance,text\n0,1,0,0,\"'=SUM(A1), \"\"so\"\"\"\n0,2,1,1,\"{}\"\n0,3,2,4,\n", TEXTS[1])
    );
    project.fails(&format!("{search} --format trec"), 2, &["TREC", "--format jsonl"]);
    project.fails("search index --queries qp.fbin --show-texts", 1, &["graph.bim", "--texts"]);
}

#[test]
fn a_text_column_alone_is_taken_from_the_vector_files_by_build_and_by_its_steps() {
    let project = project();
    project.output("plan --proxy rows.jsonl --text-column body --out steps");
    project.output("assign steps --proxy rows.jsonl");
    project.output("build-shard steps --shard 0");
    project.output("merge steps");
    assert!(files(&project.directory.path().join("steps")) == files(&project.directory.path().join("texts")));
    let info: Value = serde_json::from_str(&project.output("info steps --json")).unwrap();
    assert_eq!((&info["has_texts"], &info["text_bytes"]), (&json!(true), &json!(8192)));
}

#[cfg(unix)]
#[test]
fn a_scorer_gets_the_text_of_each_id() {
    let project = project();
    let scorer = r#"read -r line; printf %s "$line" > request; echo '{"scores":[1,2,3]}'"#;
    run(project.command("search texts --queries q.jsonl --method rerank --scorer").arg(scorer), 0);
    let request = std::fs::read(project.directory.path().join("request")).unwrap();
    let expected = json!({ "query": 0, "ids": [0, 1, 2], "texts": TEXTS });
    assert_eq!(serde_json::from_slice::<Value>(&request).unwrap(), expected);
}
