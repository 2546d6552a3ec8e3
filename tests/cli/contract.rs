//! Flags, output and exit statuses.

use std::process::Stdio;

use bimetric::Metric;
use serde_json::{Value, json};

use crate::support::*;
use crate::{Project, run};

const COSTLY: &str = "search index --queries qp.fbin --expensive-queries qe.fbin";

#[test]
fn search_prints_a_line_for_each_query_with_the_true_neighbours() {
    let project = Project::new(800);
    let lines = project.jsonl(&format!("{COSTLY} -k 3 --budget 800"));
    for (number, (line, query)) in lines.iter().zip(project.pair.expensive_queries.rows()).enumerate() {
        let truth: Vec<u32> =
            project.pair.expensive.nearest(Metric::L2, query, 3, |_| true).iter().map(|near| near.1).collect();
        assert_eq!(
            (&line["query"], &line["ids"], &line["expensive_calls"]),
            (&json!(number), &json!(truth), &json!(800))
        );
        assert!(line["reads"].as_u64() > Some(0) && line["distances"].as_array().unwrap().len() == 3);
    }
    assert_eq!(lines.len(), 6);
    for flags in ["--io pread --threads 1", "--io mmap --threads 500"] {
        assert_eq!(project.jsonl(&format!("{COSTLY} -k 3 --budget 800 {flags}")), lines);
    }
}

#[test]
fn queries_come_from_standard_input_and_filters_from_lists_or_bitmaps() {
    let project = Project::new(800);
    project.write("q.txt", format!("{:?}\n", project.pair.proxy.row(5)));
    project.write("rows.txt", "5\r\n700\r\n9999\r\n");
    let mut bitmap = Vec::new();
    bimetric::RoaringBitmap::from([5, 700]).serialize_into(&mut bitmap).unwrap();
    project.write("rows.roaring", bitmap);
    let ask = |flags: &str| {
        let input = std::fs::File::open(project.directory.path().join("q.txt")).unwrap();
        let (out, message) =
            run(project.command(&format!("search index --queries - --format jsonl {flags}")).stdin(input), 0);
        (crate::parse_lines(&out)[0]["ids"].clone(), message)
    };
    assert_eq!(ask("--allow rows.roaring"), (json!([5, 700]), String::new()));
    assert_eq!(ask("--radius 0").0, json!([5]));
    assert_ne!(ask("--deny rows.txt").0[0], json!(5));
    let (ids, warning) = ask("--allow rows.txt");
    assert_eq!(ids, json!([5, 700]));
    assert_mentions(warning, &["rows.txt", "9999"]);
}

#[test]
fn ids_stay_text_in_every_format() {
    let (project, ids) = (Project::new(4), ["007", "a \"b\", c", "\u{1b}[2Jé", "=1+1"]);
    project.write("ids.jsonl", ids.map(|id| json!({ "id": id }).to_string()).join("\n"));
    project.output("build --proxy p.fbin --ids ids.jsonl --out named");
    let search = "search named --queries p.fbin -k 1";
    assert_eq!(project.jsonl(search).iter().map(|line| line["ids"][0].clone()).collect::<Vec<_>>(), ids);
    assert_mentions(project.output(search), &["007", "\\u{1b}[2Jé"]);
    assert_mentions(
        project.output(&format!("{search} --format csv")),
        &["0,1,007,0\n", "1,1,\"a \"\"b\"\", c\",0\n", ",'=1+1,"],
    );
    let (out, message) = run(&mut project.command(&format!("{search} --format trec")), 1);
    assert_eq!(out, "0 Q0 007 1 0 bimetric\n");
    assert_mentions(message, &["TREC", "a \\\"b"]);
}

#[test]
fn wrong_usage_is_status_2_and_bad_input_is_status_1() {
    let project = Project::new(300);
    let before = files(&project.directory.path().join("index"));
    project.write("short.fbin", project.pair.expensive_queries.slice(0..5).fbin());
    project.write("nan.csv", format!("{}\n{}nan\n", "1,".repeat(32), "1,".repeat(31)));
    project.fails("search index", 2, &["--queries"]);
    project.fails("search index --queries qp.fbin -k 0", 2, &["k is 0"]);
    project.fails("search index --queries qp.fbin --method rerank", 2, &["needs an expensive metric"]);
    project.fails("build --proxy p.fbin --out index --memory lots", 2, &["512M"]);
    project.fails("truth --base p.fbin --queries qp.fbin --out p.fbin", 2, &["also an input"]);
    project.fails("search nowhere --queries qp.fbin", 1, &["nowhere", "not an index"]);
    project.fails("search index --queries qe.fbin", 1, &["qe.fbin", "24", "32"]);
    project.fails("search index --queries nan.csv", 1, &["nan.csv", "row 1"]);
    project.fails("search index --queries qp.fbin --expensive-queries short.fbin", 1, &["short.fbin", "5", "6"]);
    project.fails(&format!("{COSTLY} --name other"), 1, &["other", "default"]);
    project.fails("attach index --vectors qe.fbin", 1, &["qe.fbin", "6", "300"]);
    project.fails("build --proxy nan.csv --out index", 1, &["nan.csv", "row 1"]);
    for job in [
        "build --proxy p.fbin --out index",
        "attach index --vectors e.fbin",
        "verify index",
        "truth --base p.fbin --queries qp.fbin --out t",
    ] {
        project.fails(&format!("{job} --memory 1M"), 1, &["allow at least"]);
    }
    assert!(files(&project.directory.path().join("index")) == before);
}

#[test]
fn truth_eval_info_and_a_dry_run_agree_with_the_index() {
    let project = Project::new(1500);
    project.output("truth --base e.fbin --queries qe.fbin --out truth.bin");
    let eval = "eval index --queries qp.fbin --expensive-queries qe.fbin --truth truth.bin";
    let rows: Value =
        serde_json::from_str(&project.output(&format!("{eval} --budgets 10,1500 --format json --plot plot.svg")))
            .unwrap();
    assert_eq!(
        (&rows[5]["method"], &rows[5]["recall"], &rows[4]["calls"]),
        (&json!("rerank"), &json!(1.0), &json!(10.0))
    );
    assert!(rows[4]["recall"].as_f64() < Some(0.9));
    assert_mentions(
        std::fs::read_to_string(project.directory.path().join("plot.svg")).unwrap(),
        &["guided", "recall@10"],
    );
    let least: Value =
        serde_json::from_str(&project.output(&format!("{eval} --target-recall 0.9 --format json"))).unwrap();
    assert!(least[0]["recall"].as_f64() >= Some(0.9) && (11..750).contains(&least[0]["budget"].as_u64().unwrap()));
    assert!(
        project
            .output(&format!("{eval} --budgets 20 --format csv"))
            .starts_with("method,budget,list,recall,ndcg,calls,")
    );

    let info: Value = serde_json::from_str(&project.output("info index --json")).unwrap();
    assert_eq!((&info["rows"], &info["degree"], &info["models"][0]["dim"]), (&json!(1500), &json!(64), &json!(24)));
    let size = |text: String, name: &str| {
        text.lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned())).unwrap()
    };
    assert_eq!(
        size(project.output("build --proxy p.fbin --out new --dry-run"), "index size"),
        size(project.output("info index"), "graph file")
    );
    assert!(!project.directory.path().join("new").exists());
}

#[test]
fn one_file_is_enough_with_a_derived_proxy() {
    let project = Project::new(800);
    project.output("build --vectors e.fbin --derive pca:12 --out derived");
    let ids = |line: &str| project.jsonl(line).iter().map(|line| line["ids"].clone()).collect::<Vec<_>>();
    assert_eq!(ids("search derived --queries qe.fbin"), ids(&format!("{COSTLY} --budget 800")));
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let project = Project::new(800);
    for line in [
        "search index --queries p.fbin",
        "search index --queries p.fbin --format csv",
        "info index --json",
        "completions zsh",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(run(project.command(line).stdout(Stdio::from(writer)), 0).1, "");
    }
}

#[test]
fn every_subcommand_has_an_example_and_the_demo_shows_a_gain() {
    let project = Project::new(1);
    let help = project.output("--help");
    let names = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.contains("Print this message"));
    let names: Vec<&str> =
        names.filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next()).collect();
    assert!(names.len() >= 15);
    for name in names {
        assert_mentions(project.output(&format!("{name} --help")), &[&format!("Example:\n  bimetric {name} ")]);
    }
    let found: Vec<u32> =
        project.output("demo").lines().filter_map(|line| line.trim().split_once("% found")?.0.parse().ok()).collect();
    assert!(found[1] > found[0] + 25, "{found:?}");
}

#[test]
fn a_recall_can_be_asked_for_and_the_build_says_what_it_measured() {
    let project = Project::new(3000);
    let (_, report) = run(&mut project.command("build --proxy p.fbin --out again"), 0);
    let (_, figures) = report.split_once("measured recall@10 ").unwrap();
    assert!((0.95..=1.0).contains(&figures[..5].parse::<f64>().unwrap()), "{report}");
    assert_mentions(project.output("info index"), &["version 2", "measured", "sectors"]);
    project.output("truth --base p.fbin --queries qp.fbin --out truth.bin");
    let table =
        project.output("eval index --queries qp.fbin --truth truth.bin -k 100 --recalls 0.8,0.999 --format json");
    let rows: Vec<Value> = serde_json::from_str(&table).unwrap();
    assert!(
        rows.iter().all(|row| row["recall"].as_f64().unwrap() >= row["wanted"].as_f64().unwrap() - 0.01),
        "{table}"
    );
    assert!(rows[0]["reads"].as_f64() < rows[1]["reads"].as_f64(), "{table}");
    let answers = project.jsonl("search index --queries qp.fbin -k 100 --recall 0.999");
    assert_eq!(Some(mean(answers.iter().map(|answer| answer["reads"].as_f64().unwrap()))), rows[1]["reads"].as_f64());
    project.fails("search index --queries qp.fbin --recall 95", 2, &["recall is 95", "below 1"]);
    project.fails("search index --queries qp.fbin --recall 0.9 --list 20", 2, &["--recall", "--list"]);
}

#[test]
fn steps_fail_where_nothing_is_planned_and_leave_the_index_alone() {
    let project = Project::new(300);
    let before = files(&project.directory.path().join("index"));
    std::fs::create_dir(project.directory.path().join("empty")).unwrap();
    for step in ["assign DIR --proxy p.fbin", "build-shard DIR --shard 0", "merge DIR"] {
        project.fails(&step.replace("DIR", "index"), 1, &["index", "no plan", "run `plan`"]);
        project.fails(&step.replace("DIR", "empty"), 1, &["empty", "`plan` has not finished"]);
    }
    assert!(files(&project.directory.path().join("index")) == before);
}

#[test]
fn a_dry_run_and_info_show_what_fits_the_reader() {
    let project = Project::new(3000);
    let build = "build --proxy p.fbin --out small --reader-memory 64K";
    assert_mentions(project.output(&format!("{build} --dry-run")), &["32 bytes each, on disk"]);
    project.output(build);
    assert_mentions(project.output("info small"), &["32 bytes each, on disk"]);
    project.fails("build --proxy p.fbin --out small --reader-memory 1K", 2, &["at least"]);
}

#[test]
fn the_instruction_set_can_be_capped_and_the_answers_stay() {
    let project = Project::new(300);
    let capped = |line: &str| run(project.command(line).env("BIMETRIC_SIMD", "portable"), 0).0;
    assert_eq!(serde_json::from_str::<Value>(&capped("info index --json")).unwrap()["simd"], "portable");
    let ids = |lines: Vec<Value>| lines.iter().map(|line| line["ids"].clone()).collect::<Vec<_>>();
    let search = format!("{COSTLY} --budget 300");
    assert_eq!(ids(crate::parse_lines(&capped(&format!("{search} --format jsonl")))), ids(project.jsonl(&search)));
}
