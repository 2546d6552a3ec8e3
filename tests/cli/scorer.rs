//! `--scorer`, with a shell loop as the model.

use serde_json::json;

use crate::support::*;
use crate::{Project, parse_lines, run};

/// Echoes the ids back as their own values, and does `on_third` when the third query comes.
fn scorer(field: &str, on_third: &str) -> String {
    let reply = format!(r#"echo "{{\"{field}\":${{line##*\"ids\":}}""#);
    format!(r#"while read -r line; do case "$line" in *'"query":2,'*) {on_third};; esac; {reply}; done"#)
}

#[test]
fn distances_and_scores_are_both_understood() {
    let project = Project::new(50);
    for (field, best, distances) in [("distances", [0, 1], [0.0, 1.0]), ("scores", [49, 48], [-49.0, -48.0])] {
        let mut command =
            project.command("search index --queries qp.fbin -k 2 --method rerank --batch 20 --format jsonl --scorer");
        let lines = parse_lines(&run(command.arg(scorer(field, ":")), 0).0);
        assert_eq!((&lines[5]["ids"], &lines[5]["distances"]), (&json!(best), &json!(distances)));
        assert_eq!((&lines[5]["expensive_calls"], &lines[5]["round_trips"]), (&json!(50), &json!(3)));
    }
}

#[test]
fn a_failing_scorer_is_named_and_finished_queries_are_kept() {
    let project = Project::new(2);
    for (on_third, message) in [
        ("exit 3", "ended with exit status: 3"),
        ("sleep 600", "no reply"),
        (r#"echo '{"scores":[NaN,1]}'"#, "NaN for row"),
        (r#"echo '{"scores":[1]}'"#, "1 values for 2 rows"),
        (r#"echo '{"error":"no GPU"}'"#, "no GPU"),
        ("echo loading model", "loading model"),
    ] {
        let mut command = project.command("search index --queries qp.fbin --format jsonl --scorer-timeout 3 --scorer");
        // Through a file, so that the error's own quotation of the command cannot satisfy the test.
        project.write("model.sh", scorer("scores", on_third));
        let (out, error) = run(command.arg("sh model.sh"), 1);
        assert_eq!(parse_lines(&out).len(), 2);
        assert_mentions(error, &["query 2", message]);
    }
}

#[test]
fn an_embedder_starts_a_model_that_info_shows_and_that_outlives_a_kill() {
    let project = Project::new(50);
    project.write("q.csv", "0\n".repeat(6));
    // A row's vector is its number.
    let embed = r#"echo "${line##*\"ids\":}" | sed 's/[0-9][0-9]*/[&]/g; s/^/{"vectors":/'"#;
    let search = "search index --queries qp.fbin --expensive-queries q.csv --name grown --format jsonl";
    project.write("dying.sh", format!("read -r line; {embed}; read -r line; kill -9 $PPID"));
    let mut killed = project.command(&format!("{search} --embedder"));
    assert_eq!(killed.arg("exec sh dying.sh").output().unwrap().status.code(), None);
    assert_mentions(project.output("info index"), &["grown: 1 x f32", "24 rows stored (48.0%)"]);

    project.write("model.sh", format!("while read -r line; do {embed}; done"));
    for (flag, calls) in [("--no-keep", [26; 6]), ("", [26, 0, 0, 0, 0, 0])] {
        let mut command = project.command(&format!("{search} -k 3 {flag} --embedder"));
        let lines = parse_lines(&run(command.arg("sh model.sh"), 0).0);
        assert_eq!((&lines[5]["ids"], &lines[5]["distances"]), (&json!([0, 1, 2]), &json!([0.0, 1.0, 4.0])));
        assert!(lines.iter().map(|line| &line["expensive_calls"]).eq(&calls.map(|calls| json!(calls))));
    }
    assert_eq!(parse_lines(&project.output(&format!("{search} -k 1")))[0]["ids"], json!([0]));

    project.write("rows.txt", "7\n3\n");
    project.write("two.csv", "7\n3\n");
    project.output("attach index --name some --vectors two.csv --ids rows.txt");
    let info: serde_json::Value = serde_json::from_str(&project.output("info index --json")).unwrap();
    let shares = [0, 1, 2].map(|model| info["models"][model]["stored_share"].as_f64().unwrap());
    assert_eq!(shares, [1.0, 1.0, 0.04]);
    project.fails("search index --queries qp.fbin --embedder true", 2, &["--expensive-queries"]);
}

#[test]
fn a_rankers_reply_is_repaired_and_counted() {
    let project = Project::new(8);
    project.write("model.sh", r#"while read -r line; do echo '{"order":["5",99,"NaN",2,5,null]}'; done"#);
    let mut command = project.command("search index --queries qp.fbin -k 2 --round-trips 3 --format jsonl --ranker");
    let lines = parse_lines(&run(command.arg("sh model.sh"), 0).0);
    assert_eq!((&lines[0]["ids"], &lines[0]["distances"]), (&json!([5, 2]), &json!([1.0, 2.0])));
    assert_eq!((&lines[0]["round_trips"], &lines[0]["repairs"]), (&json!(1), &json!(1)));
    project.fails("search index --queries qp.fbin --ranker true --scorer true", 2, &["cannot be used with"]);
}
