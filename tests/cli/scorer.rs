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
