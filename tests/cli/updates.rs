//! `insert`, `delete`, `compact` and `copy`.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::*;
use crate::{Project, run};

impl Project {
    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.output(&format!("{line} --json"))).unwrap()
    }

    /// Each row lies at its id's number.
    fn write_rows(&self, name: &str, numbers: impl Iterator<Item = usize>) {
        let line = |n| format!("{}\n", json!({ "id": format!("n{n}"), "v": [n, 0], "text": format!("t{n}") }));
        self.write(name, numbers.map(line).collect::<String>());
    }

    fn write_ids(&self, name: &str, numbers: impl Iterator<Item = usize>) {
        self.write(name, numbers.map(|n| format!("n{n}\n")).collect::<String>());
    }
}

fn insert(file: &str) -> String {
    format!("insert live --proxy {file} --ids {file} --texts {file} --model large={file}")
}

#[test]
fn rows_are_inserted_replaced_deleted_compacted_and_copied() {
    let project = Project::new(3);
    project.write_rows("first.jsonl", 0..400);
    project.write_rows("second.jsonl", 398..403);
    project.write_ids("gone.txt", [400, 399, 9999].into_iter());
    project.write("q.jsonl", "[400.1, 0]");
    assert_mentions(run(&mut project.command(&insert("first.jsonl")), 0).1, &["made the index live", "400 rows"]);
    project.fails(&insert("second.jsonl"), 1, &["second.jsonl", "row 0", "\"n398\"", "replace"]);
    project.fails(&format!("{} --metric ip", insert("second.jsonl")), 1, &["has the metric l2"]);
    let done = project.json(&format!("{} --replace", insert("second.jsonl")));
    assert_eq!([&done["rows"], &done["replaced"]], [&json!({ "start": 400, "end": 405 }), &json!(2)]);
    assert_eq!([0, 1].map(|_| project.json("delete live --ids gone.txt")["deleted"].clone()), [2, 0]);

    let counts = |info: Value| ["live_rows", "rows", "segments", "version"].map(|field| info[field].as_u64().unwrap());
    assert_eq!(counts(project.json("info live")), [401, 405, 1, 3]);
    project.output("copy live backup");
    assert_eq!(counts(project.json("compact live")), [401, 401, 1, 3]);
    for index in ["live", "backup"] {
        let found =
            project.jsonl(&format!("search {index} --queries q.jsonl --expensive-queries q.jsonl -k 3 --show-texts"));
        assert_eq!(
            [&found[0]["ids"], &found[0]["texts"]],
            [&json!(["n401", "n402", "n398"]), &json!(["t401", "t402", "t398"])]
        );
        assert_mentions(project.output(&format!("verify {index}")), &["ok", "4 files"]);
    }
    for line in ["delete nowhere --ids gone.txt", "compact nowhere", "copy nowhere other"] {
        project.fails(line, 1, &["nowhere", "not an index"]);
    }
}

#[test]
fn an_index_without_ids_deletes_by_row_and_needs_its_models() {
    let project = Project::new(300);
    let nearest =
        || project.jsonl("search index --queries qp.fbin --expensive-queries qe.fbin -k 1")[0]["ids"][0].clone();
    project.fails("insert index --proxy qp.fbin", 1, &["no vectors under default"]);
    project.fails("insert index --proxy qp.fbin --model default=qe.fbin --replace", 2, &["only rows with ids"]);
    let before = nearest();
    project.output("insert index --proxy qp.fbin --model default=qe.fbin");
    assert_eq!(nearest(), 300);
    project.write("rows.txt", "300\n301\n302\n303\n304\n305\n");
    project.output("delete index --ids rows.txt");
    assert_eq!(nearest(), before);
}

#[test]
fn a_row_of_another_length_is_named_and_the_first_batch_leaves_no_directory() {
    let project = Project::new(3);
    project.write("bad.jsonl", (0..100).map(|row| if row == 73 { "[1]\n" } else { "[1, 2]\n" }).collect::<String>());
    project.fails("insert live --proxy bad.jsonl", 1, &["bad.jsonl", "74"]);
    assert!(!project.directory.path().join("live").exists());
}

#[test]
fn processes_that_race_all_commit() {
    let project = Project::new(3);
    project.write_rows("same.jsonl", 0..50);
    (0..4).for_each(|n| project.write_ids(&format!("{n}.txt"), 10 * n..10 * n + 10));
    let race = |line: &dyn Fn(usize) -> String| {
        let running = [0, 1, 2, 3].map(|n| project.command(&line(n)).arg("-q").spawn().unwrap());
        running.into_iter().for_each(|mut child| assert!(child.wait().unwrap().success()));
        let info = project.json("info live");
        [info["live_rows"].clone(), info["version"].clone()]
    };
    assert_eq!(race(&|_| format!("{} --replace", insert("same.jsonl"))), [50, 4]);
    assert_eq!(race(&|n| format!("delete live --ids {n}.txt")), [10, 8]);
}

#[test]
fn a_killed_compaction_blocks_nothing_and_its_files_do_not_pile_up() {
    let project = Project::new(3000);
    project.write("rows.txt", "1\n");
    project.output("delete index --ids rows.txt");
    let search = "search index --queries qp.fbin --expensive-queries qe.fbin --budget 3000";
    let expected = project.jsonl(search)[0]["ids"].clone();
    let names = || files(&project.directory.path().join("index")).into_iter().map(|(name, _)| name).collect::<Vec<_>>();
    for _ in 0..5 {
        let before = names();
        let mut child = project.command("compact index").stderr(Stdio::null()).spawn().unwrap();
        let is_building = || names().iter().any(|name| name.ends_with(".build") && !before.contains(name));
        while !is_building() && child.try_wait().unwrap().is_none() {}
        child.kill().and_then(|()| child.wait()).unwrap();
        assert!(names().iter().filter(|name| name.ends_with(".build")).count() <= 1);
        assert_eq!(project.jsonl(search)[0]["ids"], expected);
    }
    project.output("compact index");
    assert_eq!(names().len(), 4);
}

#[cfg(unix)]
#[test]
fn many_small_commits_need_few_descriptors_and_too_few_fail_one_call() {
    let project = Project::new(3);
    let directory = project.directory.path().join("live");
    let options = with(|it: &mut bimetric::WriteOptions| it.create = Some(Default::default()));
    let mut writer = bimetric::Writer::open(&directory, &options, &Default::default()).unwrap();
    for row in project.pair.proxy.rows().cycle().take(3000) {
        let mut vector = bimetric::InMemory::new(row, row.len()).unwrap();
        writer.commit(bimetric::Batch::new().insert(bimetric::Rows::new(&mut vector))).unwrap();
    }
    assert!(project.json("info live")["segments"].as_u64().unwrap() <= 4);
    let limited = |descriptors: u32, line: &str, status| {
        let mut shell = Command::new("sh");
        let script = format!("ulimit -n {descriptors}; exec \"$0\" {line}");
        run(shell.args(["-c", &script, env!("CARGO_BIN_EXE_bimetric")]).current_dir(&project.directory), status).1
    };
    assert_mentions(limited(7, "insert live --proxy qp.fbin", 1), &["open files", "ulimit -n"]);
    limited(32, "insert live --proxy qp.fbin", 0);
    limited(32, "search live --queries qp.fbin --threads 2", 0);
    assert_eq!(project.json("info live")["live_rows"], 3006);
}
